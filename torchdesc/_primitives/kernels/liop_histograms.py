"""Hard LIOP, a patch at a time."""

import math

import numpy as np

from torchdesc._primitives.kernels.lanes import fma, like
from torchdesc._primitives.kernels.runtime import Array, helper, in_parallel, kernel


@helper
def _sample(padded: Array, pitch: int, corners: Array, right: Array, down: Array, out: Array) -> None:
    below = padded[pitch:]
    for i in range(len(corners)):
        at, after = np.uintp(corners[i]), np.uintp(corners[i] + 1)
        upper = fma(padded[after] - padded[at], right[i], padded[at])
        lower = fma(below[after] - below[at], right[i], below[at])
        out[i] = fma(lower - upper, down[i], upper)


@helper
def _find_regions(centres: Array, ranked: Array, regions: int, out: Array) -> None:
    """Each pixel's rank bin, from the sorted values. Equal values cross a border in the order of their pixels."""
    size = len(centres) // regions
    for i in range(len(centres)):
        out[i] = 0
    for border in range(size, regions * size, size):
        value, ties, cut = ranked[border], 0, 0
        while ties < border and ranked[border - ties - 1] == value:
            ties += 1
        while ties > 0 and cut < len(centres):
            ties -= centres[cut] == value
            cut += 1
        for i in range(len(centres)):
            out[i] += (centres[i] > value) | ((centres[i] == value) & (i >= cut))


@kernel
def _describe(
    patches: Array,
    centres: Array,
    ranked: Array,
    tables: tuple[Array, Array, Array, Array],
    threshold: float,
    relative: bool,
    scratch: tuple[Array, Array, Array],
    out: Array,
) -> None:
    (corners, shares, labels, factorials), (padded, samples, whole) = tables, scratch
    (points, count), side = corners.shape, patches.shape[1]
    index, weight, region = whole[0], whole[1], whole[2]
    for patch in range(len(patches)):
        for y in range(side):
            row, source = padded[(y + 1) * (side + 2) + 1 :], patches[patch, y]
            for x in range(side):
                row[x] = source[x]
        for point in range(points):
            _sample(padded, side + 2, corners[point], shares[0, point], shares[1, point], samples[point])
        least = like(threshold, padded[0])
        if relative:
            least *= ranked[patch, count - 1] - ranked[patch, 0]
        for i in range(count):
            index[i] = weight[i] = 0
        for first in range(points):
            for second in range(first + 1, points):
                one, other, place = samples[first], samples[second], factorials[points - 1 - first]
                for i in range(count):
                    index[i] += place if one[i] > other[i] else 0
                    weight[i] += abs(one[i] - other[i]) > least
        _find_regions(centres[patch], ranked[patch], out.shape[1], region)
        sums = out[patch]
        for i in range(count):
            sums[np.uintp(region[i]), np.uintp(labels[np.uintp(index[i])])] += weight[i]


def liop_histograms(
    patches: Array,
    pixels: Array,
    corners: Array,
    shares: Array,
    labels: Array,
    bins: int,
    regions: int,
    threshold: float,
    relative: bool,
) -> Array:
    side, out = patches.shape[1], np.zeros((len(patches), regions, bins + 1), np.int64)
    tables = corners, shares, labels, np.array([math.factorial(n) for n in range(len(corners))], np.int32)

    def work(first: int, stop: int) -> None:
        padded, samples = np.zeros((side + 2) ** 2, patches.dtype), np.empty(corners.shape, patches.dtype)
        scratch = padded, samples, np.empty((3, len(pixels)), np.int32)
        # NumPy's vectorised sort is several times faster than Numba's.
        centres = patches[first:stop].reshape(stop - first, side * side).take(pixels, axis=1)
        _describe(patches[first:stop], centres, np.sort(centres), tables, threshold, relative, scratch, out[first:stop])

    in_parallel(work, len(patches), 4 * corners.size)
    return out[..., :bins].astype(patches.dtype)
