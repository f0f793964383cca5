"""The files that the CPU kernels are compiled from, and whether they are still those that this process imported."""

import contextlib
import functools
import hashlib
import logging
import os
from pathlib import Path

# A kernel's helpers and constants may come from any of these.
_FOLDERS = "_types", "_primitives", "_backends/cpu"


def _stamps() -> dict[Path, tuple[int, int, int]]:
    """What changes when a file does. It is never compared with the clock, which may be behind the file system's."""
    package = Path(__file__).parents[1]
    paths = sorted(path for folder in _FOLDERS for path in (package / folder).rglob("*.py"))
    return {path: (own.st_size, own.st_mtime_ns, own.st_ctime_ns) for path, own in zip(paths, map(os.stat, paths))}


_AT_IMPORT = _stamps()


@functools.cache
def source_digest() -> str | None:
    """None if the files may not be what is running."""
    with contextlib.suppress(OSError):
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in _AT_IMPORT)).hexdigest()
        if _AT_IMPORT and _stamps() == _AT_IMPORT:
            return digest[:16]
    logging.getLogger("torchdesc").warning("kernels are not cached: torchdesc's sources are missing or have changed")
    return None
