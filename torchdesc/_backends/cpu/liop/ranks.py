"""The pixels that have given ranks, by a sorting network over a vector of patches."""

import numpy as np

from torchdesc._backends.cpu.liop import patch_lanes
from torchdesc._backends.cpu.liop.patch_lanes import LANES, from_lanes, get, new_rows, put
from torchdesc._backends.cpu.shared.lanes import like, where
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.liop.ranks import pixels_at_ranks


@kernel
def _locate(
    patches: Array,  # (N,P,P)
    pixels: Array,  # (M,) rows of a padded patch
    ranks: Array,  # (R,)
    scratch: tuple[Array, Array],  # rows of lanes
    out: Array,  # (groups,R·LANES)
    first: int,
    stop: int,
) -> None:
    """The sorted values tell a rank's value and how many equals lie below it. Counting those off finds its pixel."""
    padded, ranked = scratch
    for group in range(first, stop):
        patch_lanes.load_group(patches, group, padded)
        patch_lanes.sort_pixels(padded, pixels, ranked)
        for row in range(len(ranks)):
            value = get(ranked, ranks[row])
            ties = patch_lanes.ties_below(ranked, ranks[row])
            zero, one = like(0, value), like(1, value)
            position = zero
            for i in range(len(pixels) - 1):
                ties = ties - where(abs(get(padded, pixels[i]) - value) > zero, zero, one)
                position = position + where(zero > ties, zero, one)
            put(out[group], row, position)


@BACKEND.forward(pixels_at_ranks)
def locate(patches: Array, pixels: Array, ranks: tuple[int, ...]) -> Array:
    side = patches.shape[1]
    out = np.empty((patch_lanes.count_groups(patches), len(ranks) * LANES), patches.dtype)
    inputs = patches, patch_lanes.padded_index(pixels, side), np.array(ranks)

    def work(first: int, stop: int) -> None:
        _locate(*inputs, (new_rows((side + 2) ** 2, patches), new_rows(len(pixels), patches)), out, first, stop)

    in_parallel(work, len(out), 4 * LANES * len(pixels))
    return pixels[from_lanes(out, (len(patches), len(ranks))).astype(np.int64)]
