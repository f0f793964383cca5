import copy
import functools
import itertools
import time

import pytest
import torch

import torchdesc as td
from tests.common import cosines, photo
from torchdesc._encoding import kmeans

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
    monkeypatch.setattr(
        kmeans, "_accepted", lambda *given, whole=kmeans._accepted: time.sleep(0.15) or whole(*given)[:1]
    )
    td.BagOfWords(4).fit(features())
    assert "choosing the start" in capsys.readouterr().err


@both
def test_soft_tends_to_hard_and_passes_gradcheck_in_descriptors_and_centres(kind, run):
    encoder = kind(8).fit(features())
    hard = encoder(features())
    encoder.configure(binning="soft", temperature=1e-5)
    torch.testing.assert_close(run(encoder, features()), hard, atol=2e-3, rtol=0)

    small, values = kind(3, 4, "soft", 0.3, learn_centres=True).double(), torch.rand(2, 9, 4, dtype=torch.float64)
    inputs = values.requires_grad_(), small.fit(values).centres.detach().clone().requires_grad_()
    assert run.gradcheck(lambda x, centres: torch.func.functional_call(small, {"centres": centres}, x), inputs)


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


@both
def test_bytes_and_floats_of_unit_length_do_not_meet(kind):
    floats, as_bytes = used(), (512 * used()).clamp(max=255).byte()
    for fitted_on, other in ((floats, as_bytes), (as_bytes, floats)):
        fitted, loaded = kind(5).fit(fitted_on), kind(5)
        loaded.load_state_dict(fitted.state_dict())
        for encoder in (fitted, loaded):
            with pytest.raises(TypeError, match=r"descriptors must be .* same as_bytes"):
                encoder(other)
    with pytest.raises(TypeError, match="must all be bytes or all be floats"):
        kind(5).fit([floats, as_bytes])
    # OpenCV's floats hold byte values.
    encoder = kind(5).fit([as_bytes, as_bytes.float()])
    assert torch.equal(encoder(as_bytes), encoder(as_bytes.float()))
    encoder.centres.copy_(floats[:5])
    assert encoder(floats).any()


@pytest.mark.parametrize("shape", [(2, 128, 9, 128), (1, 384, 9, 128), (2, 128, 9, 50)])
def test_a_dense_map_is_refused_whatever_its_width(shape):
    encoder = td.VLAD(5).fit(features())
    for call in (encoder, encoder.fit):
        with pytest.raises(ValueError, match=r"flatten\(2\)\.mT"):
            call(torch.rand(shape))
    assert encoder(torch.rand(128, 9, 128) / 9).shape == (128, 640) and encoder(torch.rand(2, 3, 9, 128)).ndim == 3
    with pytest.raises(TypeError, match=r"Features\.stack"):
        encoder(features().unbind())


@pytest.mark.parametrize("root", [False, True])
def test_cold_soft_vlad_with_normalised_words_tends_to_hard(root):
    vlad, query = td.VLAD(64, normalize_words=True, root=root).fit(features()), td.SIFT(60)(photo("brick", 128))
    hard = vlad(query)
    vlad.configure(binning="soft", temperature=2e-4)
    assert cosines(vlad(query), hard) > 0.99


@pytest.mark.parametrize("settings", [{}, {"root": True}, {"binning": "soft", "temperature": 1e-4}])
def test_rounding_is_not_magnified_in_a_word_that_is_its_members_mean(settings):
    descriptors = features().descriptors[:, :60]
    vlad = td.VLAD(100, normalize_words=True, **settings).fit(descriptors)
    assert cosines(vlad(descriptors), vlad(descriptors.nextafter(torch.zeros(())))).min() > 0.999


@both
def test_cold_soft_equals_hard_far_from_the_origin(kind):
    descriptors = 100 + 0.1 * torch.randn(2, 250, 128)
    encoder = kind(16).fit(descriptors)
    hard = encoder(descriptors)
    encoder.configure(binning="soft", temperature=1e-5)
    assert cosines(encoder(descriptors), hard).min() > 0.999


@pytest.mark.parametrize("device", ["meta", "cpu"])
@pytest.mark.parametrize("learn_centres", [False, True])
def test_reset_parameters_drops_what_to_empty_left_and_keeps_fitted_centres(device, learn_centres):
    with torch.device(device):
        model = torch.nn.Sequential(td.VLAD(8, binning="soft", learn_temperature=True, learn_centres=learn_centres))
    vlad = model.to_empty(device="cpu")[0]
    vlad.centres.data.fill_(0.5)
    vlad.reset_parameters()
    with pytest.raises(RuntimeError, match="no finite centres"):
        vlad(features())
    expected = vlad.fit(features())(features())
    vlad.reset_parameters()
    assert torch.equal(vlad(features()), expected)


@pytest.mark.parametrize("frame", [512, 64, 100])
def test_a_still_video_uses_every_word(frame):
    assert len(td.BagOfWords(16).fit(used()[:frame].repeat(64, 1)).centres.unique(dim=0)) == 16


def test_the_start_has_the_chances_of_k_means_plus_plus():
    points, generator = torch.tensor([[0.0], [1.0], [3.0], [7.0]]), torch.Generator().manual_seed(0)
    starts = [kmeans._spread_start(points, 3, generator, lambda _: None).flatten().tolist() for _ in range(2000)]
    squared = (points - points.T).square()
    for left_out in range(4):
        chance = 0.0
        for first, second, third in itertools.permutations(set(range(4)) - {left_out}):
            nearest = torch.minimum(squared[first], squared[second])
            chance += float(squared[first, second] / squared[first].sum() * nearest[third] / nearest.sum() / 4)
        assert sum(points[left_out].item() not in start for start in starts) / 2000 == pytest.approx(chance, abs=0.03)
