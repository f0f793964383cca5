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


def test_duplicates_make_room_for_the_next_peaks(run):
    space = td.GaussianPyramid()(photo("grass", 300))
    every = td.DoGDetector(None, upright=True)(space).frames[0]
    distinct = every[torch.cat([torch.ones(1, dtype=torch.bool), (every.diff(dim=0) != 0).any(1)])][:1500]
    assert len(every[:1500].unique(dim=0)) < 1500
    found = run(td.DoGDetector(1500, upright=True, drop_duplicates=True), space).frames[0]
    torch.testing.assert_close(found, distinct, atol=1e-3, rtol=0)


def test_scale_power_ranks_by_the_blur_of_the_level(run):
    space = td.GaussianPyramid()(photo("camera", 150))
    every = td.DoGDetector(None, upright=True)(space)
    expected = (every.scores * space.sigmas.flatten()[every.levels] ** 0.7).topk(40).values
    torch.testing.assert_close(run(td.DoGDetector(40, upright=True, scale_power=0.7), space).scores, expected)
