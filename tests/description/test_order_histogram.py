import itertools

import numpy as np
import pytest
import scipy.ndimage
import torch

import torchdesc as td
from tests.common import photo, without_ties


def ring_samples(image, points, radius):
    y, x = np.mgrid[radius : image.shape[-2] - radius, radius : image.shape[-1] - radius].reshape(2, -1, 1)
    angles = 2 * np.pi * np.arange(points) / points
    rows, columns = np.round(y - radius * np.sin(angles), 9), np.round(x + radius * np.cos(angles), 9)
    return scipy.ndimage.map_coordinates(image[0, 0].double().numpy(), [rows, columns], order=1)


def pattern_of(ranks, patterns, invariant):
    rises = np.roll(ranks, -1) > ranks
    if patterns == "runs2" and (rises != np.roll(rises, 1)).sum() != 2:
        return None
    return min(tuple(np.roll(ranks, turn)) for turn in range(len(ranks) if invariant else 1))


@pytest.mark.parametrize("patterns", ["all", "runs2"])
@pytest.mark.parametrize("invariant", [False, True])
@pytest.mark.parametrize("points", [3, 5, 6])
def test_against_sorting_each_pixel_s_samples(points, invariant, patterns, run):
    image = without_ties(photo("gravel", 24))
    seen = [pattern_of(row.argsort().argsort(), patterns, invariant) for row in ring_samples(image, points, 3)]
    bins = {pattern_of(np.array(ranks), patterns, invariant) for ranks in itertools.permutations(range(points))}
    result = run(td.OrderPatternHistogram(points, 3, patterns, invariant, normalize="none"), image)
    assert result[0].tolist() == [seen.count(pattern) for pattern in sorted(bins - {None})]


def test_ties_rank_in_rising_order_or_are_dropped(run):
    image = (photo("gravel", 30) * 6).round() / 6
    samples = ring_samples(image, 4, 2)
    index = td.permutations.permutation_to_index(samples.argsort(1, kind="stable").argsort(1))
    distinct = torch.from_numpy((np.diff(np.sort(samples), axis=1) > 0).all(1))
    for ties, counted in (("rising", index), ("drop", index[distinct])):
        result = run(td.OrderPatternHistogram(4, 2, normalize="none", ties=ties), image)
        assert len(counted) and result[0].tolist() == counted.bincount(minlength=24).tolist()
    assert run(td.OrderPatternHistogram(), torch.full((1, 20, 20), 0.37))[0] == 1


def test_soft_against_enumerating_all_orders(run):
    image = photo("gravel", 12).double()
    scores, expected = np.exp(-ring_samples(image, 4, 2) / 0.05), []
    for ranks in itertools.permutations(range(4)):
        rising = scores[:, np.argsort(ranks)]
        expected.append((rising / rising[:, ::-1].cumsum(1)[:, ::-1]).prod(1).mean())
    result = run(td.OrderPatternHistogram(4, 2, binning="soft", temperature=0.05), image)[0]
    np.testing.assert_allclose(result, expected, atol=1e-10)


@pytest.mark.parametrize("settings", [{}, {"ties": "drop"}, {"patterns": "runs2", "rotation_invariant": True}])
def test_soft_tends_to_hard_and_passes_gradcheck(settings):
    image = without_ties(photo("gravel", 30).double())
    soft = td.OrderPatternHistogram(5, 2, binning="soft", temperature=1e-8, **settings)
    torch.testing.assert_close(soft(image), td.OrderPatternHistogram(5, 2, **settings)(image), atol=1e-4, rtol=0)
    soft.temperature = 0.05
    assert soft(image).sum().item() == pytest.approx(1)
    assert torch.autograd.gradcheck(soft, image[..., :6, :6].clone().requires_grad_())
