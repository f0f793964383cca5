"""Hard LIOP, for a vector of patches at a time."""

import math
from typing import Any

import numpy as np

from torchdesc._backends.cpu.liop import patch_lanes
from torchdesc._backends.cpu.liop.patch_lanes import LANES, add, get, put
from torchdesc._backends.cpu.shared.lanes import like, where
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.liop.liop_histograms import liop_histograms


@helper
def _find_regions(padded: Array, pixels: Array, ranked: Array, regions: int, out: Array) -> None:
    """Each pixel's rank bin. Equal values cross a border in the order of their pixels."""
    size = len(pixels) // regions
    zero = like(0, get(ranked, 0))
    one = like(1, get(ranked, 0))
    for i in range(len(pixels)):
        put(out, i, zero)
    for border in range(size, regions * size, size):
        value = get(ranked, border)
        ties = patch_lanes.ties_below(ranked, border)
        for i in range(len(pixels)):
            centre = get(padded, pixels[i])
            above, below = where(centre > value, one, zero), where(value > centre, one, zero)
            equal = one - above - below
            add(out, i, above + where(ties > zero, zero, equal))
            ties = ties - equal


@kernel
def _describe(
    patches: Array,  # (N,P,P)
    tables: tuple[Any, Array, Array],  # Sampling, (n!,) labels and (n,) factorials
    threshold: float,
    relative: bool,
    scratch: tuple[Array, Array, Array, Array, Array],  # rows of lanes
    out: Array,  # (N,regions,bins+1) zeros
    first: int,
    stop: int,
) -> None:
    """``out[region, order] +=`` the number of pairs of neighbours that differ by more than the threshold."""
    (pixels, corners, right, down), labels, factorials = tables
    padded, ranked, regions, samples, vote = scratch
    points, count = corners.shape
    pitch = patches.shape[1] + 2
    zero, one = like(0, get(ranked, 0)), like(1, get(ranked, 0))
    for group in range(first, stop):
        used = patch_lanes.load_group(patches, group, padded)
        sums = out[group * LANES :]
        patch_lanes.sort_pixels(padded, pixels, ranked)
        _find_regions(padded, pixels, ranked, out.shape[1], regions)
        least = like(threshold, one) * (get(ranked, count - 1) - get(ranked, 0) if relative else one)
        for i in range(count):
            index = weight = zero
            for point in range(points):
                value = patch_lanes.sample(padded, pitch, corners[point, i], right[point, i], down[point, i])
                put(samples, point, value)
                for before in range(point):
                    other = get(samples, before)
                    index = index + where(other > value, like(factorials[points - 1 - before], one), zero)
                    weight = weight + where(abs(other - value) > least, one, zero)
            put(vote, 0, index)
            put(vote, 1, weight)
            for lane in range(used):
                region = np.uintp(np.int32(regions[np.uintp(i * LANES + lane)]))
                label = labels[np.uintp(np.int32(vote[lane]))]
                sums[lane, region, np.uintp(label)] += vote[np.uintp(LANES + lane)]


@BACKEND.forward(liop_histograms)
def forward(
    patches: Array, sampling: Any, labels: Array, bins: int, regions: int, threshold: float, relative: bool
) -> Array:
    side = patches.shape[1]
    out = np.zeros((len(patches), regions, bins + 1), patches.dtype)
    pixels = patch_lanes.padded_index(sampling.pixels, side)
    corners = sampling.corners
    factorials = np.array([math.factorial(n) for n in range(len(corners))], patches.dtype)
    tables = sampling._replace(pixels=pixels), labels, factorials

    def work(first: int, stop: int) -> None:
        sizes = (side + 2) ** 2, len(pixels), len(pixels), len(corners), 2
        scratch: Any = tuple(patch_lanes.new_rows(size, patches) for size in sizes)
        _describe(patches, tables, threshold, relative, scratch, out, first, stop)

    in_parallel(work, patch_lanes.count_groups(patches), LANES * corners.size)
    return np.ascontiguousarray(out[..., :bins])
