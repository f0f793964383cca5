"""What a GPU would be asked to do, counted in the interpreter."""

from unittest import mock

import pytest
import torch

import torchdesc as td
from benchmarks import gpu_work
from benchmarks.common import Options
from tests.contract.layers import DIFFERENTIABLE, LAYERS, batch, every_layer
from tests.devices import TRITON_DEVICE, needs_triton

pytestmark = needs_triton
interpreted = pytest.mark.skipif(TRITON_DEVICE != "cpu", reason="counts in the interpreter")


@interpreted
@pytest.mark.parametrize("name", [name for name, case in gpu_work.CASES.items() if case.ceiling])
def test_launches_and_bytes_stay_under_their_ceilings(name):
    case = gpu_work.CASES[name]
    found = gpu_work.count(case.ours(), gpu_work.input_for(case, Options(None, "cpu", 1)), case.backward, "triton")
    assert found.launches <= case.ceiling.launches and found.multiple <= case.ceiling.multiple


@interpreted
def test_launches_do_not_grow_with_the_batch_or_the_keypoints():
    few, many = (gpu_work.count(td.SIFT(4 * size), batch(size), True, "triton") for size in (2, 5))
    assert few.launches == many.launches


@every_layer
def test_a_warm_call_neither_copies_from_the_host_nor_waits_nor_uses_float64(name):
    layer, images = LAYERS[name]().to(TRITON_DEVICE), batch(1).to(TRITON_DEVICE).requires_grad_(name in DIFFERENTIABLE)

    def call():
        with td.use_kernels("triton"):
            result = layer(images)
        return torch.autograd.grad(result.sum(), images) if images.requires_grad else result

    call()
    if TRITON_DEVICE == "cuda":  # Capture raises on a copy and on a wait.
        with torch.cuda.graph(torch.cuda.CUDAGraph()):
            call()
        return
    from benchmarks.gpu_counter import Work

    with Work() as work, mock.patch.object(torch, "as_tensor", side_effect=AssertionError("a table is copied")):
        call()
    names, types = map(set, zip(*work.operations))
    assert work.triton_launches or name in ("LocalVariance", "OrderPatternMap-soft")  # These have no kernel.
    assert torch.float64 not in types
    assert not names & {"lift_fresh", "_local_scalar_dense", "nonzero", "masked_select", "is_nonzero", "equal"}
