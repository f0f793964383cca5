"""Units, rounding and precision."""

import pytest
import torch

import torchdesc as td
from tests.common import photo, weighted_sum
from tests.contract.layers import DIFFERENTIABLE, LAYERS, SIDE, assert_same, batch, every_layer, traits


def in_unit(name, result, unit):
    if traits(name).ends_in_scores:
        return torch.cat([result[..., :-1], result[..., -1:] / unit], -1)
    return result / unit ** traits(name).unit_power


@pytest.mark.parametrize("name", [name for name in LAYERS if traits(name).unit_power is not None])
@pytest.mark.parametrize(("dtype", "power"), [(torch.float32, -70), (torch.float32, 70), (torch.float64, -600)])
def test_a_power_of_two_changes_nothing(name, dtype, power, run):
    layer, outcomes = LAYERS[name]().to(dtype), []
    power //= max(traits(name).unit_power, 1)
    for unit in (2.0**power, 1.0):
        images = batch(1).to(dtype).requires_grad_(name in DIFFERENTIABLE)
        result = run(layer, images * unit)
        result = in_unit(name, result, unit)
        outcomes.append([result, *(torch.autograd.grad(weighted_sum(result), images) if images.requires_grad else ())])
    for (actual, expected), tolerance in zip(zip(*outcomes), (1e-5, 1e-3)):
        assert_same(actual, expected, tolerance)


@pytest.mark.parametrize("power", [-80, 80])
@pytest.mark.simulated_too
def test_matches_and_distances_take_any_unit(power, run):
    first, second, unit = torch.rand(20, 8), torch.rand(30, 8), 2.0**power
    actual, expected = run(td.Matcher(0.9), first * unit, second * unit), td.match(first, second, 0.9)
    assert torch.equal(actual.indices, expected.indices)
    assert_same(actual.distances / unit, expected.distances)
    assert_same(
        td.distances.chi_square(first * unit, second[:20] * unit) / unit, td.distances.chi_square(first, second[:20])
    )


Y, X = torch.arange(60.0)[:, None], torch.arange(80.0)


@pytest.mark.parametrize("shape", ["ramp", "offset", "saddle"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_error_is_no_keypoint(shape, dtype, run):
    y, x = Y.to(dtype), X.to(dtype)
    image = {"ramp": (y + x) / 560, "offset": (0.13 * y + 0.2 * x) / 100 + 100, "saddle": x * y / 76800 + 0.3}[shape]
    space = run(td.GaussianPyramid(2), image[None, None])
    assert not run(td.DoGDetector(20, edge_threshold=1e6), space).valid.any()
    assert not any(octave.any() for octave in run(td.DoGKeypointMap(0, None, "hard"), space))


@pytest.mark.parametrize("kind", [td.SIFT, td.LIOP])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.simulated_too
def test_frames_and_scores_stay_precise_under_autocast(kind, dtype, run):
    def under_autocast(images):
        with torch.autocast(images.device.type, dtype):
            return kind(4)(images)

    images = batch().to(dtype)
    actual, expected = run(under_autocast, images), run(kind(4), images.float())
    assert torch.equal(actual.frames, expected.frames) and torch.equal(actual.scores, expected.scores)


LOSSES_AND_COUNTS = {
    "loss": lambda images: td.DescriptorLoss(td.DenseSIFT(), "l1", "sum")(images, images.flip(-1)),
    "binary counts": lambda images: td.LBPHistogram(2, normalize="none")(images),
    "order counts": lambda images: td.OrderPatternHistogram(2, normalize="none", binning="soft")(images),
    "histogram distance": lambda images: td.distances.chi_square(images.flatten(), 0 * images.flatten()),
    "match distances": lambda images: td.match(images[0, 0, ::2], images[0, 0, 1::2]).distances,
}


@pytest.mark.parametrize("name", LOSSES_AND_COUNTS)
def test_losses_and_counts_are_float32_under_autocast(name):
    images = photo().half()
    with torch.autocast("cpu", torch.float16):
        actual = LOSSES_AND_COUNTS[name](images)
    assert_same(actual, LOSSES_AND_COUNTS[name](images.float()), 1e-6)


def test_coordinates_are_float32_under_a_half_default_type():
    torch.set_default_dtype(torch.bfloat16)
    try:
        frames = td.DenseSIFT(3).frames(12, 3001)
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(frames[0, :, 0], 4.5 + torch.arange(2992.0))


@pytest.mark.parametrize("name", DIFFERENTIABLE)
@pytest.mark.simulated_too
@pytest.mark.against("tensors")
def test_every_path_gives_one_gradient_on_bytes(name, run):
    """In the sky many gradients point exactly at a bin's centre, where linear binning has a kink."""
    images = torch.cat([photo("camera", SIDE, top=20, left=20), photo("astronaut", SIDE)]).requires_grad_()
    results = run(LAYERS[name](), images), td.use_kernels(False)(LAYERS[name]())(images)
    actual, expected = (torch.autograd.grad(weighted_sum(result), images)[0].flatten(1) for result in results)
    assert ((actual - expected).norm(dim=1) <= 5e-3 * expected.norm(dim=1)).all()


@pytest.mark.parametrize("root", [False, True])
@pytest.mark.simulated_too
@pytest.mark.against("tensors")
def test_every_path_gives_one_gradient_where_pixels_lie_on_the_cells_centres(root, run):
    def gradients(call):
        image, frames = photo("camera", 48).requires_grad_(), torch.tensor([[[24.0, 20, 2, 0]]], requires_grad=True)
        keypoints = td.Keypoints.from_frames(td.GaussianPyramid(first_octave=0)(image), frames)
        loss = weighted_sum(call(td.SIFTDescriptor(root=root), keypoints))
        return torch.autograd.grad(loss + weighted_sum(call(td.DenseSIFT(root=root), image)), [image, frames])

    for pair in zip(gradients(run), gradients(td.use_kernels(False)(lambda layer, given: layer(given)))):
        assert_same(*pair, 2e-3)


def test_a_direction_on_a_bin_s_centre_takes_the_slope_towards_the_next_bin(run):
    def bins(tilt):
        ramp = torch.arange(9.0, dtype=torch.float64)
        return run(td.SIFTDescriptor(1, clip=None), (ramp + tilt * ramp[:, None])[None])

    slopes = torch.autograd.functional.jacobian(bins, torch.tensor(0.0, dtype=torch.float64))
    torch.testing.assert_close(slopes, (bins(1e-8) - bins(0.0)) / 1e-8, atol=1e-5, rtol=0)


@every_layer
@pytest.mark.parametrize("budget", [2**9, 2**26])
def test_the_size_of_chunks_changes_nothing(name, budget, monkeypatch):
    def outcome():
        images = batch(3).requires_grad_(name in DIFFERENTIABLE)
        with td.use_kernels(False):
            result = LAYERS[name]()(images)
        return [result, *(torch.autograd.grad(weighted_sum(result), images) if images.requires_grad else ())]

    expected = outcome()
    monkeypatch.setattr("torchdesc._dispatch.chunks.HOST_BUDGET", budget)
    for actual, wanted, tolerance in zip(outcome(), expected, (1e-5, 1e-3)):
        assert_same(actual, wanted, tolerance)


@pytest.mark.parametrize(
    "layer", [td.LBPHistogram(mapping="riu2"), td.OrderPatternHistogram(3, 1)], ids=["LBP", "orders"]
)
@pytest.mark.parametrize("binning", ["hard", "soft"])
def test_weighted_counts_stay_precise_in_one_large_chunk(layer, binning, monkeypatch):
    monkeypatch.setattr("torchdesc._dispatch.chunks.HOST_BUDGET", 2**30)
    layer.configure(binning=binning, normalize="none")
    images = photo().repeat(1, 1, 2, 2) if binning == "hard" else photo()
    mask = torch.full_like(images, 0.1)
    mask[..., :100, :] = 0.9
    expected = layer(images.double(), mask.double()) if binning == "soft" else layer(images, mask).double()
    with td.use_kernels(False):
        torch.testing.assert_close(layer(images, mask).double(), expected, rtol=1e-5, atol=0)


def test_more_pixels_than_float32_counts_one_by_one(monkeypatch):
    monkeypatch.setattr("torchdesc._dispatch.chunks.HOST_BUDGET", 2**30)
    with td.use_kernels(False):
        counts = td.LBPHistogram(2, mapping="none", normalize="none")(torch.zeros(1, 4202, 4202))
    assert counts.tolist() == [0, 0, 0, 4200**2]


@pytest.mark.parametrize("kind", [td.DenseSIFT, td.SIFTDescriptor])
@pytest.mark.parametrize("root", [False, True])
def test_with_a_floor_a_loss_and_its_gradient_vanish_near_a_flat_target(kind, root, run):
    loss, noise, target = td.DescriptorLoss(kind(root=root, norm_floor=0.01)), torch.randn(1, 1, 16, 16), 0.5

    def at(amount):
        images = (target + amount * noise).requires_grad_()
        value = run(loss, images, torch.full_like(images, target))
        return value.item(), torch.autograd.grad(value, images)[0].norm().item()

    (far, steep), (near, gentle) = at(1e-3), at(1e-4)
    assert near == pytest.approx(far / 100, rel=0.05) and gentle == pytest.approx(steep / 10, rel=0.05)


def test_the_floor_is_an_average_gradient_norm(run):
    ramp = 0.004 * torch.arange(48.0).expand(1, 1, 48, 48)
    keypoints = td.Keypoints.from_frames(td.GaussianPyramid(2)(ramp), torch.tensor([[[24.0, 24.0, 1.5, 0.3]]]))
    on_frames, dense = (
        run(td.SIFTDescriptor(norm_floor=0.002), keypoints),
        run(td.DenseSIFT(4, 9, norm_floor=0.004), ramp),
    )
    # The frame is read from the doubled image, whose gradients are half as large.
    assert on_frames.norm().item() == pytest.approx(0.5**0.5, rel=0.02)
    assert dense.norm(dim=1).mean().item() == pytest.approx(0.5**0.5, rel=0.02)
