"""The figures are those of Lahdenoja, Poikonen and Laiho, ISRN Machine Vision 2013."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdesc as td
from torchdesc import permutations as p

any_permutation = st.integers(2, 20).flatmap(lambda points: st.permutations(range(points)))


def test_indices_are_lexicographic():
    expected = torch.tensor(list(itertools.permutations(range(5))))
    assert torch.equal(p.all_permutations(5), expected)
    assert torch.equal(p.permutation_to_index(expected + 1), torch.arange(120))
    assert torch.equal(p.index_to_permutation(torch.arange(120).view(4, 30), 5), expected.view(4, 30, 5))


@given(any_permutation)
def test_there_and_back(ranks):
    assert p.index_to_permutation(p.permutation_to_index(ranks), len(ranks)).tolist() == ranks


@given(any_permutation, st.booleans())
def test_the_longest_run_against_trying_every_stretch(ranks, circular):
    line = ranks * 2 if circular else ranks
    stretches = [line[start:stop] for start, stop in itertools.combinations(range(len(line) + 1), 2)]
    expected = max(len(part) for part in stretches if sorted(part) in (part, part[::-1]))
    assert p.longest_monotonic_run(ranks, circular) == expected


@pytest.mark.parametrize("points", [3, 4, 6])
def test_a_code_s_probability_is_its_share_of_all_children(points):
    children = p.child_codes(p.all_permutations(points)).flatten()
    expected = children.bincount().double() / len(children)
    torch.testing.assert_close(p.code_probability(torch.arange(2**points), points), expected)


@pytest.mark.parametrize("ones", range(9))
def test_the_probability_of_a_code_with_k_ones(ones):
    expected = math.factorial(ones) * math.factorial(8 - ones) / math.factorial(9)
    assert p.code_probability(2**ones - 1, 8).item() == pytest.approx(expected)


@pytest.mark.parametrize(("points", "share"), [(4, 14 / 15), (8, 58 / 105), (16, 0.25628)])
def test_the_share_of_uniform_codes(points, share):
    codes = torch.arange(2**points)
    assert p.uniform_probability(points) == pytest.approx(share, abs=5e-6)
    assert p.code_probability(codes[p.is_uniform(codes, points)], points).sum().item() == pytest.approx(share, abs=5e-6)


@pytest.mark.parametrize("points", range(3, 9))
def test_two_runs_are_exactly_the_roots_of_only_uniform_codes(points):
    roots = p.all_permutations(points)
    two_runs = p.circular_runs(roots) == 2
    assert two_runs.sum() == points * 2 ** (points - 2) == td.OrderPatternHistogram(points, patterns="runs2").length
    assert torch.equal(two_runs, p.is_uniform(p.child_codes(roots), points).all(1))


def test_the_numbers_of_bins():
    cases = [(6, "all", False), (6, "runs2", False), (8, "all", False), (8, "runs2", False)]
    cases += [(6, "all", True), (6, "runs2", True), (8, "runs2", True)]
    lengths = [td.OrderPatternHistogram(points, 6, *rest).length for points, *rest in cases]
    assert lengths == [720, 96, 40320, 512, 120, 16, 64] and round(100 * lengths[3] / lengths[2], 2) == 1.27
    assert [td.LBPHistogram(mapping=mapping).length for mapping in ("none", "u2", "ri", "riu2")] == [256, 59, 36, 10]


@pytest.mark.parametrize(
    ("bits", "mean", "variance"),
    [("000101", 4.667, 0.908), ("011100", 3.333, 1.829), ("00000000", 5.333, 1.4223), ("01100000", 4.667, 1.245)],
)
def test_runs_over_the_roots_of_a_code(bits, mean, variance):
    roots = p.root_permutations(int(bits, 2), len(bits))
    assert (p.child_codes(roots) == int(bits, 2)).any(1).all()
    runs = p.circular_runs(roots).double()
    assert (runs.mean().item(), runs.var().item()) == pytest.approx((mean, variance), abs=6e-4)


@pytest.mark.parametrize(("points", "radius"), [(4, 1), (8, 1), (16, 3)])
def test_noise_has_the_a_priori_share_of_uniform_codes(points, radius, run, record_property):
    histogram = run(td.LBPHistogram(points, radius, "riu2", interpolation="nearest"), torch.rand(1, 700, 700))
    record_property("share", 1 - histogram[-1].item())
    assert 1 - histogram[-1].item() == pytest.approx(p.uniform_probability(points), abs=0.003)


@pytest.mark.parametrize(("points", "share"), [(6, 96 / 720), (8, 512 / 40320)])
def test_noise_has_the_a_priori_share_of_two_runs(points, share):
    noise = torch.rand(1, 712, 712)
    counts = td.OrderPatternHistogram(points, 6, "runs2", normalize="none", interpolation="nearest")(noise)
    assert counts.sum().item() / 700**2 == pytest.approx(share, rel=0.04)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: p.index_to_permutation(24, 4), "index must be from 0 to 23"),
        (lambda: p.all_permutations(15), "points must be an integer from 2 to 9"),
        (lambda: p.root_permutations(0, 16), "code must have at most 9 equal bits"),
        (lambda: p.code_probability(256, 8), "code must be from 0 to 255"),
        (lambda: p.permutation_to_index(range(21)), "n from 2 to 20"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("points", [2, 4, 6])
def test_units_roots_and_codes_map_to_each_other(points):
    model = td.permutations
    roots = model.all_permutations(points)
    units = model.child_units(roots)
    assert torch.equal(units.flatten(0, 1).unique(dim=0), model.all_permutations(points + 1))
    assert torch.equal(model.unit_to_code(units), model.child_codes(roots))
    assert torch.equal(model.unit_to_root(units), roots[:, None].expand(-1, points + 1, -1))
    for code in range(2**points):
        assert torch.equal(model.unit_permutations(code, points), units[model.unit_to_code(units) == code])
    assert model.two_run_probability(points) == pytest.approx((model.circular_runs(roots) == 2).double().mean().item())


def test_a_neighbourhood_s_unit_permutation_gives_its_code_also_with_ties():
    image = torch.randint(0, 4, (1, 20, 20)).float()
    samples = torch.stack([image[:, 1:-1, 2:], image[:, :-2, 1:-1], image[:, 1:-1, :-2], image[:, 2:, 1:-1]], -1)
    units = td.permutations.unit_permutation(image[:, 1:-1, 1:-1], samples)
    assert torch.equal(td.permutations.unit_to_code(units), td.LocalBinaryPattern(4, 1, "none")(image))


def test_the_paper_s_unit_permutations():
    assert td.permutations.unit_permutations(0b00110011, 8)[:, 0].tolist() == [5 - 1] * 24 * 24
    assert td.permutations.unit_to_root([[5, 1, 2, 3, 4], [1, 2, 3, 4, 5]]).tolist() == [[0, 1, 2, 3]] * 2
    assert round(td.permutations.two_run_probability(8), 4) == 0.0127
