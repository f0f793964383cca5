"""Nearest neighbours in both directions, from one pass over all pairs.

The kernel sums squared differences. Unlike a matrix product, those keep their digits in float32 when descriptors are
close.
"""

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.matching.keys import LAST_KEY, NOBODY, key_of, slot_of
from torchdesc._backends.gpu.shared.elementary import INF
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, own_block
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile
from torchdesc._primitives.matching.matches import DescriptorSet
from torchdesc._primitives.matching.neighbours import Neighbours, nearest_neighbours
from torchdesc._types.tables import constant

# A warp holds a tile of pairs. Each thread has 16 rows by 4 columns, and so loads 20 values for 64 differences.
_ROWS = fixed(16)
_COLUMNS = fixed(128)
# The values of a descriptor that are read ahead at once.
_AT_ONCE = fixed(4)
# The columns are divided among programs until there are about this many, and into at most so many parts.
_PROGRAMS = 2048
_MAX_PARTS = 16
_PACKED_VALUES = fixed(32)
_MERGED_SLOTS = fixed(32)


@kernel
def _pack(
    descriptors_ptr: Pointer,  # (B,slots,length)
    valid_ptr: Pointer,  # (B,slots)
    units_ptr: Pointer,  # (B or 1,)
    packed_ptr: Pointer,  # (B,blocks,padded_length,BLOCK)
    slots: Int,
    length: Int,
    padded_length: Int,
    unit_step: Int,
    BLOCK: tl.constexpr,
) -> None:
    """A program turns one block of descriptors into ``(padded_length, BLOCK)``, divided by the image's unit.

    The search then reads each block from consecutive addresses. Slots that take no part become infinite.
    """
    image, slot = own_block(slots, BLOCK)
    takes_part = (tl.load(valid_ptr + image * slots + slot, mask=slot < slots, other=0) != 0)[None, :]
    per_unit = tl.div_rn(1.0, tl.load(units_ptr + image * unit_step))
    own_ptr = packed_ptr + tl.program_id(0).to(tl.int64) * padded_length * BLOCK
    for first in range(0, padded_length, _PACKED_VALUES):
        index = first + tl.arange(0, _PACKED_VALUES)[:, None]
        own = (image * slots + slot[None, :]) * length + index
        values = tl.load(descriptors_ptr + own, mask=takes_part & (index < length), other=0.0)
        target_ptr = own_ptr + index * BLOCK + tl.arange(0, BLOCK)[None, :]
        tl.store(target_ptr, tl.where(takes_part, values * per_unit, INF), mask=index < padded_length)


@helper
def _least(squared: Tile, slot: Tile, AXIS: tl.constexpr) -> tuple[Tile, Tile]:
    """The least distance along an axis, and the lowest slot that has it."""
    least = tl.min(squared, AXIS, keep_dims=True)
    return least, tl.min(tl.where(squared == least, slot, 0x7FFFFFFF), AXIS, keep_dims=True)


@helper
def _best_two(best: Tile, second: Tile, other_best: Tile, other_second: Tile) -> tuple[Tile, Tile]:
    return tl.minimum(best, other_best), tl.minimum(tl.maximum(best, other_best), tl.minimum(second, other_second))


@kernel(warps=1)
def _search(
    ours_ptr: Pointer,  # (B or 1,blocks,length,_ROWS)
    theirs_ptr: Pointer,  # (B or 1,blocks,length,_COLUMNS)
    row_keys_ptr: Pointer,  # (B,parts,rows,2)
    column_keys_ptr: Pointer,  # (B,columns)
    rows: Int,
    columns: Int,
    length: Int,
    parts: Int,
    our_step: Int,
    their_step: Int,
) -> None:
    """A program holds one block of rows against every ``parts``-th block of columns.

    It writes the best two of each row for its own part, and lowers each column's key atomically. A step of zero
    between images lets a single set serve the whole batch.
    """
    row_blocks, column_blocks = tl.cdiv(rows, _ROWS), tl.cdiv(columns, _COLUMNS)
    part = tl.program_id(0) % parts
    row_block = tl.program_id(0) // parts % row_blocks
    image = (tl.program_id(0) // (parts * row_blocks)).to(tl.int64)
    in_rows, in_columns = tl.arange(0, _ROWS)[:, None], tl.arange(0, _COLUMNS)[None, :]
    row = row_block * _ROWS + in_rows
    best, second = tl.full((_ROWS, 1), NOBODY, tl.int64), tl.full((_ROWS, 1), NOBODY, tl.int64)
    for block in range(part, column_blocks, parts):
        our_values_ptr = ours_ptr + (image * our_step * row_blocks + row_block) * length * _ROWS
        their_values_ptr = theirs_ptr + (image * their_step * column_blocks + block) * length * _COLUMNS
        squared = tl.full((_ROWS, _COLUMNS), 0, tl.float32)
        for _ in range(0, length, _AT_ONCE):
            for index in tl.static_range(_AT_ONCE):
                gap = tl.load(our_values_ptr + index * _ROWS + in_rows)
                gap -= tl.load(their_values_ptr + index * _COLUMNS + in_columns)
                squared = tl.fma(gap, gap, squared)
            our_values_ptr += _AT_ONCE * _ROWS
            their_values_ptr += _AT_ONCE * _COLUMNS
        squared = tl.where(squared < INF, squared, INF)

        column = block * _COLUMNS + in_columns
        least, owner = _least(squared, row, 0)
        tl.atomic_min(column_keys_ptr + image * columns + column, key_of(least, owner), mask=least < INF, sem="relaxed")
        least, nearest = _least(squared, column, 1)
        next_least, next_nearest = _least(tl.where(column == nearest, INF, squared), column, 1)
        best, second = _best_two(best, second, key_of(least, nearest), key_of(next_least, next_nearest))
    own_ptr = row_keys_ptr + ((image * parts + part) * rows + row) * 2
    tl.store(own_ptr, best, mask=row < rows)
    tl.store(own_ptr + 1, second, mask=row < rows)


@kernel(warps=1)
def _merge(
    row_keys_ptr: Pointer,  # (B,parts,rows,2)
    column_keys_ptr: Pointer,  # (B,columns)
    nearest_ptr: Pointer,  # (B,rows)
    runner_up_ptr: Pointer,  # (B,rows)
    backward_ptr: Pointer,  # (B,columns)
    rows: Int,
    columns: Int,
    parts: Int,
) -> None:
    """A thread merges the parts of one row, and unpacks the key of one column."""
    image, slot = own_block(tl.maximum(rows, columns), _MERGED_SLOTS)
    best, second = tl.full((_MERGED_SLOTS,), NOBODY, tl.int64), tl.full((_MERGED_SLOTS,), NOBODY, tl.int64)
    for part in range(parts):
        own_ptr = row_keys_ptr + ((image * parts + part) * rows + slot) * 2
        own_best, own_second = tl.load(own_ptr, mask=slot < rows), tl.load(own_ptr + 1, mask=slot < rows)
        best, second = _best_two(best, second, own_best, own_second)
    tl.store(nearest_ptr + image * rows + slot, slot_of(best), mask=slot < rows)
    tl.store(runner_up_ptr + image * rows + slot, slot_of(second), mask=slot < rows)
    key = tl.load(column_keys_ptr + image * columns + slot, mask=slot < columns)
    tl.store(backward_ptr + image * columns + slot, slot_of(key), mask=slot < columns)


def _packed(given: DescriptorSet, units: Tensor, block: int) -> Tensor:
    images, slots, length = given.descriptors.shape
    packed = units.new_empty(images, blocks(slots, block), max(blocks(length, _AT_ONCE), 1) * int(_AT_ONCE), block)
    _pack[images * packed.shape[1]](
        descriptors_ptr=given.descriptors,
        valid_ptr=given.valid,
        units_ptr=units,
        packed_ptr=packed,
        slots=slots,
        length=length,
        padded_length=packed.shape[2],
        unit_step=int(len(units) > 1),
        BLOCK=block,
    )
    return packed


def search(first: DescriptorSet, second: DescriptorSet, units: Tensor) -> Neighbours:
    """``units`` has a power of two for each image, or one for all; it must be one for all if a set is single."""
    images = max(len(first.descriptors), len(second.descriptors))
    rows, columns = first.descriptors.shape[1], second.descriptors.shape[1]
    ours, theirs = _packed(first, units, int(_ROWS)), _packed(second, units, int(_COLUMNS))
    parts = min(blocks(_PROGRAMS, images * ours.shape[1]), theirs.shape[1], _MAX_PARTS)
    row_keys = units.new_empty(images, parts, rows, 2, dtype=torch.int64)
    column_keys = row_keys.new_full((images, columns), LAST_KEY)
    shared = dict(row_keys_ptr=row_keys, column_keys_ptr=column_keys, rows=rows, columns=columns, parts=parts)
    _search[images * ours.shape[1] * parts](
        ours_ptr=ours,
        theirs_ptr=theirs,
        **shared,
        length=ours.shape[2],
        our_step=int(len(ours) > 1),
        their_step=int(len(theirs) > 1),
    )
    found = Neighbours(*[row_keys.new_empty(images, count) for count in (rows, rows, columns)])
    programs = images * blocks(max(rows, columns), _MERGED_SLOTS)
    _merge[programs](nearest_ptr=found.nearest, runner_up_ptr=found.runner_up, backward_ptr=found.backward, **shared)
    return found


@BACKEND.forward(nearest_neighbours)
def forward(first: Tensor, second: Tensor, first_valid: Tensor, second_valid: Tensor) -> Neighbours:
    return search(DescriptorSet(first, first_valid), DescriptorSet(second, second_valid), constant((1.0,), first))
