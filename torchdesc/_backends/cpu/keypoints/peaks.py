"""Extrema of the difference of Gaussians, found and refined in one pass that never stores the differences."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.keypoints.quadratic import fit_cube, read_cube
from torchdesc._backends.cpu.shared.lanes import REGISTER, as_bits, like, load, lowest_bit, prefetch, where
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.keypoints import quadratic
from torchdesc._primitives.keypoints.peaks import ALL, Search, find_peaks
from torchdesc._primitives.keypoints.quadratic import CANDIDATE_SHARE, MAX_FITS, MOVE_BEYOND
from torchdesc._types.layout import MAX_OFFSET, UNUSED, Layout, address_array

_exceeds_rounding = helper(quadratic.exceeds_rounding)
_edge_margin = helper(quadratic.edge_margin)

_LANES = REGISTER
# A job is one row of this many columns, which bounds the peaks that it can find.
_STRIP = 4096
_ROOM = 1 << 11
# A bit for each place in a cube but its centre.
_NEIGHBOURS = (1 << 27) - 1 - (1 << 13)

# The pixel where a peak's fit settles, its refined position, and the index in the data of the candidate that led to it.
_PEAK = np.dtype(
    [(name, np.int64) for name in ("image", "level", "row", "column", "candidate")]
    + [(name, np.float64) for name in ("y", "x", "score")]
)


class _Cross(NamedTuple):
    """A vector of a level's pixels, and those of their four nearest neighbours."""

    centre: Any
    above: Any
    below: Any
    left: Any
    right: Any


@helper
def _widen(bounds: tuple[Any, Any], value: Any) -> tuple[Any, Any]:
    return where(bounds[0] > value, value, bounds[0]), where(value > bounds[1], value, bounds[1])


@helper
def _cross(octave: Array, at: int, width: int) -> _Cross:
    above, below = load(octave, at - width, _LANES), load(octave, at + width, _LANES)
    return _Cross(load(octave, at, _LANES), above, below, load(octave, at - 1, _LANES), load(octave, at + 1, _LANES))


@helper
def _differences(finer: _Cross, coarser: _Cross) -> tuple[Any, tuple[Any, Any]]:
    """The difference at the centre, and the bounds of the four around it."""
    above = coarser.above - finer.above
    bounds = _widen(_widen((above, above), coarser.below - finer.below), coarser.left - finer.left)
    return coarser.centre - finer.centre, _widen(bounds, coarser.right - finer.right)


@helper
def _screen(octave: Array, at: int, area: int, width: int, bits: Array) -> int:
    """For each level, a bit for each lane that beats 14 of its 26 neighbours. Few pass, so the rest can be scalar."""
    cross = _cross(octave, at + area, width)
    value, bounds = _differences(_cross(octave, at, width), cross)
    finer = _widen(bounds, value)
    passed = 0
    for level in range(len(bits)):  # The first level is its own finer one, so none of its lanes passes.
        next_cross = _cross(octave, at + (level + 2) * area, width)
        following, around = _differences(cross, next_cross)
        coarser = _widen(around, following)
        low, high = _widen(_widen(_widen(_widen(bounds, finer[0]), finer[1]), coarser[0]), coarser[1])
        bits[level] = as_bits(value > high) | as_bits(low > value)
        finer = _widen(bounds, value)
        cross = next_cross
        value = following
        bounds = around
        passed = passed | bits[level]
    return passed


@helper
def _is_candidate(octave: Array, at: int, area: int, width: int, floor: float) -> bool:
    """Whether a difference is strong enough, and above or below all its 26 neighbours. They are read in threes."""
    centre = octave[np.uintp(at + area)] - octave[np.uintp(at)]
    above = below = 0
    for s in range(-1, 2):
        for v in range(-1, 2):
            index = at + s * area + v * width - 1
            others = load(octave, index + area, 3) - load(octave, index, 3)
            above = above << 3 | as_bits(like(centre, others) > others)
            below = below << 3 | as_bits(others > like(centre, others))
    return (above == _NEIGHBOURS and centre >= floor) or (below == _NEIGHBOURS and centre <= -floor)


@helper
def _refine(
    octave: Array, shape: tuple[int, int, int], level: int, y: int, x: int, cube: Array, search: Search, peak: Any
) -> bool:
    """Fill the place and the score of ``peak``, and tell whether it passes the tests."""
    depth, height, width = shape
    for attempt in range(MAX_FITS):
        at = (level * height + y) * width + x
        read_cube(octave, at, height * width, width, cube)
        dx, dy, ds, value, trace, determinant, size = fit_cube(cube)
        step_x = int(dx > MOVE_BEYOND and x < width - 2) - int(dx < -MOVE_BEYOND and x > 1)
        step_y = int(dy > MOVE_BEYOND and y < height - 2) - int(dy < -MOVE_BEYOND and y > 1)
        if attempt == MAX_FITS - 1 or (step_x == 0 and step_y == 0):
            break
        x, y = x + step_x, y + step_y
    near = (abs(dx) < MAX_OFFSET) & (abs(dy) < MAX_OFFSET) & (abs(ds) < MAX_OFFSET)
    inside = (0 <= x + dx <= width - 1) & (0 <= y + dy <= height - 1) & (0 <= level + ds <= depth - 1)
    peak.row, peak.column = y, x
    peak.y, peak.x = y + dy, x + dx
    peak.score = abs(value)
    stable = near & inside & (_edge_margin(trace, determinant, search.edge_threshold) > 0)
    above = max(abs(octave[at - width - 1]), abs(octave[at - width + 1]))
    rounding = np.finfo(octave.dtype).eps * max(above, abs(octave[at + width - 1]), abs(octave[at + width + 1]))
    return stable & _exceeds_rounding(trace, determinant, size, rounding) & (abs(value) > search.peak_threshold)


@kernel
def _search_rows(
    data: Array,  # (B,N)
    offset: int,  # where the octave starts
    first_level: int,  # its first level among all
    shape: tuple[int, int, int],  # its levels, rows and columns
    search: Search,
    scratch: tuple[Array, Array],  # (levels-2,) bits and a (3,3,3) cube
    found: Array,  # (room,) records of _PEAK
    first: int,
    stop: int,
) -> tuple[int, int]:
    """Search jobs, each an interior row of a strip of an image, until ``found`` could overflow.

    Returns the next job and the number of peaks.
    """
    depth, height, width = shape
    screened, cube = scratch
    strips = (width - 3) // _STRIP + 1
    area = height * width
    count = 0
    floor = like(CANDIDATE_SHARE * search.peak_threshold, data[0, 0])
    for job in range(first, stop):
        if count + depth * min(width, _STRIP) > len(found):
            return job, count
        image = job // (height - 2) // strips
        y = job % (height - 2) + 1
        left = job // (height - 2) % strips * _STRIP
        columns = min(_STRIP, width - 2 - left)
        octave = data[image, offset:]
        # Starting a column early puts the vectors of most images on whole cache lines.
        for block in range(left, left + 1 + columns, _LANES):
            at = y * width + block
            for level in range(depth):
                prefetch(octave, at + level * area + 2 * width)
            if at + (depth - 1) * area + width + _LANES > len(octave):  # A vector would leave the data.
                for level in range(len(screened)):
                    screened[level] = -1
            elif not _screen(octave, at, area, width, screened):
                continue
            for level in range(1, depth - 2):
                bits = screened[level] & ((1 << min(left + 1 + columns - block, _LANES)) - 1)
                bits &= ~int(block == left)  # The early column belongs to the border, or to the strip before.
                while bits:
                    lane = lowest_bit(bits)
                    bits &= bits - 1
                    if not _is_candidate(octave, at + level * area + lane, area, width, floor):
                        continue
                    peak = found[count]
                    if _refine(octave, shape, level, y, block + lane, cube, search, peak):
                        peak.level = first_level + level
                        peak.image, peak.candidate = image, offset + level * area + at + lane
                        count += 1
    return stop, count


def _joined(pieces: list[Array]) -> Array:
    """As bytes, because NumPy would copy records field by field."""
    return np.concatenate([np.empty(0, np.uint8), *(piece.view(np.uint8) for piece in pieces)]).view(_PEAK)


def _search_octave(data: Array, layout: Layout, index: int, search: Search, start: float, end: float) -> list[Array]:
    """The peaks in the part of an octave's jobs from the share ``start`` to the share ``end``."""
    first_level = index * layout.depth()
    offset, height, width = address_array(layout)[first_level].tolist()
    shape = layout.depth(), height, width
    jobs = len(data) * ((width - 3) // _STRIP + 1) * (height - 2) if min(height, width) >= 3 else 0
    first, stop = round(jobs * start), round(jobs * end)
    scratch = np.empty(layout.depth() - 2, np.int64), np.empty((3, 3, 3))
    pieces = []
    while first < stop:
        found = np.empty(_ROOM + layout.depth() * min(width, _STRIP), _PEAK)
        first, count = _search_rows(data, offset, first_level, shape, search, scratch, found, first, stop)
        pieces.append(found[:count])
    return pieces


def _search_octaves(data: Array, layout: Layout, search: Search) -> Array:
    """Searches all octaves in one parallel call. A task is a range of the scale space, and may span octaves."""
    starts = [*address_array(layout)[: -1 : layout.depth(), 0].tolist(), data.shape[1]]

    def work(first: int, stop: int) -> list[Array]:
        pieces = []
        for index, (start, end) in enumerate(itertools.pairwise(starts)):
            if first < end and start < stop:
                shares = (max(first, start) - start) / (end - start), (min(stop, end) - start) / (end - start)
                pieces += _search_octave(data, layout, index, search, *shares)
        return pieces

    return _joined([piece for pieces in in_parallel(work, data.shape[1], len(data)) for piece in pieces])


def _least_strengths(strengths: Array, images: Array, slots: int) -> Array:
    """For each image, what a peak needs to be among its strongest."""
    by_image = np.split(strengths[np.argsort(images, kind="stable")], np.bincount(images).cumsum()[:-1])
    return np.array([np.partition(own, -slots)[-slots] if len(own) > slots else 0 for own in by_image])


@BACKEND.forward(find_peaks)
def forward(data: Array, mask: Array | None, layout: Layout, search: Search) -> tuple[Array, ...]:
    found = _search_octaves(data, layout, search)
    if mask is not None:
        pixel = 2.0 ** (layout.first_octave + found["level"] // layout.depth())
        row = np.minimum((found["y"] * pixel + 0.5).astype(np.int64), layout.height - 1)
        column = np.minimum((found["x"] * pixel + 0.5).astype(np.int64), layout.width - 1)
        found = found[mask[found["image"], row, column]]
    weights = np.array(layout.blurs(search.scale_power), data.dtype)
    strengths = found["score"].astype(data.dtype) * weights.take(found["level"])
    if search.slots != ALL and len(found) > len(data) * search.slots:  # Sorting all would take milliseconds.
        images = found["image"].copy()
        strong = np.flatnonzero(strengths >= _least_strengths(strengths, images, search.slots).take(images))
        found, strengths = found.take(strong), strengths.take(strong)
    order = np.lexsort((found["candidate"], -strengths, found["image"]))
    images = found["image"][order]
    rank = np.arange(len(found)) - np.searchsorted(images, images)
    count = int(rank.max(initial=-1)) + 1 if search.slots == ALL else search.slots
    kept = rank < count

    def slots(field: str, unused: int) -> Array:
        values = np.full((len(data), count), unused, np.int64)
        values[images[kept], rank[kept]] = found[field][order[kept]]
        return values

    return slots("level", UNUSED), slots("row", 0), slots("column", 0)
