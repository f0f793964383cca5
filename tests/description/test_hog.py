import math

import numpy as np
import pytest
import skimage.data
import skimage.transform
import torch
from skimage.feature import hog
from torch.testing import assert_close

import torchdesc as td
from tests.common import photo, without_ties

NORMS = "L1", "L1-sqrt", "L2", "L2-Hys"
COLOUR = skimage.data.astronaut()[40:171, 150:299]
GREY = skimage.data.camera()[60:191, 180:329]


def reference(picture, orientations=9, cell=8, block=3, norm="L2-Hys"):
    axis = -1 if picture.ndim == 3 else None
    return torch.from_numpy(hog(picture, orientations, (cell, cell), (block, block), norm, channel_axis=axis))


@pytest.fixture
def reference_for(run, monkeypatch):
    """With AVX-512, NumPy's ``arctan2`` is a bit off on some diagonals. Only a CPU's tensors can follow it there."""
    if run.device != "cpu":
        monkeypatch.setattr(np, "arctan2", lambda y, x: np.vectorize(math.atan2)(y, x).astype(np.asarray(y).dtype))
    return reference


def as_images(picture):
    return torch.from_numpy(np.atleast_3d(picture).copy()).permute(2, 0, 1)[None]


def vector(blocks):
    return blocks[0].permute(1, 2, 0).flatten()


@pytest.mark.parametrize("picture", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "settings", [*[(9, 8, 3, norm) for norm in NORMS], (8, 16, 1, "L2"), (4, 5, 2, "L1"), (12, 3, 2, "L2-Hys")], ids=str
)
@pytest.mark.simulated_too
def test_equals_scikit_image_on_8_bit_photographs(picture, dtype, settings, run, machine, reference_for):
    if machine and dtype is np.float64:
        pytest.skip("float64 reaches no GPU kernel")
    picture = picture.astype(dtype) / 255
    actual = run(td.HOG(*settings, strongest_channel=True), as_images(picture))
    assert_close(vector(actual), reference_for(picture, *settings), rtol=0, atol=2e-6)


@pytest.mark.parametrize("picture", [GREY, COLOUR], ids=["grey", "colour"])
def test_bytes_keep_their_gradients_exactly_on_the_edges_of_bins(picture, run):
    actual = run(td.HOG(8, block_norm="L2", strongest_channel=True), as_images(picture))
    # Dividing by a power of two rounds nothing, and leaves epsilon about as large.
    assert_close(vector(actual), reference(picture / 256, 8, norm="L2").float(), rtol=0, atol=2e-5)


@pytest.mark.parametrize("orientations", [9, 8, 6])
def test_float64_equals_scikit_image_on_a_resized_drawing(orientations, run, reference_for):
    picture = skimage.transform.resize(skimage.data.checkerboard(), (128, 128))
    actual = run(td.HOG(orientations), as_images(picture))
    assert_close(vector(actual), reference_for(picture, orientations), rtol=0, atol=2e-6)


@pytest.mark.parametrize(
    ("dtype", "across", "down", "bins"),
    [(torch.float64, 1, -1e-17, []), (torch.float32, 1, -1e-17, [8]), (torch.float64, 1e-10, 0, [])],
    ids=["rounded to 180 degrees", "exact angle", "too faint"],
)
def test_which_bin_a_doubtful_gradient_votes_for(dtype, across, down, bins, run):
    image = torch.zeros(1, 1, 4, 4, dtype=dtype)
    image[..., 1, 2] = across
    image[..., 2, 1] = down
    # In the first cell, only the pixel (1, 1) has a gradient, as the border's differences are zero.
    first_cell = run(td.HOG(cell_size=2, block_size=1), image)[0, :, 0, 0]
    assert first_cell.nonzero().flatten().tolist() == bins


def test_channels_are_described_independently_by_default(run):
    images = as_images(COLOUR / 255)
    expected = torch.cat([run(td.HOG(), channel) for channel in images.split(1, 1)], 1)
    assert torch.equal(run(td.HOG(), images), expected)


@pytest.mark.parametrize("binning", ["hard", "soft"])
def test_inverted_contrast_changes_nothing(binning, run):
    images = as_images(GREY).float()
    assert_close(run(td.HOG(binning=binning), 255 - images), run(td.HOG(binning=binning), images))


def test_soft_tends_to_hard(run):
    images = without_ties(photo("gravel", 50).double())
    # The gradients on the border lie on an edge, where a soft vote stays shared.
    errors = [
        (run(td.HOG(9, 4, 2, binning="soft", temperature=temperature), images) - run(td.HOG(9, 4, 2), images))[
            ..., 1:-1, 1:-1
        ]
        for temperature in (0.1, 1e-3, 1e-8)
    ]
    coarse, fine, finest = [float(error.abs().mean()) for error in errors]
    assert coarse > 10 * fine and finest < 1e-6


def test_the_temperature_is_in_bins():
    angle = torch.tensor(torch.pi / 9 * (3 + 0.02), dtype=torch.float64)
    ramp = torch.arange(9.0) * angle.cos() + torch.arange(9.0)[:, None] * angle.sin()
    votes = td.HOG(9, 3, 1, "L1", "soft", temperature=0.01)(ramp[None])[:, 1, 1]
    assert float((votes[3] / votes[2]).log()) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("norm", NORMS)
def test_gradients_of_the_strongest_channel(norm, run):
    images = torch.rand(1, 2, 7, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    layer = td.HOG(4, 3, 2, norm, "soft", strongest_channel=True)
    assert run.gradcheck(lambda images: run(layer, images), images.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("binning", ["hard", "soft"])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.simulated_too
def test_exactly_the_blocks_that_read_a_bad_pixel_are_nan(binning, poison, run):
    images = as_images(COLOUR / 255).float()
    images[0, 1, 40, 55] = poison
    layer = td.HOG(binning=binning, strongest_channel=True)
    reads_it = layer.least_over_support(images.isfinite().all(1, keepdim=True).float()) == 0
    assert torch.equal(run(layer, images).isnan().any(1, keepdim=True), reads_it) and reads_it.sum() == 15


@pytest.mark.parametrize("size", [(1, 1), (1, 5), (2, 2), (3, 1)])
def test_tiny_images(size, run):
    images = torch.rand(1, 1, *size, dtype=torch.float64)
    assert_close(vector(run(td.HOG(4, 1, 1), images)), reference(images[0, 0].numpy(), 4, 1, 1), rtol=0, atol=1e-5)


def test_a_small_image_is_refused():
    with pytest.raises(ValueError, match="images must be at least 24×24 for cell_size=8 and block_size=3, got 23×40"):
        td.HOG()(torch.rand(1, 23, 40))


def test_in_the_loss_with_both_kinds_of_masking(run):
    images, mask = photo("gravel", 64), torch.ones(64, 64)
    mask[20:30, 20:30] = 0
    holed = (images * mask).requires_grad_()
    layer = td.HOG(block_size=2, binning="soft")
    assert run(td.DescriptorLoss(layer), holed, images, mask) > 0
    hidden = holed.masked_fill(mask == 0, torch.nan)
    loss = run(td.DescriptorLoss(layer, mask_by="support"), hidden, images, mask)
    assert loss == 0 and torch.autograd.grad(loss, holed)[0].isfinite().all()
    by_place = run(td.DescriptorLoss(layer, reduction="none"), images, images.flip(-1), mask)
    assert (by_place == 0).nonzero().tolist() == [[0, 2, 2]]


def test_its_loss_registers_an_image_of_inverted_contrast():
    scene = torch.nn.functional.avg_pool2d(photo("astronaut", 200), 2)
    shift = torch.tensor([0.04, -0.03], requires_grad=True)

    def view(shift):
        warp = torch.cat([0.7 * torch.eye(2), shift[:, None]], 1)[None]
        grid = torch.nn.functional.affine_grid(warp, [1, 1, 70, 70], align_corners=False)
        return torch.nn.functional.grid_sample(scene, grid, align_corners=False)

    loss, optimizer = td.DescriptorLoss(td.HOG(binning="soft")), torch.optim.Adam([shift], 0.003)
    for _ in range(50):
        optimizer.zero_grad()
        loss(view(shift), 1 - view(torch.zeros(2))).backward()
        optimizer.step()
    assert 50 * shift.norm() < 0.3


@pytest.mark.parametrize("binning", ["hard", "soft"])
def test_the_floor_is_a_gradient_norm_per_pixel_as_in_dense_sift(binning, run):
    ramp = 0.004 * torch.arange(64.0).expand(1, 1, 64, 64)
    lengths = run(td.HOG(binning=binning, norm_floor=0.003), ramp)[..., 1:-1].norm(dim=1)
    assert_close(lengths, torch.full_like(lengths, 0.8), atol=1e-4, rtol=0)
    assert td.DenseSIFT(norm_floor=0.003)(ramp)[0, :, 20, 20].norm() == pytest.approx(0.8, abs=0.01)


def test_with_a_floor_faint_noise_on_flat_regions_costs_a_loss_nothing():
    phantom = torch.from_numpy(skimage.data.shepp_logan_phantom()).float()[None, None]
    noisy = phantom + 1e-5 * torch.randn_like(phantom)
    plain, floored = [td.DescriptorLoss(td.HOG(binning="soft", norm_floor=floor)) for floor in (0, 0.01)]
    assert plain(noisy, phantom) > plain(phantom.flip(-2), phantom)
    assert floored(noisy, phantom) < 0.01 * floored(phantom.flip(-2), phantom)
