"""Reading the gradients inside a keypoint's window into flat rows, and sending their derivatives back.

A window's image rows are short and ragged. Laid end to end they make long loops, which vectorise.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared.elementary import largest, split_at_bins
from torchdesc._backends.cpu.shared.lanes import REGISTER, fma, like, load, store
from torchdesc._backends.cpu.shared.memory import reused_empty
from torchdesc._backends.cpu.shared.runtime import Array, helper
from torchdesc._base.layout import Address, Layout
from torchdesc._base.numerics import TAU
from torchdesc._dispatch.threads import in_parallel

# Scratch is one array of rows at constant offsets, from which the compiler can tell that they do not overlap.
_LANES = REGISTER
_BATCH = 512
_PITCH = _BATCH + 2 * _LANES
X, Y, GX, GY, NORM, WINDOW, BIN, TURN, RIGHT, DOWN, _RAMP, _END = range(0, 12 * _PITCH, _PITCH)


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
    scratch = np.zeros(_END, like.dtype)
    scratch[_RAMP : _RAMP + _LANES] = np.arange(_LANES)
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


@helper
def _between(slope: float, intercept: float) -> tuple[float, float]:
    """The range of ``x`` where ``|slope * x + intercept| < 1``."""
    if slope == 0:
        return -math.inf, math.inf
    return -intercept / slope - 1 / abs(slope), -intercept / slope + 1 / abs(slope)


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
    ramp, count = load(scratch, _RAMP, _LANES), 0
    while y < stop and count < _BATCH and width > 2 * margin:
        u_range, v_range = _between(ux, uy * (y - centre_y)), _between(vx, vy * (y - centre_y))
        first = max(x, _clip(centre_x + max(u_range[0], v_range[0]) + 1, margin, width - margin))
        end = _clip(centre_x + min(u_range[1], v_range[1]) + 1, margin, width - margin)
        length, at = max(min(end - first, _BATCH - count), 0), start + y * width + first

        # Whole vectors run past the end of the span, so this needs a row and a vector of data to spare.
        if 0 < y < height - 1 and at + length + width + _LANES <= len(data):
            for i in range(0, length, _LANES):
                gx = load(data, at + i + 1, _LANES) - load(data, at + i - 1, _LANES)
                gy = load(data, at + i + width, _LANES) - load(data, at + i - width, _LANES)
                store(scratch, X + count + i, ramp + like(first + i, ramp))
                store(scratch, Y + count + i, like(y, ramp))
                store(scratch, GX + count + i, gx * like(0.5, ramp))
                store(scratch, GY + count + i, gy * like(0.5, ramp))
            for i in range(0, length, max(length - 1, 1)):
                if first + i == 0 or first + i == width - 1:
                    _read_pixel(data, level, y, first + i, scratch, count + i)
        else:
            for i in range(length):
                _read_pixel(data, level, y, first + i, scratch, count + i)
        count += length
        y, x = (y, first + length) if first + length < end else (y + 1, 0)
    return (y if width > 2 * margin else stop), x, count


@helper
def add_gradient(grad: Array, level: Address, scratch: Array, slot: int, dgx: float, dgy: float) -> None:
    """The adjoint of reading one pixel's gradient."""
    start, height, width = level
    x, y = min(int(scratch[X + slot]), width - 1), min(int(scratch[Y + slot]), height - 1)
    if 0 < x < width - 1 and 0 < y < height - 1:  # Unsigned indices need no test for wrapping around.
        centre, one, pitch = np.uintp(start + y * width + x), np.uintp(1), np.uintp(width)
        dgx, dgy = dgx * like(0.5, dgx), dgy * like(0.5, dgy)
        grad[centre + one] += dgx
        grad[centre - one] -= dgx
        grad[centre + pitch] += dgy
        grad[centre - pitch] -= dgy
        return
    at, (left, right, across), (up, down, along) = start + y * width + x, _stencil(x, width), _stencil(y, height)
    grad[at + right] += dgx * across
    grad[at - left] -= dgx * across
    grad[at + down * width] += dgy * along
    grad[at - up * width] -= dgy * along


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
    return np.array([*layout.levels, Address(0, 0, 0)])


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
