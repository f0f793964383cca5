"""Where each image's features go, and whether those already there still hold."""

import argparse
import hashlib
import json
import os
from pathlib import Path
from typing import Any

from torchdesc._base.results import Features
from torchdesc._cli.inputs import Input
from torchdesc.io import load_features, save_features, write_colmap
from torchdesc.io._atomic import atomic_file
from torchdesc.io._feature_files import NewerFormatError

Record = dict[str, Any]


def _digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def describe_source(path: Path) -> Record:
    return {"path": os.path.realpath(path), "sha256": _digest(path)}


class Outputs:
    """COLMAP's text has no room for the settings and the source, so a JSON file beside it holds them."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._folder, self.for_colmap = options.output, options.format == "colmap"
        self._settings = {name: getattr(options, name) for name in ("descriptor", "max_keypoints", "max_size")}
        if options.affine:  # Left out otherwise, so that what earlier releases wrote stays current.
            self._settings["affine"] = True

    def path(self, image: Input) -> Path:
        return self._folder / f"{image.name}{'.txt' if self.for_colmap else '.npz'}"

    def _recorded(self, path: Path) -> tuple[Record | None, Record]:
        """The settings and the source of a whole output."""
        try:
            if not self.for_colmap:
                stored = load_features(path)
                return stored.settings, stored.source
            record = json.loads(Path(f"{path}.json").read_bytes())
            return record["settings"] if record["sha256"] == _digest(path) else None, record["source"]
        except NewerFormatError:
            raise
        except (KeyError, OSError, TypeError, ValueError):
            return None, {}

    def is_current(self, image: Input, source: Record) -> bool:
        """Raises if the output belongs to another image."""
        settings, earlier = self._recorded(self.path(image))
        if earlier.get("sha256") == source["sha256"]:
            return settings == self._settings
        owner = str(earlier.get("path", source["path"]))
        if owner != source["path"] and os.path.isfile(owner):
            raise ValueError(
                f"cannot write the features of {image.path}: {self.path(image)} holds those of {owner}; "
                "delete it or use another output folder"
            )
        return False

    def write(self, image: Input, source: Record, features: Features, size: tuple[int, ...]) -> None:
        path = self.path(image)
        self.is_current(image, source)  # Names that differ only in case can meet on the output's file system.
        if not self.for_colmap:
            save_features(path, features, size, self._settings, source)
            return
        write_colmap(path, features)
        with atomic_file(f"{path}.json") as file:
            file.write(json.dumps({"settings": self._settings, "source": source, "sha256": _digest(path)}).encode())
