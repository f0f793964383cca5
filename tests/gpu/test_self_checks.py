"""Every kernel compiles and passes the check at its first use. This is what runs under each supported Triton."""

import pytest
import torch

from tests.devices import TRITON_DEVICE, needs_triton
from torchdesc._backends.self_check import Variant, find_fault
from torchdesc._dispatch.choice import load_backend

pytestmark = needs_triton


@pytest.mark.parametrize("name", sorted(load_backend("triton").kernels) if TRITON_DEVICE else [])
def test_a_kernel_passes_its_self_check(name):
    backend = load_backend("triton")
    for direction in ("forward", "backward") if backend.kernels[name].backward else ("forward",):
        assert find_fault(backend, Variant(name, direction, torch.device(TRITON_DEVICE), ())) is None
