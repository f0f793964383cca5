"""Weighted sums of rows, in vectors, with the taps added in their order."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchdesc._backends.cpu.shared import lanes
from torchdesc._backends.cpu.shared.lanes import LINE, REGISTER, fma, joined, like, load, store, zeros
from torchdesc._backends.cpu.shared.runtime import Array, helper, kernel

# Eight independent sums hide the latency of each.
_WIDE = 8 * REGISTER
_MEDIUM = 4 * REGISTER
_NARROW = 8
QUAD_LANES = 2 * REGISTER


@helper
def _every_second(source: Array, at: int) -> Any:
    """Of eight consecutive registers' worth of values from ``at`` on: the first, third, fifth and seventh."""
    first = joined(load(source, at, REGISTER), load(source, at + 2 * REGISTER, REGISTER))
    return joined(first, joined(load(source, at + 4 * REGISTER, REGISTER), load(source, at + 6 * REGISTER, REGISTER)))


@helper
def _sharing_loads(row: Array, taps: Array) -> Any:
    """Filters eight registers of a row. What an even one reads at tap ``t + REGISTER``, the next reads at tap ``t``.

    So one load serves both. There must be at least ``REGISTER`` taps.
    """
    even = odd = zeros(row, _MEDIUM)
    for t in range(REGISTER):
        even = fma(_every_second(row, t), like(taps[t], even), even)
    later, last = taps[REGISTER:], taps[len(taps) - REGISTER :]
    for t in range(len(later)):
        values = _every_second(row, REGISTER + t)
        even = fma(values, like(later[t], even), even)
        odd = fma(values, like(taps[t], odd), odd)
    for t in range(REGISTER):
        odd = fma(_every_second(row, len(taps) + t), like(last[t], odd), odd)
    return lanes.in_turns(even, odd)


@helper
def _shifting(row: Array, taps: Array) -> Any:
    values = load(row, 0, _WIDE)
    total = values * like(taps[0], values)
    for t in range(np.uintp(1), np.uintp(len(taps))):
        values = lanes.moved_on(values, load(row, t, _WIDE))
        total = fma(values, like(taps[t], total), total)
    return total


# Unaligned loads limit a filter along a row. AVX-512 avoids them by shifting registers, and AVX2 by sharing loads.
_along_a_row = _shifting if REGISTER == LINE else _sharing_loads


def _in_vectors(vector: int) -> Callable[..., None]:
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
        for block in range(0, width, vector):
            x = min(block, width - vector)
            if coming is not None:
                for line in range(0, vector, LINE):
                    lanes.prefetch(coming, x + line)
            if vector == _WIDE and are_neighbours and count > _NARROW:
                store(out, at + x, _along_a_row(source[starts[0] + x :], taps[:count]))
                continue
            values = load(source, starts[0] + x, vector)
            total = values * like(taps[0], values)
            for t in range(np.uintp(1), np.uintp(count)):
                total = fma(load(source, starts[t] + x, vector), like(taps[t], total), total)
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
            lanes.prefetch(coming, 4 * block + line)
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
