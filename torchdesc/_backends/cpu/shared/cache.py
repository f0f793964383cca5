"""Compiled kernels on disk, in a form that cannot give the wrong code.

Numba's own cache has an index that points to numbered files, and the two can fall out of step: on a full disk, or
between two writers. Here there is no index. A file is named after a digest of all that its code depends on, holds a
digest of that name and its content, and appears whole or not at all. Whatever is missing or damaged is compiled again.
"""

import contextlib
import hashlib
import inspect
import os
import pickle
import secrets
import sys
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from torchdesc._backends.cpu.shared.lanes import REGISTER
from torchdesc._compat.failures import describe, ignoring_failures, reraise_callers_exception

_SEAL_BYTES = hashlib.sha256().digest_size


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _report(event: str, path: Path) -> None:
    if numba.config.DEBUG_CACHE:
        print(f"[cache] data {event} {str(path)!r}")


class _Serialiser(CompileResultCacheImpl):
    """Numba's own constructor would refuse where no folder can be written."""

    def __init__(self, function: Any) -> None:
        self._lineno = function.__code__.co_firstlineno


def _folders(function: Any) -> list[Path]:
    """``NUMBA_CACHE_DIR``, the package's folder and the user's, as far as the first of them that can be written."""
    folders = []
    for kind in _Serialiser._locator_classes[0 if numba.config.CACHE_DIR else 1 : 3]:
        locator = kind(function, inspect.getfile(function))
        folders.append(Path(locator.get_cache_path()))
        with ignoring_failures():
            locator.ensure_cache_path()
            break
    return folders


class KernelCache(NullCache):
    """Takes from Numba only its folders and its way to serialise code. No failure of it reaches the caller.

    It reads from all its folders, and writes to the last. ``faults`` collects why code could not be stored.
    """

    def __init__(self, function: Any, sources: str, faults: set[str]) -> None:
        self._serialiser, self._folders = _Serialiser(function), _folders(function)
        self._prefix = f"{function.__module__.rpartition('.')[2]}.{function.__name__}-"
        self._sources, self._faults = sources, faults

    def _name(self, signature: Any, codegen: Any) -> str:
        compiler = numba.__version__, llvmlite.__version__, sys.version, numba.config.OPT, numba.config.BOUNDSCHECK
        # A type's name leaves out the fields and the class of a named tuple, but the sources settle those.
        key = repr((str(signature), codegen.magic_tuple(), REGISTER, compiler))
        return f"{self._prefix}{self._sources}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in self._folders:
            with ignoring_failures():
                path = folder / self._name(signature, context.codegen())
                stored = path.read_bytes()
                seal = stored[:_SEAL_BYTES]
                content = stored[_SEAL_BYTES:]
                if seal == _seal(path, content):
                    # Numba's own method first imports all of its compiler, which takes longer than all else here.
                    rtsys.initialize(context)
                    stored_signature, code = pickle.loads(content)
                    if stored_signature == signature:
                        _report("loaded from", path)
                        return self._serialiser.rebuild(context, code)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            if self._serialiser.check_cachable(compiled):
                path = self._folders[-1] / self._name(signature, compiled.codegen)
                self._remove_other_releases(path.parent)
                self._write(path, dumps((signature, self._serialiser.reduce(compiled))))
                _report("saved to", path)
        except Exception as error:
            reraise_callers_exception(error)
            self._faults.add(describe(error))

    def _remove_other_releases(self, folder: Path) -> None:
        for path in folder.glob(f"{self._prefix}*"):
            if self._sources not in path.name:
                with contextlib.suppress(OSError):  # In a shared folder it may be another user's.
                    path.unlink()

    @staticmethod
    def _write(path: Path, content: bytes) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{secrets.token_hex(8)}.partial")
        try:
            partial.write_bytes(_seal(path, content) + content)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
