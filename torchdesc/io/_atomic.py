"""Files that appear whole or not at all, however many writers there are.

Each writer of a file fills one of its own, in a hidden folder beside the target, and holds a lock meanwhile. The system
drops the lock when the writer dies, which is how a leftover is told from work in progress.
"""

import contextlib
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

AnyPath = str | os.PathLike[str]
NO_LOCKS = OSError, NotImplementedError
_ATTEMPTS = 100


def is_stream(path: AnyPath) -> bool:
    """Whether this is a pipe or a device, which must be written to and not replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def holding(lock: Path) -> Iterator[None]:
    """Raises a ``TimeoutError`` if another holds the lock, and one of ``NO_LOCKS`` if the file system has none."""
    from filelock import FileLock  # ``import torchdesc`` must load nothing but PyTorch and NumPy.

    with contextlib.ExitStack() as afterwards, FileLock(lock, timeout=0):
        afterwards.callback(_remove, lock)
        yield


def _writers_folder(target: Path) -> Path:
    return target.with_name(f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}.writers")


def clear_leftovers(path: AnyPath) -> None:
    """Remove what killed writers of this file have left."""
    folder = _writers_folder(Path(os.path.realpath(path)))
    with contextlib.suppress(OSError):
        for partial in folder.glob("*.partial"):
            with contextlib.suppress(*NO_LOCKS), holding(partial.with_suffix(".lock")):
                _remove(partial)
        folder.rmdir()


@contextlib.contextmanager
def atomic_file(path: AnyPath) -> Iterator[BinaryIO]:
    """A link is followed, and a file that is replaced keeps its permissions."""
    if is_stream(path):
        with open(path, "wb") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    partial = _writers_folder(target) / f"{secrets.token_hex(8)}.partial"
    with contextlib.ExitStack() as stack:
        clear_leftovers(target)
        stack.callback(clear_leftovers, target)
        for _ in range(_ATTEMPTS):
            try:
                partial.parent.mkdir(parents=True, exist_ok=True)
                stack.enter_context(holding(partial.with_suffix(".lock")))
            except (FileNotFoundError, FileExistsError, TimeoutError):
                continue  # Another writer has finished, and has removed the folder while it was empty.
            except NO_LOCKS:
                pass  # Any other fault shows when the file is opened.
            break
        stack.callback(_remove, partial)
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, partial)
        os.replace(partial, target)
