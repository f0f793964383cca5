"""The expected histogram of uniform patterns, and its gradient, for ``LANES`` pixels at a time.

This takes about ``2 P²`` products for a pixel, where a tree of the same codes would take ``P³ / 3``.

For each starting bit, ``heads[k]`` is the probability that the first ``k`` bits from there on are ones, and
``tails[k]`` the pixel's weight times the probability that the others are zeros.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchdesc._backends.cpu.patterns import cells
from torchdesc._backends.cpu.patterns.rings import Bands, FlatRing, flat_ring, locate_band, plan_bands, sum_bands
from torchdesc._backends.cpu.shared.elementary import sigmoid
from torchdesc._backends.cpu.shared.lanes import fma, like, load, store
from torchdesc._backends.cpu.shared.runtime import Array, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._patterns.circle import Ring
from torchdesc._patterns.codes import arc_label
from torchdesc._primitives.patterns.binary_patterns import Labelling
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.patterns.soft_binary_patterns import fold_rotations

LANES = 32


class _Scratch(NamedTuple):
    ones: Array  # (P, run): each bit's probability.
    votes: Array  # (run,): each pixel's weight.
    heads: Array  # (P+1)·LANES, as is the next.
    tails: Array


@kernel
def _prepare(data: Array, weights: Array, bands: Bands, ring: FlatRing, job: int, scratch: _Scratch) -> None:
    offsets, shares, ones, votes = ring.offsets, ring.weights, scratch.ones, scratch.votes
    image, top, rows, start, length = locate_band(bands, job)
    centre = data[start:]
    for point in range(len(offsets)):
        at, out = offsets[point], ones[point]
        a, b, c, d = data[start + at[0] :], data[start + at[1] :], data[start + at[2] :], data[start + at[3] :]
        wa, wb, wc, wd = shares[point, 0], shares[point, 1], shares[point, 2], shares[point, 3]
        for i in range(length):
            partial = fma(b[i] - centre[i], wb, (a[i] - centre[i]) * wa)
            out[i] = sigmoid(fma(d[i] - centre[i], wd, fma(c[i] - centre[i], wc, partial)))
    for i in range(len(votes)):
        votes[i] = 0
    for y in range(rows):
        row = votes[y * bands.width :]
        for x in range(bands.width - 2 * bands.margin):
            row[x] = weights[image, top + y, x] if len(weights) else 1


@helper
def _bit(first: int, step: int, points: int) -> int:
    return first + step if first + step < points else first + step - points


@helper
def _fill_arcs(scratch: _Scratch, first: int, x: int) -> None:
    ones, votes, heads, tails = scratch
    points, tail = len(ones), load(votes, x, LANES)
    head = unit = like(1, tail)
    store(heads, 0, head)
    store(tails, points * LANES, tail)
    for k in range(points):
        head = head * load(ones[_bit(first, k, points)], x, LANES)
        tail = tail * (unit - load(ones[_bit(first, points - 1 - k, points)], x, LANES))
        store(heads, (k + 1) * LANES, head)
        store(tails, (points - 1 - k) * LANES, tail)


@kernel
def _forward(
    data: Array,
    weights: Array,
    bands: Bands,
    ring: FlatRing,
    labels: Array,
    scratch: _Scratch,
    partial: Array,
    sums: Array,
    first: int,
    stop: int,
) -> None:
    """The last of ``sums`` gets the whole weight, and the one before it what ``labels`` sends nowhere."""
    points, origin, total = len(labels), locate_band(bands, first)[0], (sums.shape[1] - 1) * LANES
    for job in range(first, stop):
        image, _, _, _, length = locate_band(bands, job)
        _prepare(data, weights, bands, ring, job, scratch)
        for x in range(0, length, LANES):
            store(partial, total, load(partial, total, LANES) + load(scratch.votes, x, LANES))
            for start in range(points):
                _fill_arcs(scratch, start, x)
                for k in range(points + 1):
                    at, head, tail = (
                        labels[start, k] * LANES,
                        load(scratch.heads, k * LANES, LANES),
                        load(scratch.tails, k * LANES, LANES),
                    )
                    store(partial, at, fma(head, tail, load(partial, at, LANES)))
        for label in range(sums.shape[1]):
            value = 0.0
            for lane in range(label * LANES, (label + 1) * LANES):
                value, partial[lane] = value + partial[lane], 0
            sums[image - origin, label] += value


@helper
def _pull_back(gains: Array, scratch: _Scratch, first: int, x: int, d_ones: Array) -> None:
    """Add the derivative of ``sum(gains * heads * tails)`` in each bit's probability."""
    ones, _, heads, tails = scratch
    points, unit = len(ones), load(heads, 0, LANES)
    longer = like(gains[points], unit) * load(tails, points * LANES, LANES)
    for k in range(points - 1, -1, -1):
        bit = _bit(first, k, points)
        store(d_ones[bit], x, fma(longer, load(heads, k * LANES, LANES), load(d_ones[bit], x, LANES)))
        longer = fma(longer, load(ones[bit], x, LANES), like(gains[k], unit) * load(tails, k * LANES, LANES))
    shorter = like(gains[0], unit)
    for k in range(1, points + 1):
        bit = _bit(first, k - 1, points)
        store(d_ones[bit], x, load(d_ones[bit], x, LANES) - shorter * load(tails, k * LANES, LANES))
        shorter = fma(shorter, unit - load(ones[bit], x, LANES), like(gains[k], unit) * load(heads, k * LANES, LANES))


@kernel
def _backward(
    gains: Array,
    data: Array,
    weights: Array,
    bands: Bands,
    ring: FlatRing,
    scratch: _Scratch,
    d_ones: Array,
    out: Array,
    origin: int,
    first: int,
    stop: int,
) -> None:
    """``out`` is the gradient of ``data[origin:]``."""
    offsets, shares = ring.offsets, ring.weights
    for job in range(first, stop):
        image, _, _, start, length = locate_band(bands, job)
        _prepare(data, weights, bands, ring, job, scratch)
        for x in range(0, length, LANES):
            for point in range(len(offsets)):
                store(d_ones[point], x, like(0, load(scratch.votes, x, LANES)))
            for point in range(len(offsets)):
                _fill_arcs(scratch, point, x)
                _pull_back(gains[image, point], scratch, point, x, d_ones)
        centre = out[start - origin :]
        for point in range(len(offsets)):
            slopes, ones = d_ones[point], scratch.ones[point]
            for i in range(length):
                slopes[i] *= ones[i] - ones[i] * ones[i]
                centre[i] -= slopes[i]
            for corner in range(offsets.shape[1]):
                target, share = out[start - origin + offsets[point, corner] :], shares[point, corner]
                for i in range(length if share > 0 else 0):
                    target[i] += slopes[i] * share


def _labels(points: int) -> Array:
    """``(P,P+1)`` by starting bit and number of ones. The two constant codes count for the first bit only."""
    start, ones = np.indices((points, points + 1))
    labels, last = arc_label(ones, start, points), points * (points - 1) + 2
    labels[:, [0, points]] = last
    labels[0, [0, points]] = 0, last - 1
    return labels


def _scratch(images: Array, bands: Bands, points: int) -> _Scratch:
    run, arcs = bands.width * bands.rows + LANES, (points + 1) * LANES
    return _Scratch(*(np.zeros(shape, images.dtype) for shape in ((points, run), run, arcs, arcs)))


def _rotation_invariant(labels: Array, points: int) -> Array:
    """``riu2`` labels from ``u2`` labels."""
    return np.where(labels > points * (points - 1) + 1, points + 1, (labels + points - 1) // points)


def histograms(images: Array, weights: Array | None, ring: Ring, labelling: Labelling, grid: Grid) -> Array:
    (parts, votes), points = cells.split(images, weights, grid, ring.margin), ring.points()
    bands, per_image = plan_bands(parts, ring.margin)
    inputs, slots = (
        (parts.reshape(-1), votes, bands, flat_ring(parts, ring), _labels(points)),
        points * (points - 1) + 4,
    )

    def work(sums: Array, first: int, stop: int) -> None:
        _forward(*inputs, _scratch(parts, bands, points), np.zeros(slots * LANES, parts.dtype), sums, first, stop)

    sums = sum_bands(work, len(parts), per_image, slots, bands.width * bands.rows * points)
    sums[:, -2] = np.maximum(sums[:, -1] - sums[:, :-2].sum(1), 0)
    histograms = (
        sums[:, :-1] if labelling.mapping == "u2" else fold_rotations(torch.from_numpy(sums[:, :-1]), points).numpy()
    )
    return histograms.astype(images.dtype).reshape(len(images), grid.cells(), labelling.bins)


def gradient(grad: Array, images: Array, weights: Array | None, ring: Ring, labelling: Labelling, grid: Grid) -> Array:
    (parts, votes), points = cells.split(images, weights, grid, ring.margin), ring.points()
    bands, per_image = plan_bands(parts, ring.margin)
    height, width, margin, band = bands
    grad = grad.reshape(len(parts), labelling.bins)
    labels = _labels(points) if labelling.mapping == "u2" else _rotation_invariant(_labels(points), points)
    inputs = (grad - grad[:, -1:]).take(labels, axis=1), parts.reshape(-1), votes, bands, flat_ring(parts, ring)

    def first_pixel(job: int) -> int:
        return (job // per_image * height + job % per_image * band) * width

    def work(first: int, stop: int) -> tuple[int, Array]:
        # Neighbouring bands read the same rows, so each task adds to a buffer of its own.
        origin, end = first_pixel(first), min(first_pixel(stop) + 2 * margin * width, parts.size)
        out, scratch = np.zeros(end - origin, parts.dtype), _scratch(parts, bands, points)
        _backward(*inputs, scratch, np.empty_like(scratch.ones), out, origin, first, stop)
        return origin, out

    total = np.zeros(parts.size, parts.dtype)
    for origin, part in in_parallel(work, len(parts) * per_image, width * band * points):
        total[origin : origin + len(part)] += part
    return cells.merge_gradients(total.reshape(parts.shape), images, grid, margin)
