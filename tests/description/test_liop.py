import numpy as np
import pytest
import scipy.ndimage
import torch

import torchdesc as td
from tests.common import cosines, photo, real_patches, without_ties
from tests.reference import make_outputs


@pytest.mark.parametrize(
    ("size", "settings"),
    [
        (41, {}),
        (31, {"neighbors": 3, "radius": 4.5, "spatial_bins": 4}),
        (32, {"neighbors": 2, "radius": 3.0, "threshold": 0.05}),
        (24, {"neighbors": 4, "radius": 2.0, "threshold": 0.01, "relative_threshold": False}),
        (65, {"neighbors": 5, "radius": 8.0, "spatial_bins": 7}),
        (41, {"neighbors": 6, "radius": 5.0, "spatial_bins": 1, "threshold": 0.02, "relative_threshold": False}),
    ],
)
def test_against_vlfeat(size, settings, run, vlfeat, record_property):
    patches = real_patches(size)
    similarity = cosines(run(td.LIOPDescriptor(size, **settings), patches), vlfeat.liop(patches[:, 0], **settings))
    record_property("cosine", similarity.quantile(0.05).item())
    assert similarity.quantile(0.05) >= 0.9999


def test_against_stored_outputs_of_vlfeat(run):
    descriptors = run(td.LIOPDescriptor(31), torch.from_numpy(make_outputs.patches())[:, None])
    assert cosines(descriptors, np.load(make_outputs.PATH)["liop"]).min() >= 0.9999


@pytest.mark.parametrize("binning", ["hard", "soft"])
def test_gain_and_offset_change_nothing(binning, run):
    patches, liop = real_patches(count=20).double(), td.LIOPDescriptor(binning=binning)
    torch.testing.assert_close(run(liop, 0.03 * patches + 5), run(liop, patches))


def test_gamma_and_rotation_change_little(record_property):
    patches, liop = real_patches(), td.LIOPDescriptor()
    changed = {f"gamma {gamma}": patches**gamma for gamma in (0.5, 2)}
    for angle in (20, 45, 90):
        changed[f"{angle}°"] = torch.from_numpy(scipy.ndimage.rotate(patches, angle, (2, 3), False, mode="nearest"))
    medians = {name: cosines(liop(values), liop(patches)).median().item() for name, values in changed.items()}
    record_property(
        "medians", medians | {"unrelated": cosines(liop(patches).roll(7, 0), liop(patches)).median().item()}
    )
    assert min(medians.values()) > 0.98 and medians["90°"] > 0.9999


@pytest.mark.parametrize("settings", [{}, {"relative_threshold": False}, {"neighbors": 7, "patterns": "runs2"}])
def test_soft_tends_to_hard(settings, run, record_property):
    patches = real_patches(count=30)
    hard = td.LIOPDescriptor(**settings)(patches)
    soft = [run(td.LIOPDescriptor(binning="soft", temperature=t, **settings), patches) for t in (2e-2, 1e-3, 1e-5)]
    medians = [cosines(values, hard).median().item() for values in soft]
    record_property("medians", medians)
    assert medians == sorted(medians) and medians[-1] >= 0.999


@pytest.mark.parametrize("settings", [{}, {"relative_threshold": False}, {"neighbors": 5, "patterns": "runs2"}])
def test_gradcheck_in_the_patch_and_the_temperature(settings, run):
    liop = td.LIOPDescriptor(9, radius=2, spatial_bins=2, binning="soft", learn_temperature=True, **settings)
    inputs = without_ties(photo("gravel", 9).double()), torch.tensor(-2.5, dtype=torch.float64)

    def describe(patch, log_temperature):
        return torch.func.functional_call(liop, {"log_temperature": log_temperature}, patch)

    assert run.gradcheck(lambda *x: run(describe, *x), [value.requires_grad_() for value in inputs])


@pytest.mark.parametrize("binning", ["soft", "straight_through"])
def test_descent_moves_the_hard_descriptor_to_a_target(binning, record_property):
    patches, targets = real_patches(count=16), real_patches(count=16, name="camera")
    liop, hard = td.LIOPDescriptor(binning=binning), td.LIOPDescriptor()
    before, goal = cosines(hard(patches), hard(targets)).median().item(), liop(targets)
    optimizer = torch.optim.Adam([patches.requires_grad_()], 0.005)
    for _ in range(100):
        optimizer.zero_grad()
        (liop(patches) - goal).square().sum().backward()
        optimizer.step()
    after = cosines(hard(patches.detach()), hard(targets)).median().item()
    record_property("cosines", (before, after))
    assert before < 0.7 and after > 0.85


@pytest.mark.parametrize("neighbors", [4, 6])
def test_runs2_keeps_the_bins_of_two_circular_runs(neighbors, run):
    patches, ranks = real_patches(count=10), td.permutations.all_permutations(neighbors).argsort(1)
    kept = td.LIOPDescriptor(neighbors=neighbors)(patches).view(10, 6, -1)[
        ..., td.permutations.circular_runs(ranks) == 2
    ]
    result = run(td.LIOPDescriptor(neighbors=neighbors, patterns="runs2"), patches)
    torch.testing.assert_close(result, torch.nn.functional.normalize(kept.flatten(1)))


@pytest.mark.parametrize("binning", ["soft", "straight_through"])
def test_a_flat_patch_gives_zeros_and_a_finite_gradient(binning, run):
    patch = torch.full((1, 1, 41, 41), 0.3, requires_grad=True)
    descriptor = run(td.LIOPDescriptor(binning=binning), patch)
    assert not descriptor.any() and torch.autograd.grad(descriptor.sum(), patch)[0].isfinite().all()


def test_leading_axes_channels_and_bytes(run):
    patches = real_patches(count=12)
    expected = run(td.LIOPDescriptor(), patches)
    assert torch.equal(run(td.LIOPDescriptor(), patches.reshape(2, 3, 2, 41, 41)), expected.reshape(2, 3, 288))
    assert torch.equal(run(td.LIOPDescriptor(as_bytes=True), patches), (255 * expected).round().byte())


def test_both_paths_break_ties_alike():
    patches, liop = (real_patches(count=30) * 8).round() / 8, td.LIOPDescriptor()
    with td.use_kernels(False):
        expected = liop(patches)
    assert cosines(liop(patches), expected).min() > 0.9999


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: td.LIOPDescriptor(11), r"radius, with patch_size=11, .* at most 5, got 6"),
        (lambda: td.LIOPDescriptor(13), "use a smaller radius or a larger patch"),
        (lambda: td.LIOPDescriptor()(torch.zeros(1, 1, 32, 32)), "must be 41×41, got 32×32; pass patch_size=32"),
        (lambda: td.LIOPDescriptor(neighbors=12), "neighbors, .* from 2 to 6, got 12"),
        (lambda: td.LIOPDescriptor(neighbors=6, spatial_bins=10**6), "720,000,000 values, above the limit"),
        (lambda: td.LIOPDescriptor(binning="smooth"), "binning must be one of 'hard', 'soft', 'straight_through'"),
        (lambda: td.LIOPDescriptor(temperature=0), "temperature must be .* got 0"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
