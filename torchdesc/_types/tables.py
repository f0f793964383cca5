"""Constant tables on a tensor's device. Modules keep them off their buffers, where ``half()`` would round them."""

import os
import threading
import weakref
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdesc._compat.modes import is_exporting, is_recording
from torchdesc._compat.own_thread import in_own_thread
from torchdesc._compat.torch_internals import UNKNOWN_MODE, constant_when_compiled, fake_mode, is_transformed

# Enough for about a thousand image sizes. Most tables are a few hundred bytes.
_MAX_TABLES = 8192
_ZEROS = np.zeros(2**16, np.float32)


class _Entry(NamedTuple):
    """``values`` is held so that an array's id is not used again. ``streams`` are those known to read the table."""

    values: Any
    table: Tensor
    streams: set[int]


# The least recently used comes first.
_Tables = dict[Any, _Entry]
_reordering = threading.Lock()
_real: _Tables = {}
_fake: "weakref.WeakKeyDictionary[Any, _Tables]" = weakref.WeakKeyDictionary()
# A captured CUDA graph holds only the addresses of these.
_captured: dict[int, Tensor] = {}


def _copied(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The copy blocks, so every stream may read it."""
    with torch.inference_mode(False):
        return torch.as_tensor(values, dtype=dtype, device="cpu").to(device)


def _lasting(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A copy that may outlive the call.

    Under ``torch.compile(mode="reduce-overhead")``, the calling thread allocates from a private pool of the device,
    which refuses such tensors. Another thread allocates as usual.
    """
    if device.type == "cpu":
        return _copied(values, device, dtype)
    return in_own_thread(lambda: _copied(values, device, dtype))


def constant(values: np.ndarray | tuple[Any, ...], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Copied to the device once, and then shared: nobody may change the table or the array."""
    dtype = dtype or like.dtype
    if is_recording() or is_transformed() or (mode := fake_mode()) is UNKNOWN_MODE:
        return torch.as_tensor(values, dtype=dtype, device="cpu").to(like.device, non_blocking=True)
    tables = _real if mode is None else _fake.setdefault(mode, {})
    key = values if isinstance(values, tuple) else id(values), like.device, dtype
    entry = tables.get(key)
    if entry is None:
        entry = _Entry(values, (_copied if mode is not None else _lasting)(values, like.device, dtype), set())
    with _reordering:
        tables[key] = entry = tables.pop(key, entry)
        if len(tables) > _MAX_TABLES:
            del tables[next(iter(tables))]
    if mode is None and entry.table.is_cuda:
        _keep_for_its_readers(entry)
    return entry.table


def shared_zeros(shape: torch.Size, like: Tensor) -> Tensor:
    """Zeros that nobody may change. A few of them come from a table, which saves the launch that would fill them."""
    if is_recording() or shape.numel() > len(_ZEROS):
        return like.new_zeros(shape)
    return constant(_ZEROS, like)[: shape.numel()].view(shape)


def _keep_for_its_readers(entry: _Entry) -> None:
    """Work that is queued on a stream, or captured in a graph, may read a table after the cache has dropped it."""
    if torch.cuda.is_current_stream_capturing():
        _captured[id(entry.table)] = entry.table
    elif (stream := torch.cuda.current_stream(entry.table.device)).cuda_stream not in entry.streams:
        entry.table.record_stream(stream)
        entry.streams.add(stream.cuda_stream)


def _unlock_after_fork() -> None:
    """A child inherits the lock as it was, perhaps held by a thread that the child does not have."""
    global _reordering
    _reordering = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_after_fork)


class Tables:
    """A module's arrays, by name. ``key`` must tell them from those of a module with other settings.

    ``torch.compile`` takes an array for an input on the host, which it would copy to the device in every call. It takes
    a string for a constant. So compiled code asks for a table by its key, and gets a tensor that is already there.
    """

    def __init__(self, key: str, **arrays: np.ndarray) -> None:
        self.key, self.arrays = key, arrays
        with _living_lock:
            _living.add(self)

    def on_device(self, name: str, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """As :func:`constant`."""
        if torch.compiler.is_dynamo_compiling() and not is_exporting():
            # The compiler cannot read a constant's requires_grad, but it can read that of an alias.
            return _compiled_table(self.key, name, like.device, dtype or like.dtype)[0].detach()
        return constant(self.arrays[name], like, dtype)


_living: "weakref.WeakSet[Tables]" = weakref.WeakSet()
_living_lock = threading.Lock()


@constant_when_compiled
def _compiled_table(key: str, name: str, device: torch.device, dtype: torch.dtype) -> tuple[Tensor]:
    """In a tuple, because the compiler gives all bare tensors from one function the same name and then refuses two."""
    with _living_lock:
        values = next(tables.arrays[name] for tables in _living if tables.key == key)
    return (_lasting(values, device, dtype),)
