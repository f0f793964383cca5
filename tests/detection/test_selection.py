import pytest
import torch

import torchdesc as td
from tests.common import photo


def test_spreading_reaches_a_faint_half_and_keeps_the_strongest_first(run):
    image = photo("gravel", 160, 240).clone()
    image[..., 120:] = 0.5 + (image[..., 120:] - 0.5) / 5
    space = td.GaussianPyramid()(image)
    plain, spread = (run(td.DoGDetector(96, spread=flag), space) for flag in (False, True))
    assert (plain.frames[..., 0] > 125).sum() == 0 and (spread.frames[..., 0] > 120).sum() >= 40
    assert spread.valid.all() and (spread.scores.diff() <= 0).all()
    assert len((spread.frames[0, :, :2] // 40).unique(dim=0)) == 24


@pytest.mark.parametrize("per_octave", [3, 4])
def test_duplicates_make_room_for_the_next_peaks(per_octave, run):
    space = td.GaussianPyramid(levels_per_octave=per_octave)(photo("grass", 300))
    every = td.DoGDetector(900, upright=True)(space)
    frames, levels, depth = every.frames[every.valid], every.levels[every.valid], per_octave + 3
    steps, pixels = levels // depth * per_octave + levels % depth, 2.0 ** (levels // depth - 1)
    apart = torch.cdist(frames[:, :2], frames[:, :2], torch.inf) / torch.minimum(pixels[:, None], pixels)
    apart[(steps[:, None] - steps).abs() > 1] = torch.inf
    is_twin, may_be_twin = ((apart < limit).tril(-1).any(1) for limit in (0.2, 3))

    found = run(td.DoGDetector(900, upright=True, drop_duplicates=True), space)
    copies = (torch.cdist(frames, found.frames[0], torch.inf) < 1e-3).sum(1)
    is_repeat = (torch.cdist(frames, frames, torch.inf) == 0).tril(-1).any(1)
    assert found.valid.all() and (is_twin & ~is_repeat).any()
    assert (copies[~may_be_twin] == 1).all() and (copies[is_twin & ~is_repeat] == 0).all()


def test_scale_power_ranks_by_the_blur_of_the_level(run):
    space = td.GaussianPyramid()(photo("camera", 150))
    every = td.DoGDetector(None, upright=True)(space)
    expected = (every.scores * space.sigmas.flatten()[every.levels] ** 0.7).topk(40).values
    torch.testing.assert_close(run(td.DoGDetector(40, upright=True, scale_power=0.7), space).scores, expected)


def test_spreading_reaches_the_faint_half_of_a_large_image():
    image = photo("grass").repeat(1, 1, 3, 3)
    image[..., 768:] = 0.5 + 0.15 * (image[..., 768:] - 0.5)
    # 576 slots make 12x12 cells, so that no cell straddles the two halves and each takes four whole turns.
    assert (td.SIFT(576, spread=True, upright=True)(image).frames[..., 0] > 768).float().mean() > 0.45
    # Here the stronger half wins the middle one of 11 columns, and the last turn, which the slots cut short.
    assert (td.SIFT(500, spread=True)(image).frames[..., 0] > 768).float().mean() > 5 / 11 * 3 / 4


def test_spreading_covers_a_mask_as_it_covers_a_crop(run):
    image, mask = photo("gravel", 300).clone(), torch.zeros(300, 300, dtype=torch.bool)
    image[..., 150:] = 0.5 + (image[..., 150:] - 0.5) / 5
    mask[110:210, 100:200] = True
    detector = td.DoGDetector(100, upright=True, spread=True)
    places = run(detector, td.GaussianPyramid()(image), mask).frames[0, :, :2] - torch.tensor([100, 110])
    cells, counts = ((places + 0.5) // 20).unique(dim=0, return_counts=True)
    assert len(cells) == 25 and counts.min() >= 2 and (places[:, 0] > 50).sum() >= 35


def test_spreading_with_a_full_mask_an_empty_one_and_static_shapes():
    space, detector = td.GaussianPyramid()(photo("gravel", 70, 90)), td.DoGDetector(30, spread=True)
    expected, mask = detector(space).frames, torch.ones(70, 90)
    assert torch.equal(detector(space, mask).frames, expected) and not detector(space, 0 * mask).valid.any()
    static = torch.func.vmap(lambda _: detector(space, mask).frames)(torch.zeros(1))[0]
    torch.testing.assert_close(static, expected, atol=1e-3, rtol=0)
