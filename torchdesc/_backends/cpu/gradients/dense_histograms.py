"""Dense SIFT, a row of descriptors at a time: pooled and normalised while it is in the cache."""

from typing import NamedTuple

import numpy as np

from torchdesc._backends.cpu.gradients import dense_normalization as normalizing
from torchdesc._backends.cpu.gradients.normalization import with_cap
from torchdesc._backends.cpu.shared import windows
from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.memory import reused_empty
from torchdesc._backends.cpu.shared.row_sums import weighted_rows
from torchdesc._backends.cpu.shared.runtime import BACKEND, NO, ZERO, Array, clear, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.gradients.dense_histograms import cell_taps, dense_descriptors, grid_length
from torchdesc._primitives.gradients.normalization import Normalization
from torchdesc._primitives.gradients.sift_histograms import Bins
from torchdesc._types.numerics import TAU

_GX, _GY, _NORM, _LOWER, _TURN = range(5)


class _Scratch(NamedTuple):
    """For one row of descriptors. ``ring`` holds the votes of the image rows under it, and ``rows`` its histograms."""

    ring: Array
    flat_ring: Array
    work: Array
    pooled: Array
    rows: Array
    starts: Array


def _new_scratch(images: Array, cell: int, stride: int, bins: Bins) -> _Scratch:
    padded = images.shape[2] + 2 * (cell - 1)
    dtype = images.dtype
    ring = np.empty(((bins.cells + 1) * cell - 1, bins.directions, padded), dtype)
    rows = np.empty((bins.length(), (grid_length(images.shape[2], cell, bins.cells, stride) - 1) * stride + 1), dtype)
    work = np.empty((normalizing.SCRATCH_ROWS, padded), dtype)
    starts = np.empty(len(ring) + bins.cells * 2 * cell, np.int64)
    return _Scratch(ring, ring.reshape(-1), work, np.empty(padded, dtype), rows, starts)


@kernel
def _to_polar(
    image: Array,  # (H,W)
    y: int,
    bins: int,
    work: Array,  # (rows,padded W) scratch
) -> None:
    """Fills ``work`` with the gradients of row ``y``, their norms, their lower bins and their shares for the next."""
    height, width = image.shape
    above = image[max(y - 1, 0)]
    row = image[y]
    below = image[min(y + 1, height - 1)]
    across = work[_GX]
    down = work[_GY]
    norms = work[_NORM]
    lowers = work[_LOWER]
    turns = work[_TURN]
    half = like(0.5, row[0])
    factor = half if 0 < y < height - 1 else like(1, half)
    inner = across[1:]
    ahead = row[2:]
    for x in range(width - 2):
        inner[x] = (ahead[x] - row[x]) * half
    across[0] = row[min(1, width - 1)] - row[0]
    across[width - 1] = row[width - 1] - row[max(width - 2, 0)]
    for x in range(width):
        down[x] = (below[x] - above[x]) * factor
    for x in range(width):
        norms[x], lowers[x], turns[x] = windows.direction(across[x], down[x], like(bins, half))


@helper
def _vote(image: Array, y: int, border: int, work: Array, votes: Array) -> None:
    """``votes[direction, border + x]`` for row ``y``, with the edge repeated over the border."""
    width = image.shape[1]
    bins = len(votes)
    zero = like(0, work[0, 0])
    _to_polar(image, y, bins, work)
    norms = work[_NORM]
    lowers = work[_LOWER]
    turns = work[_TURN]
    for direction in range(bins):
        out = votes[direction, border:]
        own = like(direction, zero)
        before = like((direction - 1) % bins, zero)
        for x in range(width):
            upper = norms[x] * turns[x]
            out[x] = (norms[x] - upper if lowers[x] == own else zero) + (upper if lowers[x] == before else zero)
        for x in range(border):
            votes[direction, x] = out[0]
            out[width + x] = out[width - 1]


@kernel
def _pool_row(
    image: Array,  # (H,W)
    top: int,
    voted: int,
    taps: Array,  # (cells,2·cell-1)
    stride: int,
    scratch: _Scratch,
) -> int:
    """The histograms that start at the padded row ``top``. The ring has the rows before ``voted``; returns the next."""
    ring, flat_ring, work, pooled, rows, starts = scratch
    (span, bins, padded), (cells, count) = ring.shape, taps.shape
    cell = (count + 1) // 2
    for row in range(max(voted, top), top + span):
        _vote(image, min(max(row - cell + 1, 0), len(image) - 1), cell - 1, work, ring[row % span])
    for j in range(cells):
        for direction in range(bins):
            for t in range(count):
                starts[t] = ((top + j * cell + t) % span * bins + direction) * padded
            weighted_rows(pooled, ZERO, flat_ring, starts, taps[j], count, padded, None, NO)
            for i in range(cells):
                for t in range(count):
                    starts[t] = i * cell + t
                result = rows[(j * cells + i) * bins + direction]
                weighted_rows(result, ZERO, pooled, starts, taps[i], count, len(result), None, NO)
                if stride > 1:
                    for x in range((len(result) + stride - 1) // stride):
                        result[x] = result[x * stride]
    return top + span


@kernel
def _describe_rows(
    images: Array,  # (N,H,W)
    taps: Array,  # (cells,2·cell-1)
    stride: int,
    normalization: Normalization,
    out: Array,  # (N,length,H',W')
    scratch: _Scratch,
    first: int,
    stop: int,
) -> None:
    """A job is one row of descriptors. Rows that follow each other share the votes in the ring."""
    height = out.shape[2]
    width = out.shape[3]
    voted = ZERO
    for job in range(first, stop):
        image, y = job // height, job % height
        voted = _pool_row(images[image], y * stride, voted if y else ZERO, taps, stride, scratch)
        normalizing.measure(scratch.rows, width, normalization, scratch.work)
        for index in range(len(scratch.rows)):
            normalizing.normalize_row(scratch.rows[index], out[image, index, y], width, normalization, scratch.work)


@kernel
def _unpool_rows(
    grad: Array,  # (N,length,H',W')
    images: Array,  # (N,H,W)
    taps: Array,  # (cells,2·cell-1)
    flat_taps: Array,  # the same, flat
    stride: int,
    normalization: Normalization,
    scratch: _Scratch,
    grads: Array,  # (length,W') scratch
    spaced: Array,  # (cells·pitch,) zeros
    d_pooled: Array,  # (N·H',cells,directions,padded W)
    first: int,
    stop: int,
) -> None:
    """``d_pooled[job, j, direction]``: the gradient of a row of votes that was pooled down the columns of cell ``j``.

    ``spaced`` has a row of zeros for each cell, into which its gradients go at their columns' places.
    """
    _, _, height, width = grad.shape
    cells, count = taps.shape
    voted = ZERO
    bins = d_pooled.shape[2]
    padded = d_pooled.shape[3]
    cell = (count + 1) // 2
    pitch = len(spaced) // cells
    for job in range(first, stop):
        image, y = job // height, job % height
        voted = _pool_row(images[image], y * stride, voted if y else ZERO, taps, stride, scratch)
        for index in range(len(grads)):
            given = grad[image, index, y]
            row = grads[index]
            for x in range(width):
                row[x] = given[x]
        normalizing.measure(scratch.rows, width, normalization, scratch.work)
        normalizing.unnormalize(scratch.rows, grads, width, normalization, scratch.work)
        for t in range(cells * count):
            scratch.starts[t] = t // count * pitch + count - 1 - t % count
        for j in range(cells):
            for direction in range(bins):
                for i in range(cells):
                    row = grads[(j * cells + i) * bins + direction]
                    places = spaced[i * (pitch + cell) + count - 1 :]
                    if stride == 1:
                        for x in range(width):
                            places[x] = row[x]
                    else:
                        for x in range(width):
                            places[x * stride] = row[x]
                d_row = d_pooled[job, j, direction]
                weighted_rows(d_row, ZERO, spaced, scratch.starts, flat_taps, taps.size, padded, None, NO)


@kernel
def _unvote_rows(
    d_pooled: Array,  # (N·H',cells,directions,padded W)
    images: Array,  # (N,H,W)
    taps: Array,  # (cells,2·cell-1)
    stride: int,
    scratch: _Scratch,
    d_gradients: Array,  # (2,N,H,W), along x and y
    first: int,
    stop: int,
) -> None:
    """The adjoint of the pooling down the columns, and then of the votes. A job is one row of an image."""
    _, height, width = images.shape
    cells, count = taps.shape
    work = scratch.work
    d_votes = scratch.ring[0]
    bins, padded = d_votes.shape
    border = count // 2
    rows = len(d_pooled) // len(images)
    zero = like(0, taps[0, 0])
    for job in range(first, stop):
        image, y = job // height, job % height
        clear(scratch.flat_ring[: d_votes.size])
        # The first and the last row also stand for the padded rows beyond them.
        first_row = y + border if y > 0 else 0
        last_row = y + border if y < height - 1 else y + 2 * border
        for row in range(first_row, last_row + 1):
            for t in range(cells * count):
                top = row - t // count * (border + 1) - t % count
                if top >= 0 and top % stride == 0 and top // stride < rows:
                    tap = taps[t // count, t % count]
                    for direction in range(bins):
                        total = d_votes[direction]
                        part = d_pooled[image * rows + top // stride, t // count, direction]
                        for x in range(padded):
                            total[x] += tap * part[x]
        for direction in range(bins):
            for x in range(border):
                d_votes[direction, border] += d_votes[direction, x]
                d_votes[direction, border + width - 1] += d_votes[direction, border + width + x]
        _to_polar(images[image], y, bins, work)
        for x in range(width):
            norm = work[_NORM, x]
            lower = int(work[_LOWER, x]) % bins
            d_gx = zero
            d_gy = zero
            if norm > 0:
                below = d_votes[lower, border + x]
                slope = d_votes[lower + 1 if lower < bins - 1 else 0, border + x] - below
                d_norm = below + slope * work[_TURN, x]
                d_angle = slope * like(bins / TAU, zero)
                cos, sin = work[_GX, x] / norm, work[_GY, x] / norm
                d_gx, d_gy = d_norm * cos - d_angle * sin, d_norm * sin + d_angle * cos
            d_gradients[0, image, y, x] = d_gx
            d_gradients[1, image, y, x] = d_gy


def _undifferentiate(grad: Array, d_images: Array) -> None:
    """Adds the adjoint of the central differences along the last axis, which are one-sided at the borders."""
    if grad.shape[-1] > 1:
        grad[..., 1:-1] *= 0.5
        d_images[..., 1:] += grad[..., :-1]
        d_images[..., :-1] -= grad[..., 1:]
        d_images[..., 0] -= grad[..., 0]
        d_images[..., -1] += grad[..., -1]


@BACKEND.forward(dense_descriptors)
def forward(images: Array, cell: int, stride: int, bins: Bins, normalization: Normalization) -> Array:
    height, width = [grid_length(side, cell, bins.cells, stride) for side in images.shape[1:]]
    out = reused_empty((len(images), bins.length(), height, width), images.dtype)
    inputs = images, np.array(cell_taps(cell, bins), images.dtype), stride, with_cap(normalization), out

    def work(first: int, stop: int) -> None:
        _describe_rows(*inputs, _new_scratch(images, cell, stride, bins), first, stop)

    in_parallel(work, len(images) * height, bins.length() * images.shape[2])
    return out


@BACKEND.backward(dense_descriptors)
def backward(
    grad: Array, images: Array, cell: int, stride: int, bins: Bins, normalization: Normalization
) -> dict[str, Array]:
    taps = np.array(cell_taps(cell, bins), images.dtype)
    padded = images.shape[2] + 2 * (cell - 1)
    d_pooled = reused_empty((len(images) * grad.shape[2], bins.cells, bins.directions, padded), images.dtype)
    d_gradients = np.empty((2, *images.shape), images.dtype)
    d_images = np.zeros_like(images)

    def unpool(first: int, stop: int) -> None:
        scratch = _new_scratch(images, cell, stride, bins)
        spare = np.empty_like(scratch.rows), np.zeros(bins.cells * (padded + 2 * cell), images.dtype)
        _unpool_rows(
            grad, images, taps, taps.ravel(), stride, with_cap(normalization), scratch, *spare, d_pooled, first, stop
        )

    def unvote(first: int, stop: int) -> None:
        _unvote_rows(d_pooled, images, taps, stride, _new_scratch(images, cell, stride, bins), d_gradients, first, stop)

    in_parallel(unpool, len(d_pooled), bins.length() * padded)
    in_parallel(unvote, len(images) * images.shape[1], bins.length() * padded)
    _undifferentiate(d_gradients[0], d_images)
    _undifferentiate(d_gradients[1].swapaxes(1, 2), d_images.swapaxes(1, 2))
    return {"images": d_images}
