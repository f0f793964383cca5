"""Dense SIFT, a row of descriptors at a time: pooled and normalised while it is in the cache."""

import math

import numpy as np

from torchdesc._backends.cpu import windows
from torchdesc._backends.cpu.elementary import atan2, largest
from torchdesc._backends.cpu.lanes import like
from torchdesc._backends.cpu.pyramid import weighted_rows
from torchdesc._backends.cpu.runtime import BACKEND, ZERO, Array, helper, kernel
from torchdesc._backends.cpu.threads import in_parallel
from torchdesc._primitives.dense_histograms import cell_taps, dense_descriptors, grid_length
from torchdesc._primitives.normalization import FAINTEST, Normalization
from torchdesc._primitives.sift_histograms import Bins


@helper
def _vote(image: Array, y: int, border: int, work: Array, votes: Array) -> None:
    """``votes[direction, border + x]`` for row ``y``, with the edge repeated over the border."""
    (height, width), bins = image.shape, len(votes)
    above, row, below = image[max(y - 1, 0)], image[y], image[min(y + 1, height - 1)]
    norms, lowers, turns = work[0], work[1], work[2]
    half, zero = like(0.5, row[0]), like(0, row[0])
    factor = half if 0 < y < height - 1 else like(1, half)
    inner = norms[1:]
    for x in range(width - 2):
        inner[x] = (row[x + 2] - row[x]) * half
    norms[0], norms[width - 1] = row[min(1, width - 1)] - row[0], row[width - 1] - row[max(width - 2, 0)]
    for x in range(width):
        gx, gy = norms[x], (below[x] - above[x]) * factor
        counts = windows.is_finite(gx, gy)
        norms[x], lowers[x], turns[x] = windows.polar(gx, gy, atan2(gy, gx), counts, like(bins, half), zero)
    for direction in range(bins):
        out, own, before = votes[direction, border:], like(direction, half), like((direction - 1) % bins, half)
        for x in range(width):
            upper = norms[x] * turns[x]
            out[x] = (norms[x] - upper if lowers[x] == own else zero) + (upper if lowers[x] == before else zero)
        for x in range(border):
            votes[direction, x], out[width + x] = out[0], out[width - 1]


@helper
def _normalize(rows: Array, normalization: Normalization, work: Array, out: Array, y: int) -> None:
    """``normalize_sift`` over the first axis of ``rows``, into ``out[:, y]``."""
    count, sums, scales, fades, root = out.shape[2], work[0], work[1], work[2], normalization.root
    zero, one, cap = like(0, sums[0]), like(1, sums[0]), like(normalization.clip, sums[0])
    for x in range(count):
        sums[x] = 0
    for index in range(len(rows)):
        row = rows[index]
        for x in range(count):
            sums[x] += row[x]
    for x in range(count):
        counts = (sums[x] > one / largest(one)) & (sums[x] >= normalization.least)
        scales[x], sums[x] = one / sums[x] if counts else zero, zero
        ratio = min(like(normalization.floor, one) * scales[x], like(FAINTEST, one))
        fades[x] = one / math.sqrt(one + ratio * ratio)
    for index in range(len(rows)):
        row = rows[index]
        for x in range(count):
            sums[x] += (row[x] * scales[x]) * (row[x] * scales[x])
    for x in range(count):
        scales[x], sums[x] = scales[x] / math.sqrt(sums[x]) if sums[x] > zero else zero, zero
    for index in range(len(rows)):
        row = rows[index]
        for x in range(count):
            row[x] = value = min(row[x] * scales[x], cap)
            sums[x] += value if root else value * value
    for x in range(count):
        scales[x] = fades[x] / math.sqrt(sums[x]) if sums[x] > zero else zero
    for index in range(len(rows)):
        row, result = rows[index], out[index, y]
        if root:
            for x in range(count):
                result[x] = math.sqrt(row[x]) * scales[x]
        else:
            for x in range(count):
                result[x] = row[x] * scales[x]


@kernel
def _describe_rows(
    images: Array,
    taps: Array,
    stride: int,
    normalization: Normalization,
    out: Array,
    scratch: tuple[Array, Array, Array, Array, Array, Array],
    first: int,
    stop: int,
) -> None:
    """``ring`` holds the votes of the image rows under one row of descriptors."""
    ring, flat_ring, work, pooled, rows, starts = scratch
    (span, bins, padded), (cells, count), height = ring.shape, taps.shape, out.shape[2]
    cell, voted = (count + 1) // 2, 0
    for job in range(first, stop):
        image, y = job // height, job % height
        top = y * stride
        for row in range(top if job == first or y == 0 else max(voted, top), top + span):
            _vote(images[image], min(max(row - cell + 1, 0), images.shape[1] - 1), cell - 1, work, ring[row % span])
        voted = top + span
        for j in range(cells):
            for direction in range(bins):
                for t in range(count):
                    starts[t] = ((top + j * cell + t) % span * bins + direction) * padded
                weighted_rows(pooled, ZERO, flat_ring, starts, taps[j], count, padded)
                for i in range(cells):
                    for t in range(count):
                        starts[t] = i * cell + t
                    result = rows[(j * cells + i) * bins + direction]
                    weighted_rows(result, ZERO, pooled, starts, taps[i], count, len(result))
                    if stride > 1:
                        for x in range(out.shape[3]):
                            result[x] = result[x * stride]
        _normalize(rows, normalization, work, out[image], y)


@BACKEND.forward(dense_descriptors)
def forward(images: Array, cell: int, stride: int, bins: Bins, normalization: Normalization) -> Array:
    (height, width), dtype = [grid_length(side, cell, bins.cells, stride) for side in images.shape[1:]], images.dtype
    out = np.empty((len(images), bins.length, height, width), dtype)
    taps, padded = np.array(cell_taps(cell, bins), dtype), images.shape[2] + 2 * (cell - 1)
    normalization = normalization._replace(clip=normalization.clip or math.inf)

    def work(first: int, stop: int) -> None:
        ring = np.empty(((bins.cells + 1) * cell - 1, bins.directions, padded), dtype)
        rows = np.empty((out.shape[1], (width - 1) * stride + 1), dtype)
        spare = np.empty((3, padded), dtype), np.empty(padded, dtype), rows, np.empty(2 * cell, np.int64)
        _describe_rows(images, taps, stride, normalization, out, (ring, ring.reshape(-1), *spare), first, stop)

    in_parallel(work, len(images) * height, out.shape[1] * padded)
    return out
