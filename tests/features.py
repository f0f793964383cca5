"""Marks for what only some releases of PyTorch and of the peers can do. Each asks for the feature itself."""

import PIL.features
import pytest
import torch

needs_jit_trace = pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this PyTorch has no torch.jit.trace")
PILLOW_HAS_AVIF = "avif" in PIL.features.get_supported_modules()
needs_avif = pytest.mark.skipif(not PILLOW_HAS_AVIF, reason="this Pillow cannot write the test's AVIF file")
