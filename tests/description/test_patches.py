import math

import torch

import torchdesc as td
from tests.common import photo, without_ties


def cut(image, frames, **settings):
    return td.PatchExtractor(**settings)(td.Keypoints.from_frames(td.GaussianPyramid()(image), frames))


def test_samples_lie_where_the_frame_says():
    y, x = torch.meshgrid(torch.arange(200.0), torch.arange(200.0), indexing="ij")
    frame = torch.tensor([[[90.5, 110.25, 3.0, 0.6]]])
    patch = cut(torch.stack([x, y])[None], frame, size=10, radius=5)[0, 0]
    # Ten pixels span twice five sigmas.
    v, u = torch.meshgrid(*[3 * (torch.arange(10) - 4.5)] * 2, indexing="ij")
    cos, sin = math.cos(0.6), math.sin(0.6)
    torch.testing.assert_close(patch, torch.stack([90.5 + cos * u - sin * v, 110.25 + sin * u + cos * v]))


def test_coarse_patches_do_not_alias():
    stripes = (0.9 * torch.arange(400.0)).sin().expand(1, 1, 400, 400)
    assert cut(stripes, torch.tensor([[[200, 200, 1.0, 0.0]]]), size=9, radius=31, smoothing=0).std() < 0.01
    assert cut(stripes, torch.tensor([[[200, 200, 1.0, 0.0]]]), smoothing=0).std() > 0.4


def test_gradcheck():
    image, frames = without_ties(photo("gravel", 12).double()), torch.tensor([[[5.3, 6.1, 1.1, 0.4]]]).double()
    assert torch.autograd.gradcheck(lambda *x: cut(*x, size=4), (image.requires_grad_(), frames.requires_grad_()))
