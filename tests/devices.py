"""Where the GPU kernels run in the tests: on a GPU if there is one, and else as compiled code on the PTX machine."""

import contextlib
import importlib.util

import pytest
import torch

ACCELERATORS = ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()
# A Triton that is too old counts as none. Any other that cannot be imported is a fault, which the tests then show.
_HAS_TRITON = importlib.util.find_spec("triton") and hasattr(importlib.import_module("triton"), "knobs")
TRITON_DEVICE = ("cuda" if "cuda" in ACCELERATORS else "cpu") if _HAS_TRITON else None

needs_card = [pytest.mark.cuda, pytest.mark.skipif("cuda" not in ACCELERATORS, reason="needs a card")]
needs_triton = [pytest.mark.slow, pytest.mark.triton, pytest.mark.skipif(not TRITON_DEVICE, reason="needs Triton 3.4")]
if TRITON_DEVICE == "cuda":
    needs_triton.append(pytest.mark.cuda)
needs_machine = pytest.mark.skipif(TRITON_DEVICE != "cpu", reason="runs on the PTX machine")
IS_PRETEND_CARD = "cuda" in ACCELERATORS and "pretend" in torch.cuda.get_device_name()
needs_inductor_on_a_card = pytest.mark.skipif(IS_PRETEND_CARD, reason="Inductor does not run on the pretend card")


def triton_machine(**settings):
    """The block in which Triton's launches run. With a GPU, it does nothing."""
    if TRITON_DEVICE != "cpu":
        return contextlib.nullcontext()
    from gpu_model.machine import Machine

    return Machine(costs=False, **settings)
