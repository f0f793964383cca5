"""Hard local binary patterns, labelled and counted while a band is in the cache."""

from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu import cells
from torchdesc._backends.cpu.lanes import fma, like, popcount
from torchdesc._backends.cpu.rings import Bands, FlatRing, flat_ring, locate_band, plan_bands, sum_bands
from torchdesc._backends.cpu.runtime import BACKEND, Array, aligned_empty, helper, kernel
from torchdesc._backends.cpu.threads import in_parallel
from torchdesc._patterns.circle import Ring
from torchdesc._patterns.codes import MAPPINGS, arc_label
from torchdesc._primitives.binary_patterns import Labelling, binary_histograms, binary_labels
from torchdesc._primitives.cells import Grid
from torchdesc._primitives.rings import slack

_U2, _RI, _RIU2 = (MAPPINGS.index(name) for name in ("u2", "ri", "riu2"))
_arc_label, _slack = helper(arc_label), helper(slack)
# Neighbours often share a label. Counting them in turn in several copies keeps the additions independent.
_COPIES = 4
_VECTORS = 64


class _Pattern(NamedTuple):
    ring: FlatRing
    eps: float
    mapping: int
    table: Array


@helper
def _set_bit(data: Array, start: int, offsets: Array, shares: Array, eps: float, bit: np.uint32, codes: Array) -> None:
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
    factor, margin = like(_slack(eps), wa), like(eps, wa)
    for i in range(len(codes)):
        da, db, dc, dd = a[i] - centre[i], b[i] - centre[i], c[i] - centre[i], d[i] - centre[i]
        difference = fma(dd, wd, fma(dc, wc, fma(db, wb, da * wa)))
        spread = fma(abs(dd), wd, fma(abs(dc), wc, fma(abs(db), wb, abs(da) * wa)))
        codes[i] |= bit if fma(fma(spread, factor, abs(centre[i])), margin, difference) >= like(0, wa) else zero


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
    (offsets, shares), eps, mapping, table = pattern
    for i in range(len(codes)):
        codes[i] = 0
    for point in range(len(offsets)):
        _set_bit(data, start, offsets[point], shares[point], eps, np.uint32(1 << point), codes)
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


@helper
def _count_few(labels: Array, bands: Bands, rows: int, bins: int, stride: int, counts: Array) -> None:
    """A pass over the band for each bin. Unlike a scatter, that vectorises."""
    width, inner = bands.width, bands.width - 2 * bands.margin
    for y in range(rows):
        for i in range(y * width + inner, (y + 1) * width if y < rows - 1 else len(labels)):
            labels[i] = bins
    for label in range(bins):
        total = np.int32(0)
        for i in range(len(labels)):
            total = np.int32(total + np.int32(labels[i] == np.uint32(label)))
        counts[label * stride] += total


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
        if pattern.mapping == _RIU2 and not len(weights):
            _count_few(run, bands, rows, len(pattern.ring.offsets) + 2, copies, counts)
            continue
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
    return _Pattern(
        flat_ring(images, ring), float(np.finfo(images.dtype).eps), MAPPINGS.index(labelling.mapping), table
    )


@BACKEND.forward(binary_labels)
def labels(images: Array, ring: Ring, labelling: Labelling) -> Array:
    pattern, (bands, per_image) = _pattern(images, ring, labelling), plan_bands(images, ring.margin)
    out = np.empty((len(images), bands.height - 2 * ring.margin, bands.width - 2 * ring.margin), np.int64)
    size = bands.width * bands.rows

    def work(first: int, stop: int) -> None:
        _label(images.reshape(-1), bands, pattern, aligned_empty(size + _VECTORS, np.uint32), out, first, stop)

    in_parallel(work, len(images) * per_image, size)
    return out


@BACKEND.forward(binary_histograms)
def histograms(images: Array, weights: Array | None, ring: Ring, labelling: Labelling, grid: Grid) -> Array:
    parts, votes = cells.split(images, weights, grid, ring.margin)
    (bands, per_image), bins = plan_bands(parts, ring.margin), labelling.bins
    inputs = parts.reshape(-1), votes, bands, _pattern(parts, ring, labelling)
    size, copies = bands.width * bands.rows, _COPIES if 8 * _COPIES * bins < bands.height * bands.width else 1

    def work(sums: Array, first: int, stop: int) -> None:
        _count(*inputs, aligned_empty(size + _VECTORS, np.uint32), copies, sums, first, stop)

    sums = sum_bands(work, len(parts), per_image, bins * copies, size)
    return sums.reshape(len(images), grid.cells, bins, copies).sum(3).astype(images.dtype)
