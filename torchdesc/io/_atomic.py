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

if sys.platform == "win32":
    from torchdesc.io._locks_windows import create_locked, open_locked, replace
else:
    from torchdesc.io._locks_posix import create_locked, open_locked, replace

AnyPath = str | os.PathLike[str]

# So many names are always looked at; those beyond, until one is missing.
_USUAL_WRITERS = 8


def _partial_names(target: Path) -> Iterator[Path]:
    stem = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    return (target.with_name(f".{stem}{f'.{index}' if index else ''}.partial") for index in itertools.count())


def clear_leftovers(path: AnyPath) -> None:
    """Remove what killed writers of this file have left."""
    for index, partial in enumerate(_partial_names(Path(path))):
        if not os.path.lexists(partial):
            if index >= _USUAL_WRITERS:
                return
            continue
        with contextlib.suppress(OSError), open_locked(partial):
            partial.unlink()


def _claim(target: Path) -> tuple[BinaryIO, Path]:
    names = _partial_names(target)
    while True:
        partial = next(names)
        with contextlib.suppress(FileExistsError):
            return create_locked(partial), partial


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
        replace(partial, target)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise
    finally:
        with contextlib.suppress(OSError):  # On a full disk, closing flushes and fails again.
            file.close()
