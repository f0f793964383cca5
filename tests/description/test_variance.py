import numpy as np
import pytest
import skimage.feature
import torch

import torchdesc as td
from tests.common import photo, picture


@pytest.mark.parametrize("name", ["camera", "gravel"])
@pytest.mark.parametrize(("points", "radius"), [(8, 1), (16, 2), (12, 2.5), (24, 3)])
def test_against_scikit_image(name, points, radius, run, record_property):
    inner = slice(int(np.ceil(radius)), -int(np.ceil(radius)))
    expected = np.nan_to_num(skimage.feature.local_binary_pattern(picture(name), points, radius, "var"))[inner, inner]
    share = np.isclose(255**2 * run(td.LocalVariance(points, radius), photo(name))[0, 0], expected, 1e-3, 1e-6).mean()
    record_property("share", float(share))
    assert share >= 0.999


def test_a_flat_image_gives_zero_and_a_zero_gradient(run):
    image = torch.full((1, 9, 9), 0.3, requires_grad=True)
    variances = run(td.LocalVariance(), image)
    assert not variances.any() and not torch.autograd.grad(variances.sum(), image)[0].any()
