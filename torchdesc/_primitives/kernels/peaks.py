"""Extrema of the difference of Gaussians, found and refined in one pass that never stores the differences."""

import numpy as np

from torchdesc._base import quadratic
from torchdesc._base.layout import octave_starts
from torchdesc._base.quadratic import CANDIDATE_SHARE, MAX_FITS, MAX_OFFSET, MOVE_BEYOND
from torchdesc._primitives.kernels.lanes import like
from torchdesc._primitives.kernels.runtime import Array, helper, in_parallel, kernel
from torchdesc._primitives.peaks import ALL

_fit_peak = helper(quadratic.fit_peak)
_edge_margin = helper(quadratic.edge_margin)

# Rows are searched in strips of this many columns, so that three rows of every level stay in the fastest cache.
_STRIP = 512
_PITCH = _STRIP + 16
_ROOM = 1 << 16


@helper
def _flag_extrema(below: Array, here: Array, above: Array, floor: float, flags: Array, count: int) -> None:
    """Flag strict extrema of the middle row of ``here``. Each level is three rows, one every ``_PITCH`` values."""
    for x in range(count):
        centre = here[_PITCH + x + 1]
        highest, lowest = centre >= floor, centre <= -floor
        for row in range(3):
            for column in range(3):
                at = row * _PITCH + x + column
                highest &= (centre > below[at]) & (centre > above[at])
                lowest &= (centre < below[at]) & (centre < above[at])
                if row != 1 or column != 1:
                    highest &= centre > here[at]
                    lowest &= centre < here[at]
        flags[x] = highest | lowest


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
                    cube[s, v, u] = planes[at] - planes[at - height * width]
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
    scratch: tuple[Array, Array, Array, Array],
    found: Array,
    first: int,
    stop: int,
) -> tuple[int, int]:
    """Search jobs, each an interior row of a strip of an image, until ``found`` could overflow.

    Returns the next job and the number of peaks: image, level, y, x, refined y, refined x, score, candidate index.
    """
    (depth, height, width), (dog, flags, words, cube) = shape, scratch
    strips, count = (width - 3) // _STRIP + 1, 0
    floor = like(CANDIDATE_SHARE * thresholds[0], dog[0, 0])
    for job in range(first, stop):
        if count + depth * _STRIP > len(found):
            return job, count
        image, y = job // (height - 2) // strips, job % (height - 2) + 1
        left = job // (height - 2) % strips * _STRIP
        columns, planes = min(_STRIP, width - 2 - left), data[image, offset:]

        # Each row is kept twice in a ring of six, so that any three in turn lie one after the other.
        for row in range(y - 1 if job == first or y == 1 else y + 1, y + 2):
            for level in range(depth - 1):
                finer = planes[(level * height + row) * width + left :]
                coarser, ring = finer[height * width :], dog[level, row % 3 * _PITCH :]
                for x in range(columns + 2):
                    ring[x] = ring[3 * _PITCH + x] = coarser[x] - finer[x]

        top = (y - 1) % 3 * _PITCH
        for level in range(1, depth - 2):
            words[(columns - 1) // 8] = 0
            _flag_extrema(dog[level - 1, top:], dog[level, top:], dog[level + 1, top:], floor, flags, columns)
            for word in range((columns + 7) // 8):
                if words[word] == 0:
                    continue
                for x in range(8 * word, 8 * word + 8):
                    if flags[x]:
                        peak = _refine(planes, shape, level, y, left + x + 1, cube, thresholds[1])
                        if peak[4] > thresholds[0]:
                            out = found[count]
                            out[0], out[1], out[2], out[3] = image, level, peak[0], peak[1]
                            out[4], out[5], out[6] = peak[2], peak[3], peak[4]
                            out[7] = offset + (level * height + y) * width + left + x
                            count += 1
    return stop, count


def _search_octave(data: Array, offset: int, shape: tuple[int, int, int], thresholds: tuple[float, float]) -> Array:
    depth, height, width = shape

    def work(first: int, stop: int) -> Array:
        flags = np.zeros(_STRIP, np.uint8)
        scratch = np.empty((depth - 1, 6 * _PITCH), data.dtype), flags, flags.view(np.uint64), np.empty((3, 3, 3))
        pieces = [np.empty((0, 8))]
        while first < stop:
            found = np.empty((_ROOM, 8))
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
