"""HOG's blocks. A program normalises a few whole blocks of one image. The backward pass is the definition's."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.gradients.descriptor_norms import MAX_LENGTH
from torchdesc._backends.gpu.shared.elementary import safe_sqrt
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, own_block, padded
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile
from torchdesc._primitives.gradients.hog_blocks import CLIP, EPSILON, hog_blocks

_TILE = 2048
_CLIP, _EPSILON = fixed(CLIP), fixed(EPSILON)


@helper
def _l2(values: Tile) -> Tile:
    return values * tl.rsqrt(tl.sum(values * values, 0, keep_dims=True) + _EPSILON * _EPSILON)


@kernel
def _forward(
    cells_ptr: Pointer,  # (N,orientations,rows+size-1,columns+size-1)
    blocks_ptr: Pointer,  # (N,size²·orientations,rows,columns)
    orientations: Int,
    rows: Int,
    columns: Int,
    size: Int,
    is_l2: Int,
    is_cut: Int,  # at CLIP, and then normalised again
    takes_root: Int,
    LENGTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each column of the tile is a block."""
    image, place = own_block(rows * columns, BLOCK)
    place = place[None, :]
    index = tl.arange(0, LENGTH)[:, None]
    length = size * size * orientations
    live = (index < length) & (place < rows * columns)
    height, width = rows + size - 1, columns + size - 1
    cell = index // orientations
    in_block = (index % orientations * height + cell // size) * width + cell % size
    corner = place // columns * width + place % columns
    values = tl.load(cells_ptr + image * orientations * height * width + (in_block + corner), mask=live, other=0.0)
    if is_l2:
        values = _l2(values)
        if is_cut:
            values = _l2(tl.where(values > _CLIP, _CLIP, values))
    else:
        values *= 1 / (tl.sum(values, 0, keep_dims=True) + _EPSILON)
        if takes_root:
            values = safe_sqrt(values)
    tl.store(blocks_ptr + (image * length + index) * rows * columns + place, values, mask=live)


def _accepts(cells: Tensor, size: int, **_: Any) -> bool:
    return size * size * cells.shape[1] <= MAX_LENGTH and cells[0].numel() < 2**31


def _variant(cells: Tensor, size: int, **_: Any) -> dict[str, Any]:
    return {"length": padded(size * size * cells.shape[1], 16)}


@BACKEND.forward(hog_blocks, _accepts, _variant)
def forward(cells: Tensor, size: int, norm: str) -> Tensor:
    results = hog_blocks.like(cells, size)
    count, length, rows, columns = results.shape
    block = _TILE // padded(length, 16)
    _forward[count * blocks(rows * columns, block)](
        cells_ptr=cells,
        blocks_ptr=results,
        orientations=cells.shape[1],
        rows=rows,
        columns=columns,
        size=size,
        is_l2=int(norm.startswith("L2")),
        is_cut=int(norm == "L2-Hys"),
        takes_root=int(norm == "L1-sqrt"),
        LENGTH=padded(length, 16),
        BLOCK=block,
    )
    return results
