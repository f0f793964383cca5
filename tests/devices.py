"""Where the GPU kernels run in the tests: on a GPU if there is one, and else as compiled code on the PTX machine."""

import contextlib
import importlib.util

import pytest
import torch

ACCELERATORS = ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()
TRITON_DEVICE = ("cuda" if "cuda" in ACCELERATORS else "cpu") if importlib.util.find_spec("triton") else None

needs_triton = [pytest.mark.slow, pytest.mark.triton, pytest.mark.skipif(not TRITON_DEVICE, reason="Triton is missing")]
needs_machine = pytest.mark.skipif(TRITON_DEVICE != "cpu", reason="runs on the PTX machine")


def triton_machine(**settings):
    """The block in which Triton's launches run. With a GPU, it does nothing."""
    if TRITON_DEVICE != "cpu":
        return contextlib.nullcontext()
    from gpu_model.machine import Machine

    return Machine(costs=False, **settings)
