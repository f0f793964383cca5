"""Hard local binary patterns, labelled and counted while a band is in the cache."""

from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.patterns import hard_labels, rings
from torchdesc._backends.cpu.patterns.bit_planes import count_uniform, new_planes
from torchdesc._backends.cpu.patterns.hard_labels import WHOLE_VECTORS, Outlet, Run, emit
from torchdesc._backends.cpu.patterns.rings import Bands, FlatRing, bounded_difference, locate_band
from torchdesc._backends.cpu.shared.lanes import fma, like, popcount
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, clear, helper, kernel
from torchdesc._backends.cpu.shared.teamwork import Progress, as_a_team
from torchdesc._primitives.patterns.binary_patterns import Labelling, binary_histograms, binary_labels
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.patterns.codes import MAPPINGS, arc_label
from torchdesc._primitives.shared.circle import Ring

_U2, _RI, _RIU2 = (MAPPINGS.index(name) for name in ("u2", "ri", "riu2"))
_arc_label = helper(arc_label)
# So many pixels get all their bits before the next ones, while their codes are in the first cache.
_PIECE = 1024
# Planes of bits are small, and need long bands to fill their vectors.
_PLANE_PIXELS = 2**14


class _Pattern(NamedTuple):
    ring: FlatRing
    mapping: int
    table: Array


@helper
def _set_bit(
    data: Array, start: int, offsets: Array, shares: Array, eps: float, doubt: Any, bit: np.uint32, codes: Array
) -> None:
    """Sets one sample's bit in the codes of a run of pixels, where it could reach the centre in exact arithmetic."""
    centre = data[start:]
    zero = np.uint32(0)
    a, b, c, d = rings.corner_rows(data, start, offsets)
    if rings.is_one_pixel(shares):
        for i in range(len(codes)):
            codes[i] |= bit if a[i] - centre[i] >= 0 else zero
        return

    # The centre's part of the bound nearly always decides, and the rest would cost half as much again.
    weights = rings.four_of(shares)
    closest_miss = np.int32(0)
    for i in range(len(codes)):
        difference = bounded_difference((a[i], b[i], c[i], d[i]), centre[i], weights, eps)[0]
        bound = fma(abs(centre[i]), like(eps, difference), difference)
        codes[i] |= bit if bound >= like(0, bound) else zero
        # Of negative floats, the one nearest to zero has the lowest bits. A minimum of integers vectorises.
        closest_miss = min(closest_miss, np.float32(bound).view(np.int32))

    is_decided = closest_miss >= 0 or np.int32(closest_miss).view(np.float32) < -doubt
    if not is_decided:
        for i in range(len(codes)):
            bound = bounded_difference((a[i], b[i], c[i], d[i]), centre[i], weights, eps)[1]
            codes[i] |= bit if bound >= like(0, bound) else zero


@helper
def _label_uniform(codes: Array, points: int, rotation_invariant: bool) -> None:
    """Turns codes into labels. A code is uniform if at most one arc of ones starts in it.

    Numba widens integers to 64 bits after each step. The casts undo that, so that a vector holds twice as many.
    """
    top = np.uint32(points - 1)
    count = np.int32(points)
    last = np.int32(points * (points - 1) + 2)
    one = np.uint32(1)
    other = np.int32(points + 1)
    for i in range(len(codes)):
        code = codes[i]
        starts = np.uint32(code & ~np.uint32(np.uint32(code << one) | np.uint32(code >> (top & np.uint32(31)))))
        before = np.uint32(starts - one)
        ones = np.int32(popcount(code))
        uniform = np.uint32(starts & before) == 0
        if rotation_invariant:
            codes[i] = ones if uniform else other
        else:
            arc = np.int32(_arc_label(ones, np.int32(popcount(before)), count))
            codes[i] = (arc if starts else np.int32(last - 1 if ones else 0)) if uniform else last


@kernel
def _label_run(
    data: Array,  # (N·H·W,)
    start: int,
    pattern: _Pattern,
    codes: Array,  # (pixels of a run,)
) -> None:
    """``code = Σ bit[p] 2^p`` for the pixels from ``start`` on, and then its label."""
    (offsets, shares, eps), mapping, table = pattern
    clear(codes)
    doubt = rings.rounding_doubt(data, start, len(codes), pattern.ring)
    for done in range(0, len(codes), _PIECE):
        for point in range(len(offsets)):
            piece = codes[done : done + _PIECE]
            bit = np.uint32(1 << point)
            _set_bit(data, start + done, offsets[point], shares[point], eps, doubt, bit, piece)
    if mapping == _RI:
        for i in range(len(codes)):
            codes[i] = table[codes[i]]
    elif mapping == _RIU2:
        _label_uniform(codes, len(offsets), True)
    elif mapping == _U2:
        _label_uniform(codes, len(offsets), False)


@helper
def _whole_vectors(data: Array, bands: Bands, start: int, length: int) -> int:
    """The length of a run, rounded up where the data allow so that no loop ends in a slow scalar tail."""
    longer = (length + WHOLE_VECTORS - 1) // WHOLE_VECTORS * WHOLE_VECTORS
    return longer if start + longer + bands.margin * (bands.width + 1) <= len(data) else length


@kernel
def _patterns(
    data: Array,  # (N·H·W,)
    bands: Bands,
    pattern: _Pattern,
    outlet: Outlet,
    first: int,
    stop: int,
) -> None:
    """A job is a band of rows."""
    for job in range(first, stop):
        band = locate_band(bands, job)
        _label_run(data, band.start, pattern, outlet.labels[: _whole_vectors(data, bands, band.start, band.length)])
        emit(bands, job, first, outlet)


def _runner(ring: Ring, labelling: Labelling) -> Run:
    table: Any = np.zeros(0, np.int32) if labelling.table is None else labelling.table

    def run(images: Array, bands: Bands, outlet: Outlet, first: int, stop: int) -> None:
        pattern = _Pattern(rings.flat_ring(images, ring), MAPPINGS.index(labelling.mapping), table)
        _patterns(images.reshape(-1), bands, pattern, outlet, first, stop)

    return run


@BACKEND.forward(binary_labels)
def labels(images: Array, ring: Ring, labelling: Labelling) -> Array:
    return hard_labels.label_map(_runner(ring, labelling), images, ring.margin)


def _uniform_histograms(images: Array, ring: Ring) -> Array:
    bands, per_image = rings.plan_bands(images, ring.margin, _PLANE_PIXELS)
    inputs = images.reshape(-1), bands, len(images) * per_image, rings.flat_ring(images, ring)
    counts = np.zeros((len(images), ring.points() + 2), np.int64)

    def work(progress: Progress) -> None:
        count_uniform(*inputs, new_planes(bands, ring.points()), counts, progress)

    # Eight samples take about as long as reading and writing one value.
    as_a_team(work, steps=1, cost=images.size * ring.points() // 8)
    return counts


@BACKEND.forward(binary_histograms)
def histograms(images: Array, weights: Array | None, ring: Ring, labelling: Labelling, grid: Grid) -> Array:
    if labelling.mapping == "riu2" and weights is None and grid.cells() == 1:
        return _uniform_histograms(images, ring).astype(images.dtype)[:, None]
    return hard_labels.histograms(_runner(ring, labelling), images, weights, ring.margin, grid, labelling.bins)
