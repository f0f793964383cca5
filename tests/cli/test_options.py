"""Options that choose keypoints, and matching stored features."""

import numpy as np
import pytest
import torch
from PIL import Image

import torchdesc as td
from tests.common import picture


@pytest.mark.parametrize("switch", ["spread", "upright"])
def test_a_switch_reaches_the_detector_and_outdates_other_outputs(switch, photos, command):
    plain = "extract", "photos/a.png", "-o", "out", "--max-keypoints", 30, "--workers", 0
    assert command(*plain)[0] == 0 and "1 written" in command(*plain, f"--{switch}")[1]
    expected = td.SIFT(30, **{switch: True})(td.io.read_image("photos/a.png")).unbind()[0]
    torch.testing.assert_close(td.io.load_features("out/a.png.npz").features, expected)
    assert command(*plain, f"--{switch}", "--descriptor", "lbp-histogram")[0] == 2


def test_a_histogram_of_several_scales(photos, command):
    given = "extract", "photos/a.png", "-o", "out", "--descriptor", "lbp-histogram", "--workers", 0
    assert command(*given, "--points", "8,16", "--radius", "1,2")[0] == 0
    expected = td.LBPHistogram((8, 16), (1, 2))(td.io.read_image("photos/a.png"))
    torch.testing.assert_close(td.io.load_features("out/a.png.npz").features.descriptors[0], expected)
    assert "1 up to date" in command(*given, "--points", "8,16", "--radius", "1,2")[1]
    assert command(*given, "--points", "8,16", "--radius", "1,2,3")[0] == command(*given, "--radius", "1,x")[0] == 2


def test_a_camera_mask_serves_all_images_and_joins_their_own(photos, command, tmp_path):
    (tmp_path / "masks").mkdir()
    Image.fromarray(np.indices((90, 120))[0] < 45).save("masks/a.png.png")
    given = "extract", "photos/a.png", "photos/a.jpg", "-o", "out", "--mask", "masks", "--camera-mask", "camera.png"
    assert command(*given)[0] == 2
    for edge in (60, 40):
        Image.fromarray(np.indices((90, 120))[1] < edge).save("camera.png")
        assert "2 written" in command(*given, "--workers", 0)[1]
        both, camera_only = (td.io.load_features(f"out/a.{kind}.npz").features.points for kind in ("png", "jpg"))
        assert (
            camera_only[:, 0].max() < edge
            and both[:, 0].max() < edge
            and both[:, 1].max() < 45 < camera_only[:, 1].max()
        )
    status, _, errors = command("extract", "photos/deep/no extension", "-o", "out", "--camera-mask", "camera.png")
    assert status == 1 and "must have its image's size" in errors


def test_a_cut_out_s_rim_gets_no_keypoints_of_its_own(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    y, x = np.indices((200, 200)) - 100
    beyond = np.hypot(y, x) - 70 - 8 * np.sin(9 * np.arctan2(y, x))
    faint = picture("gravel")[:200, :200] // 8 + 40
    Image.fromarray(np.dstack([faint, (255 * (0.5 - beyond).clip(0, 1)).astype(np.uint8)])).save("cut.png")

    def extracted(*options):
        assert command("extract", "cut.png", "-o", "out", "--max-keypoints", 50, "--workers", 0, *options)[0] == 0
        return td.io.load_features("out/cut.png.npz").features

    # Only the rim can make a peak that is higher than any of the texture's own.
    highest = 1.2 * td.SIFT(1)(torch.from_numpy(faint)[None]).scores[0]
    plain, masked = extracted(), extracted("--mask-transparent")
    column, row = masked.points.round().long().T.numpy()
    assert (plain.scores > highest).float().mean() > 1 / 3
    assert len(masked.valid) == 50 and masked.scores.max() < highest and beyond[row, column].max() < 0


@pytest.mark.parametrize("guided", [[], ["--guided"]])
def test_feature_files_match_as_their_images_do(guided, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    for name, angle in (("a.png", 0), ("b.png", 20)):
        Image.fromarray(picture("astronaut")[:160, 120:320]).rotate(angle).save(name)
    command("extract", "a.png", "b.png", "-o", "out", "--workers", 0)
    expected = command("match", "a.png", "b.png", *guided)
    matcher = td.match_guided if guided else td.match
    assert (
        int(expected[1].split()[0])
        == matcher(*(td.SIFT()(td.io.read_image(name)) for name in ("a.png", "b.png"))).valid.sum()
    )
    assert command("match", "out/a.png.npz", "out/b.png.npz", *guided, "--plot", "m.png") == expected
    assert command("match", "out/a.png.npz", "b.png", *guided) == expected and Image.open("m.png").width > 500
    status, _, errors = command("match", "out/a.png.npz", "b.png", "--descriptor", "dsp-sift")
    assert status == 2 and "must have the same descriptor, got sift and dsp-sift" in errors
