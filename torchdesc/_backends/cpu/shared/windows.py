"""Reading the gradients inside a keypoint's window into flat rows, and sending their derivatives back.

A window's image rows are short and ragged. Laid end to end they make long loops, which vectorise.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared import lanes
from torchdesc._backends.cpu.shared import scratch_rows as rows
from torchdesc._backends.cpu.shared.elementary import atan, largest, split_at_bins
from torchdesc._backends.cpu.shared.lanes import LINE, REGISTER, fma, like, load, store, where, zeros
from torchdesc._backends.cpu.shared.runtime import Array, helper, kernel
from torchdesc._types.layout import Address
from torchdesc._types.numerics import TAU

LANES = REGISTER
# A pixel's vote is a long chain of steps, each of which waits for the last. Two registers at a time fill the waits.
WIDE = 2 * REGISTER
# Neighbouring pixels often vote for the same place, and would wait for each other. So a batch is cut into this many
# parts, which vote in turn. It must not exceed `LANES`, because little padding follows a batch.
VOTING_PARTS = 8
# The longest side of a window that is fetched ahead.
_FETCHED = 128


class Square(NamedTuple):
    """A window: its centre, and the matrix that maps offsets from that into (-1, 1)²."""

    x: float
    y: float
    ux: float
    uy: float
    vx: float
    vy: float


@helper
def _clip(value: float, low: int, high: int) -> int:
    """``value`` rounded down into ``[low, high]``; ``low`` for NaN."""
    return int(value) if low < value < high else (high if value >= high else low)


@helper
def window_rows(level: Address, square: Square, margin: int) -> tuple[int, int]:
    """The rows that meet ``square``."""
    _, y, ux, uy, vx, vy = square
    reach = (abs(ux) + abs(vx)) / abs(ux * vy - uy * vx)
    last = level.height - margin
    return (_clip(y - reach + 1, margin, last), _clip(y + reach + 1, margin, last)) if last > margin else (0, 0)


@kernel
def fetch_window(
    data: Array,  # (B·C·N,)
    level: Address,
    square: Square,
) -> None:
    """Starts loading a window's bounding box. Its rows are too short and too far apart for the processor to foresee."""
    top, stop = window_rows(level, square, 0)
    reach = (abs(square.uy) + abs(square.vy)) / abs(square.ux * square.vy - square.uy * square.vx)
    left = _clip(square.x - reach, 0, level.width)
    right = _clip(square.x + reach + 2, 0, level.width)
    for y in range(top - 1, min(stop + 1, top + _FETCHED)):
        for x in range(left, min(right, left + _FETCHED) + LINE, LINE):
            lanes.prefetch(data, level.start + y * level.width + x)


@helper
def _strip(along_x: float, along_y: float) -> tuple[float, float]:
    """Where ``|along_x * x + along_y * y| < 1``: how far its middle moves from row to row, and half its width."""
    return (0.0, math.inf) if along_x == 0 else (-along_y / along_x, 1 / abs(along_x))


@helper
def _stencil(position: int, length: int) -> tuple[int, int, float]:
    """Steps back and forth, and the factor of the difference: central inside, one-sided at a border."""
    back = int(position > 0)
    forth = int(position < length - 1)
    return back, forth, 0.5 if back + forth == 2 else 1.0


@helper
def _read_pixel(data: Array, level: Address, y: int, x: int, scratch: Array, slot: int) -> None:
    start, height, width = level
    at = start + y * width + x
    left, right, across = _stencil(x, width)
    up, down, along = _stencil(y, height)
    scratch[rows.X + slot] = x
    scratch[rows.Y + slot] = y
    scratch[rows.GX + slot] = (data[at + right] - data[at - left]) * across
    scratch[rows.GY + slot] = (data[at + down * width] - data[at - up * width]) * along


@helper
def read_window(
    data: Array, level: Address, square: Square, margin: int, y: int, x: int, stop: int, scratch: Array
) -> tuple[int, int, int]:
    """Fill ``X``, ``Y``, ``GX``, ``GY`` and ``LENGTH`` from ``(y, x)`` on. Returns where to go on, and the count."""
    start, height, width = level
    centre_x, centre_y, ux, uy, vx, vy = square
    ramp = load(scratch, rows.RAMP, LANES)
    count = 0
    (u_drift, u_half), (v_drift, v_half) = _strip(ux, uy), _strip(vx, vy)
    while y < stop and count < rows.BATCH and width > 2 * margin:
        u_middle, v_middle = u_drift * (y - centre_y), v_drift * (y - centre_y)
        first = max(x, _clip(centre_x + max(u_middle - u_half, v_middle - v_half) + 1, margin, width - margin))
        end = _clip(centre_x + min(u_middle + u_half, v_middle + v_half) + 1, margin, width - margin)
        length = max(min(end - first, rows.BATCH - count), 0)
        at = start + y * width + first
        scratch[rows.LENGTH + count] = length

        # Whole vectors run past the end of the span, so this needs a row and a vector of data to spare.
        if 0 < y < height - 1 and at + length + width + LANES <= len(data):
            columns = ramp + like(first, ramp)
            for i in range(0, length, LANES):
                gx = load(data, at + i + 1, LANES) - load(data, at + i - 1, LANES)
                gy = load(data, at + i + width, LANES) - load(data, at + i - width, LANES)
                store(scratch, rows.X + count + i, columns)
                store(scratch, rows.Y + count + i, like(y, ramp))
                store(scratch, rows.GX + count + i, gx * like(0.5, ramp))
                store(scratch, rows.GY + count + i, gy * like(0.5, ramp))
                columns = columns + like(LANES, ramp)
            if length > 0 and first == 0:
                _read_pixel(data, level, y, first, scratch, count)
            if length > 0 and first + length == width:
                _read_pixel(data, level, y, width - 1, scratch, count + length - 1)
        else:
            for i in range(length):
                _read_pixel(data, level, y, first + i, scratch, count + i)
        count += length
        y, x = (y, first + length) if first + length < end else (y + 1, 0)
    for row in (rows.GX, rows.GY):  # The rest of a last, partial vector is flat.
        store(scratch, row + count, zeros(scratch, WIDE))
    return (y if width > 2 * margin else stop), x, count


@helper
def _add_pixel(grad: Array, level: Address, y: int, x: int, d_gx: float, d_gy: float) -> None:
    start, height, width = level
    at = start + y * width + x
    left, right, across = _stencil(x, width)
    up, down, along = _stencil(y, height)
    grad[at + right] += d_gx * across
    grad[at - left] -= d_gx * across
    grad[at + down * width] += d_gy * along
    grad[at - up * width] -= d_gy * along


class _Span(NamedTuple):
    """The columns of an image row that are in the scratch, and what turns a column into its place there."""

    first: int
    end: int
    shift: int


@helper
def _inner_span(grad: Array, level: Address, y: int, scratch: Array, slot: int) -> _Span:
    """Adds those pixels of the row at ``slot`` that vectors cannot serve, and gives the others."""
    _, height, width = level
    length = int(scratch[rows.LENGTH + slot])
    x = min(int(scratch[rows.X + slot]), width - length)
    first, end = max(x, 1), min(x + length, width - 1)
    # Whole vectors add zeros past the end of a span. They must stay in this level, which no other thread has.
    if y == 0 or first >= end or (y + 1) * width + end + LANES >= height * width:
        first = end = x
    for i in range(length - (end - first)):
        own = i if x + i < first else i + end - first
        _add_pixel(grad, level, y, x + own, scratch[rows.D_GX + slot + own], scratch[rows.D_GY + slot + own])
    return _Span(first, end, slot - x) if first < end else _Span(width, 0, 0)


@helper
def _within(scratch: Array, row: int, span: _Span, x: int) -> Any:
    """A vector of ``row`` from the column ``x`` on, with zeros outside the span."""
    # A vector that lies far from the span is read from anywhere in the row.
    slot = np.intp(min(np.uintp(x + span.shift + LANES), np.uintp(rows.BATCH + LANES))) - LANES
    return lanes.between(load(scratch, row + slot, LANES), span.first - x, max(span.end - span.first, 0))


@kernel
def add_gradients(
    grad: Array,  # (B·C·N,)
    level: Address,
    scratch: Array,  # see scratch_rows.py
    count: int,
) -> None:
    """The adjoint of :func:`read_window`, from the rows ``D_GX`` and ``D_GY``.

    Each image row collects from three spans and is written once, because a load waits for any store that it overlaps.
    """
    start, height, width = level
    above = own = nothing = _Span(width, 0, 0)
    done = 0
    y = min(int(scratch[rows.Y]), height - 1) - 1
    while done < count or above.end > 0 or own.end > 0:
        below = nothing
        if done < count and scratch[rows.Y + done] <= like(y + 1, scratch[0]):
            below = _inner_span(grad, level, min(y + 1, height - 1), scratch, done)
            done += int(scratch[rows.LENGTH + done])
        end = max(above.end, own.end + 1, below.end)
        for x in range(min(above.first, own.first - 1, below.first), end if end > 1 else 0, LANES):
            along = _within(scratch, rows.D_GY, above, x) - _within(scratch, rows.D_GY, below, x)
            across = _within(scratch, rows.D_GX, own, x - 1) - _within(scratch, rows.D_GX, own, x + 1)
            at = start + y * width + x
            store(grad, at, fma(along + across, like(0.5, along), load(grad, at, LANES)))
        above, own = own, below
        y += 1


@helper
def slant(gx: Any, gy: Any) -> Any:
    """The tangent of a gradient's angle from its quadrant's diagonal: 1 on the x axis, and -1 on the y axis."""
    return (abs(gx) - abs(gy)) / (abs(gx) + abs(gy))


@helper
def polar(gx: Any, gy: Any, from_diagonal: Any, bins: Any, shift: float) -> tuple[Any, Any, Any]:
    """A gradient's norm, which is zero unless it is finite; the bin below it; and its share for the next bin.

    ``from_diagonal`` is the arctangent of its slant, and ``shift`` is where the x axis lies among the bins.
    """
    size, zero, half = abs(gx) + abs(gy), like(0, gx), like(0.5, gx)
    norm = size * lanes.sqrt(fma(slant(gx, gy) * slant(gx, gy), half, half))
    norm = where((size > like(1, gx) / largest(gx)) & (size < largest(gx)), norm, zero)
    from_left = where(gx < zero, like(TAU / 8, gx) - from_diagonal, like(3 * TAU / 8, gx) + from_diagonal)
    left, per_radian = fma(bins, half, like(shift, gx)), bins * like(1 / TAU, gx)
    position = fma(from_left, where(gy < zero, per_radian, zero - per_radian), left)
    lower, turn = split_at_bins(where(position > zero, position, zero))  # NaN counts as zero.
    return norm, where(lower < bins, lower, zero), turn


@helper
def direction(gx: Any, gy: Any, bins: Any) -> tuple[Any, Any, Any]:
    """:func:`polar` by the exact angle, with the first bin's centre on the x axis."""
    return polar(gx, gy, atan(slant(gx, gy)), bins, 0.0)
