import numpy as np
import pytest
import torch

import torchdesc as td
from tests.common import photo, without_ties

SETTINGS = [
    {},
    {"patterns": "runs2"},
    {"ties": "drop", "rotation_invariant": True},
    {"padding": "same", "interpolation": "nearest"},
]


def test_a_label_is_the_index_of_the_ranks(run):
    image = photo("camera", 30)[0]
    samples = torch.stack([image[0, 2:-2, 4:], image[0, :-4, 2:-2], image[0, 2:-2, :-4], image[0, 4:, 2:-2]], -1)
    ranks = np.argsort(np.argsort(samples.numpy(), kind="stable"))
    assert torch.equal(
        run(td.OrderPattern(4, 2), image)[0], td.permutations.permutation_to_index(torch.from_numpy(ranks))
    )


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_counting_the_labels_gives_the_histogram(settings, run):
    image, pattern, histogram = (
        photo("camera", 50),
        td.OrderPattern(5, 2, **settings),
        td.OrderPatternHistogram(5, 2, normalize="none", **settings),
    )
    counts = run(pattern, image).flatten().bincount(minlength=pattern.bins)
    assert len(counts) == pattern.bins and torch.equal(counts[: histogram.length].float(), run(histogram, image)[0])
    assert torch.equal(run(td.OrderPatternMap(5, 2, binning="hard", **settings), image).sum((0, 2, 3)), counts.float())


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_the_soft_map_sums_to_one_and_to_the_soft_histogram(settings, run):
    image, histogram = (
        photo("gravel", 30),
        td.OrderPatternHistogram(5, 2, normalize="pixels", binning="soft", **settings),
    )
    shares = run(td.OrderPatternMap(5, 2, **settings), image)
    torch.testing.assert_close(shares.sum(1), torch.ones_like(shares[:, 0]))
    torch.testing.assert_close(shares.mean((2, 3))[:, : histogram.length], histogram(image))


def test_the_soft_map_tends_to_the_labels_and_passes_gradcheck(run):
    image = without_ties(photo("gravel", 12).double())
    assert torch.equal(
        run(td.OrderPatternMap(4, 2, temperature=1e-9), image).argmax(1), td.OrderPattern(4, 2)(image)[:, 0]
    )
    assert run.gradcheck(lambda x: run(td.OrderPatternMap(4, 2, "runs2"), x), image.requires_grad_(), fast_mode=True)


def test_by_pixels_two_thirds_of_noise_have_two_runs(run):
    histogram = td.OrderPatternHistogram(4, 1, "runs2", grid=(2, 3), normalize="pixels")
    assert run(histogram, torch.rand(1, 403, 601)).view(6, -1).sum(1).tolist() == pytest.approx([2 / 3] * 6, abs=0.01)
    image = photo("camera", 31)
    torch.testing.assert_close(*(run(td.LBPHistogram(grid=(2, 3), normalize=norm), image) for norm in ("pixels", "l1")))
