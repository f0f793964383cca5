"""Finding the images, in a fixed order and without listing them all."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torchdesc._cli.options import UsageError
from torchdesc.io._decoding import is_image

# A file with one of these is meant as an image, so it is reported if it cannot be read. Others are told by content.
IMAGE_SUFFIXES = {".jpg", ".jpeg", ".png", ".tif", ".tiff", ".pgm", ".ppm", ".pbm", ".pnm", ".bmp", ".webp", ".gif"}
IMAGE_SUFFIXES |= {".heic", ".heif", ".hif", ".avif", ".jp2", ".j2k", ".j2c", ".jpc", ".jpf", ".jpx"}
IMAGE_SUFFIXES |= {".jxl", ".jfif", ".pfm"}
IMAGE_SUFFIXES |= {".tga", ".pcx", ".qoi", ".dib", ".ico", ".cur", ".sgi", ".ras", ".psd", ".dds", ".xbm", ".xpm"}
_THUMBNAIL_STORES = ("@eaDir", "__MACOSX", "@__thumb")


class Input(NamedTuple):
    """An image and its name under the output folder; or a folder that cannot be listed, and why."""

    path: Path
    name: Path
    error: str | None = None


def _is_wanted(path: Path) -> bool:
    if path.name.startswith("._"):  # macOS keeps another file's metadata there.
        return False
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return os.path.lexists(path) and not os.path.isdir(path)
    return os.path.isfile(path) and is_image(path)


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{name} ({count:,})" for name, count in counts.most_common())


class Search:
    """Walks the folders, and counts what it passes over. It never enters the folder of the masks."""

    def __init__(self, enters_hidden: bool, masks: Path | None) -> None:
        self._enters_hidden, self._masks = enters_hidden, None if masks is None else masks.resolve()
        self._suffixes: Counter[str] = Counter()
        self._folders: Counter[str] = Counter()

    def report(self) -> list[str]:
        folders = f"skipped hidden and thumbnail folders, which --hidden reads: {_listed(self._folders)}"
        files = f"skipped files that are not images: {_listed(self._suffixes)}"
        return [text for text, found in ((folders, self._folders), (files, self._suffixes)) if found]

    def _walk(self, root: Path, folder: Path, parents: tuple[Path, ...]) -> Iterator[Input]:
        real = folder.resolve()
        if real in parents or (parents and real == self._masks):  # The first is a link back to a folder above.
            return
        try:
            names = sorted(os.listdir(folder))
        except OSError as error:
            yield Input(folder, folder.relative_to(root), f"cannot list {folder}: {error.strerror}")
            return
        for name in names:
            path = folder / name
            if not os.path.isdir(path):
                if _is_wanted(path):
                    yield Input(path, path.relative_to(root))
                else:
                    self._suffixes["._*" if name.startswith("._") else path.suffix.lower() or "no suffix"] += 1
            elif self._enters_hidden or not (name.startswith(".") or name in _THUMBNAIL_STORES):
                yield from self._walk(root, path, (*parents, real))
            else:
                self._folders[name] += 1

    def images(self, paths: Sequence[Path]) -> Iterator[Input]:
        """Each image once. Raises if two would get one name."""
        files: dict[Path, Path] = {}
        folders: list[Path] = []
        for given in paths:
            if not given.exists():
                raise UsageError(f"PATH must be an image or a folder, got {given}, which does not exist")
            for found in self._walk(given, given, ()) if given.is_dir() else [Input(given, Path(given.name))]:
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
