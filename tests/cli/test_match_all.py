import os
import re
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image, ImageOps

import torchdesc as td
from tests.common import ROOT, picture, python, torchrun
from tests.features import needs_torchrun
from torchdesc._cli import match_all

MATCH_ALL = "match-all", "features", "-o", "matches.txt"
needs_links = pytest.mark.skipif(sys.platform == "win32", reason="needs links and pipes")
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


@pytest.mark.parametrize(
    "line",
    [
        "./b.png caf\u00e9.png 0.93",
        "b.png b.png\nb.png\u3000cafe\u0301.png",
        "b.png cafe\u0301.png\nb.png 山\u3000川.png",
    ],
)
def test_a_list_of_pairs_as_other_programs_write_it(line, extracted, command):
    extracted()
    for name in ("b.png", "cafe\u0301.png", "山\u3000川.png"):
        shutil.copy("features/camera/été-0.png.npz", f"features/{name}.npz")
    Path("pairs").write_text(line, "utf-8")
    assert command(*MATCH_ALL, "--pairs", "pairs")[0] == 0
    headers = [block.partition("\n")[0] for block in Path("matches.txt").read_text("utf-8").split("\n\n") if block]
    assert headers == ["b.png cafe\u0301.png", *["b.png 山\u3000川.png"] * ("山" in line)]


@needs_links
def test_linked_folders_and_suffixes_in_capitals_are_read(extracted, command):
    extracted()
    os.rename("features/gravel", "elsewhere")
    os.rename("features/camera/été-0.png.npz", "features/camera/été-0.png.NPZ")
    for name, target in (("gravel", "../elsewhere"), ("loop", "."), ("unplugged", "../absent")):
        os.symlink(target, f"features/{name}")
    status, output, errors = command(*MATCH_ALL)
    assert status == 0 and pairs_matched(output) == 28 and "unplugged is left out" in errors


@needs_links
def test_the_output_may_be_a_link_or_a_pipe(extracted, command, tmp_path):
    extracted()
    os.symlink("real.txt", "matches.txt")
    assert command(*MATCH_ALL)[0] == 0 and Path("matches.txt").is_symlink()
    piped = python("-m", "torchdesc", "match-all", "features", "-o", "/dev/stdout", cwd=tmp_path)
    assert piped.stdout == Path("real.txt").read_text("utf-8") != ""


@pytest.mark.parametrize("ranks", ["1", "2"])
def test_a_second_run_on_one_output_is_refused_and_the_first_goes_on(ranks, extracted, command, monkeypatch):
    def with_a_second_run(*given, real=match_all._matched):
        with monkeypatch.context() as patch:
            patch.setenv("RANK", str(int(ranks) - 1)), patch.setenv("WORLD_SIZE", ranks)
            status, _, errors = command(*MATCH_ALL)
        assert status == 2 and "no other run is writing" in errors
        return real(*given)

    extracted()
    monkeypatch.setattr(match_all, "_matched", with_a_second_run)
    assert command(*MATCH_ALL)[0] == 0 and len(written()) >= 12


def test_similar_images_are_chosen_alike_in_blocks_and_with_a_progress_bar(extracted, command, monkeypatch):
    extracted()
    monkeypatch.setattr("torchdesc._cli.pairs._COMPARED_AT_ONCE", 3)
    _, output, errors = command(*MATCH_ALL, "--pairs", "similar:3")
    assert pairs_matched(output) == 12 == len(written()) and "choosing pairs" in errors


@needs_torchrun
@pytest.mark.slow
@pytest.mark.parametrize(("output", "status"), [("matches.txt", 0), ("node$RANK/matches.txt", 1)])
def test_ranks_with_their_own_copies_write_the_matches_or_fail(output, status, extracted, tmp_path):
    extracted()
    for rank in range(2):
        shutil.copytree("features", f"copy{rank}", copy_function=shutil.copy)
    each = f"exec {sys.executable} -m torchdesc match-all copy$RANK -o {output}"
    done = torchrun("--no-python", "sh", "-c", each, cwd=tmp_path, check=False)
    assert done.returncode == status and ("was not written" in done.stderr if status else len(written()) >= 12)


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
        ((*MATCH_ALL, "--pairs", "pairs"), "got 'camera/été-0.png other.png' in line 2 of pairs, where 'other.png'"),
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


def run_the_manual_s_commands(command, count, first=0):
    block = re.search(r"## COLMAP\s+```sh\n(.*?)```", (ROOT / "docs/other-tools.md").read_text("utf-8"), re.DOTALL)[1]
    for program, *arguments in [line.split() for line in block.splitlines()][first:count]:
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


@pytest.mark.slow
def test_the_manual_s_recipe_for_pycolmap_leads_to_a_model(data, tmp_path, monkeypatch):
    pytest.importorskip("pycolmap")
    (tmp_path / "photos").mkdir()
    for path in sorted(data.glob("strecha/fountain-P11/*.png"))[:4]:
        shutil.copy(path, tmp_path / "photos")
    monkeypatch.chdir(tmp_path)
    (recipe,) = re.findall(
        r"```python\n(import itertools.*?)```", (ROOT / "docs/other-tools.md").read_text("utf-8"), re.S
    )
    exec(recipe, names := {"td": td})
    assert names["models"][0].num_reg_images() == 4


def deleted():
    Path("photos/camera/été-1.png").unlink()
    return "camera/été-1.png"


def added(name, write):
    write(f"photos/{name}", np.dstack([picture("camera")[100:220, 150:300]] * 3))
    return name


def linked():
    shutil.copytree("photos/camera", "elsewhere/camera0")
    os.symlink("../elsewhere/camera0", "photos/camera0")
    return "camera0/été-0.png"


@needs_colmap
@pytest.mark.slow
@pytest.mark.parametrize(
    "spoil",
    [
        deleted,
        linked,
        lambda: added("a.png", lambda path, pixels: cv2.imwrite(path, pixels.astype(np.uint16) * 257)),
        lambda: added(
            "a.heic",
            lambda path, pixels: pytest.importorskip("pillow_heif").from_pillow(Image.fromarray(pixels)).save(path),
        ),
    ],
    ids=["deleted", "linked", "deep", "HEIC"],
)
def test_an_image_that_colmap_lacks_is_named_and_costs_no_other_pair(spoil, extracted, command):
    extracted("--format=colmap")
    lacking = spoil()
    extracted("--format=colmap")
    assert f"COLMAP may lack {lacking}" in command(*MATCH_ALL)[2]
    run_the_manual_s_commands(command, 4, first=2)
    with sqlite3.connect("scene.db") as database:
        known = {name for (name,) in database.execute("select name from images")}
        (imported,) = database.execute("select count(*) from matches").fetchone()
    assert lacking not in known and imported == sum(set(pair) <= known for pair in written()) >= 9


@pytest.mark.parametrize("orientation", range(2, 9))
def test_upright_features_for_colmap_are_those_of_the_seen_image_in_the_stored_pixels(orientation, extracted, command):
    stored, exif = Image.fromarray(picture("astronaut")[60:180, 150:300]), Image.Exif()
    exif[274] = orientation
    stored.save("photos/stored.png", exif=exif)
    stored.save("photos/unturned.png")
    ImageOps.exif_transpose(Image.open("photos/stored.png")).save("photos/seen.png")
    extracted("--format=colmap", "--upright")
    ours, seen, unturned = [
        np.loadtxt(f"features/{name}.png.txt", skiprows=1) for name in ("stored", "seen", "unturned")
    ]
    assert np.array_equal(ours[:, 4:], seen[:, 4:])
    assert np.median(np.linalg.norm(ours[:, None, :2] - unturned[:, :2], axis=2).min(1)) < 0.05
