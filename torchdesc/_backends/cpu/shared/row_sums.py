"""Weighted sums of rows, in vectors, with the taps added in their order."""

from collections.abc import Callable

import numpy as np

from torchdesc._backends.cpu.shared.lanes import REGISTER, fma, like, load, store
from torchdesc._backends.cpu.shared.runtime import Array, helper, kernel

# Eight independent sums hide the latency of each.
_WIDE = 8 * REGISTER
PAIR_LANES = 4 * REGISTER
_NARROW = 8


def _in_vectors(lanes: int) -> Callable[..., None]:
    @helper
    def sums(out: Array, at: int, source: Array, starts: Array, taps: Array, count: int, width: int) -> None:
        for block in range(0, width, lanes):
            x = min(block, width - lanes)
            total = load(source, starts[0] + x, lanes)
            total = total * like(taps[0], total)
            for t in range(np.uintp(1), np.uintp(count)):
                total = fma(load(source, starts[t] + x, lanes), like(taps[t], total), total)
            store(out, at + x, total)

    return sums


_wide = _in_vectors(_WIDE)
_medium = _in_vectors(PAIR_LANES)
_narrow = _in_vectors(_NARROW)


@kernel
def weighted_rows(
    out: Array,  # flat
    at: int,
    source: Array,  # flat
    starts: Array,  # (count,)
    taps: Array,  # (count,)
    count: int,
    width: int,
) -> None:
    """``out[at + x] = sum(taps[t] * source[starts[t] + x] for t in range(count))`` for ``x < width``."""
    if width >= _WIDE:
        _wide(out, at, source, starts, taps, count, width)
    elif width >= PAIR_LANES:
        _medium(out, at, source, starts, taps, count, width)
    elif width >= _NARROW:
        _narrow(out, at, source, starts, taps, count, width)
    else:
        for x in range(width):
            total = source[starts[0] + x] * taps[0]
            for t in range(1, count):
                total = fma(source[starts[t] + x], taps[t], total)
            out[at + x] = total


@helper
def weighted_row_pair(out: Array, at: int, pitch: int, source: Array, starts: Array, taps: Array, width: int) -> None:
    """``weighted_rows`` for ``starts`` and, ``pitch`` further in ``out``, for ``starts[1:]``: half the loads."""
    later = starts[1:]
    for block in range(0, width, PAIR_LANES):
        x = min(block, width - PAIR_LANES)
        row = load(source, starts[0] + x, PAIR_LANES)
        upper = row * like(taps[0], row)
        row = load(source, starts[1] + x, PAIR_LANES)
        lower = row * like(taps[0], row)
        for t in range(np.uintp(1), np.uintp(len(taps))):
            upper = fma(row, like(taps[t], row), upper)
            row = load(source, later[t] + x, PAIR_LANES)
            lower = fma(row, like(taps[t], row), lower)
        store(out, at + x, upper)
        store(out, at + pitch + x, lower)
