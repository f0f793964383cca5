"""The commands with ``--device cuda``."""

from pathlib import Path

import pytest
from PIL import Image

import torchdesc as td
from benchmarks import card
from benchmarks.common import Options
from tests.common import cosines, pair_frames, picture
from tests.devices import needs_card

pytestmark = needs_card


@pytest.mark.parametrize("matcher", [(), ("--guided",)])
def test_extract_and_match_all_write_what_they_write_on_a_cpu(matcher, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    for step in range(3):
        Image.fromarray(picture("camera")[100:220, 150 + 9 * step :][:, :150]).save(f"photos/{step}.png")
    for device in ("cpu", "cuda"):
        assert command("extract", "photos", "-o", device, "--max-keypoints=200", "--device", device)[0] == 0
        assert command("match-all", "cpu", "-o", f"{device}.txt", *matcher, "--device", device)[0] == 0
    for step in range(3):
        ours, theirs = [td.io.load_features(f"{device}/{step}.png.npz").features for device in ("cuda", "cpu")]
        found, partners = pair_frames(theirs.frames, ours.frames)
        assert found.float().mean() > 0.99
        assert cosines(ours.descriptors[partners], theirs.descriptors)[found].min() > 0.999
    assert Path("cuda.txt").read_text() == Path("cpu.txt").read_text()
    assert len(Path("cuda.txt").read_text().splitlines()) > 200


def test_the_benchmark_of_a_card_keeps_what_it_had_measured_when_it_is_cut_off(tmp_path, monkeypatch, capsys):
    def cut_off(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(card, "photographs", lambda _, count: picture("gravel")[None, :64, :80].repeat(count, 0))
    monkeypatch.setattr(card, "_BATCHES", (1, 2))
    monkeypatch.setattr(card, "report_kernels", cut_off)
    with pytest.raises(KeyboardInterrupt):
        card.run(Options(data=None, device="cuda", repeats=1, only="census", output=tmp_path))
    (written,) = [path.read_text("utf-8") for path in tmp_path.iterdir()]
    assert written in capsys.readouterr().out
    assert written.count("100.0% agree") == 2 and written.count("peak") == 4 and "FAILS" not in written
