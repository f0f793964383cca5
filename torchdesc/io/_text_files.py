"""The text formats of Lowe's program and of COLMAP."""

import codecs
import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch

from torchdesc._settings.help import documented
from torchdesc._types.conventions import from_lowe_bytes, to_lowe_bytes
from torchdesc._types.frames import to_similarity
from torchdesc._types.numerics import TAU, wrap_angle
from torchdesc._types.results import Features, one_image
from torchdesc.convert import to_colmap
from torchdesc.io._atomic import AnyPath, atomic_file

_LENGTH = 128
_PER_LINE = 20
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_ARGUMENTS = {
    "path": "the text file.",
    "features": "the :class:`Features` of one image, or a batch of one.",
    "root": "whether the descriptors on this package's side are RootSIFT, as those of :class:`SIFT` are.",
}


def decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if wide else "utf-8-sig", "replace")


def _lowe_rows(path: AnyPath) -> np.ndarray:
    words = decode(Path(path).read_bytes()).split()
    if wrong := next((word for word in words if not _NUMBER.fullmatch(word)), None):
        raise ValueError(f"{path} must hold only numbers, as Lowe's keypoint files do, got {wrong[:40]!r}")
    if len(words) < 2 or not words[0].isdigit() or words[1] != str(_LENGTH):
        raise ValueError(f"{path} must start with the number of keypoints and {_LENGTH}, got {' '.join(words[:2])!r}")
    count, width = int(words[0]), 4 + _LENGTH
    if len(words) - 2 != count * width:
        raise ValueError(f"{path} must hold {count * width:,} numbers for {count:,} keypoints, got {len(words) - 2:,}")
    rows = np.array(words[2:], np.float64).reshape(count, width)
    frames, values = rows[:, :4], rows[:, 4:]
    sound = (abs(frames) < 1e30).all(1) & (frames[:, 2] > 0) & (values == values.round().clip(0, 255)).all(1)
    if not sound.all():
        raise ValueError(
            f"{path} must give each keypoint a finite frame, a positive scale and whole values from 0 to 255; "
            f"keypoint {sound.argmin() + 1} has not"
        )
    return rows


@documented(_ARGUMENTS)
def read_lowe(path: AnyPath, *, root: bool = True) -> Features:
    """A keypoint file of Lowe's program as one image's :class:`Features`, in this package's conventions.

    The file has no scores, so they are one.
    """
    rows = torch.from_numpy(_lowe_rows(path)).float()
    y, x, sigma, angle = rows[:, :4].unbind(1)
    frames = torch.stack([x, y, sigma, wrap_angle(-angle)], dim=1)
    descriptors = from_lowe_bytes(rows[:, 4:], root)
    return Features(frames, torch.ones_like(x), torch.ones(len(x), dtype=torch.bool), descriptors)


def _write(path: AnyPath, count: int, lines: Iterable[str]) -> None:
    with atomic_file(path) as file:
        file.write(f"{count} {_LENGTH}\n".encode())
        file.writelines(f"{line}\n".encode() for line in lines)


def _words(values: Iterable[float]) -> str:
    return " ".join(f"{value:.9g}" for value in values)


@documented(_ARGUMENTS)
def write_lowe(path: AnyPath, features: Features, *, root: bool = True) -> None:
    """Writes one image's SIFT features as Lowe's program does."""
    features, lines = one_image("features", features), []
    for (x, y, sigma, angle), values in zip(
        to_similarity(features.frames).tolist(), to_lowe_bytes(features.descriptors, root).tolist()
    ):
        lines.append(_words([y, x, sigma, math.remainder(-angle, TAU)]))
        lines.extend(" " + _words(values[start : start + _PER_LINE]) for start in range(0, _LENGTH, _PER_LINE))
    _write(path, len(features.valid), lines)


@documented(_ARGUMENTS)
def write_colmap(path: AnyPath, features: Features, *, root: bool = True) -> None:
    """Writes one image's SIFT features for ``colmap feature_importer``."""
    features = one_image("features", features)
    frames, descriptors = to_colmap(features._replace(frames=to_similarity(features.frames)), root=root)
    rows = zip(frames.tolist(), descriptors.tolist())
    _write(path, len(frames), (f"{_words(frame)} {' '.join(map(str, values))}" for frame, values in rows))


def read_colmap(path: AnyPath) -> Features:
    """What :func:`write_colmap` wrote, for matching such files with each other. The descriptors stay COLMAP's bytes."""
    header, _, body = decode(Path(path).read_bytes()).partition("\n")
    try:
        count, length = map(int, header.split())
        rows = (
            np.loadtxt(body.splitlines(), np.float32, comments=None, ndmin=2)
            if body.strip()
            else np.empty((0, 4 + _LENGTH))
        )
        values = rows[:, 4:]
        if (length, *rows.shape) != (_LENGTH, count, 4 + _LENGTH):
            raise ValueError(f"it promises {count:,} rows of {4 + length} numbers, and has {rows.shape}")
        if not (np.isfinite(rows).all() and np.array_equal(values, values.round().clip(0, 255))):
            raise ValueError("its frames must be finite, and its descriptors whole numbers from 0 to 255")
    except ValueError as error:
        raise ValueError(f"{path} must be a whole feature file of COLMAP's, but: {error}") from None
    frames = torch.from_numpy(rows[:, :4] - [0.5, 0.5, 0, 0]).float()
    descriptors = torch.from_numpy(values).byte()
    return Features(frames, frames.new_ones(count), torch.ones(count, dtype=torch.bool), descriptors)
