"""Hard order patterns, labelled and counted while a band is in the cache."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.patterns import hard_labels, rings
from torchdesc._backends.cpu.patterns.hard_labels import Outlet, Run, emit
from torchdesc._backends.cpu.patterns.rings import Bands, FlatRing, bounded_difference, locate_band
from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, clear, helper, kernel
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.patterns.order_patterns import order_histograms, order_labels
from torchdesc._primitives.shared.circle import Ring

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
    """The least and the most that one sample less the centre could be in exact arithmetic, for a run of pixels."""
    centre = data[start:]
    a, b, c, d = rings.corner_rows(data, start, ring.offsets[point])
    weights = rings.four_of(ring.weights[point])
    if rings.is_one_pixel(ring.weights[point]):
        for i in range(count):
            highs[i] = value = a[i] - centre[i]
            lows[i] = like(2, value) * value - value
        return
    for i in range(count):
        value, high = bounded_difference((a[i], b[i], c[i], d[i]), centre[i], weights, ring.eps)
        lows[i] = like(2, value) * value - high
        highs[i] = high


@kernel
def _label_run(
    data: Array,  # (N·H·W,)
    start: int,
    pattern: _Pattern,
    lows: Array,  # (P,_RUN) scratch
    highs: Array,  # (P,_RUN) scratch
    labels: Array,  # (pixels of a run,)
) -> None:
    """An order's lexicographic index has a digit for each sample: how many later samples it surely exceeds."""
    points = len(lows)
    count = len(labels)
    dropped = np.uint32(len(pattern.labels) - 1)
    for point in range(points):
        _bound(data, start, pattern.ring, point, count, lows[point], highs[point])
    clear(labels[:count])
    for first in range(points):
        low, high = lows[first], highs[first]
        step = np.uint32(pattern.factorials[points - 1 - first])
        for second in range(first + 1, points):
            other_low, other_high = lows[second], highs[second]
            for i in range(count):
                labels[i] += step if low[i] > other_high[i] else np.uint32(0)
            if pattern.drop_ties:
                for i in range(count):
                    labels[i] = labels[i] if (low[i] > other_high[i]) | (other_low[i] > high[i]) else dropped
    for i in range(count):
        labels[i] = pattern.labels[min(labels[i], dropped)]


@kernel
def _patterns(
    data: Array,  # (N·H·W,)
    bands: Bands,
    pattern: _Pattern,
    lows: Array,  # (P,_RUN) scratch
    highs: Array,  # (P,_RUN) scratch
    outlet: Outlet,
    first: int,
    stop: int,
) -> None:
    """A job is a band of rows."""
    for job in range(first, stop):
        band = locate_band(bands, job)
        for done in range(0, band.length, _RUN):
            labels = outlet.labels[done : min(done + _RUN, band.length)]
            _label_run(data, band.start + done, pattern, lows, highs, labels)
        emit(bands, job, first, outlet)


def _runner(ring: Ring, ordering: Any) -> Run:
    factorials = np.array([math.factorial(count) for count in range(ring.points())])
    labels = np.append(ordering.labels, ordering.bins).astype(np.uint32)

    def run(images: Array, bands: Bands, outlet: Outlet, first: int, stop: int) -> None:
        pattern = _Pattern(rings.flat_ring(images, ring), factorials, labels, ordering.drop_ties)
        lows, highs = np.empty((2, ring.points(), _RUN), images.dtype)
        _patterns(images.reshape(-1), bands, pattern, lows, highs, outlet, first, stop)

    return run


@BACKEND.forward(order_labels)
def labels(images: Array, ring: Ring, ordering: Any) -> Array:
    return hard_labels.label_map(_runner(ring, ordering), images, ring.margin)


@BACKEND.forward(order_histograms)
def histograms(images: Array, weights: Array | None, ring: Ring, ordering: Any, grid: Grid) -> Array:
    """One more bin takes the pixels that are not counted."""
    counts = hard_labels.histograms(_runner(ring, ordering), images, weights, ring.margin, grid, ordering.bins + 1)
    return counts[..., :-1]
