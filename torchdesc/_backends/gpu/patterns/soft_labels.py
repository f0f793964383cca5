"""Where the soft labels of a block of pixels go, and where their gradients come from: a map, or histograms.

A map is ``(N,bins,h,w)``. For histograms each program has its own row of ``bins`` sums, and the host adds up the rows
of a cell. An address is only ever added to by one thread, so the order of the additions is fixed.
"""

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.patterns import cells
from torchdesc._backends.gpu.shared.runtime import helper
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.shared.circle import Ring

# The pixels of one program.
_MAP_PIXELS = 128
_HISTOGRAM_PIXELS = 512


@helper
def votes_of(weights_ptr: Pointer, labelled: Tile, live: Tile, is_weighted: Int) -> Tile:
    """What each pixel counts for."""
    return tl.where(live, tl.load(weights_ptr + labelled, mask=live & (is_weighted > 0), other=1.0), 0.0)


@helper
def outlet(
    values_ptr: Pointer, row: Tile, image: Tile, labelled: Tile, live: Tile, area: Tile, bins: Int, MAP: tl.constexpr
) -> Tiles:
    """The address of the first label, the step to the next, and which pixels exist. ``row`` is that of the sums."""
    if MAP:
        first_ptr = values_ptr + image * (bins - 1) * area + labelled
        step = area
    else:
        first_ptr = values_ptr + row.to(tl.int64) * bins
        step = 1
    return first_ptr, step, live


@helper
def put(to: Tiles, label: Tile, chances: Tile, is_repeated: Int, MAP: tl.constexpr) -> None:
    """In a map, only a label that ``is_repeated`` is added to, and must start at zero. A negative label is dropped."""
    first_ptr, step, live = to
    if not MAP:
        tl.atomic_add(first_ptr + label, tl.sum(chances), mask=tl.full((), 0, tl.int32) <= label, sem="relaxed")
    elif is_repeated:
        tl.atomic_add(first_ptr + label * step, chances, mask=live & (label >= 0), sem="relaxed")
    else:
        tl.store(first_ptr + label * step, chances, mask=live & (label >= 0))


@helper
def get(source: Tiles, label: Tile, MAP: tl.constexpr) -> Tile:
    """A label's gradient; zero for a negative label."""
    first_ptr, step, live = source
    return tl.load(first_ptr + label * step, mask=(live if MAP else tl.full((), 1, tl.int1)) & (label >= 0), other=0.0)


def new_map(images: Tensor, ring: Ring, bins: int, is_repeated: bool) -> Tensor:
    shape = len(images), bins, images.shape[1] - 2 * ring.margin, images.shape[2] - 2 * ring.margin
    return images.new_zeros(shape) if is_repeated else images.new_empty(shape)


def new_sums(images: Tensor, division: cells.Division, grid: Grid, bins: int) -> Tensor:
    """``(N,cells,parts,bins)``, to be summed over the parts."""
    return images.new_zeros(len(images), grid.cells(), division.arguments["parts"], bins)


def divide(images: Tensor, weights: Tensor | None, ring: Ring, grid: Grid | None) -> cells.Division:
    """One warp for each part of a cell. Without a grid, the results are a map."""
    pixels = _MAP_PIXELS if grid is None else _HISTOGRAM_PIXELS
    division = cells.divide(images, weights, ring, grid, pixels)
    return division.with_arguments(pixels=pixels, is_weighted=int(weights is not None), MAP=grid is None)
