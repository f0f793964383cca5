"""The figures in the text of Lahdenoja, Poikonen and Laiho (2013), sections 6.1 to 6.4."""

import importlib

import pytest
from PIL import Image

import torchdesc as td
from benchmarks import protocols
from benchmarks.common import Options
from tests.common import ROOT, photo, picture


@pytest.fixture(scope="module")
def paper():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "examples")
        return importlib.import_module("uniform_patterns")


def test_the_commonest_orders_have_two_runs_and_uniform_children(paper):
    orders, children = paper.mean_neighbourhoods(photo("astronaut"))
    assert all(name.endswith(" 2 runs") for name in orders)
    assert td.permutations.is_uniform([int(name.split()[1], 2) for name in children], 6).all()


def test_uniform_shares_a_priori_and_in_photographs(paper):
    expected, seen = paper.uniform_shares(paper.a_priori()), paper.uniform_shares(paper.observed([photo("astronaut")]))
    by_length, by_runs, by_descriptor = (list(shares.values()) for shares in expected.values())
    assert by_length == sorted(by_length) and by_runs[0] == 1 and by_runs == sorted(by_runs, reverse=True)
    assert by_descriptor == pytest.approx([1, 1, 8 / 28, 8 / 56, 8 / 70])
    # The text has roughly 40% and 70%. With a run of seven of eight, there are only two runs, so all are uniform.
    assert [round(expected["longest monotonic run"][length], 3) for length in (3, 7)] == [0.513, 1]
    assert all(seen["code's descriptor"][k] > 1.5 * expected["code's descriptor"][k] for k in (2, 3, 4))


def test_ties_are_no_commoner_among_uniform_codes(paper):
    image = photo("coffee")
    assert paper.tie_share(image, 2, "nearest", only_uniform=True) == pytest.approx(
        paper.tie_share(image, 2, "nearest"), abs=0.03
    )
    assert paper.tie_share(image, 8, "nearest") < paper.tie_share(image, 1, "nearest")


@pytest.mark.parametrize("name", ["astronaut", "coffee"])
def test_two_runs_rise_with_interpolation_and_fall_with_the_radius(name, paper):
    plain, near, far = (
        paper.two_run_share(photo(name), *how) for how in ((1, "nearest"), (1, "bilinear"), (2, "bilinear"))
    )
    assert 3 * td.permutations.two_run_probability(8) < plain < near and far < near


def test_the_protocols_run_on_any_folder_with_the_paper_s_lengths(tmp_path, capsys):
    for name in ("brick", "grass"):
        (tmp_path / name).mkdir()
        for top in range(0, 400, 100):
            Image.fromarray(picture(name)[top : top + 100, :120]).save(tmp_path / name / f"{top}.png")
    protocols.run(Options(None, "cpu", 1, classes=tmp_path))
    table = capsys.readouterr().out
    assert all(f"({length:,})" in table for length in (10, 16, 64, 120, *(49 * bins for bins in (59, 96, 512, 720))))
    assert "100.0% (10)" in table
