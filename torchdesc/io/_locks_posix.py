"""Files that one handle holds alone, and that it may rename or remove meanwhile: by ``flock``."""

import fcntl
import os
from pathlib import Path
from typing import BinaryIO

replace = os.replace


def _lock(file: BinaryIO, path: Path) -> bool | None:
    """Whether this handle now holds the file that has this name. None where the file system has no locks."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(file.fileno()), os.stat(path))
    except (BlockingIOError, FileNotFoundError):
        return False
    except OSError:
        return None


def create_locked(path: Path) -> BinaryIO:
    """Raises ``FileExistsError`` if the name is taken."""
    file = open(path, "xb")  # noqa: SIM115
    if _lock(file, path) is False:  # Another writer took it for a leftover.
        file.close()
        raise FileExistsError(path)
    return file


def open_locked(path: Path) -> BinaryIO:
    """Raises ``OSError`` if another handle may hold it."""
    file = open(path, "r+b")  # noqa: SIM115
    if not _lock(file, path):
        file.close()
        raise BlockingIOError(path)
    return file
