"""Large arrays whose memory is used again. Fresh pages cost more than blurring them."""

import collections
import contextlib
import math
import weakref
from typing import Any

import numpy as np

from torchdesc._backends.cpu.shared.runtime import Array, aligned_empty

# At most four buffers of these sizes wait for their next use.
_LEAST_BYTES, _MOST_BYTES = 2**20, 2**27
_idle: collections.deque[Array] = collections.deque(maxlen=4)


def reused_empty(shape: tuple[int, ...], dtype: Any) -> Array:
    """Its memory becomes idle when the last view or tensor of it is gone."""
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
