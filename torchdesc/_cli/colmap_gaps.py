"""The images that COLMAP's ``feature_importer`` may pass over.

Its ``matches_importer`` ends at the first name that it lacks, and still exits with 0. So ``match-all`` names such
images, and puts their pairs last.
"""

import contextlib
import json
import os
from collections.abc import Sequence
from pathlib import Path

from torchdesc._cli.feature_folder import Image
from torchdesc._cli.outputs import Record, record_path

# The starts of the formats that COLMAP 3.8 and 4.2 both read: JPEG, PNG, TIFF, BMP and Netpbm.
_READ_BY_ALL = b"\xff\xd8", b"\x89PNG", b"II*", b"MM\x00*", b"BM", *(b"P%d" % kind for kind in range(1, 7))


def _source_of(image: Image) -> Record | None:
    try:
        return dict(json.loads(record_path(image.path).read_bytes())["source"])
    except (KeyError, OSError, TypeError, ValueError):  # Features need not come from `extract`.
        return None


def _doubt(name: str, photograph: Path, has_deep_samples: bool) -> str | None:
    if not os.path.isfile(photograph):
        return f"{photograph} is gone"
    if any(folder.is_symlink() for folder in list(photograph.parents)[: name.count("/")]):
        return "it lies in a linked folder"
    with contextlib.suppress(OSError), open(photograph, "rb") as file:
        if has_deep_samples or not file.read(4).startswith(_READ_BY_ALL):
            return "some releases cannot read its format"
    return None


def doubtful_images(images: Sequence[Image]) -> dict[str, str]:
    """By name, why COLMAP may lack an image."""
    sources = {image.name: source for image in images if (source := _source_of(image))}
    photographs = {name: Path(str(source.get("found_at", source.get("path")))) for name, source in sources.items()}
    if not any(map(os.path.isfile, photographs.values())):  # Their whole folder has moved, or lies on another machine.
        return {}
    doubts = {name: _doubt(name, path, "has_deep_samples" in sources[name]) for name, path in photographs.items()}
    return {name: doubt for name, doubt in doubts.items() if doubt}
