"""Where each image's features go, and whether those already there still hold."""

import argparse
import hashlib
import json
import os
from pathlib import Path
from typing import Any

from torchdesc._cli.extractor import recorded_settings
from torchdesc._cli.inputs import Input
from torchdesc._types.results import Features
from torchdesc.io import load_features, save_features, write_colmap
from torchdesc.io._atomic import atomic_file, clear_leftovers
from torchdesc.io._feature_files import NewerFormatError

Record = dict[str, Any]


def file_digest(path: Path) -> str:
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()


def record_path(text_file: Path) -> Path:
    """COLMAP's text has no room for the settings and the source, so a JSON file beside it holds them."""
    return Path(f"{text_file}.json")


def read_record(text_file: Path) -> tuple[Record, bool]:
    """What ``extract`` recorded of a text file, and whether that file is still as it was written."""
    record = json.loads(record_path(text_file).read_bytes())
    return record, record["sha256"] == file_digest(text_file)


def describe_source(path: Path, mask: Path | None, camera_mask: Path | None) -> Record:
    source: Record = {"path": os.path.realpath(path), "sha256": file_digest(path)}
    masks = {"mask_sha256": mask, "camera_mask_sha256": camera_mask}
    return source | {key: file_digest(file) for key, file in masks.items() if file is not None}


class Outputs:
    """The feature files of one run of ``extract``."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._folder, self.for_colmap = options.output, options.format == "colmap"
        self._settings = recorded_settings(options)

    def path(self, image: Input) -> Path:
        return self._folder / f"{image.name}{'.txt' if self.for_colmap else '.npz'}"

    def _recorded(self, path: Path) -> tuple[Record | None, Record]:
        """The settings and the source of a whole output."""
        try:
            if not self.for_colmap:
                stored = load_features(path)
                return stored.settings, stored.source
            record, is_unchanged = read_record(path)
            return record["settings"] if is_unchanged else None, record["source"]
        except NewerFormatError:
            raise
        except (KeyError, OSError, TypeError, ValueError):
            return None, {}

    def matching_source(self, image: Input, source: Record) -> Record | None:
        """What the output records, if it has this content, mask and settings. Raises if it is another image's."""
        clear_leftovers(self.path(image))
        if self.for_colmap:
            clear_leftovers(record_path(self.path(image)))
        settings, earlier = self._recorded(self.path(image))
        if earlier.get("sha256") == source["sha256"]:
            is_same = all(earlier.get(key) == source.get(key) for key in ("mask_sha256", "camera_mask_sha256"))
            return earlier if is_same and settings == self._settings else None
        owner = str(earlier.get("path", source["path"]))
        if owner != source["path"] and os.path.isfile(owner):
            raise ValueError(
                f"cannot write the features of {image.path}: {self.path(image)} holds those of {owner}; "
                "delete it or use another output folder"
            )
        return None

    def write(self, image: Input, source: Record, features: Features, size: tuple[int, ...]) -> None:
        path = self.path(image)
        self.matching_source(image, source)  # Names that differ only in case can meet on the output's file system.
        if not self.for_colmap:
            save_features(path, features, size, self._settings, source)
            return
        write_colmap(path, features)
        with atomic_file(record_path(path)) as file:
            file.write(json.dumps({"settings": self._settings, "source": source, "sha256": file_digest(path)}).encode())
