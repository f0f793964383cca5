import copy
import functools
import weakref

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchdesc as td
from tests.common import photo


@functools.cache
def features():
    return td.SIFT(900)(torch.cat([photo(name, 200, 200) for name in ("astronaut", "gravel", "camera")]))


def used():
    return features().descriptors[features().valid]


@pytest.mark.parametrize(("dimensions", "strength"), [(None, 0.3), (64, 0), (20, 1)])
def test_it_equals_the_formula_by_a_singular_value_decomposition(dimensions, strength, run):
    centred = used().double().numpy() - used().double().numpy().mean(0)
    _, singular, axes = np.linalg.svd(centred, full_matrices=False)
    expected = (centred @ axes.T * singular**-strength)[:, :dimensions]
    expected /= np.linalg.norm(expected, axis=1, keepdims=True)
    result = run(td.Whitening(dimensions, strength=strength).fit(features()), features())
    assert_close(result.descriptors[result.valid].abs(), torch.from_numpy(abs(expected)).float(), atol=1e-5, rtol=0)
    assert not result.valid.all() and not result.descriptors[~result.valid].any()
    assert_close(result[:3], features()[:3])


def test_a_generator_is_read_once_and_not_kept():
    references = []

    def parts():
        for part in used().split(100):
            assert sum(reference() is not None for reference in references) <= 2
            references.append(weakref.ref(array := part.numpy().copy()))
            yield torch.from_numpy(array)
        yield from (torch.zeros(3, 128), torch.full((2, 128), torch.nan), torch.empty(0, 128))

    assert_close(td.Whitening().fit(parts())(used()), td.Whitening().fit(used())(used()), atol=1e-5, rtol=0)


@pytest.mark.parametrize("count", [1, 2, 30])
def test_with_fewer_descriptors_than_dimensions_the_unseen_axes_are_not_blown_up(count):
    whitening = td.Whitening(strength=1).fit(used()[:count])
    assert_close(whitening(used()[50:]).norm(dim=1), torch.ones(len(used()) - 50))
    assert whitening.deviations.min() > 0.01
    noisy = used() + 0.01 * torch.randn_like(used())
    assert td.match(whitening(used()[50:]), whitening(noisy[50:])).valid.float().mean() > 0.9


def test_any_unit_and_a_far_origin_keep_their_digits():
    values = torch.randn(500, 6, dtype=torch.float64) * torch.arange(1, 7)
    expected = td.Whitening(length=6).double().fit(values)(values)
    for moved in (values * 1e-20, values + 1e7):
        assert_close(td.Whitening(length=6).double().fit(moved)(moved), expected, atol=1e-6, rtol=0)


def test_what_was_fitted_is_state_and_outlasts_other_settings_but_not_another_length():
    fitted, fresh = td.Whitening().fit(features()), td.Whitening(32, strength=0.5)
    with pytest.raises(RuntimeError, match=r"call fit\(descriptors\)"):
        fresh(features())
    assert torch.compile(copy.deepcopy(fresh), backend="eager", fullgraph=True)(used()).isnan().all()
    fresh.load_state_dict(fitted.state_dict())
    fitted.configure(dimensions=32, strength=0.5)
    assert torch.equal(fresh(used()), fitted(used()))
    fitted.length = 144
    for emptied, length in ((fitted, 144), (fresh.to_empty(device="cpu"), 128)):
        emptied.reset_parameters()
        with pytest.raises(RuntimeError, match="no finite mean"):
            emptied(torch.rand(2, length))


def test_refusals_are_the_encoders():
    whitening, as_bytes = td.Whitening().fit(features()), (512 * used()).clamp(max=255).byte()
    with pytest.raises(TypeError, match="same as_bytes"):
        whitening(as_bytes)
    with pytest.raises(TypeError, match="must all be bytes or all be floats"):
        whitening.fit(iter([as_bytes, used()]))
    with pytest.raises(ValueError, match=r"flatten\(2\)\.mT"):
        whitening(torch.rand(2, 128, 9, 128))
    with pytest.raises(ValueError, match="at least one that is used"):
        whitening.fit(torch.zeros(4, 128))
    with pytest.raises(ValueError, match="dimensions, with length=128, must be"):
        td.Whitening(129)
    assert td.Whitening().fit(as_bytes)(as_bytes).dtype == torch.float32


def test_a_bad_descriptor_gives_zeros_and_shows_in_the_gradient():
    values = used()[:4].clone()
    values[1, 7] = torch.nan
    result = td.Whitening().fit(features())(values.requires_grad_())
    result[:, 0].sum().backward()
    assert result.any(1).tolist() == [True, False, True, True] and torch.equal(values.grad.isnan(), values.isnan())


def test_results_go_on_into_the_matchers_vlad_and_feature_files_but_not_into_sift_s_formats(tmp_path):
    views = [td.SIFT(500)(view) for view in (photo("astronaut"), photo("astronaut").rot90(1, (2, 3))[..., 9:] ** 1.4)]
    first, second = map(td.Whitening(64).fit(features()), views)
    for matcher in (td.match, td.match_guided):
        assert matcher(first, second).valid.sum() >= 0.97 * matcher(*views).valid.sum()
    vlad = td.VLAD(8, 64).fit(first)
    assert (vlad(second).norm() - 1).abs() < 1e-5
    td.io.save_features(tmp_path / "a.npz", first, (512, 512))
    assert_close(td.io.load_features(tmp_path / "a.npz").features, first.unbind()[0])
    with pytest.raises(ValueError, match="never negative"):
        td.io.write_colmap(tmp_path / "a.txt", td.Whitening().fit(features())(views[0]))
