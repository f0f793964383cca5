"""The expected histogram of uniform patterns, and its gradient, for ``LANES`` pixels at a time.

This takes about ``2 P²`` products for a pixel, where a tree of the same codes would take ``P³ / 3``.

For each starting bit, ``heads[k]`` is the probability that the first ``k`` bits from there on are ones, and
``tails[k]`` the pixel's weight times the probability that the others are zeros.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchdesc._backends.cpu.patterns import pieces
from torchdesc._backends.cpu.patterns.pieces import LANES, PIECE, PITCH, Pixels, locate
from torchdesc._backends.cpu.patterns.rings import sum_bands
from torchdesc._backends.cpu.shared.elementary import sigmoid
from torchdesc._backends.cpu.shared.lanes import fma, like, load, store, zeros
from torchdesc._backends.cpu.shared.memory import aligned_zeros
from torchdesc._backends.cpu.shared.runtime import Array, helper, kernel
from torchdesc._backends.cpu.shared.subnormals import set_mode, start_flushing
from torchdesc._primitives.patterns.binary_patterns import Labelling
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.patterns.codes import arc_label
from torchdesc._primitives.patterns.soft_binary_patterns import fold_rotations
from torchdesc._primitives.shared.circle import Ring


class _Scratch(NamedTuple):
    ones: Array  # (P, PITCH): each bit's probability.
    votes: Array  # (PITCH,): each pixel's weight.
    heads: Array  # (P+1)·LANES, as is the next.
    tails: Array


@kernel
def _prepare(
    pixels: Pixels,
    weights: Array,  # flat, or empty
    job: int,
    scratch: _Scratch,
) -> None:
    """Fills the bits' probabilities and the votes of a piece."""
    _, _, count = locate(pixels, job)
    pieces.read_votes(pixels, job, weights, scratch.votes)
    pieces.read_differences(pixels, job, scratch.ones)
    for point in range(len(scratch.ones)):
        row = scratch.ones[point]
        for i in range(-(-count // LANES) * LANES):  # Whole vectors are quicker than a tail.
            row[i] = sigmoid(row[i])


@helper
def _bit(first: int, step: int, points: int) -> int:
    return first + step if first + step < points else first + step - points


@helper
def _fill_arcs(scratch: _Scratch, first: int, x: int) -> None:
    ones, votes, heads, tails = scratch
    points = len(ones)
    tail = load(votes, x, LANES)
    head = unit = like(1, tail)
    store(heads, 0, head)
    store(tails, points * LANES, tail)
    for k in range(points):
        head = head * load(ones, _bit(first, k, points) * PITCH + x, LANES)
        tail = tail * (unit - load(ones, _bit(first, points - 1 - k, points) * PITCH + x, LANES))
        store(heads, (k + 1) * LANES, head)
        store(tails, (points - 1 - k) * LANES, tail)


@kernel
def _forward(
    pixels: Pixels,
    weights: Array,  # flat, or empty
    labels: Array,  # (P,P+1), from _labels
    scratch: _Scratch,
    partial: Array,  # (slots·LANES,) zeros
    sums: Array,  # (images,slots)
    first: int,
    stop: int,
) -> None:
    """The last of ``sums`` gets the whole weight, and the one before it what ``labels`` sends nowhere."""
    points = len(labels)
    total = (sums.shape[1] - 1) * LANES
    mode = start_flushing()
    for job in range(first, stop):
        _, _, count = locate(pixels, job)
        _prepare(pixels, weights, job, scratch)
        for x in range(0, count, LANES):
            store(partial, total, load(partial, total, LANES) + load(scratch.votes, x, LANES))
            for start in range(points):
                _fill_arcs(scratch, start, x)
                for k in range(points + 1):
                    at = labels[start, np.uintp(k)] * LANES
                    head = load(scratch.heads, k * LANES, LANES)
                    tail = load(scratch.tails, k * LANES, LANES)
                    store(partial, at, fma(head, tail, load(partial, at, LANES)))
        pieces.flush_sums(pixels, job, first, stop, partial, sums)
    set_mode(mode)


@helper
def _pull_back(gains: Array, scratch: _Scratch, first: int, x: int, d_ones: Array) -> None:
    """Add the derivative of ``sum(gains * heads * tails)`` in each bit's probability."""
    ones, _, heads, tails = scratch
    points = len(ones)
    unit = load(heads, 0, LANES)
    longer = like(gains[points], unit) * load(tails, points * LANES, LANES)
    for k in range(points - 1, -1, -1):
        bit = _bit(first, k, points)
        store(d_ones, bit * PITCH + x, fma(longer, load(heads, k * LANES, LANES), load(d_ones, bit * PITCH + x, LANES)))
        ending = like(gains[np.uintp(k)], unit) * load(tails, k * LANES, LANES)
        longer = fma(longer, load(ones, bit * PITCH + x, LANES), ending)
    shorter = like(gains[0], unit)
    for k in range(1, points + 1):
        bit = _bit(first, k - 1, points)
        store(d_ones, bit * PITCH + x, load(d_ones, bit * PITCH + x, LANES) - shorter * load(tails, k * LANES, LANES))
        ending = like(gains[np.uintp(k)], unit) * load(heads, k * LANES, LANES)
        shorter = fma(shorter, unit - load(ones, bit * PITCH + x, LANES), ending)


@kernel
def _backward(
    gains: Array,  # (N,P,P+1)
    pixels: Pixels,
    weights: Array,  # flat, or empty
    scratch: _Scratch,
    d_ones: Array,  # (P,PITCH) scratch
    d_data: Array,  # flat, from pixel `origin` on
    origin: int,
    first: int,
    stop: int,
) -> None:
    """A bit's gradient is that of its probability, times the sigmoid's slope."""
    points = len(d_ones)
    mode = start_flushing()
    for job in range(first, stop):
        image, _, count = locate(pixels, job)
        _prepare(pixels, weights, job, scratch)
        for x in range(0, count, LANES):
            for point in range(points):
                store(d_ones, point * PITCH + x, zeros(d_ones, LANES))
            for point in range(points):
                _fill_arcs(scratch, point, x)
                _pull_back(gains[image, point], scratch, point, x, d_ones)
        for point in range(points):
            slopes, ones = d_ones[point], scratch.ones[point]
            for i in range(count):
                slopes[i] *= ones[i] - ones[i] * ones[i]
        pieces.spread_differences(pixels, job, d_ones, d_data, origin)
    set_mode(mode)


def _labels(points: int) -> Array:
    """``(P,P+1)`` by starting bit and number of ones. The two constant codes count for the first bit only."""
    start, ones = np.indices((points, points + 1))
    labels = arc_label(ones, start, points)
    last = points * (points - 1) + 2
    labels[:, [0, points]] = last
    labels[0, [0, points]] = 0, last - 1
    return labels


def _scratch(images: Array, points: int) -> _Scratch:
    heads, tails = aligned_zeros(2 * (points + 1) * LANES, images.dtype).reshape(2, -1)
    return _Scratch(pieces.new_rows(points, images), pieces.new_rows(1, images)[0], heads, tails)


def _rotation_invariant(labels: Array, points: int) -> Array:
    """``riu2`` labels from ``u2`` labels."""
    return np.where(labels > points * (points - 1) + 1, points + 1, (labels + points - 1) // points)


def histograms(images: Array, weights: Array | None, ring: Ring, labelling: Labelling, grid: Grid) -> Array:
    pixels, votes = pieces.pixels_of(images, ring, grid), pieces.flat_weights(weights, images)
    points = ring.points()
    labels = _labels(points)
    slots = points * (points - 1) + 4

    def work(sums: Array, first: int, stop: int) -> None:
        partial = aligned_zeros(slots * LANES, images.dtype)
        _forward(pixels, votes, labels, _scratch(images, points), partial, sums, first, stop)

    sums = sum_bands(work, len(images) * grid.cells(), pixels.pieces_per_cell, slots, PIECE * points)
    sums[:, -2] = np.maximum(sums[:, -1] - sums[:, :-2].sum(1), 0)
    is_folded = labelling.mapping != "u2"
    histograms = fold_rotations(torch.from_numpy(sums[:, :-1]), points).numpy() if is_folded else sums[:, :-1]
    return histograms.astype(images.dtype).reshape(len(images), grid.cells(), labelling.bins)


def gradient(grad: Array, images: Array, weights: Array | None, ring: Ring, labelling: Labelling, grid: Grid) -> Array:
    pixels, votes = pieces.pixels_of(images, ring, grid), pieces.flat_weights(weights, images)
    points = ring.points()
    labels = _labels(points) if labelling.mapping == "u2" else _rotation_invariant(_labels(points), points)
    grad = grad.reshape(len(images) * grid.cells(), labelling.bins)
    # What a uniform code gains, the last label loses.
    gains = (grad - grad[:, -1:]).take(labels, axis=1)

    def work(d_data: Array, origin: int, first: int, stop: int) -> None:
        d_ones = pieces.new_rows(points, images)
        _backward(gains, pixels, votes, _scratch(images, points), d_ones, d_data, origin, first, stop)

    return pieces.gather_gradients(work, pixels, points).reshape(images.shape)
