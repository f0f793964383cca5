"""Arrays for kernels: aligned ones, and large ones whose memory is used again."""

import collections
import math
import weakref
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared.lanes import LINE, store_past_the_cache, zeros
from torchdesc._backends.cpu.shared.runtime import Array, clear, kernel
from torchdesc._compat.failures import reraise_callers_exception
from torchdesc._dispatch.threads import in_parallel

_LINE_BYTES = 64
_LEAST_BYTES, _MOST_BYTES = 2**20, 2**27


class _Loan(NamedTuple):
    """The buffer is idle once ``lease`` is dead. A callback could tell that too, but would swallow a Ctrl-C."""

    buffer: Array
    lease: "weakref.ref[Array]"


# The buffers of those sizes that were used last.
_loans: collections.deque[_Loan] = collections.deque(maxlen=4)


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
    for _ in range(len(_loans)):
        try:
            loan = _loans.popleft()
        except IndexError as error:  # Another thread has taken the rest.
            reraise_callers_exception(error)
            break
        if buffer is None and loan.lease() is None and len(loan.buffer) == size:
            buffer = loan.buffer
        else:
            _loans.append(loan)
    if buffer is None:
        buffer = aligned_empty(size, np.uint8)
    # Through a memoryview, so that views of the lease refer to it and not to the buffer.
    lease = np.frombuffer(buffer.data, dtype)
    _loans.append(_Loan(buffer, weakref.ref(lease)))
    return lease.reshape(shape)


@kernel
def clear_past_the_cache(
    values: Array,  # flat
) -> None:
    """Writes zeros without reading the old values. On an array larger than the cache, that halves the time."""
    first = min(-int(values.ctypes.data) % _LINE_BYTES // values.itemsize, len(values))
    stop = first + (len(values) - first) // LINE * LINE
    clear(values[:first])
    for i in range(first, stop, LINE):
        store_past_the_cache(values, i, zeros(values, LINE))
    clear(values[stop:])


def new_gradient(data: Array) -> Array:
    """Zeros, really written: Linux breaks the lazy ones of ``np.zeros`` into small pages at the first ``+=``."""
    flat = reused_empty((data.size,), data.dtype)
    in_parallel(lambda first, stop: flat[first:stop].fill(0), data.size, 1)
    return flat.reshape(data.shape)
