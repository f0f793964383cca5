"""Arrays for kernels: aligned ones, and large ones whose memory is used again."""

import collections
import contextlib
import math
import weakref
from typing import Any

import numpy as np

from torchdesc._backends.cpu.shared.runtime import Array
from torchdesc._dispatch.threads import in_parallel

_LINE_BYTES = 64
# At most four buffers of these sizes wait for their next use.
_LEAST_BYTES, _MOST_BYTES = 2**20, 2**27
_idle: collections.deque[Array] = collections.deque(maxlen=4)


def aligned_empty(size: int, dtype: Any) -> Array:
    """A flat array that starts on a cache line, so that its vectors do not straddle two."""
    buffer = np.empty(size + _LINE_BYTES, dtype)
    return buffer[-buffer.ctypes.data % _LINE_BYTES // buffer.itemsize :][:size]


def aligned_zeros(size: int, dtype: Any) -> Array:
    values = aligned_empty(size, dtype)
    values.fill(0)
    return values


def reused_empty(shape: tuple[int, ...], dtype: Any) -> Array:
    """Fresh pages cost more than blurring them. The memory becomes idle when the last view or tensor of it is gone."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not _LEAST_BYTES <= size <= _MOST_BYTES:
        return aligned_empty(size, np.uint8).view(dtype).reshape(shape)
    buffer = None
    with contextlib.suppress(IndexError):  # Another thread has taken the rest.
        for _ in range(len(_idle)):
            candidate = _idle.pop()
            if len(candidate) == size:
                buffer = candidate
                break
            _idle.appendleft(candidate)
    if buffer is None:
        buffer = aligned_empty(size, np.uint8)
    # Through a memoryview, so that views of the lease refer to it and not to the buffer.
    lease = np.frombuffer(buffer.data, dtype)
    weakref.finalize(lease, _idle.append, buffer)
    return lease.reshape(shape)


def new_gradient(data: Array) -> Array:
    """Zeros, really written: Linux breaks the lazy ones of ``np.zeros`` into small pages at the first ``+=``."""
    flat = reused_empty((data.size,), data.dtype)
    in_parallel(lambda first, stop: flat[first:stop].fill(0), data.size, 1)
    return flat.reshape(data.shape)
