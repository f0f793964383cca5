"""Distances between pairs of descriptors of any size. A program takes a few slots, with a row of a tile for each."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import TINY, ordered_bits
from torchdesc._backends.gpu.shared.runtime import fixed, helper
from torchdesc._backends.gpu.shared.tiling import blocks
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles

SLOTS, VALUES = fixed(4), fixed(128)


@helper
def largest_bits(rows_ptr: Pointer, live: Tile, length: Int) -> Tile:
    """The bits of each row's largest absolute value, where NaN counts as the largest. The exponent starts at bit 23."""
    largest = tl.full((rows_ptr.shape[0], VALUES), 0, tl.int32)
    for first in range(0, length, VALUES):
        index = first + tl.arange(0, VALUES)[None, :]
        values = tl.load(rows_ptr + index, mask=live & (index < length), other=0.0)
        largest = tl.maximum(largest, ordered_bits(tl.abs(values)))
    return tl.max(largest, 1, keep_dims=True)


@helper
def power_of_two(exponent: Tile) -> Tile:
    """From a float's biased exponent, kept to where the power and its inverse are both normal."""
    return (tl.minimum(tl.maximum(exponent, 1), 253) << 23).to(tl.float32, bitcast=True)


@helper
def pair_of(
    first_ptr: Pointer, second_ptr: Pointer, image: Tile, slot: Tile, partner: Tile, sizes: Tiles
) -> tuple[Pointer, Pointer]:
    """Where a slot's descriptor starts, and its partner's. A step of zero between images stands for a single set."""
    rows, columns, length, first_step, second_step = sizes
    our_row = image * first_step * rows + slot
    their_row = image * second_step * columns + partner
    return first_ptr + our_row * length, second_ptr + their_row * length


@helper
def gaps_of(ours_ptr: Pointer, theirs_ptr: Pointer, index: Tile, live: Tile, unit: Tile) -> Tile:
    per_unit = tl.div_rn(tl.full(unit.shape, 1, tl.float32), unit)
    ours = tl.load(ours_ptr + index, mask=live, other=0.0) * per_unit
    return ours - tl.load(theirs_ptr + index, mask=live, other=0.0) * per_unit


@helper
def distance_of(ours_ptr: Pointer, theirs_ptr: Pointer, live: Tile, length: Int) -> tuple[Tile, Tile]:
    """The distance in a unit in which its square stays in range, and that unit. A power of two rounds nothing."""
    bits = tl.maximum(largest_bits(ours_ptr, live, length), largest_bits(theirs_ptr, live, length))
    unit = power_of_two((bits >> 23) - 1)
    squares = tl.full((ours_ptr.shape[0], VALUES), 0, tl.float32)
    for first in range(0, length, VALUES):
        index = first + tl.arange(0, VALUES)[None, :]
        gaps = gaps_of(ours_ptr, theirs_ptr, index, live & (index < length), unit)
        squares += gaps * gaps
    squared = tl.sum(squares, 1, keep_dims=True)
    return tl.where(squared <= TINY, 0.0, tl.sqrt_rn(squared)), unit


def has_second_images(second: Tensor, **_: Any) -> bool:
    """The back end declines an empty batch by the first tensor alone, which may be a single set."""
    return len(second) > 0


def programs_for(partners: Tensor) -> int:
    return len(partners) * blocks(partners.shape[1], SLOTS)


def pairs_in(first: Tensor, second: Tensor) -> dict[str, Any]:
    """What every kernel takes that calls :func:`pair_of`."""
    return dict(
        first_ptr=first,
        second_ptr=second,
        rows=first.shape[1],
        columns=second.shape[1],
        length=first.shape[2],
        first_step=int(len(first) > 1),
        second_step=int(len(second) > 1),
    )
