import numpy as np
import pytest
import torch

import torchdesc as td
from tests.common import cosines, photo, without_ties


@pytest.mark.parametrize(("bin_size", "stride"), [(4, 1), (3, 2), (8, 5)])
def test_against_vlfeat(bin_size, stride, run, vlfeat, record_property):
    image, dense = photo("astronaut", 71, 90), td.DenseSIFT(bin_size, stride)
    centres, expected = vlfeat.dense_sift(image[0, 0], bin_size, stride)
    np.testing.assert_array_equal(dense.frames(71, 90)[..., :2].flatten(0, 1), centres)
    worst = cosines(run(dense, image)[0].flatten(1).T, expected).min().item()
    record_property("cosine", worst)
    assert worst > 0.9995


def test_agrees_with_the_keypoint_descriptor(run):
    image, sigma = photo("astronaut", 100), 1.6 * 2 ** (1 / 3)
    dense = td.DenseSIFT(6, 4, magnification=6 / sigma)
    frames = dense.frames(100, 100)[3:-3, 3:-3].reshape(1, -1, 4)
    keypoints = td.Keypoints.from_frames(td.GaussianPyramid(first_octave=0)(image), frames)
    expected = td.SIFTDescriptor(magnification=6 / sigma)(keypoints)[0]
    assert cosines(run(dense, image)[0, :, 3:-3, 3:-3].flatten(1).T, expected).min() > 0.99999


def test_bands_join_without_a_seam(run):
    image, dense = photo("camera", 330), td.DenseSIFT(root=True)
    torch.testing.assert_close(run(dense, image)[..., 55:, :], run(dense, image[..., 50:, :])[..., 5:, :])


def test_gradcheck(run):
    image = without_ties(photo("gravel", 7).double()).requires_grad_()
    assert run.gradcheck(lambda image: run(td.DenseSIFT(2, 2, 2, 4), image), image)


def test_a_small_image_is_refused():
    with pytest.raises(ValueError, match=r"at least 13×13 for bin_size=4 .* got 12×40"):
        td.DenseSIFT()(torch.zeros(1, 1, 12, 40))


@pytest.mark.parametrize(("bin_size", "stride"), [(4, 1), (3, 1), (3, 2)])
def test_same_padding_is_the_valid_map_of_repeated_edges(bin_size, stride, run):
    image, dense, added = photo("gravel", 7, 22), td.DenseSIFT(bin_size, stride, padding="same"), 3 * bin_size
    padded = torch.nn.functional.pad(image, (added // 2, added - added // 2) * 2, "replicate")
    found = run(dense, image)
    torch.testing.assert_close(found, td.DenseSIFT(bin_size, stride)(padded))
    assert found.shape[2:] == dense.frames(7, 22).shape[:2] == (-(-7 // stride), 22 // stride)
    assert dense.frames(7, 22)[0, 1, :2].tolist() == [stride + added % 2 / 2, added % 2 / 2]


@pytest.mark.parametrize(("stride", "bin_size"), [(16, 4), (14, 4), (8, 4), (13, 4), (16, 2), (5, 3), (1, 3)])
def test_tiles_give_one_descriptor_at_the_centre_of_each(stride, bin_size, run):
    image, dense = (
        photo("gravel", 5 * stride + 48 // stride * stride, 64),
        td.DenseSIFT(bin_size, stride, padding="tiles"),
    )
    tiles, frames = run(dense, image), dense.frames(*image.shape[2:])
    assert tiles.shape[2:] == frames.shape[:2] == (image.shape[2] // stride, 64 // stride)
    assert (frames[0, :, 0] - (stride * torch.arange(64 // stride) + (stride - 1) / 2)).abs().max() <= 0.5
    # Away from the border, each is the plain descriptor at its frame.
    row, column = tiles.shape[2] // 2, tiles.shape[3] // 2
    x, y = (frames[row, column, :2] - 1.5 * bin_size).long()
    torch.testing.assert_close(tiles[0, :, row, column], td.DenseSIFT(bin_size)(image)[0, :, y, x], atol=1e-5, rtol=0)
