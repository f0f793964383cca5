import pytest
import scipy.ndimage
import torch

import torchdesc as td
from tests.common import photo


@pytest.mark.parametrize(("first_octave", "levels"), [(-1, 3), (0, 2), (1, 4), (0, 1), (2, 5)])
def test_against_vlfeat(first_octave, levels, run, vlfeat):
    image, settings = photo("camera", 131, 157), {"first_octave": first_octave, "levels_per_octave": levels}
    octaves, expected = run(td.GaussianPyramid(**settings), image).octaves, vlfeat.scale_space(image[0, 0], **settings)
    torch.testing.assert_close([octave[0, 0].numpy() for octave in octaves], expected, rtol=0, atol=3e-6)


def test_sigmas_state_the_blur_and_dog_the_differences(run):
    image = photo("camera", 160)
    space = run(td.GaussianPyramid(2, first_octave=0, nominal_sigma=0), image)
    for step, octave, sigmas, dog in zip((1, 2), space.octaves, space.sigmas.tolist(), space.dog):
        assert torch.equal(dog, octave.diff(dim=2))
        for level, sigma in zip(octave[0, 0], sigmas):
            expected = torch.from_numpy(scipy.ndimage.gaussian_filter(image[0, 0].numpy(), sigma))[::step, ::step]
            inner = slice(40 // step, -40 // step)
            assert (level - expected)[inner, inner].abs().max() < 3e-4


def test_a_first_octave_of_minus_two_doubles_twice(run):
    ramp = torch.arange(40.0).expand(1, 1, 30, 40)
    row = run(td.GaussianPyramid(first_octave=-2), ramp).octaves[0][0, 0, 0, 50]
    torch.testing.assert_close(row[20:140], torch.arange(20, 140) / 4)


def test_channels_are_independent_and_octaves_may_outnumber_the_pixels(run):
    images, pyramid = torch.rand(2, 3, 9, 12), td.GaussianPyramid(num_octaves=8)
    space = run(pyramid, images)
    assert len(space.octaves) == 8 and space.octaves[-1].shape == (2, 3, 6, 1, 1)
    torch.testing.assert_close(space.data[:, 1:2], run(pyramid, images[:, 1:2]).data)
