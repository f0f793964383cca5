"""Reading the gradients inside a keypoint's window into flat rows, and sending their derivatives back.

A window's image rows are short and ragged. Laid end to end they make long loops, which vectorise.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared.elementary import largest, split_at_bins
from torchdesc._backends.cpu.shared.lanes import (
    REGISTER,
    fma,
    greater_bits,
    if_greater,
    like,
    load,
    popcount,
    prefetch,
    store,
)
from torchdesc._backends.cpu.shared.memory import reused_empty
from torchdesc._backends.cpu.shared.runtime import Array, aligned_empty, helper, kernel
from torchdesc._base.layout import Address, Layout
from torchdesc._base.numerics import TAU
from torchdesc._dispatch.threads import in_parallel

# Scratch is one array of rows at constant offsets, from which the compiler can tell that they do not overlap.
LANES = REGISTER
_BATCH = 512
_PITCH = _BATCH + 2 * LANES
X, Y, GX, GY, NORM, WINDOW, BIN, TURN, RIGHT, DOWN = range(0, 10 * _PITCH, _PITCH)
# Backward: the histogram's gradient at each pixel's place, its slopes there, and the gradients of GX and GY.
VALUE, BY_TURN, BY_RIGHT, BY_DOWN, D_GX, D_GY = range(10 * _PITCH, 16 * _PITCH, _PITCH)
_RAMP, _SPARE, _END = range(16 * _PITCH, 16 * _PITCH + 3 * LANES, LANES)
# The float32 values in a cache line, and the longest side of a window that is fetched ahead.
_LINE, _FETCHED = 16, 128


class Square(NamedTuple):
    """A window: its centre, and the matrix that maps offsets from that into (-1, 1)²."""

    x: float
    y: float
    ux: float
    uy: float
    vx: float
    vy: float


class Jobs(NamedTuple):
    """For each keypoint and channel: its level in the flattened data, of height zero if unused, and its centre."""

    starts: Array
    heights: Array
    widths: Array
    x: Array
    y: Array


@helper
def level_of(jobs: Jobs, job: int) -> Address:
    return Address(jobs.starts[job], jobs.heights[job], jobs.widths[job])


def new_scratch(like: Array) -> Array:
    scratch = aligned_empty(_END, like.dtype)
    scratch.fill(0)
    scratch[_RAMP : _RAMP + LANES] = np.arange(LANES)
    return scratch


@helper
def _clip(value: float, low: int, high: int) -> int:
    """``value`` rounded down into ``[low, high]``; ``low`` for NaN."""
    return int(value) if low < value < high else (high if value >= high else low)


@helper
def window_rows(level: Address, square: Square, margin: int) -> tuple[int, int]:
    """The rows that meet ``square``."""
    _, y, ux, uy, vx, vy = square
    reach, last = (abs(ux) + abs(vx)) / abs(ux * vy - uy * vx), level.height - margin
    return (_clip(y - reach + 1, margin, last), _clip(y + reach + 1, margin, last)) if last > margin else (0, 0)


@kernel
def fetch_window(data: Array, level: Address, square: Square) -> None:
    """Starts loading a window's bounding box. Its rows are too short and too far apart for the processor to foresee."""
    top, stop = window_rows(level, square, 0)
    reach = (abs(square.uy) + abs(square.vy)) / abs(square.ux * square.vy - square.uy * square.vx)
    left, right = _clip(square.x - reach, 0, level.width), _clip(square.x + reach + 2, 0, level.width)
    for y in range(top - 1, min(stop + 1, top + _FETCHED)):
        for x in range(left, min(right, left + _FETCHED) + _LINE, _LINE):
            prefetch(data, level.start + y * level.width + x)


@helper
def _strip(along_x: float, along_y: float) -> tuple[float, float]:
    """Where ``|along_x * x + along_y * y| < 1``: how far its middle moves from row to row, and half its width."""
    return (0.0, math.inf) if along_x == 0 else (-along_y / along_x, 1 / abs(along_x))


@helper
def _stencil(position: int, length: int) -> tuple[int, int, float]:
    """Steps back and forth, and the factor of the difference: central inside, one-sided at a border."""
    back, forth = int(position > 0), int(position < length - 1)
    return back, forth, 0.5 if back + forth == 2 else 1.0


@helper
def _read_pixel(data: Array, level: Address, y: int, x: int, scratch: Array, slot: int) -> None:
    start, height, width = level
    at, (left, right, across), (up, down, along) = start + y * width + x, _stencil(x, width), _stencil(y, height)
    scratch[X + slot], scratch[Y + slot] = x, y
    scratch[GX + slot] = (data[at + right] - data[at - left]) * across
    scratch[GY + slot] = (data[at + down * width] - data[at - up * width]) * along


@helper
def read_window(
    data: Array, level: Address, square: Square, margin: int, y: int, x: int, stop: int, scratch: Array
) -> tuple[int, int, int]:
    """Fill ``X``, ``Y``, ``GX`` and ``GY`` from pixel ``(y, x)`` on. Returns where to go on, and the count."""
    (start, height, width), (centre_x, centre_y, ux, uy, vx, vy) = level, square
    ramp, count = load(scratch, _RAMP, LANES), 0
    (u_drift, u_half), (v_drift, v_half) = _strip(ux, uy), _strip(vx, vy)
    while y < stop and count < _BATCH and width > 2 * margin:
        u_middle, v_middle = u_drift * (y - centre_y), v_drift * (y - centre_y)
        first = max(x, _clip(centre_x + max(u_middle - u_half, v_middle - v_half) + 1, margin, width - margin))
        end = _clip(centre_x + min(u_middle + u_half, v_middle + v_half) + 1, margin, width - margin)
        length, at = max(min(end - first, _BATCH - count), 0), start + y * width + first

        # Whole vectors run past the end of the span, so this needs a row and a vector of data to spare.
        if 0 < y < height - 1 and at + length + width + LANES <= len(data):
            for i in range(0, length, LANES):
                gx = load(data, at + i + 1, LANES) - load(data, at + i - 1, LANES)
                gy = load(data, at + i + width, LANES) - load(data, at + i - width, LANES)
                store(scratch, X + count + i, ramp + like(first + i, ramp))
                store(scratch, Y + count + i, like(y, ramp))
                store(scratch, GX + count + i, gx * like(0.5, ramp))
                store(scratch, GY + count + i, gy * like(0.5, ramp))
            if length > 0 and first == 0:
                _read_pixel(data, level, y, first, scratch, count)
            if length > 0 and first + length == width:
                _read_pixel(data, level, y, width - 1, scratch, count + length - 1)
        else:
            for i in range(length):
                _read_pixel(data, level, y, first + i, scratch, count + i)
        count += length
        y, x = (y, first + length) if first + length < end else (y + 1, 0)
    return (y if width > 2 * margin else stop), x, count


@helper
def _add_pixel(grad: Array, level: Address, y: int, x: int, d_gx: float, d_gy: float) -> None:
    start, height, width = level
    at, (left, right, across), (up, down, along) = start + y * width + x, _stencil(x, width), _stencil(y, height)
    grad[at + right] += d_gx * across
    grad[at - left] -= d_gx * across
    grad[at + down * width] += d_gy * along
    grad[at - up * width] -= d_gy * along


@helper
def _half_within(scratch: Array, row: int, first: int, length: int, ramp: Any) -> Any:
    """Half of a vector of ``row`` from ``first`` on, and zero outside ``0 <= index < length``."""
    index, zero = ramp + like(first, ramp), like(0, ramp)
    values = if_greater(like(length, ramp), index, load(scratch, row + first, LANES) * like(0.5, ramp), zero)
    return if_greater(zero, index, zero, values)


@helper
def _add(grad: Array, at: int, values: Any) -> None:
    store(grad, at, load(grad, at, LANES) + values)


@kernel
def add_gradients(grad: Array, level: Address, scratch: Array, count: int) -> None:
    """The adjoint of :func:`read_window`, from the rows ``D_GX`` and ``D_GY``."""
    (start, height, width), ramp, done = level, load(scratch, _RAMP, LANES), 0
    # The pixels of one image row lie together. A last vector of another row ends the search for their end.
    store(scratch, Y + count, like(math.inf, ramp))
    while done < count:
        x, y, length = min(int(scratch[X + done]), width - 1), min(int(scratch[Y + done]), height - 1), 0
        own_row, in_row = like(scratch[Y + done], ramp), LANES
        while in_row == LANES:
            later = np.intp(greater_bits(load(scratch, Y + done + length, LANES), own_row)) | 1 << LANES
            in_row = popcount(~later & (later - 1))
            length += in_row
        # Whole vectors add zeros past the end of the span. They must stay in this level, which no other thread has.
        if x > 0 and x + length < width and y > 0 and (y + 1) * width + x + length + LANES < height * width:
            at = start + y * width + x
            for i in range(0, length, LANES):
                _add(grad, at + i - width, like(0, ramp) - _half_within(scratch, D_GY + done, i, length, ramp))
            for i in range(0, length, LANES):
                _add(grad, at + i + width, _half_within(scratch, D_GY + done, i, length, ramp))
            for i in range(-1, length + 1, LANES):
                before = _half_within(scratch, D_GX + done, i - 1, length, ramp)
                _add(grad, at + i, before - _half_within(scratch, D_GX + done, i + 1, length, ramp))
        else:
            for i in range(length):
                _add_pixel(grad, level, y, min(x + i, width - 1), scratch[D_GX + done + i], scratch[D_GY + done + i])
        done += length


@helper
def pad_rows(scratch: Array, count: int) -> None:
    """Gives the pixels of a last, partial vector no norm, so that they vote for nothing."""
    for row in (NORM, WINDOW, BIN, TURN, RIGHT, DOWN):
        store(scratch, row + count, like(0, load(scratch, _RAMP, LANES)))


@helper
def sum_of(lanes: Any, scratch: Array) -> float:
    """Over the lanes of a vector. It passes through the scratch."""
    store(scratch, _SPARE, lanes)
    total = 0.0
    for lane in range(LANES):
        total += scratch[_SPARE + lane]
    return total


@helper
def is_finite(gx: float, gy: float) -> bool:
    return abs(gx) + abs(gy) < largest(gx)


@helper
def polar(gx: float, gy: float, angle: float, counts: bool, bins: float, shift: float) -> tuple[float, float, float]:
    """A gradient's norm, the direction bin below it and its share for the next; zeros unless it ``counts``."""
    size, zero, one = abs(gy) if abs(gy) > abs(gx) else abs(gx), like(0, gx), like(1, gx)
    ratio = (abs(gx) if abs(gy) > abs(gx) else abs(gy)) / size
    position = angle * (bins * like(1 / TAU, gx)) + shift
    counts &= (size > one / largest(gx)) & (abs(position) <= bins)
    lower, turn = split_at_bins(position if counts else zero)
    return (
        size * math.sqrt(fma(ratio, ratio, one)) if counts else zero,
        lower + bins if lower < 0 else lower,
        turn,
    )


def new_gradient(data: Array) -> Array:
    """Zeros, really written: Linux breaks the lazy ones of ``np.zeros`` into small pages at the first ``+=``."""
    flat = reused_empty((data.size,), data.dtype)
    in_parallel(lambda first, stop: flat[first:stop].fill(0), data.size, 1)
    return flat.reshape(data.shape)


@functools.lru_cache
def address_table(layout: Layout) -> Array:
    return np.array([*layout.levels(), Address(0, 0, 0)])


def list_jobs(data: Array, levels: Array, centres: Array, layout: Layout) -> Jobs:
    """For ``(B,C,N)`` data and ``(B,K)`` keypoints."""
    images, channels, length = data.shape
    start, height, width = address_table(layout)[levels].transpose(2, 0, 1)
    starts = start[..., None] + np.arange(images * channels).reshape(images, 1, channels) * length
    x, y = centres.transpose(2, 0, 1)
    return Jobs(starts.ravel(), *(values.repeat(channels) for values in (height, width, x, y)))


def memory_order(jobs: Jobs) -> Array:
    """The jobs in use, level by level and top to bottom, so that overlapping windows are still in the cache."""
    used = np.flatnonzero(jobs.heights)
    rows = np.nan_to_num(jobs.y[used]).clip(0, jobs.heights[used] - 1).astype(np.int64)
    # The job's own number breaks ties, so that the fast, unstable sort has one result.
    return used[np.argsort((jobs.starts[used] + rows) * len(jobs.starts) + used)]


def level_by_level(work: Callable[[Array], None], jobs: Jobs, cost: int) -> None:
    """``work(chosen)`` in parallel, all jobs of one level together: no races, and sums in a fixed order."""
    order = memory_order(jobs)
    starts = jobs.starts[order]

    def edge(position: int) -> int:
        return int(np.searchsorted(starts, starts[position])) if position < len(order) else len(order)

    in_parallel(lambda first, stop: work(order[edge(first) : edge(stop)]), len(order), cost)
