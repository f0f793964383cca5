import re

import pytest
from PIL import Image

from tests.common import ROOT, python

# What even a shortened run must show: a pattern for a number in its output, and the range of that number.
CLAIMS = {
    "demo": (r"confirms (\d+)", 700, 2048),
    "gallery": (r"(\d+) matches", 50, 150),
    "uniform_patterns": (r"noise .* 8: (\S+)%", 54.9, 55.6),
    "texture_cnn": (r"soft LBP head +(\S+)%", 15, 100),
    "recover_warp": (r"Changed lighting\s+Dense SIFT: median error (\S+)", 0, 1),
    "match_in_the_dark": (r"SIFT loss: (\d+)", 100, 2048),
}


@pytest.mark.parametrize("name", sorted({path.stem for path in ROOT.glob("examples/*.py")} - {"common"}))
def test_an_example_runs_shortened(name, tmp_path):
    output = python(ROOT / f"examples/{name}.py", "--quick", cwd=tmp_path, OMP_NUM_THREADS="1").stdout
    pattern, low, high = CLAIMS[name]
    assert low <= float(re.search(pattern, output)[1]) <= high
    assert Image.open(tmp_path / f"out/{name}.png").width > 500
