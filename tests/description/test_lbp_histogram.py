import itertools

import numpy as np
import pytest
import scipy.ndimage
import scipy.special
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdesc as td
from tests.common import photo, weighted_sum, without_ties

every_mapping = pytest.mark.parametrize("mapping", ["none", "u2", "ri", "riu2"])


@every_mapping
@given(st.integers(1, 3), st.integers(1, 4), st.sampled_from(["valid", "same"]), st.booleans(), st.booleans())
def test_cells_count_their_labels(mapping, rows, columns, padding, weighted, kernels):
    images, mask = torch.rand(2, 2, 15, 21), torch.rand(2, 1, 15, 21) if weighted else None
    lbp = td.LocalBinaryPattern(6, 1.5, mapping, padding)
    labels, weights = lbp(images), torch.ones_like(images) * (mask if weighted else 1)
    weights, (height, width) = weights if padding == "same" else weights[..., 2:-2, 2:-2], labels.shape[2:]
    expected = []
    for image, channel, row, column in itertools.product(range(2), range(2), range(rows), range(columns)):
        cell = np.s_[row * height // rows : (row + 1) * height // rows]
        cell = image, channel, cell, np.s_[column * width // columns : (column + 1) * width // columns]
        expected.append(labels[cell].flatten().bincount(weights[cell].flatten(), lbp.bins))
    histogram = td.LBPHistogram(6, 1.5, mapping, padding, (rows, columns), "none")
    with td.use_kernels(kernels):
        torch.testing.assert_close(histogram(images, mask), torch.cat(expected).view(2, 2 * histogram.length))


def test_norms_and_scales(run):
    image = photo("brick", 60)
    counts = run(td.LBPHistogram(grid=2, normalize="none"), image).view(4, 59)
    for name, order in (("l1", 1), ("l2", 2)):
        expected = torch.nn.functional.normalize(counts, order).view(1, -1)
        torch.testing.assert_close(run(td.LBPHistogram(grid=2, normalize=name), image), expected)
    scales = [run(td.LBPHistogram(*ring), image) for ring in ((8, 1), (16, 2.5))]
    assert torch.equal(run(td.LBPHistogram((8, 16), (1, 2.5)), image), torch.cat(scales, 1))


def test_fourier_features_are_the_spectra_of_the_uniform_rows():
    image, fourier = without_ties(photo("brick", 90)), td.LBPHistogram(fourier=True)
    plain = td.LBPHistogram()(image)[0]
    expected = torch.cat([plain[:1], torch.fft.rfft(plain[1:57].view(7, 8)).abs().flatten(), plain[57:]])
    torch.testing.assert_close(fourier(image)[0], expected)
    assert fourier.length == 38 and not torch.allclose(td.LBPHistogram()(image.rot90(1, (2, 3))), plain, atol=0.01)
    torch.testing.assert_close(fourier(image.rot90(1, (2, 3)))[0], expected, atol=2e-4, rtol=0)


def label_of(bits, mapping):
    points, rotations = len(bits), [np.roll(bits, turn) for turn in range(len(bits))]
    if mapping in ("none", "ri"):
        return min(int(turned @ 2 ** np.arange(points)) for turned in rotations[: None if mapping == "ri" else 1])
    if (bits != rotations[1]).sum() > 2:
        return np.inf
    turn = [turned[0] > turned[-1] for turned in rotations]
    return bits.sum() * points + (np.argmax(turn) if mapping == "u2" else 0)


@every_mapping
@pytest.mark.parametrize("points", [2, 5, 8])
def test_soft_against_enumerating_all_codes(mapping, points, run):
    image, (y, x) = photo("gravel", 12).double(), np.mgrid[2:10, 2:10].reshape(2, -1)
    angles, pixels = 2 * np.pi * np.arange(points)[:, None] / points, image[0, 0].numpy()
    samples = scipy.ndimage.map_coordinates(pixels, [y - 1.5 * np.sin(angles), x + 1.5 * np.cos(angles)], order=1)
    ones, expected = scipy.special.expit((samples - pixels[y, x]) / 0.05), {}
    for bits in map(np.array, itertools.product((0, 1), repeat=points)):
        label = label_of(bits, mapping)
        expected[label] = expected.get(label, 0) + np.where(bits[:, None], ones, 1 - ones).prod(0).mean()
    result = run(td.LBPHistogram(points, 1.5, mapping, binning="soft", temperature=0.05), image)[0]
    np.testing.assert_allclose(result[: len(expected)], [expected[label] for label in sorted(expected)], atol=1e-9)


@pytest.mark.parametrize(
    ("mapping", "points", "radius"), [("none", 8, 1), ("ri", 10, 2), ("u2", 8, 1), ("riu2", 24, 3)]
)
def test_soft_sums_to_one_and_tends_to_hard(mapping, points, radius, run):
    image, errors = without_ties(photo("gravel", 50)), []
    hard = td.LBPHistogram(points, radius, mapping)(image)
    for temperature in (2e-2, 1e-3, 1e-7):
        soft = td.LBPHistogram(points, radius, mapping, normalize="none", binning="soft", temperature=temperature)
        shares = run(soft, image) / (50 - 2 * radius) ** 2
        assert shares.sum().item() == pytest.approx(1, abs=1e-5) and shares.min() >= 0
        errors.append((shares - hard).abs().sum())
    assert errors == sorted(errors, reverse=True) and errors[-1] < 1e-3


def test_a_soft_tie_is_half_a_one(run):
    result = run(td.LBPHistogram(4, mapping="none", binning="soft"), torch.ones(1, 5, 5))
    torch.testing.assert_close(result, torch.full((16,), 1 / 16))


@every_mapping
@pytest.mark.parametrize("learn_mask", [False, True])
def test_gradcheck(mapping, learn_mask, run):
    histogram = td.LBPHistogram(5, 1.2, mapping, grid=(1, 2), binning="soft")
    inputs = photo("gravel", 7).double().requires_grad_(), torch.rand(7, 7).double().requires_grad_(learn_mask)
    assert run.gradcheck(lambda *inputs: run(histogram, *inputs), inputs)


@pytest.mark.parametrize(
    "module", [td.LBPHistogram(16, 2, binning="soft"), td.OrderPatternHistogram(5, binning="soft")]
)
def test_training_keeps_no_tensor_of_pixels_by_bins(module, run):
    images, saved = torch.rand(2, 1, 96, 96, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(lambda value: saved.append(value.numel()) or value, lambda x: x):
        loss = weighted_sum(run(module, images))
    assert sum(saved) < 5 * images.numel() and torch.autograd.grad(loss, images)[0].any()
