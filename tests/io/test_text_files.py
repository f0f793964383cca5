import numpy as np
import pytest
import torch

import torchdesc as td
from tests.common import angle_between, cosines, pair_frames, photo

TEXT = "1 128\n20.5 10.25 2 -1.5\n" + " ".join(["0", "200", *["0"] * 126]) + "\n"


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize(("newline", "space"), [("\n", " "), ("\r\n", "\t"), ("\r", "\r"), (" ", "  ")])
def test_lowe_s_conventions_in_any_layout(encoding, newline, space, tmp_path):
    (tmp_path / "a.key").write_bytes(TEXT.replace(" ", space).replace("\n", newline).encode(encoding))
    features = td.io.read_lowe(tmp_path / "a.key", root=False)
    assert features.frames.tolist() == [[10.25, 20.5, 2, 1.5]]
    assert features.descriptors.nonzero().tolist() == [[0, 7]] and features.descriptors.max() == 200 / 512


@pytest.mark.parametrize("root", [False, True])
def test_there_and_back(root, tmp_path):
    features = td.SIFT(300, root=root)(photo("gravel", 60))
    td.io.write_lowe(tmp_path / "a.key", features, root=root)
    stored = td.io.read_lowe(tmp_path / "a.key", root=root)
    torch.testing.assert_close(stored.frames, features.unbind()[0].frames)
    assert cosines(stored.descriptors, features.unbind()[0].descriptors).min() > 0.995


@pytest.mark.parametrize("root", [False, True])
def test_lowe_s_own_file_is_written_back_and_matches_ours(root, data, tmp_path):
    lowe = td.io.read_lowe(data / "lowe/box.sift", root=root)
    td.io.write_lowe(tmp_path / "a.key", lowe, root=root)
    written, original = [
        np.array(path.read_text().split()[2:], float).reshape(-1, 132)
        for path in (tmp_path / "a.key", data / "lowe/box.sift")
    ]
    assert np.allclose(written[:, :3], original[:, :3], rtol=0, atol=1e-3)
    assert angle_between(*map(torch.from_numpy, (written[:, 3], original[:, 3]))).max() < 1e-3
    # Taking the root and undoing it normalises the bytes anew.
    assert np.allclose(written[:, 4:], original[:, 4:], rtol=0, atol=2 * root)
    ours = td.SIFT(root=root)(td.io.read_image(data / "lowe/box.pgm"))
    matches = td.match(lowe, ours)
    assert ((ours.frames[matches.indices] - lowe.frames)[matches.valid, :2].norm(dim=1) < 1).sum() > 450
    assert pair_frames(lowe.frames, ours.frames, 1, 0.2, 0.2)[0].float().mean() > 0.7


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "must start with the number of keypoints and 128"),
        (TEXT.replace("128", "64"), "and 128, got '1 64'"),
        (TEXT[:-9], "must hold 132 numbers for 1 keypoints, got 128"),
        (TEXT + "7", "got 133"),
        (TEXT.replace("20.5", "20,5"), "only numbers, .* got '20,5'"),
        (TEXT.replace("200", "300"), "from 0 to 255; keypoint 1"),
        (TEXT.replace(" 2 ", " 0 "), "a positive scale"),
    ],
)
def test_a_broken_file_is_refused(text, message, tmp_path):
    (tmp_path / "a.key").write_text(text)
    with pytest.raises(ValueError, match=message):
        td.io.read_lowe(tmp_path / "a.key")
