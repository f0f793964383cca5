"""Where the GPU kernels run in the tests: on a GPU if there is one, and else in Triton's interpreter."""

import importlib.util
import os

import pytest
import torch

ACCELERATORS = ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()
TRITON_DEVICE = ("cuda" if "cuda" in ACCELERATORS else "cpu") if importlib.util.find_spec("triton") else None
if TRITON_DEVICE == "cpu":
    os.environ.setdefault("TRITON_INTERPRET", "1")

needs_triton = [pytest.mark.slow, pytest.mark.triton, pytest.mark.skipif(not TRITON_DEVICE, reason="Triton is missing")]
