"""Files that appear whole or not at all, however many writers there are.

A writer holds a lock on its temporary file. The system drops the lock when the writer dies, which is how a leftover is
told from work in progress. Temporary names are numbered, so that leftovers are found without listing the folder.
"""

import contextlib
import hashlib
import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

AnyPath = str | os.PathLike[str]

# So many names are always looked at; those beyond, until one is missing.
_USUAL_WRITERS = 8


def _partial_names(target: Path) -> Iterator[Path]:
    stem = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    return (target.with_name(f".{stem}{f'.{index}' if index else ''}.partial") for index in itertools.count())


def _lock(file: BinaryIO, path: Path) -> bool | None:
    """Whether this handle now holds the file that has this name. None where there are no locks."""
    if sys.platform == "win32":
        return None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(file.fileno()), os.stat(path))
    except (BlockingIOError, FileNotFoundError):
        return False
    except OSError:
        return None


def clear_leftovers(path: AnyPath) -> None:
    """Remove what killed writers of this file have left."""
    for index, partial in enumerate(_partial_names(Path(path))):
        if not os.path.lexists(partial):
            if index >= _USUAL_WRITERS:
                return
            continue
        with contextlib.suppress(OSError):
            with open(partial, "r+b") as file:
                if _lock(file, partial):
                    partial.unlink()
            if sys.platform == "win32":  # There a file that is open elsewhere cannot be removed.
                partial.unlink()


def _claim(target: Path) -> tuple[BinaryIO, Path]:
    names = _partial_names(target)
    while True:
        partial = next(names)
        with contextlib.suppress(FileExistsError):
            file = open(partial, "xb")  # noqa: SIM115
            if _lock(file, partial) is not False:
                return file, partial
            file.close()  # Another writer took it for a leftover.


@contextlib.contextmanager
def atomic_file(path: AnyPath) -> Iterator[BinaryIO]:
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    clear_leftovers(target)
    file, partial = _claim(target)
    try:
        yield file
        file.flush()
        os.fsync(file.fileno())
        if sys.platform == "win32":
            file.close()
        os.replace(partial, target)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise
    finally:
        with contextlib.suppress(OSError):  # On a full disk, closing flushes and fails again.
            file.close()
