import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdesc as td


def brute_force(first, second, first_valid, second_valid, ratio, mutual):
    distances = torch.cdist(first.double(), second.double()).masked_fill(
        ~(first_valid[:, None] & second_valid), math.inf
    )
    partners = []
    for index, row in enumerate(distances):
        best, runner_up = [*sorted(row.tolist()), math.inf, math.inf][:2]
        good = best < (math.inf if ratio is None else ratio * runner_up) and (ratio is None or runner_up < math.inf)
        good = good and (not mutual or distances[:, row.argmin()].argmin() == index)
        partners.append(int(row.argmin()) if good else -1)
    return partners


@given(st.integers(0, 12), st.integers(0, 12), st.sampled_from([None, 0.6, 0.9]), st.booleans())
def test_against_brute_force(count, other, ratio, mutual):
    sets, valid = [torch.rand(3, n, 4) for n in (count, other)], [torch.rand(3, n) > 0.3 for n in (count, other)]
    matches = td.match(*sets, ratio, mutual, first_valid=valid[0], second_valid=valid[1])
    assert matches.indices.tolist() == [brute_force(*image, ratio, mutual) for image in zip(*sets, *valid)]
    assert torch.equal(matches.valid, matches.indices >= 0) and not matches.distances[~matches.valid].any()


def test_sets_larger_than_one_chunk():
    first, second, valid = torch.rand(1500, 6), torch.rand(1500, 6), torch.ones(1500, dtype=torch.bool)
    assert td.match(first, second).indices.tolist() == brute_force(first, second, valid, valid, 0.8, True)


def test_unused_slots_and_broken_descriptors_never_match():
    descriptors = torch.eye(4)
    descriptors[1, 0] = math.nan
    features = td.Features(torch.zeros(4, 4), torch.ones(4), torch.tensor([True, True, False, True]), descriptors)
    assert td.match(features, torch.eye(4)).indices.tolist() == [0, -1, -1, 3]
    assert td.Matcher()(torch.eye(4), features).indices.tolist() == [0, -1, -1, 3]


def test_bytes_do_not_wrap_around():
    first, second = torch.tensor([[1, 1]], dtype=torch.uint8), torch.tensor([[255, 255], [4, 5]], dtype=torch.uint8)
    assert [field.item() for field in td.match(first, second)] == [1, 5, True]


def test_a_lone_candidate_fails_the_ratio_test(run):
    first, second = torch.rand(50, 128), torch.cat([torch.rand(1, 128), torch.zeros(1, 128)])
    assert not run(td.Matcher(0.6, mutual=False), first, second).valid.any()
    assert run(td.Matcher(None, mutual=False), first, second).indices.tolist() == [0] * 50


def test_zero_descriptors_never_match(run):
    first, second = (torch.cat([torch.zeros(1, 8), torch.eye(8)[:2] * scale]) for scale in (1, 0.01))
    assert run(td.Matcher(None), first, second).indices.tolist() == [-1, 1, 2]


def test_bytes_meet_only_floats_of_their_own_unit():
    floats = torch.rand(20, 16)
    as_bytes = (255 * floats).byte()
    for pair in ((as_bytes, floats), (floats, as_bytes)):
        with pytest.raises(TypeError, match=r"both be bytes or both be floats, got torch\.\w+ and .* as_bytes"):
            td.match(*pair)
    assert td.match(as_bytes, 255 * floats).indices.tolist() == list(range(20))


def test_near_ties_beside_a_large_offset(run):
    first, second, valid = 1000 + torch.rand(60, 16), 1000 + torch.rand(70, 16), torch.ones(70, dtype=torch.bool)
    assert run(td.Matcher(0.95), first, second).indices.tolist() == brute_force(
        first, second, valid[:60], valid, 0.95, True
    )


def test_distances_are_differentiable():
    sets = [torch.rand(2, 6, 3, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradcheck(lambda *sets: td.match(*sets, None).distances, sets)


def test_errors():
    with pytest.raises(ValueError, match=r"descriptor length .* \(2, 3\) on cpu and \(2, 4\)"):
        td.match(torch.zeros(2, 3), torch.zeros(2, 4))
    with pytest.raises(ValueError, match=r"ratio .* at most 1, got 1\.2"):
        td.Matcher(1.2)


def test_floats_of_byte_values_against_unit_floats_bring_a_warning():
    unit = torch.nn.functional.normalize(torch.rand(30, 128))
    for pair in ((unit, (512 * unit).floor()), ((512 * unit).floor(), unit)):
        with pytest.warns(match="differ in unit.*from_opencv"):
            td.match(*pair)
    with warnings.catch_warnings(action="error"):
        td.match(unit, unit), td.match((512 * unit).floor(), (512 * unit).floor())


@pytest.mark.simulated_too
@pytest.mark.parametrize("one_first", [True, False])
@pytest.mark.parametrize("shape", [(30, 16), (1, 30, 16)])
def test_a_single_set_meets_each_image_of_a_batch(one_first, shape, run):
    one = torch.rand(shape, requires_grad=True)
    many = torch.cat([one.detach().expand(3, 30, 16)[:, 10:], torch.rand(3, 7, 16)], 1) + 0.05 * torch.rand(3, 27, 16)
    order = slice(None, None, 1 if one_first else -1)
    found, expected = run(td.match, *(one, many)[order]), td.match(*(one.expand(3, 30, 16), many)[order])
    assert found.valid.sum() >= 60
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(result.distances.sum(), one) for result in (found, expected)))
