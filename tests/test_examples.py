"""A shortened run of each example shows what the example claims, and does not once that is broken."""

import re
from collections.abc import Callable
from typing import NamedTuple

import pytest
from PIL import Image

from tests.common import ROOT, picture, python


class Example(NamedTuple):
    """``holds`` gets a function from a pattern to the number that it finds in the output. ``breakage`` is code."""

    holds: Callable
    breakage: str


def lose_gradient(owner):
    """The values stay, and the gradient becomes zero."""
    return f"{owner}.forward = lambda self, x, whole={owner}.forward: whole(self, x).detach() + 0 * x.sum()"


LOSE_PYRAMID_GRADIENT = """
whole = td.GaussianPyramid.forward
td.GaussianPyramid.forward = lambda self, images: whole(self, images.detach() + 0 * images)
"""
EXAMPLES = {
    "baselines": Example(
        lambda number: min(number(rf"{name} +(\S+)%") for name in ("LBP", "SIFT, VLAD", "LIOP, bag of words")) > 50,
        "import torch; td.BagOfWords.forward = lambda self, found: torch.ones(len(found.valid), self.words)",
    ),
    "demo": Example(
        lambda number: number(r"confirms (\d+)") > 700 and number(r"gradient at (\d+)%") > 50, LOSE_PYRAMID_GRADIENT
    ),
    "gallery": Example(
        lambda number: 50 <= number(r"(\d+) matches") <= 150,
        "td.DoGDetector.upright = property(lambda self: True, lambda self, value: None)",
    ),
    "uniform_patterns": Example(
        lambda number: 54.9 <= number(r"noise .* 8: (\S+)%") <= 55.6,
        "import torchdesc._description.pooling as p; p.make_ring = lambda n, r, _, f=p.make_ring: f(n, r, 'bilinear')",
    ),
    "texture_cnn": Example(
        lambda number: number(r"soft LBP head +(\S+)%") > max(55, 5 + number(r"Untrained CNN, LBP head +(\S+)%")),
        lose_gradient("td.LBPHistogram"),
    ),
    "recover_warp": Example(
        lambda number: number(r"Changed lighting\s+Dense SIFT: median error (\S+)") < 1, lose_gradient("td.DenseSIFT")
    ),
    "recover_disparity": Example(
        lambda number: number(r"Changed lighting\s+Census: mean error (\S+)") < 10,
        "td.CensusLoss.forward = lambda self, images, targets: 0 * images.sum()",
    ),
    "match_in_the_dark": Example(lambda number: number(r"SIFT loss: (\d+)") > 200, LOSE_PYRAMID_GRADIENT),
}
every_example = pytest.mark.parametrize("name", sorted({path.stem for path in ROOT.glob("examples/*.py")} - {"common"}))


def claim_holds(name, folder, breakage=""):
    code = f"""
import runpy, sys, torchdesc as td
{breakage}
sys.path.insert(0, {str(ROOT / "examples")!r})
runpy.run_path(sys.path[0] + "/{name}.py", run_name="__main__")
"""
    output = python("-c", code, "--quick", cwd=folder, OMP_NUM_THREADS="1").stdout
    print(output)
    return EXAMPLES[name].holds(lambda pattern: float(re.search(pattern, output)[1]))


@every_example
def test_a_shortened_run_shows_the_claim(name, tmp_path):
    assert claim_holds(name, tmp_path)
    assert Image.open(tmp_path / f"out/{name}.png").width > 500


@every_example
@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_claim_fails_once_its_cause_is_broken(name, tmp_path):
    assert not claim_holds(name, tmp_path, EXAMPLES[name].breakage)


def test_the_baselines_read_a_folder_of_classes_with_images_of_mixed_sizes(tmp_path):
    for name in ("brick", "gravel"):
        (tmp_path / "classes" / name).mkdir(parents=True)
        for index in range(6):
            crop = picture(name)[70 * index :, 60 * index :][: 90 + index, :100]
            Image.fromarray(crop).save(tmp_path / f"classes/{name}/{index}.png")
    output = python(str(ROOT / "examples/baselines.py"), "classes", "--quick", cwd=tmp_path, OMP_NUM_THREADS="1").stdout
    assert "6 training and 6 test images of 2 classes" in output and output.count("100.0%") == 5
