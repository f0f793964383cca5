"""The ``.npz`` files that ``torchdesc extract`` writes."""

import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchdesc._settings.help import documented
from torchdesc._types import checks
from torchdesc._types.results import Features, one_image
from torchdesc.io._atomic import AnyPath, atomic_file

# Version 2 adds affine frames. Other files stay at 1, which every release reads.
FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False)
class FeatureFile:
    """What a feature file holds.

    Attributes:
        features: of one image, without a batch axis or unused slots.
        image_size: height and width of the upright, full-size image.
        settings: what the features were made with.
        source: what is known of the image's file.
    """

    features: Features
    image_size: tuple[int, int]
    settings: dict[str, Any]
    source: dict[str, Any]


def _as_json(name: str, value: Mapping[str, Any] | None) -> str:
    try:
        return json.dumps(dict(value or {}), sort_keys=True)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a dictionary that JSON can hold, got {value!r:.80}: {error}") from None


@documented()
def save_features(
    path: AnyPath,
    features: Features,
    image_size: Sequence[int],
    settings: Mapping[str, Any] | None = None,
    source: Mapping[str, Any] | None = None,
) -> None:
    """Writes one image's features, atomically and without unused slots.

    Args:
        path: the ``.npz`` file to write.
        features: the :class:`Features` of one image, or a batch of one.
        image_size: the upright, full-size image's ``(height, width)`` in pixels.
        settings: what the features were made with, as a dictionary that JSON can hold.
        source: what is known of the image's file, likewise.
    """
    fields = (field.float() if field.dtype == torch.bfloat16 else field for field in one_image("features", features))
    frames, scores, _, descriptors = (field.numpy() for field in fields)
    size = np.array(checks.height_and_width("image_size", image_size), np.int64)
    texts: dict[str, Any] = {"settings": _as_json("settings", settings), "source": _as_json("source", source)}
    with atomic_file(path) as file:
        arrays: dict[str, Any] = {"frames": frames, "scores": scores, "descriptors": descriptors, "image_size": size}
        np.savez(file, format_version=np.int64(2 if frames.ndim == 3 else 1), **arrays, **texts)


class NewerFormatError(ValueError):
    pass


def _parse(archive: Mapping[str, np.ndarray]) -> FeatureFile:
    frames, scores, descriptors = (torch.from_numpy(archive[name]) for name in ("frames", "scores", "descriptors"))
    if scores.ndim != 1 or len(frames) != len(scores) or descriptors.shape[:-1] != scores.shape:
        raise ValueError("its frames, scores and descriptors differ in number")
    features = Features(frames, scores, torch.ones(len(scores), dtype=torch.bool), descriptors)
    size = checks.height_and_width("image_size", archive["image_size"])
    return FeatureFile(features, size, json.loads(str(archive["settings"])), json.loads(str(archive["source"])))


@documented()
def load_features(path: AnyPath) -> FeatureFile:
    """Reads a feature file as a :class:`FeatureFile`.

    Args:
        path: a file that :func:`save_features` or ``torchdesc extract`` wrote.
    """
    with open(path, "rb") as file:
        try:
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
            version = int(archive["format_version"])
            if 1 <= version <= FORMAT_VERSION:
                return _parse(archive)
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, TypeError, ValueError) as error:
            raise ValueError(f"{path} must be a whole feature file of torchdesc, but: {error}") from error
    raise NewerFormatError(f"{path} has format version {version}; this torchdesc reads up to {FORMAT_VERSION}")
