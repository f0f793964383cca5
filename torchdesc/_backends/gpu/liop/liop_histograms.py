"""Hard LIOP. A thread takes one pooled pixel of one patch."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.liop import ranks
from torchdesc._backends.gpu.liop.patch_samples import read_samples
from torchdesc._backends.gpu.shared.elementary import ordered_bits
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, own_block
from torchdesc._backends.gpu.shared.types import Float, Int, Pointer
from torchdesc._primitives.liop.liop_histograms import Sampling, liop_histograms

_BLOCK = fixed(128)


@kernel
def _histograms(
    patches_ptr: Pointer,  # (N,side,side)
    pixels_ptr: Pointer,  # (count,)
    corners_ptr: Pointer,  # (POINTS,count)
    right_ptr: Pointer,  # (POINTS,count)
    down_ptr: Pointer,  # (POINTS,count)
    labels_ptr: Pointer,  # (POINTS!,)
    ranked_ptr: Pointer,  # (N,regions+1)
    counts_ptr: Pointer,  # (N,regions,bins) zeros
    side: Int,
    count: Int,
    bins: Int,
    regions: Int,
    threshold: Float,
    relative: Int,
    POINTS: tl.constexpr,
) -> None:
    """``counts[region, order] +=`` the number of pairs of neighbours that differ by more than the threshold.

    The additions are atomic, but of small whole numbers, so their order does not change the sums.
    ``ranked`` holds each patch's darkest pooled pixel, the first of each further region, and the brightest.
    """
    number, index = own_block(count, _BLOCK)
    patch_ptr = patches_ptr + number * side * side
    marks_ptr = ranked_ptr + number * (regions + 1)
    samples = read_samples(patch_ptr, (corners_ptr, right_ptr, down_ptr), index, count, side, POINTS)
    span = tl.load(patch_ptr + tl.load(marks_ptr + regions)) - tl.load(patch_ptr + tl.load(marks_ptr))
    least = tl.where(relative > 0, span * threshold, threshold)

    # The order's lexicographic index has a digit for each sample: how many later samples it exceeds.
    order, weight = tl.full((_BLOCK,), 0, tl.int32), tl.full((_BLOCK,), 0, tl.float32)
    for first in tl.static_range(POINTS - 1):
        order *= POINTS - first
        for second in tl.static_range(first + 1, POINTS):
            order += (samples[first] > samples[second]).to(tl.int32)
            weight += (tl.abs(samples[first] - samples[second]) > least).to(tl.float32)
    pattern = tl.load(labels_ptr + order).to(tl.int32)

    pixel = tl.load(pixels_ptr + index, mask=index < count, other=0).to(tl.int32)
    key = ordered_bits(tl.load(patch_ptr + pixel))
    region = tl.full((_BLOCK,), 0, tl.int32)
    for border in range(1, regions):
        mark = tl.load(marks_ptr + border).to(tl.int32)
        mark_key = ordered_bits(tl.load(patch_ptr + mark))
        region += ((key > mark_key) | ((key == mark_key) & (pixel >= mark))).to(tl.int32)
    is_counted = (index < count) & (pattern < bins) & (weight > 0)
    tl.atomic_add(counts_ptr + (number * regions + region) * bins + pattern, weight, mask=is_counted, sem="relaxed")


def _accepts(sampling: Sampling, **_: Any) -> bool:
    return len(sampling.pixels) <= ranks.MAX_PIXELS


def _variant(sampling: Sampling, **_: Any) -> dict[str, Any]:
    return {"neighbours": len(sampling.corners), "pooled": len(sampling.pixels)}


@BACKEND.forward(liop_histograms, _accepts, _variant)
def forward(
    patches: Tensor, sampling: Sampling, labels: Tensor, bins: int, regions: int, threshold: float, relative: bool
) -> Tensor:
    points, count = sampling.corners.shape
    firsts = [region * (count // regions) for region in range(regions)]
    ranked = ranks.find_ranks(patches, sampling.pixels, (*firsts, count - 1))
    counts = patches.new_zeros(len(patches), regions, bins)
    _histograms[len(patches) * blocks(count, _BLOCK)](
        patches_ptr=patches,
        pixels_ptr=sampling.pixels,
        corners_ptr=sampling.corners,
        right_ptr=sampling.right,
        down_ptr=sampling.down,
        labels_ptr=labels,
        ranked_ptr=ranked,
        counts_ptr=counts,
        side=patches.shape[-1],
        count=count,
        bins=bins,
        regions=regions,
        threshold=threshold,
        relative=int(relative),
        POINTS=points,
    )
    return counts
