"""Hard LIOP. A program counts a block of one patch's pooled pixels."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu import ranks
from torchdesc._backends.gpu.shared import cells
from torchdesc._backends.gpu.shared.cells import store_counts
from torchdesc._backends.gpu.shared.elementary import ordered_bits
from torchdesc._backends.gpu.shared.patch_samples import locate, read_samples
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    Float,
    Int,
    Pointer,
    blocks,
    kernel,
    launch,
    own_block,
    padded,
)
from torchdesc._primitives.liop_histograms import Sampling, liop_histograms

_TILE = 1024


@kernel
def _histograms(
    patches: Pointer,
    pixels: Pointer,
    corners: Pointer,
    rights: Pointer,
    downs: Pointer,
    table: Pointer,
    ranked: Pointer,
    counts: Pointer,
    side: Int,
    count: Int,
    points: Int,
    bins: Int,
    regions: Int,
    threshold: Float,
    relative: Int,
    POINTS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """``ranked`` holds each patch's darkest pooled pixel, the first of each further region, and the brightest."""
    number, index = own_block(count, BLOCK)
    patch, marks, row = patches + number * side * side, ranked + number * (regions + 1), tl.arange(0, POINTS)[:, None]
    exists = (row < points) & (index < count)[None, :]
    samples = read_samples(
        patch, locate(corners, rights, downs, row * count + index[None, :], exists, side), exists, side
    )
    span = tl.load(patch + tl.load(marks + regions)) - tl.load(patch + tl.load(marks))
    least, factorial = tl.where(relative > 0, span * threshold, threshold), points * 0 + 1
    digits, weights = tl.full((POINTS, BLOCK), 0, tl.int32), tl.full((POINTS, BLOCK), 0, tl.float32)
    for done in range(1, points):
        point = points - 1 - done
        sample, later = tl.sum(tl.where(row == point, samples, 0.0), 0, keep_dims=True), exists & (row > point)
        digits += tl.where(later & (sample > samples), factorial, 0)
        weights += (later & (tl.abs(sample - samples) > least)).to(tl.float32)
        factorial *= done + 1
    pattern, pixel = tl.load(table + tl.sum(digits, 0)).to(tl.int32), tl.load(pixels + index, index < count, 0)
    key, region = ordered_bits(tl.load(patch + pixel)), tl.full((BLOCK,), 0, tl.int32)
    for border in range(1, regions):
        first = tl.load(marks + border)
        first_key = ordered_bits(tl.load(patch + first))
        region += ((key > first_key) | ((key == first_key) & (pixel >= first))).to(tl.int32)
    store_counts(
        region * bins + pattern, tl.sum(weights, 0), (index < count) & (pattern < bins), counts, regions * bins, True, 1
    )


def _accepts(sampling: Sampling, bins: int, regions: int, **_: Any) -> bool:
    return len(sampling.pixels) <= ranks.MAX_PIXELS and bins * regions <= cells.MAX_BINS


@BACKEND.forward(liop_histograms, accepts=_accepts)
def forward(
    patches: Tensor, sampling: Sampling, labels: Tensor, bins: int, regions: int, threshold: float, relative: bool
) -> Tensor:
    points, count = sampling.corners.shape
    ranked = ranks.find_ranks(
        patches, sampling.pixels, (*(region * (count // regions) for region in range(regions)), count - 1)
    )
    tiling = {"POINTS": padded(points), "BLOCK": _TILE // padded(points)}
    counts = patches.new_empty(len(patches), blocks(count, tiling["BLOCK"]), regions, bins)
    sizes = {"side": patches.shape[-1], "count": count, "points": points, "bins": bins, "regions": regions}
    pointers, settings = (
        (patches, *sampling, labels, ranked, counts),
        {"threshold": threshold, "relative": int(relative)},
    )
    launch(_histograms, len(patches) * counts.shape[1], *pointers, **sizes, **settings, **tiling)
    return counts.sum(1)
