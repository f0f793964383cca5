"""Matrix products in true float32. A program sums one tile over one stretch of the inner axis."""

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, kernel
from torchdesc._backends.gpu.shared.tiling import blocks
from torchdesc._backends.gpu.shared.types import Int, Pointer
from torchdesc._primitives.shared.products import matrix_product

_SIDE = fixed(32)
# Long sums are added up in stretches, which gives more programs and less drift.
_STRETCH = 2048


@kernel
def _multiply(
    left_ptr: Pointer,  # (N,rows,inner)
    right_ptr: Pointer,  # (N,inner,columns)
    products_ptr: Pointer,  # (N,parts,rows,columns)
    rows: Int,
    inner: Int,
    columns: Int,
    stretch: Int,
) -> None:
    """``products[item, part] = left[item] @ right[item]``, over that part's stretch of the inner axis."""
    down = tl.cdiv(rows, _SIDE)
    across = tl.cdiv(columns, _SIDE)
    parts = tl.cdiv(inner, stretch)
    program = tl.program_id(0)
    lane = tl.arange(0, _SIDE)
    row = program // across % down * _SIDE + lane[:, None]
    column = program % across * _SIDE + lane[None, :]
    job = (program // (down * across)).to(tl.int64)
    item = job // parts
    start = job % parts * stretch
    sums = tl.full((_SIDE, _SIDE), 0, tl.float32)
    for first in range(start, tl.minimum(start + stretch, inner), _SIDE):
        along = first + lane[None, :]
        downwards = first + lane[:, None]
        ours = tl.load(left_ptr + (item * rows + row) * inner + along, mask=(row < rows) & (along < inner), other=0.0)
        exists = (downwards < inner) & (column < columns)
        theirs = tl.load(right_ptr + (item * inner + downwards) * columns + column, mask=exists, other=0.0)
        sums += tl.dot(ours, theirs, input_precision="ieee")
    tl.store(products_ptr + (job * rows + row) * columns + column, sums, mask=(row < rows) & (column < columns))


@BACKEND.forward(matrix_product)
def forward(left: Tensor, right: Tensor) -> Tensor:
    items, rows, inner = left.shape
    columns = right.shape[2]
    products = left.new_empty(items, blocks(inner, _STRETCH), rows, columns)
    programs = items * products.shape[1] * blocks(rows, _SIDE) * blocks(columns, _SIDE)
    _multiply[programs](
        left_ptr=left.contiguous(),
        right_ptr=right.contiguous(),
        products_ptr=products,
        rows=rows,
        inner=inner,
        columns=columns,
        stretch=_STRETCH,
    )
    return products.sum(1)


@BACKEND.backward(matrix_product)
def backward(grad: Tensor, left: Tensor, right: Tensor) -> dict[str, Tensor]:
    return {"left": forward(grad, right.mT), "right": forward(left.mT, grad)}
