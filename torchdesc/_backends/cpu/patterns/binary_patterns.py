"""Hard local binary patterns, labelled and counted while a band is in the cache."""

from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.patterns import cells
from torchdesc._backends.cpu.patterns.bit_planes import count_uniform, new_planes
from torchdesc._backends.cpu.patterns.rings import (
    Bands,
    FlatRing,
    bounded_difference,
    flat_ring,
    locate_band,
    plan_bands,
    rounding_doubt,
    sum_bands,
)
from torchdesc._backends.cpu.shared.lanes import fma, like, popcount
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, aligned_empty, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._patterns.circle import Ring
from torchdesc._patterns.codes import MAPPINGS, arc_label
from torchdesc._primitives.patterns.binary_patterns import Labelling, binary_histograms, binary_labels
from torchdesc._primitives.patterns.cells import Grid

_U2, _RI, _RIU2 = (MAPPINGS.index(name) for name in ("u2", "ri", "riu2"))
_arc_label = helper(arc_label)
# Neighbours often share a label. Counting them in turn in several copies keeps the additions independent.
_COPIES = 4
_VECTORS, _PIECE = 64, 1024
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
    centre, zero = data[start:], np.uint32(0)
    a, b, c, d = (
        data[start + offsets[0] :],
        data[start + offsets[1] :],
        data[start + offsets[2] :],
        data[start + offsets[3] :],
    )
    wa, wb, wc, wd = shares[0], shares[1], shares[2], shares[3]
    if wb == 0 and wc == 0:
        for i in range(len(codes)):
            codes[i] |= bit if a[i] - centre[i] >= 0 else zero
        return
    # The centre's part of the bound nearly always decides, and the rest would cost half as much again.
    nearest = np.int32(0)
    for i in range(len(codes)):
        difference = bounded_difference((a[i], b[i], c[i], d[i]), centre[i], (wa, wb, wc, wd), eps)[0]
        lower_bound = fma(abs(centre[i]), like(eps, wa), difference)
        codes[i] |= bit if lower_bound >= like(0, wa) else zero
        nearest = min(nearest, np.float32(lower_bound).view(np.int32))  # The negative float that is nearest to zero.
    for i in range(len(codes) if nearest < 0 and not np.int32(nearest).view(np.float32) < -doubt else 0):
        highest = bounded_difference((a[i], b[i], c[i], d[i]), centre[i], (wa, wb, wc, wd), eps)[1]
        codes[i] |= bit if highest >= like(0, wa) else zero


@helper
def _label_uniform(codes: Array, points: int, rotation_invariant: bool) -> None:
    top, count, last = np.uint32(points - 1), np.int32(points), np.int32(points * (points - 1) + 2)
    one, other = np.uint32(1), np.int32(points + 1)
    for i in range(len(codes)):
        code = codes[i]
        starts = np.uint32(code & ~np.uint32(np.uint32(code << one) | np.uint32(code >> (top & np.uint32(31)))))
        before = np.uint32(starts - one)
        ones, uniform = np.int32(popcount(code)), np.uint32(starts & before) == 0
        if rotation_invariant:
            codes[i] = ones if uniform else other
        else:
            arc = np.int32(_arc_label(ones, np.int32(popcount(before)), count))
            codes[i] = (arc if starts else np.int32(last - 1 if ones else 0)) if uniform else last


@kernel
def _label_run(data: Array, start: int, pattern: _Pattern, codes: Array) -> None:
    (offsets, shares, eps), mapping, table = pattern
    for i in range(len(codes)):
        codes[i] = 0
    doubt = rounding_doubt(data, start, len(codes), pattern.ring)
    for done in range(0, len(codes), _PIECE):
        for point in range(len(offsets)):
            piece, bit = codes[done : done + _PIECE], np.uint32(1 << point)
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
    longer = (length + _VECTORS - 1) // _VECTORS * _VECTORS
    return longer if start + longer + bands.margin * (bands.width + 1) <= len(data) else length


@kernel
def _label(data: Array, bands: Bands, pattern: _Pattern, codes: Array, out: Array, first: int, stop: int) -> None:
    for job in range(first, stop):
        image, top, rows, start, length = locate_band(bands, job)
        _label_run(data, start, pattern, codes[: _whole_vectors(data, bands, start, length)])
        for y in range(rows):
            source, target = codes[y * bands.width :], out[image, top + y]
            for x in range(len(target)):
                target[x] = source[x]


@kernel
def _count(
    data: Array,
    weights: Array,
    bands: Bands,
    pattern: _Pattern,
    codes: Array,
    copies: int,
    sums: Array,
    first: int,
    stop: int,
) -> None:
    """``weights`` is empty where every pixel counts once."""
    width, origin = bands.width - 2 * bands.margin, locate_band(bands, first)[0]
    stride, turn = np.uintp(copies), np.uintp(copies - 1)
    for job in range(first, stop):
        image, top, rows, start, length = locate_band(bands, job)
        run, counts = codes[: _whole_vectors(data, bands, start, length)], sums[image - origin]
        _label_run(data, start, pattern, run)
        for y in range(rows):
            labels = codes[y * bands.width :]
            if len(weights):
                row = weights[image, top + y]
                for x in range(width):
                    counts[labels[x] * stride + (np.uintp(x) & turn)] += row[x]
            else:
                for x in range(width):
                    counts[labels[x] * stride + (np.uintp(x) & turn)] += 1


def _pattern(images: Array, ring: Ring, labelling: Labelling) -> _Pattern:
    table: Any = np.zeros(0, np.int32) if labelling.table is None else labelling.table
    return _Pattern(flat_ring(images, ring), MAPPINGS.index(labelling.mapping), table)


@BACKEND.forward(binary_labels)
def labels(images: Array, ring: Ring, labelling: Labelling) -> Array:
    pattern, (bands, per_image) = _pattern(images, ring, labelling), plan_bands(images, ring.margin)
    out = np.empty((len(images), bands.height - 2 * ring.margin, bands.width - 2 * ring.margin), np.int64)
    size = bands.width * bands.rows

    def work(first: int, stop: int) -> None:
        _label(images.reshape(-1), bands, pattern, aligned_empty(size + _VECTORS, np.uint32), out, first, stop)

    in_parallel(work, len(images) * per_image, size)
    return out


def _uniform_histograms(images: Array, ring: Ring) -> Array:
    bands, per_image = plan_bands(images, ring.margin, _PLANE_PIXELS)
    inputs = images.reshape(-1), bands, flat_ring(images, ring)

    def work(sums: Array, first: int, stop: int) -> None:
        count_uniform(*inputs, new_planes(bands, ring.points()), sums, first, stop)

    # A pixel costs so little here that each thread should get a single task.
    return sum_bands(work, len(images), per_image, ring.points() + 2, bands.rows * bands.width * ring.points() // 16)


@BACKEND.forward(binary_histograms)
def histograms(images: Array, weights: Array | None, ring: Ring, labelling: Labelling, grid: Grid) -> Array:
    parts, votes = cells.split(images, weights, grid, ring.margin)
    if labelling.mapping == "riu2" and not len(votes):
        return _uniform_histograms(parts, ring).astype(images.dtype).reshape(len(images), grid.cells(), labelling.bins)
    (bands, per_image), bins = plan_bands(parts, ring.margin), labelling.bins
    inputs = parts.reshape(-1), votes, bands, _pattern(parts, ring, labelling)
    size, copies = bands.width * bands.rows, _COPIES if 8 * _COPIES * bins < bands.height * bands.width else 1

    def work(sums: Array, first: int, stop: int) -> None:
        _count(
            *inputs,
            aligned_empty(size + _VECTORS, np.uint32),
            copies,
            sums,
            first,
            stop,
        )

    sums = sum_bands(work, len(parts), per_image, bins * copies, size)
    return sums.reshape(len(images), grid.cells(), bins, copies).sum(3).astype(images.dtype)
