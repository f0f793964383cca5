"""The feature files in a folder that ``extract`` wrote, in either format."""

import functools
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from torchdesc._cli.extractor import WHOLE_IMAGE
from torchdesc._cli.inputs import IMAGE_SUFFIXES
from torchdesc._cli.options import UsageError
from torchdesc._cli.outputs import file_digest, read_record, record_path
from torchdesc._types.frames import to_affine
from torchdesc._types.results import Features
from torchdesc.io import load_features
from torchdesc.io._text_files import read_colmap

# The number of images whose features stay in memory.
KEPT_IMAGES = 64


class Image(NamedTuple):
    """An image's name as COLMAP knows it, its feature file, and that file's digest."""

    name: str
    path: Path
    digest: str = ""


class _Stored(NamedTuple):
    features: Features
    descriptor: str | None


def _holds_features(path: Path) -> bool:
    """A list of pairs or of matches may lie in the same folder."""
    if path.suffix.lower() == ".txt":
        return Path(path.stem).suffix.lower() in IMAGE_SUFFIXES or record_path(path).exists()
    return path.suffix.lower() == ".npz"


def _files_under(folder: Path, parents: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Links are followed, as ``extract`` follows them, except for those back to a folder above."""
    if (real := folder.resolve()) not in parents:
        for path in folder.iterdir():
            if os.path.isdir(path):
                yield from _files_under(path, (*parents, real))
            elif os.path.exists(path) or _holds_features(path):
                yield path
            else:
                print(f"torchdesc: {path} is left out: it is a link that leads nowhere", file=sys.stderr)


def list_images(folder: Path) -> list[Image]:
    """In the order of their names. Raises if COLMAP's list of matches cannot hold one of those."""
    if not folder.is_dir():
        raise UsageError(f"FEATURES must be a folder that extract wrote, got {folder}")
    paths = [path for path in _files_under(folder) if not path.name.startswith("._") and _holds_features(path)]
    images = sorted(Image(path.relative_to(folder).with_suffix("").as_posix(), path) for path in paths)
    if len(images) < 2:
        raise UsageError(f"FEATURES must hold the features of at least two images, got {len(images)} in {folder}")
    if len({path.suffix.lower() for path in paths}) > 1:
        raise UsageError(f"FEATURES must hold one format, got both .npz and .txt in {folder}")
    # COLMAP splits a line at any white space, and reads a backslash in a name as a slash.
    if refused := [image.name for image in images if set(image.name) & set(" \t\n\r\v\f\\")]:
        raise UsageError(
            f"names of images must have no space or backslash, which COLMAP's list of matches cannot hold; got "
            f"{refused[0]!r} and {len(refused) - 1} more. Rename them, and extract again"
        )
    return images


def _read(path: Path) -> _Stored:
    if path.suffix.lower() == ".npz":
        stored = load_features(path)
        features, descriptor = stored.features, stored.settings.get("descriptor")
    else:
        features, descriptor = read_colmap(path), _recorded_descriptor(path)
    # Files with either kind of frame can then share a batch.
    return _Stored(features._replace(frames=to_affine(features.frames)), descriptor)


def _recorded_descriptor(path: Path) -> str | None:
    try:
        record, is_unchanged = read_record(path)
        descriptor = record["settings"]["descriptor"]
    except (KeyError, OSError, TypeError, ValueError):
        return None
    if not is_unchanged:
        raise ValueError(f"{path} must be as extract wrote it, but has changed since")
    return descriptor


def checked(image: Image, kinds: dict[str, tuple[str, Image]]) -> Image:
    """Reads the image's features to check them, and returns the image with its ``digest``.

    ``kinds`` collects the descriptor's name and form from the first file that has them. A file that differs is refused.
    """
    digest = file_digest(image.path)
    features, descriptor = _read(image.path)
    if descriptor == WHOLE_IMAGE:
        raise UsageError(f"FEATURES must hold keypoints, got one {WHOLE_IMAGE} for the whole image in {image.path}")
    unit = "floats" if features.descriptors.is_floating_point() else "bytes"
    for aspect, kind in (("name", descriptor), ("form", f"{features.descriptors.shape[-1]} {unit}")):
        if kind is None:
            continue
        first_kind, first = kinds.setdefault(aspect, (kind, image))
        if kind != first_kind:
            raise UsageError(
                f"FEATURES must all have one descriptor, got {first_kind} in {first.path} and {kind} in {image.path}"
            )
    return image._replace(digest=digest)


def reader() -> Callable[[Image], Features]:
    """A function that reads an image's features, and keeps those of the ``KEPT_IMAGES`` most recently used."""
    return functools.lru_cache(KEPT_IMAGES)(lambda image: _read(image.path).features)
