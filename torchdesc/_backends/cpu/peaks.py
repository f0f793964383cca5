"""Extrema of the difference of Gaussians, found and refined in one pass that never stores the differences."""

from typing import Any

import numpy as np

from torchdesc._backends.cpu.lanes import greater_bits, if_greater, like, load, popcount
from torchdesc._backends.cpu.runtime import Array, helper, kernel
from torchdesc._backends.cpu.threads import in_parallel
from torchdesc._base.layout import octave_starts
from torchdesc._primitives import quadratic
from torchdesc._primitives.peaks import ALL
from torchdesc._primitives.quadratic import CANDIDATE_SHARE, MAX_FITS, MAX_OFFSET, MOVE_BEYOND

_fit_peak = helper(quadratic.fit_peak)
_edge_margin = helper(quadratic.edge_margin)

_LANES = 16
# A job is one row of this many columns, which bounds the peaks that it can find.
_STRIP = 4096
_ROOM = 1 << 14


@helper
def _widen(bounds: tuple[Any, Any], value: Any) -> tuple[Any, Any]:
    return if_greater(bounds[0], value, value, bounds[0]), if_greater(value, bounds[1], value, bounds[1])


@helper
def _difference(planes: Array, at: int, area: int) -> Any:
    return load(planes, at + area, _LANES) - load(planes, at, _LANES)


@helper
def _column(planes: Array, at: int, area: int, width: int) -> tuple[Any, tuple[Any, Any]]:
    """The differences at ``at``, and the bounds of those just above and below them."""
    above = _difference(planes, at - width, area)
    return _difference(planes, at, area), _widen((above, above), _difference(planes, at + width, area))


@helper
def _screen(planes: Array, at: int, area: int, width: int, bits: Array) -> int:
    """For each level, a bit for each lane that beats ten of its 26 neighbours. Few pass, so the rest can be scalar."""
    value, bounds = _column(planes, at, area, width)
    finer, passed = _widen(bounds, value), 0
    value, bounds = _column(planes, at + area, area, width)
    for level in range(1, len(bits)):
        here = at + level * area
        following, around = _column(planes, here + area, area, width)
        coarser = _widen(around, following)
        rivals = _widen(_widen(bounds, _difference(planes, here - 1, area)), _difference(planes, here + 1, area))
        low, high = _widen(_widen(_widen(_widen(rivals, finer[0]), finer[1]), coarser[0]), coarser[1])
        bits[level] = greater_bits(value, high) | greater_bits(low, value)
        finer, value, bounds, passed = _widen(bounds, value), following, around, passed | bits[level]
    return passed


@helper
def _is_candidate(planes: Array, at: int, area: int, width: int, floor: float) -> bool:
    centre, above, below = planes[np.uintp(at + area)] - planes[np.uintp(at)], 0, 0
    for s in range(-1, 2):
        for v in range(-1, 2):
            for u in range(-1, 2):
                index = at + s * area + v * width + u
                other = planes[np.uintp(index + area)] - planes[np.uintp(index)]
                above, below = above + (centre > other), below + (centre < other)
    return (above == 26 and centre >= floor) or (below == 26 and centre <= -floor)


@helper
def _refine(
    planes: Array, shape: tuple[int, int, int], level: int, y: int, x: int, cube: Array, edge_threshold: float
) -> tuple[int, int, float, float, float]:
    """The pixel where the fit settles, the peak's position, and its absolute value or 0 if it is unstable."""
    depth, height, width = shape
    for fit in range(MAX_FITS):
        for s in range(3):
            for v in range(3):
                for u in range(3):
                    at = ((level + s) * height + y + v - 1) * width + x + u - 1
                    cube[s, v, u] = planes[np.uintp(at)] - planes[np.uintp(at - height * width)]
        dx, dy, ds, value, trace, determinant = _fit_peak(cube)
        step_x = int(dx > MOVE_BEYOND and x < width - 2) - int(dx < -MOVE_BEYOND and x > 1)
        step_y = int(dy > MOVE_BEYOND and y < height - 2) - int(dy < -MOVE_BEYOND and y > 1)
        if fit == MAX_FITS - 1 or (step_x == 0 and step_y == 0):
            break
        x, y = x + step_x, y + step_y
    near = (abs(dx) < MAX_OFFSET) & (abs(dy) < MAX_OFFSET) & (abs(ds) < MAX_OFFSET)
    inside = (0 <= x + dx <= width - 1) & (0 <= y + dy <= height - 1) & (0 <= level + ds <= depth - 1)
    stable = near & inside & (_edge_margin(trace, determinant, edge_threshold) > 0)
    return y, x, y + dy, x + dx, abs(value) if stable else 0.0


@kernel
def _search_rows(
    data: Array,
    offset: int,
    shape: tuple[int, int, int],
    thresholds: tuple[float, float],
    scratch: tuple[Array, Array],
    found: Array,
    first: int,
    stop: int,
) -> tuple[int, int]:
    """Search jobs, each an interior row of a strip of an image, until ``found`` could overflow.

    Returns the next job and the number of peaks: image, level, y, x, refined y, refined x, score, candidate index.
    """
    (depth, height, width), (screened, cube) = shape, scratch
    strips, area, count = (width - 3) // _STRIP + 1, height * width, 0
    floor = like(CANDIDATE_SHARE * thresholds[0], data[0, 0])
    for job in range(first, stop):
        if count + depth * min(width, _STRIP) > len(found):
            return job, count
        image, y = job // (height - 2) // strips, job % (height - 2) + 1
        left = job // (height - 2) % strips * _STRIP
        columns, planes = min(_STRIP, width - 2 - left), data[image, offset:]
        for block in range(left + 1, left + 1 + columns, _LANES):
            at = y * width + block
            if at + (depth - 1) * area + width + _LANES > len(planes):  # A vector would leave the data.
                for level in range(len(screened)):
                    screened[level] = -1
            elif not _screen(planes, at, area, width, screened):
                continue
            for level in range(1, depth - 2):
                bits = screened[level] & ((1 << min(left + 1 + columns - block, _LANES)) - 1)
                while bits:
                    lane, bits = popcount(~bits & (bits - 1)), bits & (bits - 1)
                    if not _is_candidate(planes, at + level * area + lane, area, width, floor):
                        continue
                    peak = _refine(planes, shape, level, y, block + lane, cube, thresholds[1])
                    if peak[4] > thresholds[0]:
                        out = found[count]
                        out[0], out[1], out[2], out[3] = image, level, peak[0], peak[1]
                        out[4], out[5], out[6] = peak[2], peak[3], peak[4]
                        out[7] = offset + level * area + at + lane
                        count += 1
    return stop, count


def _search_octave(data: Array, offset: int, shape: tuple[int, int, int], thresholds: tuple[float, float]) -> Array:
    depth, height, width = shape

    def work(first: int, stop: int) -> Array:
        scratch = np.empty(depth - 2, np.int64), np.empty((3, 3, 3))
        pieces = [np.empty((0, 8))]
        while first < stop:
            found = np.empty((_ROOM + depth * min(width, _STRIP), 8))
            first, count = _search_rows(data, offset, shape, thresholds, scratch, found, first, stop)
            pieces.append(found[:count])
        return np.concatenate(pieces)

    jobs = len(data) * ((width - 3) // _STRIP + 1) * (height - 2)
    return np.concatenate(in_parallel(work, jobs, depth * min(width, _STRIP)))


def find_peaks(
    data: Array,
    mask: Array | None,
    first_octave: int,
    sizes: list[int],
    depth: int,
    peak_threshold: float,
    edge_threshold: float,
    count: int,
) -> Array:
    pieces = [np.empty((0, 8))]
    for index, (start, height, width) in enumerate(zip(octave_starts(sizes, depth), sizes[::2], sizes[1::2])):
        if min(height, width) >= 3:
            found = _search_octave(data, start, (depth, height, width), (peak_threshold, edge_threshold))
            found[:, 1] += index * depth
            if mask is not None:
                nearest = (found[:, 4:6] * 2.0 ** (first_octave + index) + 0.5).astype(np.int64)
                row, column = np.minimum(nearest, np.array(mask.shape[1:]) - 1).T
                found = found[mask[found[:, 0].astype(np.int64), row, column]]
            pieces.append(found)

    found = np.concatenate(pieces)
    found = found[np.lexsort((found[:, 7], -found[:, 6].astype(data.dtype), found[:, 0])), :4].astype(np.int64)
    rank = np.arange(len(found)) - np.searchsorted(found[:, 0], found[:, 0])
    count = int(rank.max(initial=-1)) + 1 if count == ALL else count
    peaks, kept = np.zeros((len(data), count, 3), np.int64), rank < count
    peaks[found[kept, 0], rank[kept]] = found[kept, 1:]
    return peaks
