"""The modules on ``cuda`` tensors, held to the CPU's results. CI runs this file on the pretend card."""

import copy
import functools

import pytest
import torch
import torch.nn.functional as F
from torch.utils import _pytree as pytree

import torchdesc as td
from gpu_model.jobs import jobs
from tests.common import pair_frames, photo, picture, weighted_sum
from tests.contract.layers import BINNED, DIFFERENTIABLE, LAYERS, assert_same, batch, every_layer
from tests.devices import needs_card, needs_inductor_on_a_card
from torchdesc._types.tensors import to_float

pytestmark = needs_card


def with_gradients(layer, images):
    result = layer(images)
    if not images.requires_grad:
        return [result]
    return [result, *torch.autograd.grad(weighted_sum(result), [images, *layer.parameters()])]


@every_layer
def test_a_layer_gives_the_cpu_s_values_and_gradients(name):
    layer, images = LAYERS[name](), batch().requires_grad_(name in DIFFERENTIABLE)
    expected = with_gradients(layer, images)
    with td.use_kernels("triton"):
        found = with_gradients(layer.cuda(), images.cuda())
    for ours, theirs, tolerance in zip(found, expected, (2e-4, 5e-3, 5e-3)):
        assert ours.is_cuda
        assert_same(ours.cpu(), theirs, tolerance)


@every_layer
def test_a_captured_graph_follows_new_input(name):
    """Capturing raises at a copy from the host, and at a wait for the device."""
    layer, graph = LAYERS[name]().cuda(), torch.cuda.CUDAGraph()
    old, new = [batch(1, first).cuda().requires_grad_(name in DIFFERENTIABLE) for first in (0, 2)]
    # Only copies are kept, because autograd's nodes from outside the capture belong to another stream.
    expected = [value.detach().clone() for value in with_gradients(layer, new)]
    with torch.cuda.graph(graph):
        found = with_gradients(layer, old)
    old.detach().copy_(new.detach())
    graph.replay()
    for pair in zip(found, expected, strict=True):
        assert_same(*pair)


def relative_error(ours, theirs):
    return float((ours.detach().cpu().double() - theirs.detach()).norm() / theirs.detach().double().norm())


def outcome(layer, inputs, backward):
    """The result, and the gradient of a loss that does not depend on the order of the slots."""
    inputs = [value.detach().requires_grad_() if backward else value for value in inputs]
    result = layer(*inputs)
    if not backward:
        return result, None
    values = result.descriptors.sum(-2) if isinstance(result, td.Features) else result
    return result, torch.autograd.grad(weighted_sum(values) if values.ndim else values, inputs[0])[0]


def assert_as_on_the_cpu(layer, inputs, backward, compiler=lambda layer: layer):
    expected, expected_gradient = outcome(layer, inputs, backward)
    with td.use_kernels("triton"):
        result, gradient = outcome(compiler(layer), [value.cuda() for value in inputs], backward)
    if isinstance(expected, td.Features):  # Slots may change places where scores nearly tie.
        ours, theirs = result.detach().cpu().unbind()[0], expected.detach().unbind()[0]
        found, partners = pair_frames(theirs.frames, ours.frames)
        assert found.float().mean() > 0.995
        assert (ours.descriptors[partners] - theirs.descriptors)[found].norm(dim=1).quantile(0.9) < 2e-3
    elif isinstance(expected, td.Matches):
        assert expected.valid.any() and (result.indices.cpu() == expected.indices).float().mean() > 0.999
    else:
        assert relative_error(result, expected) < 2e-4
    assert not backward or relative_error(gradient, expected_gradient) < 2e-2


MAIN_JOBS = {
    "SIFT": lambda: td.SIFT(100),
    "LIOP": lambda: td.LIOP(100, binning="soft"),
    "LBP": lambda: td.LBPHistogram(grid=2, binning="straight_through"),
}


@pytest.mark.parametrize("backend", [None, "aot_eager", pytest.param("inductor", marks=needs_inductor_on_a_card)])
@pytest.mark.parametrize("name", MAIN_JOBS)
def test_a_main_job_gives_the_cpu_s_result_on_an_8_bit_photograph(name, backend):
    torch.compiler.reset()
    compiler = functools.partial(torch.compile, fullgraph=True, backend=backend) if backend else lambda layer: layer
    image = photo("astronaut", 120, 160, top=40)
    assert_as_on_the_cpu(MAIN_JOBS[name](), [image], True, compiler)
    assert_as_on_the_cpu(MAIN_JOBS[name](), [(255 * image).round().byte()], False, compiler)


@functools.cache
def whole_jobs():
    views = [F.interpolate(photo("astronaut", 320, 400, top=top), (640, 800), mode="bicubic") for top in (0, 9)]
    return jobs(*[(255 * view).round().clamp(0, 255) / 255 for view in views])


@pytest.mark.parametrize(
    "name",
    [
        "sift-backward",
        "dsp-sift",
        "dense-sift-backward",
        "hard-liop",
        "soft-liop-backward",
        "hard-lbp",
        "soft-lbp-backward",
        "match",
        "match-guided",
        "census-backward",
        "hog",
    ],
)
def test_a_whole_job_at_800_by_640_gives_the_cpu_s_result(name):
    assert_as_on_the_cpu(*whole_jobs()[name])


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16])
def test_every_integer_is_scaled_to_the_cpu_s_bits(dtype):
    white = torch.iinfo(dtype).max
    values = torch.arange(white + 1)
    assert torch.equal(to_float(values.to(dtype).cuda()).cpu(), values / white)


def test_bytes_break_hard_liop_s_ties_as_on_the_cpu():
    patches = torch.from_numpy(picture("camera")).unfold(0, 41, 41).unfold(1, 41, 41).reshape(-1, 1, 41, 41)
    assert_same(td.LIOPDescriptor()(patches.cuda()).cpu(), td.LIOPDescriptor()(patches), 1e-5)


@pytest.fixture
def with_and_without_tf32():
    def both(work):
        exact = work()
        torch.set_float32_matmul_precision("high")
        return work(), exact

    yield both
    torch.set_float32_matmul_precision("highest")


def test_tf32_does_not_move_refined_matches(with_and_without_tf32):
    images = photo("camera", 96, 128).cuda(), photo("camera", 96, 128, top=103, left=154).cuda() ** 0.8
    first, second = map(td.SIFT(60), images)
    matches = td.match(first, second)
    coarse, exact = with_and_without_tf32(lambda: td.refine_matches(matches, first, second, *images)[1])
    assert (exact - matches.points(first, second)[1]).abs().max() > 0.01
    assert (coarse - exact).abs().max() < 1e-4


def test_tf32_does_not_move_fitted_centres(with_and_without_tf32):
    descriptors = torch.rand(3000, 16)
    assert_same(*with_and_without_tf32(lambda: td.VLAD(32, 16).cuda().fit(descriptors, iterations=5).centres), 1e-5)


@pytest.mark.parametrize("name", [name for name in BINNED if name != "BagOfWords"])
def test_a_temperature_that_was_left_on_the_cpu_keeps_the_kernels_and_learns(name):
    layer, images = BINNED[name](binning="soft", learn_temperature=True), batch().cuda().requires_grad_()
    with td.use_kernels("triton"):
        for left, moved in zip(with_gradients(layer, images), with_gradients(copy.deepcopy(layer).cuda(), images)):
            assert_same(left.cpu(), moved.cpu())


def test_every_result_moves_to_the_card():
    keypoints = td.DoGDetector(4)(td.GaussianPyramid()(batch()))
    features, custom = td.SIFT(4)(batch()), td.Keypoints.from_frames(keypoints.space, keypoints.frames)
    for result in (keypoints, custom, keypoints.space, features, td.match(features, features)):
        for moved in (result.cuda(), result.cuda(0, non_blocking=True), result.cuda(device="cuda:0")):
            assert type(moved) is type(result)
            for there, here in zip(pytree.tree_leaves(moved), pytree.tree_leaves(result), strict=True):
                assert here is there is None or (there.is_cuda and torch.equal(there.cpu(), here))


def test_a_tensor_that_was_left_on_the_cpu_is_named():
    images = batch().cuda()
    features, space = td.SIFT(4)(images), td.GaussianPyramid()(images)
    keypoints, valid = td.DoGDetector(4)(space), features.valid.cpu()
    calls = {
        "mask": lambda: td.SIFT(4)(images, images.cpu() > 0),
        "frames": lambda: td.Keypoints.from_frames(space, features.frames.cpu()),
        "valid": lambda: td.Keypoints.from_frames(space, features.frames, valid),
        "keypoints.levels": lambda: td.SIFTDescriptor()(keypoints._replace(levels=keypoints.levels.cpu())),
        "first_valid": lambda: td.match(features, features, first_valid=valid),
        "second.valid": lambda: td.match(features, features._replace(valid=valid)),
        "first.frames": lambda: td.match_guided(features._replace(frames=features.frames.cpu()), features),
        "first": lambda: td.refine_matches(td.match(features, features).cpu(), features, features, images, images),
        "descriptors.valid": lambda: td.VLAD(2).cuda().fit(features._replace(valid=valid)),
        "targets": lambda: td.DescriptorLoss(td.DenseSIFT())(images, images.cpu()),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"^{name} must be on the .* device"):
            call()
