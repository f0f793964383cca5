"""Soft local binary patterns. One warp takes a part of one cell, and each thread a few pixels at a time.

Bit ``j`` is one with the chance ``sigmoid(difference[j])``, and a code's chance is the product over its bits. So the
gradient of a difference is ``zero[j] Σ g p - one[j] Σ g p``, where the first sum runs over the codes whose bit is one
and the second over the others, with each code's chance ``p`` and gradient ``g``.

The uniform mappings go through the uniform codes only, and give what is left of one to their last label.
"""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.patterns import binary_codes, cells
from torchdesc._backends.gpu.patterns.cells import pixels_of, place_of
from torchdesc._backends.gpu.patterns.ring_stencils import add_to_pixels, read_differences
from torchdesc._backends.gpu.patterns.soft_labels import divide, new_map, new_sums, outlet, votes_of
from torchdesc._backends.gpu.shared.runtime import BACKEND, helper, kernel, start_gradient
from torchdesc._backends.gpu.shared.tiling import LANES, WARP
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tiles
from torchdesc._primitives.patterns.binary_patterns import Labelling
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.patterns.codes import UNIFORM_MAPPINGS
from torchdesc._primitives.patterns.soft_binary_patterns import soft_binary_histograms, soft_binary_labels
from torchdesc._primitives.shared.circle import Ring

# With more points than this, going through all codes is slower than the definition's matrix product.
_MAX_POINTS = 12
# How many samples a thread holds at once, over all its pixels.
_SAMPLES_PER_THREAD = 32


@helper
def _bits(differences: Tiles) -> tuple[Tiles, Tiles]:
    """The chances of a one and of a zero, each with all its digits. NaN gives a sure zero."""
    ones: Tiles = ()
    zeros: Tiles = ()
    for point in tl.static_range(len(differences)):
        difference = differences[point]
        odds = tl.where(difference == difference, tl.exp(-tl.abs(difference)), 0.0)
        likely = 1 / (1 + odds)
        ones += (tl.where(difference >= 0, likely, odds * likely),)
        zeros += (tl.where(difference >= 0, odds * likely, likely),)
    return ones, zeros


@kernel(warps=1, fuses=True)
def _forward(
    images_ptr: Pointer,  # (N,H,W)
    weights_ptr: Pointer,  # (N,h,w) if is_weighted
    table_ptr: Pointer,  # (2^P,) labels of "ri"
    results_ptr: Pointer,  # (N,bins,h,w) if MAP, else (programs,bins)
    height: Int,  # h, the labelled rows
    width: Int,
    margin: Int,
    grid_rows: Int,
    grid_columns: Int,
    parts: Int,  # programs for each cell
    pixels: Int,  # for each program
    is_weighted: Int,
    bins: Int,
    STENCIL: tl.constexpr,
    MAPPING: tl.constexpr,
    MAP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each label's chance times the pixel's weight goes into the map, or into the program's row of sums."""
    place = place_of(height, width, grid_rows, grid_columns, parts)
    image, part, _top, _left, rows, columns = place
    for first in range(part * pixels, tl.minimum((part + 1) * pixels, rows * columns), BLOCK):
        at, labelled, live = pixels_of(place, first, height, width, margin, BLOCK)
        ones, zeros = _bits(read_differences(images_ptr + at, live, width + 2 * margin, STENCIL))
        votes = votes_of(weights_ptr, labelled, live, is_weighted)
        to = outlet(results_ptr, tl.program_id(0), image, labelled, live, height.to(tl.int64) * width, bins, MAP)
        if MAPPING == "u2" or MAPPING == "riu2":
            binary_codes.uniform_codes(ones, zeros, votes, to, bins, MAPPING == "riu2", MAP)
        else:
            binary_codes.all_codes(ones, zeros, votes, to, table_ptr, MAPPING == "ri", MAP)


@kernel(warps=1, fuses=True)
def _backward(
    images_ptr: Pointer,  # (N,H,W)
    weights_ptr: Pointer,  # (N,h,w) if is_weighted
    table_ptr: Pointer,  # (2^P,) labels of "ri"
    grad_ptr: Pointer,  # (N,bins,h,w) if MAP, else (N,cells,bins)
    d_images_ptr: Pointer,  # (N,H,W)
    height: Int,  # h, the labelled rows
    width: Int,
    margin: Int,
    grid_rows: Int,
    grid_columns: Int,
    parts: Int,  # programs for each cell
    pixels: Int,  # for each program
    is_weighted: Int,
    bins: Int,
    STENCIL: tl.constexpr,
    MAPPING: tl.constexpr,
    MAP: tl.constexpr,
) -> None:
    """The chances are computed again, so nothing of the size of pixels by labels is kept."""
    place = place_of(height, width, grid_rows, grid_columns, parts)
    image, part, _top, _left, rows, columns = place
    for first in range(part * pixels, tl.minimum((part + 1) * pixels, rows * columns), LANES):
        at, labelled, live = pixels_of(place, first, height, width, margin, LANES)
        ones, zeros = _bits(read_differences(images_ptr + at, live, width + 2 * margin, STENCIL))
        cell = tl.program_id(0) // parts
        source = outlet(grad_ptr, cell, image, labelled, live, height.to(tl.int64) * width, bins, MAP)
        if MAPPING == "u2" or MAPPING == "riu2":
            with_one, with_zero = binary_codes.uniform_codes_backward(ones, zeros, source, bins, MAPPING == "riu2", MAP)
        else:
            with_one, with_zero = binary_codes.all_codes_backward(ones, zeros, source, table_ptr, MAPPING == "ri", MAP)
        votes = votes_of(weights_ptr, labelled, live, is_weighted)
        d_differences: Tiles = ()
        for point in tl.static_range(len(ones)):
            d_differences += (votes * (zeros[point] * with_one[point] - ones[point] * with_zero[point]),)
        add_to_pixels(d_images_ptr + at, live, width + 2 * margin, d_differences, STENCIL)


def _divided(
    images: Tensor, ring: Ring, labelling: Labelling, weights: Tensor | None = None, grid: Grid | None = None
) -> cells.Division:
    table = images if labelling.table is None else labelling.table
    division = divide(images, weights, ring, grid)
    return division.with_arguments(table_ptr=table, bins=labelling.bins, MAPPING=labelling.mapping)


def _accepts(images: Tensor, ring: Ring, labelling: Labelling, **_: Any) -> bool:
    return cells.is_small(images) and (labelling.mapping in UNIFORM_MAPPINGS or ring.points() <= _MAX_POINTS)


def _variant(ring: Ring, labelling: Labelling, **_: Any) -> dict[str, Any]:
    return {"ring": ring, "mapping": labelling.mapping}


@BACKEND.forward(soft_binary_labels, _accepts, _variant)
def labels(images: Tensor, ring: Ring, labelling: Labelling) -> Tensor:
    results = new_map(images, ring, labelling.bins, is_repeated=labelling.mapping == "ri")
    division = _divided(images, ring, labelling)
    _forward[division.programs](results_ptr=results, BLOCK=WARP, **division.arguments)
    return results


@BACKEND.forward(soft_binary_histograms, _accepts, _variant)
def histograms(images: Tensor, weights: Tensor | None, ring: Ring, labelling: Labelling, grid: Grid) -> Tensor:
    division = _divided(images, ring, labelling, weights, grid)
    sums = new_sums(images, division, grid, labelling.bins)
    # Only this pass gains from more pixels for each thread: they share the sums over the warp.
    per_thread = next((count for count in (4, 2) if count * ring.points() <= _SAMPLES_PER_THREAD), 1)
    _forward[division.programs](results_ptr=sums, BLOCK=WARP * per_thread, **division.arguments)
    return sums.sum(2)


@BACKEND.backward(soft_binary_labels, deterministic=False)
@BACKEND.backward(soft_binary_histograms, deterministic=False)
def backward(grad: Tensor, **arguments: Any) -> dict[str, Tensor]:
    d_images = start_gradient(arguments["images"])
    division = _divided(**arguments)
    _backward[division.programs](grad_ptr=grad, d_images_ptr=d_images, **division.arguments)
    return {"images": d_images}
