from pathlib import Path

import numpy as np
import pytest
import torch

import torchdesc as td
from tests.common import photo


@pytest.mark.parametrize("model", [td.SIFT(500), td.SIFT(9, as_bytes=True), td.LIOP(5, peak_threshold=9)])
def test_there_and_back_without_padding_or_pickle(model, tmp_path):
    features, path = model(photo("camera", 60, 70)), tmp_path / "new folder/a.jpg.npz"
    td.io.save_features(path, features, (60, 70), {"note": "é"})
    stored = td.io.load_features(path)
    torch.testing.assert_close(stored.features, features.unbind()[0], rtol=0, atol=0)
    assert (stored.image_size, stored.settings, stored.source) == ((60, 70), {"note": "é"}, {})
    assert len(dict(np.load(path, allow_pickle=False))["frames"]) == features.valid.sum()
    assert list(path.parent.iterdir()) == [path]


def test_a_file_of_format_1_opens():
    stored = td.io.load_features(Path(__file__).with_name("format-1.npz"))
    assert stored.features.frames.tolist() == [[1.5, 2, 3, 0.25]] and stored.features.scores.tolist() == [0.5]
    assert stored.features.descriptors.tolist() == [[value / 128 for value in range(128)]]
    assert stored.image_size == (20, 30) and stored.source == {"path": "a.jpg", "sha256": "00"}
    assert stored.settings == {"descriptor": "sift", "max_keypoints": 2048, "max_size": None}


def test_a_file_of_format_2_opens():
    stored = td.io.load_features(Path(__file__).with_name("format-2.npz"))
    assert stored.features.frames.tolist() == [[[2, 0.5, 7], [0, 3, 9]]] and stored.features.scores.tolist() == [0.5]
    assert stored.features.descriptors.tolist() == [[value / 128 for value in range(128)]]
    assert stored.image_size == (20, 30) and stored.settings["affine"] and stored.source["background"] is None


def test_what_is_no_whole_feature_file_is_refused(tmp_path):
    path, whole = tmp_path / "a.npz", Path(__file__).with_name("format-1.npz").read_bytes()
    for content in (b"", b"text", whole[:-30], whole[:900] + b"\xff" + whole[901:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"a\.npz must be a whole feature file"):
            td.io.load_features(path)
    np.savez(path, format_version=3)
    with pytest.raises(ValueError, match="format version 3; this torchdesc reads up to 2"):
        td.io.load_features(path)


def test_a_batch_is_refused(tmp_path):
    with pytest.raises(ValueError, match="one image, got a batch of 2"):
        td.io.save_features(tmp_path / "a.npz", td.SIFT(3)(torch.rand(2, 1, 20, 20)), (20, 20))
