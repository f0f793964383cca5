"""What can be shown of GPU behaviour without a GPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdesc as td
from tests.contract.layers import DIFFERENTIABLE, LAYERS, assert_same, batch, every_layer


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        self.calls.append((operator.overloadpacket.__name__, getattr(result, "dtype", None)))
        return result


def record(name, layer, images):
    """The operations of the forward and, if there is one, the backward pass."""
    with td.use_kernels(False), Recorder() as recorder:
        result = layer(images.requires_grad_(name in DIFFERENTIABLE))
        if name in DIFFERENTIABLE:
            result.sum().backward()
    return recorder.calls


def test_every_public_module_is_under_contract():
    public = {value for value in vars(td).values() if isinstance(value, type) and issubclass(value, torch.nn.Module)}
    assert public <= {type(module) for make in LAYERS.values() for module in make().modules()}


@every_layer
@pytest.mark.simulated_too
@pytest.mark.against("kernels")
def test_every_path_and_device_agrees(name, run):
    assert_same(run(LAYERS[name](), batch()), LAYERS[name]()(batch()))


@every_layer
def test_meta_forward_and_backward(name):
    images = batch().to("meta").requires_grad_(name in DIFFERENTIABLE)
    result = LAYERS[name]().to("meta")(images)
    assert result.is_meta and result.shape == LAYERS[name]()(batch()).shape
    if name in DIFFERENTIABLE:
        assert torch.autograd.grad(result.sum(), images)[0].shape == images.shape


@every_layer
@pytest.mark.parametrize("dtype", [torch.float64, torch.float16])
def test_default_device_and_type_change_nothing(name, dtype):
    layer, images = LAYERS[name](), batch()
    expected = layer(images)
    torch.set_default_dtype(dtype)
    try:
        with torch.device("meta"):
            assert_same(layer(images), expected)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.slow
@pytest.mark.exhaustive
@every_layer
def test_operations_do_not_grow_with_the_batch(name):
    counts = [len(record(name, LAYERS[name]().to("meta"), batch(size).to("meta"))) for size in (2, 12)]
    assert counts[0] == counts[1]


@pytest.mark.parametrize("kind", [td.SIFT, td.LIOP])
def test_operations_grow_with_the_keypoints_only_by_chunks(kind):
    images = torch.empty(1, 1, 256, 256, device="meta")
    kind(10)(images)  # The first call copies the tables.
    few, more, many = (len(record("", kind(count), images)) for count in (10, 500, 8000))
    assert few == more and many < 3 * few


@every_layer
def test_no_operation_that_tf32_could_coarsen(name):
    products = {"mm", "bmm", "addmm", "baddbmm", "mv", "dot", "convolution", "convolution_backward", "_cdist_forward"}
    calls = record(name, LAYERS[name](), batch())
    assert calls and not [call for call in calls if call[0] in products and call[1] != torch.float64]
