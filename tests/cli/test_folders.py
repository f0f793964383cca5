"""What real folders hold, and the options that go with it."""

import struct
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchdesc as td
from tests.common import picture
from torchdesc.io._formats import heif, tiff

EXTRACT = ("extract", "photos", "-o", "out")
GREY = picture("camera")[100:190, 150:270]


def save(name, pixels=GREY, **options):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(name, **options)


def stored(name):
    return td.io.load_features(f"out/{name}.npz")


def test_every_file_is_read_or_counted(photos, command):
    for name in (
        "b.tga",
        "c.j2k",
        "d.pcx",
        ".thumbnails/a.png",
        "@eaDir/a.png",
        "deep/@eaDir/a.png",
        "f.eps",
        "._a.png",
    ):
        save(f"photos/{name}")
    Path("photos/e.avif").write_bytes(pytest.importorskip("imagecodecs").avif_encode(np.dstack([GREY] * 3)))
    Path("photos/BMW.TXT").write_text("BMW and other cars" * 9)
    status, output, errors = command(*EXTRACT)
    assert (status, output) == (0, "9 written, 0 up to date, 0 failed\n")
    folders, files = errors.splitlines()[-2:]
    assert folders.endswith("@eaDir (2), .thumbnails (1)") and files.endswith(".txt (2), ._* (1), .eps (1)")
    assert command("extract", "photos/.thumbnails", "-o", "named")[1].startswith("1 written")
    assert command(*EXTRACT, "--hidden")[1].startswith("3 written, 9 up")


def test_masks(photos, command):
    mask = np.zeros_like(GREY)
    mask[:, :50] = 1
    save("photos/masks/deep/a.png.png", mask)
    save("photos/masks/a.png.png", mask[:80])
    masked = *EXTRACT, "--masks", "photos/masks", "--max-size", 100
    status, output, errors = command(*masked)
    assert (status, output) == (1, "4 written, 0 up to date, 1 failed\n")
    assert "size, 90×120, got 80×120" in errors and "3 without a mask" in errors
    assert (
        40 < stored("deep/a.png").features.frames[:, 0].max() < 51 and stored("a.jpg").features.frames[:, 0].max() > 99
    )
    save("photos/masks/deep/a.png.png", 1 - mask)
    assert command(*masked)[1].startswith("1 written, 3 up")
    assert stored("deep/a.png").features.frames[:, 0].min() > 48


def test_a_mask_turns_with_its_image(photos, command):
    exif, mask = Image.Exif(), np.zeros_like(GREY)
    exif[274], mask[:, :50] = 6, 255
    save("turned.png", exif=exif)
    for pixels in (mask, np.rot90(mask, -1)):
        save("masks/turned.png.png", pixels)
        assert command("extract", "turned.png", "-o", "out", "--masks", "masks")[1].startswith("1 written")
        assert 40 < stored("turned.png").features.frames[:, 1].max() < 50


def test_one_lbp_histogram_for_each_image(photos, command):
    options = *EXTRACT, "--descriptor", "lbp-histogram", "--points", 12, "--radius", 1.5, "--mapping", "riu2", "--grid"
    assert command(*options, "2x3")[0] == 0
    expected = td.LBPHistogram(12, 1.5, "riu2", grid=(2, 3))(td.io.read_image("photos/a.png"))
    assert torch.equal(stored("a.png").features.descriptors, expected[None])
    assert command(*options, "2x3")[1].startswith("0 written") and command(*options, 2)[1].startswith("5 written")


def test_affine_frames_are_those_of_the_full_image(photos, command):
    assert command(*EXTRACT, "--descriptor", "dsp-sift", "--affine", "--max-size", 60)[0] == 0
    small = torch.nn.functional.interpolate(
        td.io.read_image("photos/a.png")[None], (45, 60), mode="bilinear", antialias=True
    )
    expected = 2 * td.DSPSIFT(affine=True)(small).unbind()[0].frames + torch.tensor([0, 0, 0.5])
    torch.testing.assert_close(stored("a.png").features.frames, expected)
    assert command(*EXTRACT, "--descriptor", "dsp-sift", "--affine", "--format", "colmap")[0] == 0


def test_the_first_release_s_outputs_are_current_unless_it_misread_the_image(photos, command):
    save("photos/ink.png", np.dstack([GREY * 0] * 3 + [255 - GREY]))
    save("photos/opaque.png", np.dstack([GREY] * 3 + [GREY * 0 + 255]))
    tifffile.imwrite("photos/signed.tif", (GREY - 128).view("i1"))
    command(*EXTRACT)
    assert len(stored("ink.png").features.frames) == pytest.approx(len(stored("a.png").features.frames), rel=0.05)
    for path in Path("out").rglob("*.npz"):
        file = td.io.load_features(path)
        td.io.save_features(
            path, file.features, file.image_size, file.settings, {key: file.source[key] for key in ("path", "sha256")}
        )
    assert command(*EXTRACT)[1].startswith("2 written, 6 up")
    assert command(*EXTRACT)[1].startswith("0 written")
    assert command(*EXTRACT, "--background", 0.5)[1].startswith("1 written")


def test_a_jpeg_above_the_limit_is_decoded_smaller(photos, command):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(GREY).resize((16320, 12240), Image.Resampling.BILINEAR).save("large.jpg", exif=exif)
    assert "above the limit" in command("extract", "large.jpg", "-o", "out")[2]
    assert command("extract", "large.jpg", "-o", "out", "--max-size", 120)[0] == 0
    found, expected = stored("large.jpg"), td.SIFT(5)(torch.from_numpy(GREY).rot90(-1)[None]).frames[:, :2]
    assert found.image_size == (16320, 12240)
    assert torch.cdist(expected, (found.features.frames[:, :2] + 0.5) / 136 - 0.5).amin(1).median() < 0.3


@pytest.mark.parametrize("side", [20_000, 65_000])
def test_a_header_that_claims_an_absurd_size_is_refused(side, photos, command):
    save("claim.jpg", progressive=True)
    Path("claim.jpg").write_bytes(
        Path("claim.jpg").read_bytes().replace(struct.pack(">2H", 90, 120), struct.pack(">2H", side, side), 1)
    )
    status, _, errors = command("extract", "claim.jpg", "-o", "out", "--max-size", 100)
    assert status == 1 and f"{side}×{side} pixels are above the limit" in errors


def test_a_mask_may_replace_the_suffix_unless_the_longer_name_exists(photos, command):
    left = np.tile(np.arange(120) < 50, (90, 1))
    save("masks/a.png", left)
    command(*EXTRACT, "--masks", "masks")
    assert stored("a.jpg").features.frames[:, 0].max() < 50
    save("masks/a.jpg.png", ~left)
    command(*EXTRACT, "--masks", "masks")
    assert stored("a.jpg").features.frames[:, 0].min() > 49


HOLES = np.outer(*[abs(np.arange(side) % 30 - 15) <= 2 for side in GREY.shape])


def save_with_holes(name, nodata, dtype):
    heights = GREY.astype(dtype) + 300
    heights[HOLES] = float(nodata or -9999)
    with tifffile.TiffWriter(name) as file:
        file.write(heights, extratags=[(42113, "s", 0, nodata, True)] * bool(nodata))
        if not nodata:
            file.write(~HOLES, subfiletype=4, photometric="mask")


@pytest.mark.parametrize(
    ("nodata", "dtype"),
    [("-9999", "f4"), ("-9999", "i2"), ("nan", "f4"), ("-3.40282e+38", "f4"), ("0.1", "f4"), (None, "f4")],
)
def test_pixels_that_the_file_declares_missing_neither_get_nor_make_keypoints(nodata, dtype, photos, command):
    save_with_holes("holes.tif", nodata, dtype)
    assert command("extract", "holes.tif", "-o", "out", "--max-keypoints", 30)[0] == 0
    places = stored("holes.tif").features.frames[:, :2]
    assert len(places) == 30 and not HOLES[tuple(places.flip(1).round().long().T)].any()
    whole = td.SIFT(60)(torch.from_numpy(GREY)[None]).frames[:, :2]
    assert (torch.cdist(places, whole).amin(1) < 1).float().mean() > 0.7


def test_an_output_that_ignored_missing_pixels_is_outdated(photos, command):
    save_with_holes("photos/holes.tif", "-9999", "f4")
    command(*EXTRACT)
    file = stored("holes.tif")
    del file.source["declares"]
    td.io.save_features("out/holes.tif.npz", file.features, file.image_size, file.settings, file.source)
    assert command(*EXTRACT)[1].startswith("1 written") and command(*EXTRACT)[1].startswith("0 written")


def test_each_run_reads_a_header_once(photos, command):
    tifffile.imwrite("photos/b.tif", GREY)
    Path("photos/c.avif").write_bytes(pytest.importorskip("imagecodecs").avif_encode(np.dstack([GREY] * 3)))
    for _ in range(2):
        with (
            mock.patch.object(tiff, "image_page", wraps=tiff.image_page) as pages,
            mock.patch.object(heif, "_header", wraps=heif._header) as headers,
        ):
            assert command(*EXTRACT, "--workers", 0)[0] == 0
        assert pages.call_count == headers.call_count == 1
