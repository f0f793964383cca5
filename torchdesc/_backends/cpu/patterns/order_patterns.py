"""Hard order patterns, labelled and counted while a band is in the cache."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.patterns import cells
from torchdesc._backends.cpu.patterns.rings import (
    Bands,
    FlatRing,
    bounded_difference,
    flat_ring,
    locate_band,
    plan_bands,
    sum_bands,
)
from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._patterns.circle import Ring
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.patterns.order_patterns import order_histograms, order_labels

# Pixels at a time, so that the bounds of all their samples stay in the first cache.
_RUN = 256


class _Pattern(NamedTuple):
    """``labels`` has one entry more than there are orders, for the pixels that ties leave out."""

    ring: FlatRing
    factorials: Array
    labels: Array
    drop_ties: bool


@helper
def _bound(data: Array, start: int, ring: FlatRing, point: int, count: int, lows: Array, highs: Array) -> None:
    offsets, shares, centre = ring.offsets[point], ring.weights[point], data[start:]
    a, b, c, d = (
        data[start + offsets[0] :],
        data[start + offsets[1] :],
        data[start + offsets[2] :],
        data[start + offsets[3] :],
    )
    weights = shares[0], shares[1], shares[2], shares[3]
    if shares[1] == 0 and shares[2] == 0:
        for i in range(count):
            highs[i] = value = a[i] - centre[i]
            lows[i] = like(2, value) * value - value
        return
    for i in range(count):
        value, high = bounded_difference((a[i], b[i], c[i], d[i]), centre[i], weights, ring.eps)
        lows[i], highs[i] = like(2, value) * value - high, high


@kernel
def _index_run(data: Array, start: int, length: int, pattern: _Pattern, bounds: Array, indices: Array) -> None:
    """The lexicographic index of each pixel's ranks."""
    points, dropped = len(pattern.ring.offsets), np.uint32(len(pattern.labels) - 1)
    for done in range(0, length, _RUN):
        count, run = min(length - done, _RUN), indices[done:]
        for point in range(points):
            _bound(data, start + done, pattern.ring, point, count, bounds[0, point], bounds[1, point])
        for i in range(count):
            run[i] = 0
        for first in range(points):
            low, high, step = bounds[0, first], bounds[1, first], np.uint32(pattern.factorials[points - 1 - first])
            for second in range(first + 1, points):
                other_low, other_high = bounds[0, second], bounds[1, second]
                for i in range(count):
                    run[i] += step if low[i] > other_high[i] else np.uint32(0)
                for i in range(count if pattern.drop_ties else 0):
                    run[i] = run[i] if (low[i] > other_high[i]) | (other_low[i] > high[i]) else dropped
        for i in range(count):
            run[i] = min(run[i], dropped)


@kernel
def _label(
    data: Array, bands: Bands, pattern: _Pattern, bounds: Array, indices: Array, out: Array, first: int, stop: int
) -> None:
    for job in range(first, stop):
        image, top, rows, start, length = locate_band(bands, job)
        _index_run(data, start, length, pattern, bounds, indices)
        for y in range(rows):
            source, target = indices[y * bands.width :], out[image, top + y]
            for x in range(len(target)):
                target[x] = pattern.labels[source[x]]


@kernel
def _count(
    data: Array,
    weights: Array,
    bands: Bands,
    pattern: _Pattern,
    bounds: Array,
    indices: Array,
    sums: Array,
    first: int,
    stop: int,
) -> None:
    """``weights`` is empty where every pixel counts once."""
    origin = locate_band(bands, first)[0]
    for job in range(first, stop):
        image, top, rows, start, length = locate_band(bands, job)
        _index_run(data, start, length, pattern, bounds, indices)
        for y in range(rows):
            source, counts = indices[y * bands.width :], sums[image - origin]
            for x in range(bands.width - 2 * bands.margin):
                counts[pattern.labels[source[x]]] += weights[image, top + y, x] if len(weights) else 1


def _pattern(images: Array, ring: Ring, ordering: Any) -> _Pattern:
    factorials = np.array([math.factorial(count) for count in range(ring.points())])
    labels = np.append(ordering.labels, ordering.bins).astype(np.uint32)
    return _Pattern(flat_ring(images, ring), factorials, labels, ordering.drop_ties)


def _scratch(images: Array, ring: Ring, bands: Bands) -> tuple[Array, Array]:
    return np.empty((2, ring.points(), _RUN), images.dtype), np.empty(bands.rows * bands.width, np.uint32)


@BACKEND.forward(order_labels)
def labels(images: Array, ring: Ring, ordering: Any) -> Array:
    pattern, (bands, per_image) = _pattern(images, ring, ordering), plan_bands(images, ring.margin)
    out = np.empty((len(images), bands.height - 2 * ring.margin, bands.width - 2 * ring.margin), np.int64)

    def work(first: int, stop: int) -> None:
        _label(images.reshape(-1), bands, pattern, *_scratch(images, ring, bands), out, first, stop)

    in_parallel(work, len(images) * per_image, bands.rows * bands.width)
    return out


@BACKEND.forward(order_histograms)
def histograms(images: Array, weights: Array | None, ring: Ring, ordering: Any, grid: Grid) -> Array:
    parts, votes = cells.split(images, weights, grid, ring.margin)
    pattern, (bands, per_image) = _pattern(parts, ring, ordering), plan_bands(parts, ring.margin)

    def work(sums: Array, first: int, stop: int) -> None:
        _count(parts.reshape(-1), votes, bands, pattern, *_scratch(parts, ring, bands), sums, first, stop)

    sums = sum_bands(work, len(parts), per_image, ordering.bins + 1, bands.rows * bands.width)
    return sums[:, :-1].reshape(len(images), grid.cells(), ordering.bins).astype(images.dtype)
