"""Weighted sums of rows, in vectors, with the taps added in their order."""

from collections.abc import Callable

import numpy as np

from torchdesc._backends.cpu.shared.lanes import LINE, REGISTER, fma, like, load, moved_on, prefetch, store, zeros
from torchdesc._backends.cpu.shared.runtime import Array, helper, kernel

# Eight independent sums hide the latency of each.
_WIDE = 8 * REGISTER
_MEDIUM = 4 * REGISTER
_NARROW = 8
QUAD_LANES = 2 * REGISTER


def _in_vectors(lanes: int) -> Callable[..., None]:
    @helper
    def sums(
        out: Array,
        at: int,
        source: Array,
        starts: Array,
        taps: Array,
        count: int,
        width: int,
        coming: Array | None,
        are_neighbours: bool,
    ) -> None:
        for block in range(0, width, lanes):
            x = min(block, width - lanes)
            if coming is not None:
                for line in range(0, lanes, LINE):
                    prefetch(coming, x + line)
            values = load(source, starts[0] + x, lanes)
            total = values * like(taps[0], values)
            if lanes == _WIDE and are_neighbours:
                for t in range(np.uintp(1), np.uintp(count)):
                    values = moved_on(values, load(source, starts[t] + x, lanes))
                    total = fma(values, like(taps[t], total), total)
            else:
                for t in range(np.uintp(1), np.uintp(count)):
                    total = fma(load(source, starts[t] + x, lanes), like(taps[t], total), total)
            store(out, at + x, total)

    return sums


_wide = _in_vectors(_WIDE)
_medium = _in_vectors(_MEDIUM)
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
    coming: Array | None,  # a row that the caller needs soon; it is fetched while the arithmetic runs
    are_neighbours: bool,  # whether each start lies one after the last, as in a filter along a row
) -> None:
    """``out[at + x] = sum(taps[t] * source[starts[t] + x] for t in range(count))`` for ``x < width``."""
    if width >= _WIDE:
        _wide(out, at, source, starts, taps, count, width, coming, are_neighbours)
    elif width >= _MEDIUM:
        _medium(out, at, source, starts, taps, count, width, coming, are_neighbours)
    elif width >= _NARROW:
        _narrow(out, at, source, starts, taps, count, width, coming, are_neighbours)
    else:
        for x in range(width):
            total = source[starts[0] + x] * taps[0]
            for t in range(1, count):
                total = fma(source[starts[t] + x], taps[t], total)
            out[at + x] = total


@helper
def weighted_row_quad(
    out: Array, at: int, pitch: int, source: Array, starts: Array, taps: Array, width: int, coming: Array
) -> None:
    """``weighted_rows`` for ``starts[n:]`` with n from 0 to 3, ``pitch`` apart in ``out``: a quarter of the loads."""
    later = starts[3:]
    for block in range(0, width, QUAD_LANES):
        x = min(block, width - QUAD_LANES)
        for line in range(0, 4 * QUAD_LANES, LINE):
            prefetch(coming, 4 * block + line)
        row0 = load(source, starts[0] + x, QUAD_LANES)
        row1 = load(source, starts[1] + x, QUAD_LANES)
        row2 = load(source, starts[2] + x, QUAD_LANES)
        sum0 = sum1 = sum2 = sum3 = zeros(source, QUAD_LANES)
        for t in range(np.uintp(len(taps))):
            tap = like(taps[t], row0)
            sum0 = fma(row0, tap, sum0)
            sum1 = fma(row1, tap, sum1)
            sum2 = fma(row2, tap, sum2)
            row0 = row1
            row1 = row2
            row2 = load(source, later[t] + x, QUAD_LANES)
            sum3 = fma(row2, tap, sum3)
        store(out, at + x, sum0)
        store(out, at + pitch + x, sum1)
        store(out, at + 2 * pitch + x, sum2)
        store(out, at + 3 * pitch + x, sum3)
