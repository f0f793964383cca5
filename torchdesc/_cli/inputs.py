"""Finding the images, in a fixed order and without listing them all."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torchdesc._cli.options import UsageError
from torchdesc.io._decoding import is_image

# A file with one of these is meant as an image, so it is reported if it cannot be read. Others are told by content.
_SUFFIXES = {".jpg", ".jpeg", ".png", ".tif", ".tiff", ".pgm", ".ppm", ".pbm", ".pnm", ".bmp", ".webp", ".gif"}
_SUFFIXES |= {".heic", ".heif", ".avif", ".jp2", ".jxl"}


class Input(NamedTuple):
    """An image and its name under the output folder; or a folder that cannot be listed, and why."""

    path: Path
    name: Path
    error: str | None = None


def _is_wanted(path: Path) -> bool:
    if path.name.startswith("._"):  # macOS keeps another file's metadata there.
        return False
    if path.suffix.lower() in _SUFFIXES:
        return os.path.lexists(path) and not os.path.isdir(path)
    return os.path.isfile(path) and is_image(path)


def _walk(root: Path, folder: Path, parents: tuple[Path, ...]) -> Iterator[Input]:
    real = folder.resolve()
    if real in parents:  # A link back to a folder above.
        return
    try:
        names = sorted(os.listdir(folder))
    except OSError as error:
        yield Input(folder, folder.relative_to(root), f"cannot list {folder}: {error.strerror}")
        return
    for name in names:
        path = folder / name
        if os.path.isdir(path):
            yield from _walk(root, path, (*parents, real))
        elif _is_wanted(path):
            yield Input(path, path.relative_to(root))


def find_images(paths: Sequence[Path]) -> Iterator[Input]:
    """Each image once. Raises if two would get one name."""
    files: dict[Path, Path] = {}
    folders: list[Path] = []
    for given in paths:
        if not given.exists():
            raise UsageError(f"PATH must be an image or a folder, got {given}, which does not exist")
        for found in _walk(given, given, ()) if given.is_dir() else [Input(given, Path(given.name))]:
            rivals = [folder / found.name for folder in folders if _is_wanted(folder / found.name)]
            rival = files.get(found.name, rivals[0] if rivals else None)
            if rival is None:
                yield found
            elif os.path.realpath(rival) != os.path.realpath(found.path):
                raise UsageError(
                    f"{rival} and {found.path} would get the same output, named after {found.name}; "
                    "give a folder that holds both, or use an output folder for each"
                )
        if given.is_dir():
            folders.append(given)
        else:
            files[Path(given.name)] = given
