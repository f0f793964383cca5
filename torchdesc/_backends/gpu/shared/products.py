"""Matrix products in true float32. A program sums one tile over one stretch of the inner axis."""

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.runtime import BACKEND, Int, Pointer, blocks, kernel, launch
from torchdesc._primitives.shared.products import matrix_product

_SIDE = 32
# Long sums are added up in stretches, which gives more programs and less drift.
_STRETCH = 2048


@kernel
def _multiply(
    left: Pointer,
    right: Pointer,
    products: Pointer,
    rows: Int,
    inner: Int,
    columns: Int,
    stretch: Int,
    SIDE: tl.constexpr,
) -> None:
    """``products[item, part] = left[item] @ right[item]``, over that part's stretch of the inner axis."""
    down, across, parts = tl.cdiv(rows, SIDE), tl.cdiv(columns, SIDE), tl.cdiv(inner, stretch)
    program, lane = tl.program_id(0), tl.arange(0, SIDE)
    row = program // across % down * SIDE + lane[:, None]
    column = program % across * SIDE + lane[None, :]
    job = (program // (down * across)).to(tl.int64)
    item, start = job // parts, job % parts * stretch
    sums = tl.full((SIDE, SIDE), 0, tl.float32)
    for first in range(start, tl.minimum(start + stretch, inner), SIDE):
        along, downwards = first + lane[None, :], first + lane[:, None]
        ours = tl.load(left + (item * rows + row) * inner + along, (row < rows) & (along < inner), 0.0)
        exists = (downwards < inner) & (column < columns)
        theirs = tl.load(right + (item * inner + downwards) * columns + column, exists, 0.0)
        sums += tl.dot(ours, theirs, input_precision="ieee")
    tl.store(products + (job * rows + row) * columns + column, sums, (row < rows) & (column < columns))


@BACKEND.forward(matrix_product)
def forward(left: Tensor, right: Tensor) -> Tensor:
    (items, rows, inner), columns = left.shape, right.shape[2]
    products = left.new_empty(items, blocks(inner, _STRETCH), rows, columns)
    programs = items * products.shape[1] * blocks(rows, _SIDE) * blocks(columns, _SIDE)
    sizes = {"rows": rows, "inner": inner, "columns": columns, "stretch": _STRETCH, "SIDE": _SIDE}
    launch(_multiply, programs, left.contiguous(), right.contiguous(), products, **sizes)
    return products.sum(1)


@BACKEND.backward(matrix_product)
def backward(grad: Tensor, left: Tensor, right: Tensor) -> dict[str, Tensor]:
    return {"left": forward(grad, right.mT), "right": forward(left.mT, grad)}
