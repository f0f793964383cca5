import copy
import functools

import pytest
import torch

import torchdesc as td
from tests.common import cosines, photo

both = pytest.mark.parametrize("kind", [td.BagOfWords, td.VLAD])


@functools.cache
def features():
    return td.SIFT(900)(torch.cat([photo(name, 200, 200) for name in ("astronaut", "gravel", "camera")]))


def used():
    return features().descriptors[features().valid]


def error_of(centres, descriptors):
    return float(torch.cdist(descriptors.double(), torch.as_tensor(centres).double()).amin(1).square().mean())


@pytest.mark.parametrize("settings", [{}, {"root": True}, {"normalize_words": True}])
def test_hard_vlad_is_vlfeat_s(settings, vlfeat, run):
    vlad = td.VLAD(16, **settings).fit(features())
    for ours, image in zip(run(vlad, features()), features().unbind()):
        assert cosines(ours, torch.from_numpy(vlfeat.vlad(image.descriptors, vlad.centres.cpu(), **settings))) > 0.9999


def test_a_bag_counts_each_used_descriptor_at_its_nearest_centre(run):
    bag = td.BagOfWords(20, normalize="none").fit(features())
    assert not features().valid.all()
    for ours, image in zip(run(bag, features()), features().unbind()):
        owners = torch.cdist(image.descriptors.double(), bag.centres.cpu().double()).argmin(1)
        assert ours.tolist() == owners.bincount(minlength=20).tolist()


def test_fit_is_seeded_and_within_two_percent_of_vlfeat(vlfeat):
    first, again, other = (td.BagOfWords(32).fit(features(), seed=seed).centres for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert error_of(first, used()) < 1.02 * error_of(vlfeat.k_means(used(), 32), used())


def test_fit_finds_separate_clusters_in_any_unit_and_in_small_chunks(monkeypatch):
    monkeypatch.setattr("torchdesc._dispatch.chunks.HOST_BUDGET", 200)
    truth = 1e-12 * (100 + torch.eye(4))
    points = truth.repeat(50, 1) + 1e-14 * torch.randn(200, 4)
    centres = td.VLAD(4, 4).fit([points[:70], torch.zeros(3, 4), torch.full((1, 4), torch.nan), points[70:]]).centres
    assert torch.cdist(1e12 * truth, 1e12 * centres).amin(1).max() < 0.01


def test_a_long_fit_shows_its_progress(monkeypatch, capsys):
    td.BagOfWords(4).fit(features())
    assert not capsys.readouterr().err
    monkeypatch.setattr("torchdesc._encoding.kmeans._PATIENCE", 0)
    td.BagOfWords(4).fit(features())
    assert "k-means" in capsys.readouterr().err


@both
def test_soft_tends_to_hard_and_passes_gradcheck_in_descriptors_and_centres(kind, run):
    encoder = kind(8).fit(features())
    hard = encoder(features())
    encoder.configure(binning="soft", temperature=1e-5)
    torch.testing.assert_close(run(encoder, features()), hard, atol=2e-3, rtol=0)

    small, values = kind(3, 4, "soft", 0.3, learn_centres=True).double(), torch.rand(2, 9, 4, dtype=torch.float64)
    inputs = values.requires_grad_(), small.fit(values).centres.detach().clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x, centres: torch.func.functional_call(small, {"centres": centres}, x), inputs
    )


@both
def test_straight_through_trains_the_centres_alone(kind):
    encoder = kind(8, binning="straight_through", learn_centres=True).fit(features())
    encoder(features())[:, ::2].sum().backward()
    assert encoder.centres.grad.any()


@both
def test_the_centres_are_state_and_use_without_them_is_an_error(kind):
    fitted, fresh = kind(5).fit(features()), kind(5, learn_centres=True, binning="soft")
    unfitted = copy.deepcopy(fresh.state_dict())
    with pytest.raises(RuntimeError, match=r"call fit\(descriptors\)"):
        fresh(features())
    fresh.load_state_dict(fitted.state_dict())
    fresh.configure(binning="hard", learn_centres=False)
    assert torch.equal(fresh(features()), fitted(features())) and not list(fresh.parameters())
    fresh.load_state_dict(unfitted)
    fitted.words = 6
    for encoder in (fresh, fitted):
        with pytest.raises(RuntimeError, match="no finite centres"):
            encoder(features())


@both
def test_images_without_descriptors_give_zeros_and_bad_input_is_named(kind):
    encoder = kind(5).fit(features())
    assert not encoder(torch.zeros(2, 0, 128)).any() and not encoder(torch.full((3, 128), torch.nan)).any()
    with pytest.raises(ValueError, match=r"descriptors must have shape \(B, K, 128\)"):
        encoder(torch.rand(2, 3, 144))
    with pytest.raises(ValueError, match="descriptors must hold at least words=5"):
        encoder.fit(torch.rand(4, 128))
