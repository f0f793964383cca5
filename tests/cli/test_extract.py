import contextlib
import errno
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchdesc as td
from tests.common import ROOT, pair_frames, picture, python, torchrun
from tests.features import needs_torchrun

EXTRACT = ("extract", "photos", "-o", "out")


def files(folder="out"):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())


def features_in(folder):
    return {name: td.io.load_features(Path(folder, name)).features for name in files(folder)}


@pytest.mark.parametrize(("descriptor", "kind"), [("sift", td.SIFT), ("dsp-sift", td.DSPSIFT), ("liop", td.LIOP)])
@pytest.mark.parametrize(("batch_size", "workers"), [(1, 0), (3, 2)])
def test_each_image_gets_what_it_would_alone(descriptor, kind, batch_size, workers, photos, command):
    options = "--descriptor", descriptor, "--batch-size", batch_size, "--workers", workers, "--max-keypoints", 150
    status, output, progress = command(*EXTRACT, *options)
    assert (status, output) == (0, "5 written, 0 up to date, 0 failed\n") and "5/5" in progress
    assert files() == sorted(f"{name}.npz" for name in photos)
    for name in photos:
        stored, image = td.io.load_features(f"out/{name}.npz"), td.io.read_image(f"photos/{name}")
        torch.testing.assert_close(stored.features, kind(150)(image).unbind()[0])
        assert stored.image_size == image.shape[1:]
        assert stored.settings == {"descriptor": descriptor, "max_keypoints": 150, "max_size": None}


def test_frames_are_those_of_the_upright_full_size_image(photos, command):
    upright = Image.fromarray(picture("astronaut")[:400])
    turned = upright.rotate(90, expand=True)
    turned.getexif()[274] = 6
    turned.save("turned.png", exif=turned.getexif())
    assert command("extract", "turned.png", "-o", "out", "--max-size", 256, "-q") == (0, "", "")
    stored, full = td.io.load_features("out/turned.png.npz"), td.SIFT()(torch.from_numpy(np.array(upright))[None])
    coarse = stored.features.frames[stored.features.frames[:, 2] > 4]
    found, partner = pair_frames(coarse, full.frames, 1.5, 0.1, 0.2)
    assert stored.image_size == (400, 512) and found.float().mean() > 0.6
    assert (coarse - full.frames[partner])[found, :2].mean(0).abs().max() < 0.1


def test_a_second_run_does_only_what_is_missing_or_outdated(photos, command):
    command(*EXTRACT)
    expected, stamp = features_in("out"), os.stat("out/deep/a.png.npz").st_mtime_ns
    os.remove("out/a.png.npz")
    os.truncate("out/a.jpg.npz", 1000)
    assert command(*EXTRACT, "--batch-size", 2)[1] == "2 written, 3 up to date, 0 failed\n"
    torch.testing.assert_close(features_in("out"), expected)
    assert os.stat("out/deep/a.png.npz").st_mtime_ns == stamp
    shutil.copy("photos/a.png", "photos/a.jpg")
    os.rename("photos", "moved")
    assert command("extract", "moved", "-o", "out")[1] == "1 written, 4 up to date, 0 failed\n"
    assert command("extract", "moved", "-o", "out", "--descriptor", "lbp")[1].startswith("5 written")


def test_unreadable_images_are_named_and_the_rest_go_on(photos, command):
    os.truncate("photos/a.jpg", 500)
    Path("photos/empty.png").touch()
    status, output, errors = command(*EXTRACT)
    assert (status, output) == (1, "4 written, 0 up to date, 2 failed\n") and len(files()) == 4
    assert "a.jpg: image file is truncated" in errors and "empty.png: the file is empty" in errors


def test_a_broken_link_is_named_and_a_loop_is_walked_once(photos, command):
    with contextlib.suppress(OSError):
        os.symlink("nowhere", "photos/link.png")
        os.symlink("..", "photos/deep/loop")
    if not os.path.islink("photos/link.png"):
        pytest.skip("this system or user cannot make symbolic links")
    status, output, errors = command(*EXTRACT)
    assert (status, output) == (1, "5 written, 0 up to date, 1 failed\n") and "link.png: No such file" in errors


def test_an_output_that_a_reader_holds_open_is_replaced_once_it_is_free(photos, command):
    given = "extract", "photos/deep/er/été 1.PNG", "-o", "résultats 图", "--workers", 0
    assert command(*given)[0] == 0
    with open("résultats 图/été 1.PNG.npz", "rb") as reader:
        threading.Timer(2.0, reader.close).start()
        assert command(*given, "--max-keypoints", 7)[:2] == (0, "1 written, 0 up to date, 0 failed\n")
    assert [len(own.valid) for own in features_in("résultats 图").values()] == [7]


def test_names_that_the_console_cannot_show_do_not_end_the_run(photos, tmp_path):
    Path("photos/图.png").touch()
    result = python("-m", "torchdesc", *EXTRACT, "--workers=0", cwd=tmp_path, check=False, PYTHONIOENCODING="ascii")
    assert result.stdout == "5 written, 0 up to date, 1 failed\n" and "the file is empty" in result.stderr


def test_two_inputs_never_share_an_output(photos, command):
    for inputs in (("photos", "photos/deep"), ("photos/a.png", "photos/deep/a.png")):
        status, _, errors = command("extract", *inputs, "-o", "out")
        assert status == 2 and "would get the same output" in errors and not Path("out").exists()
    assert command("extract", "photos", "photos/a.png", "photos", "-o", "out")[1].startswith("5 written, 0 up")
    expected = features_in("out")["a.png.npz"]
    status, _, errors = command("extract", "photos/deep/a.png", "-o", "out")
    assert status == 1 and "holds those of" in errors
    torch.testing.assert_close(features_in("out")["a.png.npz"], expected)


def test_a_full_disk_stops_the_run_and_leaves_only_whole_files(photos, command, monkeypatch):
    def fills_up(descriptor):
        if len(list(Path("out").rglob("*.npz"))) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fills_up)
        status, _, errors = command(*EXTRACT)
    assert status == 1 and "No space left on device" in errors and len(features_in("out")) == 2
    assert command(*EXTRACT)[1] == "3 written, 2 up to date, 0 failed\n"


def test_a_run_killed_while_writing_is_finished_by_the_next(photos, command):
    stalls = "import os, sys, time; os.fsync = lambda _: os.path.exists('out/a.jpg.npz') and time.sleep(600); "
    code = stalls + "from torchdesc._cli.main import main; main(sys.argv[1:])"
    arguments, environment = [*EXTRACT, "--workers=0", "--batch-size=1"], {**os.environ, "PYTHONPATH": str(ROOT)}
    with subprocess.Popen([sys.executable, "-c", code, *arguments], env=environment) as process:
        while process.poll() is None and not (Path("out/a.jpg.npz").exists() and list(Path("out").rglob("*.partial"))):
            time.sleep(0.1)
        process.kill()
    assert [name for name in files() if not name.startswith(".")] == ["a.jpg.npz"]
    assert (
        command(*EXTRACT)[1] == "4 written, 1 up to date, 0 failed\n" and len(features_in("out")) == len(files()) == 5
    )


@needs_torchrun
def test_two_ranks_write_what_one_does(photos, tmp_path):
    Path("photos/0 broken.png").touch()
    alone = python("-m", "torchdesc", *EXTRACT, cwd=tmp_path, check=False)
    shared = torchrun("-m", "torchdesc", "extract", "photos", "-o", "shared", cwd=tmp_path, check=False)
    assert alone.returncode == shared.returncode == 1 and len(files()) == 5
    assert "rank 0 of 2: 2 written" in shared.stdout and "rank 1 of 2: 3 written" in shared.stdout
    torch.testing.assert_close(features_in("shared"), features_in("out"))


def test_colmap_s_text_format(photos, command):
    assert command(*EXTRACT, "--format", "colmap")[0] == 0
    header, *rows = Path("out/deep/a.png.txt").read_text().splitlines()
    frames, descriptors = td.convert.to_colmap(td.SIFT(8192)(td.io.read_image("photos/deep/a.png")))
    assert header == f"{len(frames)} 128"
    np.testing.assert_allclose(np.loadtxt(rows), np.hstack([frames, descriptors]), atol=1e-4)
    os.truncate("out/a.png.txt", 99)
    assert command(*EXTRACT, "--format", "colmap")[1] == "1 written, 4 up to date, 0 failed\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("extract", "absent", "-o", "out"), "got absent, which does not exist"),
        (("extract", "photos", "-o", "photos/a.png"), "OUT must be a folder"),
        ((*EXTRACT, "--device", "cuda:99"), "--device must be one that is present"),
        ((*EXTRACT, "--max-size", "0"), "--max-size: must be an integer of at least 1, got '0'"),
        ((*EXTRACT, "--masks", "absent"), "--masks must be a folder"),
        ((*EXTRACT, "--background", "2"), "must be a grey from 0 to 1"),
        ((*EXTRACT, "--points", "4"), "--points must go with --descriptor lbp-histogram"),
        ((*EXTRACT, "--descriptor", "lbp-histogram", "--radius", "0"), "--radius must be a finite number above 0"),
        ((*EXTRACT, "--format", "colmap", "--descriptor", "liop"), "--descriptor must be sift"),
    ],
)
def test_usage_errors(arguments, message, photos, command):
    status, _, errors = command(*arguments)
    assert status == 2 and message in errors
