import os
import re
import shutil
import sqlite3
import subprocess
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import torchdesc as td
from tests.common import ROOT, picture, python, torchrun
from tests.features import needs_torchrun
from torchdesc._cli import match_all

MATCH_ALL = "match-all", "features", "-o", "matches.txt"
# Two scenes, whose views overlap.
VIEWS = {f"{scene}/été-{step}.png": (scene, step) for scene in ("camera", "gravel") for step in range(4)}


@pytest.fixture
def extracted(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    for name, (scene, step) in VIEWS.items():
        Path("photos", name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture(scene)[100:220, 150 + 9 * step :][:, :150]).save(f"photos/{name}")

    def extract(*options):
        assert command("extract", "photos", "-o", "features", "--workers=0", "--max-keypoints=200", *options)[0] == 0

    return extract


def written(path="matches.txt"):
    blocks = [block.splitlines() for block in Path(path).read_text("utf-8").split("\n\n") if block]
    return {tuple(header.split()): [tuple(map(int, row.split())) for row in rows] for header, *rows in blocks}


def pairs_matched(output):
    return int(re.search(r"(\d+) pairs matched", output)[1])


@pytest.mark.parametrize(("options", "matcher"), [((), td.match), (("--guided",), td.match_guided)])
def test_every_pair_gets_the_matches_of_its_two_files(options, matcher, extracted, command):
    extracted()
    status, output, _ = command(*MATCH_ALL, *options, "--ratio=0.85")
    assert status == 0 and pairs_matched(output) == 28
    stored = {name: td.io.load_features(f"features/{name}.npz").features for name in VIEWS}
    expected = {}
    for first, second in ((first, second) for first in VIEWS for second in VIEWS if first < second):
        indices = matcher(stored[first], stored[second], 0.85).indices.tolist()
        expected[first, second] = [(ours, theirs) for ours, theirs in enumerate(indices) if theirs >= 0]
    assert written() == {names: rows for names, rows in expected.items() if rows}
    assert sorted(os.listdir()) == ["features", "matches.txt", "photos"]


def test_indices_are_the_rows_of_colmap_s_files(extracted, command):
    extracted("--format=colmap")
    for _ in range(2):  # The second run finds the first one's output among the features.
        assert command("match-all", "features", "-o", "features/matches.txt", "--guided")[0] == 0
    names = "gravel/été-0.png", "gravel/été-2.png"
    first, second = [np.loadtxt(f"features/{name}.txt", skiprows=1)[:, :2] for name in names]
    ours, theirs = np.array(written("features/matches.txt")[names]).T
    assert len(ours) > 100 and (abs(first[ours] - second[theirs] - [18, 0]).max(1) < 1).mean() > 0.95


@pytest.mark.parametrize(("pairs", "count"), [("sequential:1", 7), ("sequential:2", 13), ("sequential:99", 28)])
def test_neighbours_in_name_order(pairs, count, extracted, command):
    extracted()
    assert pairs_matched(command(*MATCH_ALL, "--pairs", pairs)[1]) == count
    assert ("camera/été-0.png", "camera/été-1.png") in written()


def test_similar_images_are_those_of_one_scene(extracted, command):
    extracted()
    assert pairs_matched(command(*MATCH_ALL, "--pairs", "similar:3")[1]) == 12
    assert len(written()) == 12 and all(VIEWS[first][0] == VIEWS[second][0] for first, second in written())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_of_pairs(encoding, extracted, command):
    extracted()
    lines = "# mine\r\ngravel/été-3.png\tgravel/été-1.png\r\n\r\n gravel/été-1.png  gravel/été-3.png"
    Path("pairs").write_bytes(lines.encode(encoding))
    assert command(*MATCH_ALL, "--pairs", "pairs")[0] == 0
    assert list(written()) == [("gravel/été-1.png", "gravel/été-3.png")]


@pytest.mark.parametrize("suffix", ["npz", "txt"])
def test_a_damaged_file_is_named_and_an_empty_one_matches_nothing(suffix, extracted, command):
    Image.new("L", (40, 40)).save("photos/flat.png")
    extracted("--format", "npz" if suffix == "npz" else "colmap")
    damaged = Path(f"features/camera/été-1.png.{suffix}")
    os.truncate(damaged, damaged.stat().st_size - 2 - 100 * (suffix == "npz"))
    status, output, errors = command(*MATCH_ALL, "--guided")
    assert status == 1 and "camera/été-1.png is left out" in errors and pairs_matched(output) == 28
    assert {name for names in written() for name in names} == set(VIEWS) - {"camera/été-1.png"}
    assert command(*MATCH_ALL, "--pairs", "similar:2")[0] == 1


def test_a_killed_run_goes_on_and_changed_work_is_done_again(extracted, command, monkeypatch):
    extracted()
    command("match-all", "features", "-o", "whole.txt")

    def interrupted_after_one_part():
        calls = [match_all._matched]
        with monkeypatch.context() as patch:
            patch.setattr(match_all, "_matched", lambda *given: calls.pop()(*given) if calls else interrupt())
            assert command(*MATCH_ALL)[0] == 130

    def interrupt():
        raise KeyboardInterrupt

    interrupted_after_one_part()
    assert not Path("matches.txt").exists()
    assert "12 pairs matched, 16 done before" in command(*MATCH_ALL)[1] and written() == written("whole.txt")
    interrupted_after_one_part()
    assert pairs_matched(command(*MATCH_ALL, "--ratio=0.7")[1]) == 28
    interrupted_after_one_part()
    extracted("--upright")
    assert pairs_matched(command(*MATCH_ALL)[1]) == 28


def test_ranks_in_any_order_write_what_one_does(extracted, command, monkeypatch):
    extracted()
    command("match-all", "features", "-o", "alone.txt")
    monkeypatch.setenv("WORLD_SIZE", "3")
    for rank, count, is_last in ((1, 12, False), (2, 0, False), (0, 16, True)):
        monkeypatch.setenv("RANK", str(rank))
        assert pairs_matched(command(*MATCH_ALL)[1]) == count and Path("matches.txt").exists() == is_last
    assert written() == written("alone.txt")


@needs_torchrun
@pytest.mark.slow
def test_under_torchrun_with_a_damaged_file(extracted, tmp_path):
    extracted()
    Path("features/broken.png.npz").touch()
    python("-m", "torchdesc", "match-all", "features", "-o", "alone.txt", cwd=tmp_path, check=False)
    shared = torchrun("-m", "torchdesc", *MATCH_ALL, cwd=tmp_path, check=False)
    assert shared.returncode == 1 and "rank 1 of 2: 12 pairs" in shared.stdout and written() == written("alone.txt")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("match-all", "absent", "-o", "out"), "FEATURES must be a folder that extract wrote, got absent"),
        (("match-all", "photos", "-o", "out"), "at least two images, got 0"),
        (("match-all", "features", "-o", "photos"), "--output must be a file"),
        (("match-all", "features", "-o", "features/camera/été-0.png.npz"), "none of the inputs"),
        ((*MATCH_ALL, "--pairs", "similar:0"), "--pairs must be all, sequential:N"),
        ((*MATCH_ALL, "--pairs", "pairs"), "got 'camera/été-0.png other.png' in line 2"),
        ((*MATCH_ALL, "--ratio", "2"), "--ratio must be above 0"),
    ],
)
def test_errors(arguments, message, extracted, command):
    extracted()
    Path("pairs").write_text("\ncamera/été-0.png other.png", "utf-8")
    status, _, errors = command(*arguments)
    assert status == 2 and message in errors and not Path("matches.txt").exists()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("my photo.png", (), "got 'my photo.png'"),
        ("other.png", ("--descriptor=dsp-sift",), "one descriptor, got sift in"),
        ("other.png", ("--descriptor=lbp-histogram",), "must hold keypoints"),
        ("other.png", ("--format=colmap",), "must hold one format"),
    ],
)
def test_what_does_not_belong_is_refused_before_any_matching(name, options, message, extracted, command):
    extracted()
    shutil.copy("photos/camera/été-0.png", name)
    command("extract", name, "-o", "features", "--workers=0", *options)
    status, _, errors = command(*MATCH_ALL)
    assert status == 2 and message in errors and not list(Path().glob("*matches*"))


needs_colmap = pytest.mark.skipif(not shutil.which("colmap") and "CI" not in os.environ, reason="needs COLMAP")


def run_the_manual_s_commands(command, count):
    block = re.search(r"## COLMAP\s+```sh\n(.*?)```", (ROOT / "docs/other-tools.md").read_text("utf-8"), re.DOTALL)[1]
    for program, *arguments in [line.split() for line in block.splitlines()][:count]:
        if program == "torchdesc":
            assert command(*arguments)[0] == 0
        else:
            subprocess.run([program, *arguments], check=True, capture_output=True)


@needs_colmap
@pytest.mark.slow
def test_colmap_reads_every_match_of_names_in_subfolders(extracted, command):
    run_the_manual_s_commands(command, 4)
    with sqlite3.connect("scene.db") as database:
        names = dict(database.execute("select image_id, name from images"))
        rows = database.execute("select pair_id, data from matches").fetchall()
    found = {}
    for pair, data in rows:
        own, indices = (
            [names[image] for image in divmod(pair, 2**31 - 1)],
            np.frombuffer(data, np.uint32).reshape(-1, 2),
        )
        found[tuple(sorted(own))] = sorted(map(tuple, (indices if own == sorted(own) else indices[:, ::-1]).tolist()))
    assert len(found) >= 12 and found == written()


@needs_colmap
@pytest.mark.slow
@pytest.mark.skipif("TORCHDESC_DATA" not in os.environ, reason="needs the data sets")
def test_the_manual_leads_from_photographs_to_a_model(tmp_path, monkeypatch, command):
    pycolmap = pytest.importorskip("pycolmap")
    shutil.copytree(Path(os.environ["TORCHDESC_DATA"], "sacre-coeur"), tmp_path / "photos")
    monkeypatch.chdir(tmp_path)
    run_the_manual_s_commands(command, 5)
    model = pycolmap.Reconstruction("0")
    assert model.num_reg_images() == 10 and model.num_points3D() > 4000
