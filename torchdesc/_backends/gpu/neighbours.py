"""Nearest neighbours. A program holds a few descriptors of one set against all of the other.

It sums squared differences. Unlike a matrix product, those keep their digits in float32 when descriptors are close.
"""

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import INF
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    Int,
    Pointer,
    Tile,
    Tiles,
    blocks,
    helper,
    kernel,
    launch,
    own_block,
)
from torchdesc._primitives.neighbours import Neighbours, nearest_neighbours

_ROWS = 16
_COLUMNS = 256


@helper
def _least(squared: Tile, column: Tile) -> tuple[Tile, Tile]:
    value = tl.min(squared, 1, keep_dims=True)
    return value, tl.min(tl.where(squared == value, column, 0x7FFFFFFF), 1, keep_dims=True)


@helper
def _ranked(found: Tiles, value: Tile, index: Tile) -> tuple[Tile, ...]:
    """The best two after one more, which loses ties."""
    best, best_index, second, second_index = found
    wins, places = value < best, value < second
    second, second_index = (
        tl.where(wins, best, tl.where(places, value, second)),
        tl.where(wins, best_index, tl.where(places, index, second_index)),
    )
    return tl.where(wins, value, best), tl.where(wins, index, best_index), second, second_index


@kernel
def _search(
    ours: Pointer,
    theirs: Pointer,
    our_valid: Pointer,
    their_valid: Pointer,
    nearest: Pointer,
    runner_up: Pointer,
    rows: Int,
    columns: Int,
    length: Int,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Descriptors come as ``(B,D,K)``, so that reading one value of each is coalesced."""
    image, row = own_block(rows, ROWS)
    row = row[:, None]
    far, nobody = tl.full((ROWS, 1), INF, tl.float32), tl.full((ROWS, 1), -1, tl.int32)
    found, asks = (far, nobody, far, nobody), tl.load(our_valid + image * rows + row, row < rows, 0) != 0
    for first in range(0, columns, COLUMNS):
        column = first + tl.arange(0, COLUMNS)[None, :]
        offers, squared = (
            tl.load(their_valid + image * columns + column, column < columns, 0) != 0,
            tl.full((ROWS, COLUMNS), 0, tl.float32),
        )
        for index in range(length):
            line = image * length + index
            gap = tl.load(ours + line * rows + row, asks, 0.0) - tl.load(theirs + line * columns + column, offers, 0.0)
            squared = tl.fma(gap, gap, squared)
        squared = tl.where(asks & offers & (squared < INF), squared, INF)
        value, best = _least(squared, column)
        found = _ranked(found, value, best)
        value, best = _least(tl.where(column == best, INF, squared), column)
        found = _ranked(found, value, best)
    _best, best_index, _second, second_index = found
    tl.store(nearest + image * rows + row, best_index, row < rows)
    tl.store(runner_up + image * rows + row, second_index, row < rows)


@BACKEND.forward(nearest_neighbours)
def forward(first: Tensor, second: Tensor, first_valid: Tensor, second_valid: Tensor) -> Neighbours:
    def search(ours: Tensor, theirs: Tensor, our_valid: Tensor, their_valid: Tensor) -> list[Tensor]:
        (images, length, rows), found = ours.shape, [torch.empty_like(our_valid, dtype=torch.int64) for _ in range(2)]
        sizes = {"rows": rows, "columns": theirs.shape[2], "length": length, "ROWS": _ROWS, "COLUMNS": _COLUMNS}
        launch(_search, images * blocks(rows, _ROWS), ours, theirs, our_valid, their_valid, *found, **sizes)
        return found

    first, second = first.mT.contiguous(), second.mT.contiguous()
    nearest, runner_up = search(first, second, first_valid, second_valid)
    return Neighbours(nearest, runner_up, backward=search(second, first, second_valid, first_valid)[0])
