"""Marks for what only some releases of PyTorch and of the peers can do. Each asks for the feature itself."""

import functools
import sys

import PIL.features
import pytest
import torch

needs_jit_trace = pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this PyTorch has no torch.jit.trace")
PILLOW_HAS_AVIF = "avif" in PIL.features.get_supported_modules()
needs_avif = pytest.mark.skipif(not PILLOW_HAS_AVIF, reason="this Pillow cannot write the test's AVIF file")
needs_torchrun = pytest.mark.skipif(sys.platform == "win32", reason="torchrun needs libuv, which Windows builds lack")


@functools.cache
def announces_onnx_export():
    """Whether a module can tell that it is being exported to ONNX, and so avoid what ONNX lacks."""
    seen = []

    class Asking(torch.nn.Module):
        def forward(self, values):
            seen.append(torch.onnx.is_in_onnx_export())
            return values + 1

    torch.onnx.export(Asking().eval(), (torch.ones(1),), dynamo=True, verbose=False)
    return any(seen)
