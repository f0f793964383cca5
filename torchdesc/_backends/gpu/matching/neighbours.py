"""Nearest neighbours in both directions, from one pass over all pairs.

The kernel sums squared differences. Unlike a matrix product, those keep their digits in float32 when descriptors are
close. A distance and its slot are packed into one 64-bit key, so that the least key is the nearest, with ties going to
the lowest slot whatever the order in which programs run.
"""

from typing import NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import INF
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    Int,
    Pointer,
    Tile,
    blocks,
    fixed,
    helper,
    kernel,
    launch,
    own_block,
    widened,
)
from torchdesc._base.tables import constant
from torchdesc._primitives.matching.neighbours import Neighbours, nearest_neighbours

# A warp holds a tile of pairs. Each thread has 16 rows by 4 columns, and so loads 20 values for 64 differences.
_ROWS = widened(16, 8)
_COLUMNS = 128
# The values of a descriptor that are read ahead at once.
_STEP = 4
_AT_ONCE = fixed(_STEP)
# The columns are divided among programs until there are about this many, and into at most so many parts.
_PROGRAMS = 2048
_MAX_PARTS = 16
_PACKED_VALUES = 32
_MERGED_SLOTS = widened(32)
_NOBODY = fixed(2**63 - 1)


class DescriptorSet(NamedTuple):
    """``(B or 1,K,D)`` descriptors, and ``(B or 1,K)``, which of them take part."""

    descriptors: Tensor
    valid: Tensor


@kernel
def _pack(
    descriptors: Pointer,
    valid: Pointer,
    units: Pointer,
    packed: Pointer,
    slots: Int,
    length: Int,
    padded_length: Int,
    unit_step: Int,
    BLOCK: tl.constexpr,
    VALUES: tl.constexpr,
) -> None:
    """A program turns one block of descriptors into ``(padded_length, BLOCK)``, divided by the image's unit.

    The search then reads each block from consecutive addresses. Slots that take no part become infinite.
    """
    image, slot = own_block(slots, BLOCK)
    takes_part = (tl.load(valid + image * slots + slot, slot < slots, 0) != 0)[None, :]
    per_unit = tl.div_rn(1.0, tl.load(units + image * unit_step))
    own = packed + tl.program_id(0).to(tl.int64) * padded_length * BLOCK
    for first in range(0, padded_length, VALUES):
        index = first + tl.arange(0, VALUES)[:, None]
        values = tl.load(
            descriptors + (image * slots + slot[None, :]) * length + index, takes_part & (index < length), 0.0
        )
        tl.store(
            own + index * BLOCK + tl.arange(0, BLOCK)[None, :],
            tl.where(takes_part, values * per_unit, INF),
            index < padded_length,
        )


@helper
def _key(squared: Tile, slot: Tile) -> Tile:
    return tl.where(squared < INF, (squared.to(tl.int32, bitcast=True).to(tl.int64) << 32) | slot, _NOBODY)


@helper
def _slot(key: Tile) -> Tile:
    return tl.where(key == _NOBODY, -1, key & 0xFFFFFFFF)


@helper
def _least(squared: Tile, slot: Tile, AXIS: tl.constexpr) -> tuple[Tile, Tile]:
    """The least distance along an axis, and the lowest slot that has it."""
    least = tl.min(squared, AXIS, keep_dims=True)
    return least, tl.min(tl.where(squared == least, slot, 0x7FFFFFFF), AXIS, keep_dims=True)


@helper
def _best_two(best: Tile, second: Tile, other_best: Tile, other_second: Tile) -> tuple[Tile, Tile]:
    return tl.minimum(best, other_best), tl.minimum(tl.maximum(best, other_best), tl.minimum(second, other_second))


@kernel
def _search(
    ours: Pointer,
    theirs: Pointer,
    row_keys: Pointer,
    column_keys: Pointer,
    rows: Int,
    columns: Int,
    length: Int,
    parts: Int,
    our_step: Int,
    their_step: Int,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """A program holds one block of rows against every ``parts``-th block of columns.

    It writes the best two of each row for its own part, and lowers each column's key atomically. A step of zero
    between images lets a single set serve the whole batch.
    """
    row_blocks, column_blocks = tl.cdiv(rows, ROWS), tl.cdiv(columns, COLUMNS)
    part, row_block = tl.program_id(0) % parts, tl.program_id(0) // parts % row_blocks
    image = (tl.program_id(0) // (parts * row_blocks)).to(tl.int64)
    in_rows, in_columns = tl.arange(0, ROWS)[:, None], tl.arange(0, COLUMNS)[None, :]
    row = row_block * ROWS + in_rows
    best, second = tl.full((ROWS, 1), _NOBODY, tl.int64), tl.full((ROWS, 1), _NOBODY, tl.int64)
    for block in range(part, column_blocks, parts):
        our_values = ours + (image * our_step * row_blocks + row_block) * length * ROWS
        their_values = theirs + (image * their_step * column_blocks + block) * length * COLUMNS
        squared = tl.full((ROWS, COLUMNS), 0, tl.float32)
        for _ in range(0, length, _AT_ONCE):
            for index in tl.static_range(_AT_ONCE):
                gap = tl.load(our_values + index * ROWS + in_rows) - tl.load(
                    their_values + index * COLUMNS + in_columns
                )
                squared = tl.fma(gap, gap, squared)
            our_values += _AT_ONCE * ROWS
            their_values += _AT_ONCE * COLUMNS
        squared = tl.where(squared < INF, squared, INF)

        column = block * COLUMNS + in_columns
        least, owner = _least(squared, row, 0)
        tl.atomic_min(column_keys + image * columns + column, _key(least, owner), least < INF, sem="relaxed")
        least, nearest = _least(squared, column, 1)
        next_least, next_nearest = _least(tl.where(column == nearest, INF, squared), column, 1)
        best, second = _best_two(best, second, _key(least, nearest), _key(next_least, next_nearest))
    own = row_keys + ((image * parts + part) * rows + row) * 2
    tl.store(own, best, row < rows)
    tl.store(own + 1, second, row < rows)


@kernel
def _merge(
    row_keys: Pointer,
    column_keys: Pointer,
    nearest: Pointer,
    runner_up: Pointer,
    backward: Pointer,
    rows: Int,
    columns: Int,
    parts: Int,
    BLOCK: tl.constexpr,
) -> None:
    """A thread merges the parts of one row, and unpacks the key of one column."""
    image, slot = own_block(tl.maximum(rows, columns), BLOCK)
    best, second = tl.full((BLOCK,), _NOBODY, tl.int64), tl.full((BLOCK,), _NOBODY, tl.int64)
    for part in range(parts):
        own = row_keys + ((image * parts + part) * rows + slot) * 2
        best, second = _best_two(best, second, tl.load(own, slot < rows), tl.load(own + 1, slot < rows))
    tl.store(nearest + image * rows + slot, _slot(best), slot < rows)
    tl.store(runner_up + image * rows + slot, _slot(second), slot < rows)
    key = tl.load(column_keys + image * columns + slot, slot < columns)
    tl.store(backward + image * columns + slot, _slot(key), slot < columns)


def _packed(given: DescriptorSet, units: Tensor, block: int) -> Tensor:
    images, slots, length = given.descriptors.shape
    packed = units.new_empty(images, blocks(slots, block), max(blocks(length, _STEP), 1) * _STEP, block)
    launch(
        _pack,
        images * packed.shape[1],
        *given,
        units,
        packed,
        slots=slots,
        length=length,
        padded_length=packed.shape[2],
        unit_step=int(len(units) > 1),
        BLOCK=block,
        VALUES=_PACKED_VALUES,
    )
    return packed


def search(first: DescriptorSet, second: DescriptorSet, units: Tensor) -> Neighbours:
    """``units`` has a power of two for each image, or one for all; it must be one for all if a set is single."""
    images, rows, columns = max(len(first.valid), len(second.valid)), first.valid.shape[1], second.valid.shape[1]
    ours, theirs = _packed(first, units, _ROWS), _packed(second, units, _COLUMNS)
    parts = min(blocks(_PROGRAMS, images * ours.shape[1]), theirs.shape[1], _MAX_PARTS)
    row_keys = units.new_empty(images, parts, rows, 2, dtype=torch.int64)
    column_keys = row_keys.new_full((images, columns), torch.iinfo(torch.int64).max)
    sizes = {"rows": rows, "columns": columns, "parts": parts}
    launch(
        _search,
        images * ours.shape[1] * parts,
        ours,
        theirs,
        row_keys,
        column_keys,
        **sizes,
        length=ours.shape[2],
        our_step=int(len(ours) > 1),
        their_step=int(len(theirs) > 1),
        ROWS=_ROWS,
        COLUMNS=_COLUMNS,
        num_warps=1,
    )
    found = Neighbours(*[row_keys.new_empty(images, count) for count in (rows, rows, columns)])
    launch(
        _merge,
        images * blocks(max(rows, columns), _MERGED_SLOTS),
        row_keys,
        column_keys,
        *found,
        **sizes,
        BLOCK=_MERGED_SLOTS,
        num_warps=1,
    )
    return found


@BACKEND.forward(nearest_neighbours)
def forward(first: Tensor, second: Tensor, first_valid: Tensor, second_valid: Tensor) -> Neighbours:
    return search(DescriptorSet(first, first_valid), DescriptorSet(second, second_valid), constant((1.0,), first))
