"""Files that one handle holds alone, and that it may rename or remove meanwhile: by Windows' modes of sharing.

Python's ``open`` forbids renaming. Closing the file first would let another writer take it for a leftover.
"""

import ctypes
import msvcrt
import os
import time
from collections.abc import Callable
from ctypes import wintypes
from pathlib import Path
from typing import BinaryIO, TypeVar

_Result = TypeVar("_Result")

_GENERIC_WRITE, _ATTRIBUTE_NORMAL = 0x40000000, 0x80
# Others may read, rename and remove the file. That they may not write is the lock.
_SHARE_READ_AND_DELETE = 0x1 | 0x4
_CREATE_NEW, _OPEN_EXISTING = 1, 3
_PATIENCE_SECONDS = 5.0

_create_file = ctypes.WinDLL("kernel32", use_last_error=True).CreateFileW
_create_file.restype = wintypes.HANDLE
_create_file.argtypes = (
    wintypes.LPCWSTR,  # the name
    wintypes.DWORD,  # the access
    wintypes.DWORD,  # the sharing
    wintypes.LPVOID,  # the security
    wintypes.DWORD,  # whether to create it
    wintypes.DWORD,  # its attributes
    wintypes.HANDLE,  # a template
)


def _open(path: Path, creation: int) -> BinaryIO:
    handle = _create_file(str(path), _GENERIC_WRITE, _SHARE_READ_AND_DELETE, None, creation, _ATTRIBUTE_NORMAL, None)
    if handle == wintypes.HANDLE(-1).value:
        error = ctypes.WinError(ctypes.get_last_error())
        error.filename = str(path)
        raise error
    descriptor: int = msvcrt.open_osfhandle(handle, os.O_WRONLY | os.O_NOINHERIT)
    return os.fdopen(descriptor, "wb")


def _patiently(action: Callable[[], _Result]) -> _Result:
    """Windows denies access to a name for as long as a reader or a virus scanner has its file open."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        try:
            return action()
        except PermissionError:
            time.sleep(0.01)
    return action()


def create_locked(path: Path) -> BinaryIO:
    """Raises ``FileExistsError`` if the name is taken."""
    return _patiently(lambda: _open(path, _CREATE_NEW))


def open_locked(path: Path) -> BinaryIO:
    """Raises ``OSError`` if another handle holds it."""
    return _open(path, _OPEN_EXISTING)


def replace(source: Path, target: Path) -> None:
    _patiently(lambda: os.replace(source, target))
