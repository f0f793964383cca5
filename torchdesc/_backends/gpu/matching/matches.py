"""What matching does before and after the search. A program takes a few slots, with a row of a tile for each."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.matching.neighbours import DescriptorSet, search
from torchdesc._backends.gpu.shared.elementary import INF, ordered_bits
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    Float,
    Int,
    Long,
    Pointer,
    Tile,
    Tiles,
    blocks,
    fixed,
    helper,
    kernel,
    launch,
    own_block,
    widened,
)
from torchdesc._base.numerics import TINY
from torchdesc._primitives.matching.matches import find_matches, pair_distances

_TILING = {"SLOTS": widened(4), "VALUES": 128}
_TINY = fixed(TINY)
_SUMMED_SLOTS = 2048


@helper
def _largest_bits(rows: Pointer, live: Tile, length: Int, VALUES: tl.constexpr) -> Tile:
    """The bits of each row's largest absolute value, where NaN counts as the largest. The exponent starts at bit 23."""
    largest = tl.full((rows.shape[0], VALUES), 0, tl.int32)
    for first in range(0, length, VALUES):
        index = first + tl.arange(0, VALUES)[None, :]
        largest = tl.maximum(largest, ordered_bits(tl.abs(tl.load(rows + index, live & (index < length), 0.0))))
    return tl.max(largest, 1, keep_dims=True)


@helper
def _power_of_two(exponent: Tile) -> Tile:
    """From a float's biased exponent, kept to where the power and its inverse are both normal."""
    return (tl.minimum(tl.maximum(exponent, 1), 253) << 23).to(tl.float32, bitcast=True)


@kernel
def _measure(
    descriptors: Pointer,
    given: Pointer,
    usable: Pointer,
    exponents: Pointer,
    total: Long,
    length: Int,
    is_given: Int,
    SLOTS: tl.constexpr,
    VALUES: tl.constexpr,
) -> None:
    """Which descriptors are neither zero nor infinite nor NaN, and the biased exponent of each; or -1."""
    slot = tl.program_id(0).to(tl.int64) * SLOTS + tl.arange(0, SLOTS)[:, None]
    live = slot < total
    bits = _largest_bits(descriptors + slot * length, live, length, VALUES)
    is_usable = (bits > 0) & (bits >> 23 < 255) & (tl.load(given + slot, live & (is_given > 0), 1) != 0)
    tl.store(usable + slot, is_usable, live)
    tl.store(exponents + slot, tl.where(is_usable, bits >> 23, -1), live)


@helper
def _sum_and_count(exponents: Pointer, slots: Int, BLOCK: tl.constexpr) -> tuple[Tile, Tile]:
    sums, counts = tl.full((BLOCK,), 0, tl.int64), tl.full((BLOCK,), 0, tl.int32)
    for first in range(0, slots, BLOCK):
        slot = first + tl.arange(0, BLOCK)
        exponent = tl.load(exponents + slot, slot < slots, -1)
        sums += tl.maximum(exponent, 0)
        counts += (exponent >= 0).to(tl.int32)
    return tl.sum(sums), tl.sum(counts)


@kernel
def _find_units(ours: Pointer, theirs: Pointer, units: Pointer, rows: Int, columns: Int, BLOCK: tl.constexpr) -> None:
    """A program finds one image's unit: two to the mean exponent of its descriptors."""
    image = tl.program_id(0).to(tl.int64)
    our_sum, our_count = _sum_and_count(ours + image * rows, rows, BLOCK)
    their_sum, their_count = _sum_and_count(theirs + image * columns, columns, BLOCK)
    tl.store(
        units + image, _power_of_two(((our_sum + their_sum) // tl.maximum(our_count + their_count, 1)).to(tl.int32))
    )


@helper
def _pair(
    first: Pointer, second: Pointer, image: Tile, slot: Tile, partner: Tile, sizes: Tiles
) -> tuple[Pointer, Pointer]:
    """Where a slot's descriptor starts, and its partner's. A step of zero between images stands for a single set."""
    rows, columns, length, first_step, second_step = sizes
    return first + (image * first_step * rows + slot) * length, second + (
        image * second_step * columns + partner
    ) * length


@helper
def _gaps(ours: Pointer, theirs: Pointer, index: Tile, live: Tile, per_unit: Tile) -> Tile:
    return tl.load(ours + index, live, 0.0) * per_unit - tl.load(theirs + index, live, 0.0) * per_unit


@helper
def _distance(ours: Pointer, theirs: Pointer, live: Tile, length: Int, VALUES: tl.constexpr) -> tuple[Tile, Tile]:
    """The distance in a unit in which its square stays in range, and that unit. A power of two rounds nothing."""
    bits = tl.maximum(_largest_bits(ours, live, length, VALUES), _largest_bits(theirs, live, length, VALUES))
    unit = _power_of_two((bits >> 23) - 1)
    squares = tl.full((ours.shape[0], VALUES), 0, tl.float32)
    for first in range(0, length, VALUES):
        index = first + tl.arange(0, VALUES)[None, :]
        gaps = _gaps(ours, theirs, index, live & (index < length), tl.div_rn(tl.full(unit.shape, 1, tl.float32), unit))
        squares += gaps * gaps
    squared = tl.sum(squares, 1, keep_dims=True)
    return tl.where(squared <= _TINY, 0.0, tl.sqrt_rn(squared)), unit


@kernel
def _decide(
    first: Pointer,
    second: Pointer,
    nearest: Pointer,
    runner_up: Pointer,
    backward: Pointer,
    indices: Pointer,
    rows: Int,
    columns: Int,
    length: Int,
    first_step: Int,
    second_step: Int,
    ratio: Float,
    mutual: Int,
    SLOTS: tl.constexpr,
    VALUES: tl.constexpr,
) -> None:
    """The ratio test, unless ``ratio`` is zero, and the test that the nearest neighbour points back."""
    image, slot = own_block(rows, SLOTS)
    slot = slot[:, None]
    sizes, at = (rows, columns, length, first_step, second_step), image * rows + slot
    partner, rival = tl.load(nearest + at, slot < rows, -1), tl.load(runner_up + at, slot < rows, -1)
    is_match = partner >= 0
    if ratio > 0:
        is_match = rival >= 0
        ours, theirs = _pair(first, second, image, slot, partner, sizes)
        near, near_unit = _distance(ours, theirs, is_match, length, VALUES)
        ours, theirs = _pair(first, second, image, slot, rival, sizes)
        far, far_unit = _distance(ours, theirs, is_match, length, VALUES)
        is_match &= near * tl.div_rn(near_unit, far_unit) < ratio * far
    if mutual:
        is_match &= tl.load(backward + image * columns + partner, is_match, -1) == slot
    tl.store(indices + at, tl.where(is_match, partner, -1), slot < rows)


@kernel
def _distances_forward(
    first: Pointer,
    second: Pointer,
    indices: Pointer,
    distances: Pointer,
    rows: Int,
    columns: Int,
    length: Int,
    first_step: Int,
    second_step: Int,
    SLOTS: tl.constexpr,
    VALUES: tl.constexpr,
) -> None:
    """``|first[slot] - second[partner]|``."""
    image, slot = own_block(rows, SLOTS)
    slot = slot[:, None]
    partner = tl.load(indices + image * rows + slot, slot < rows, -1)
    ours, theirs = _pair(first, second, image, slot, partner, (rows, columns, length, first_step, second_step))
    distance, unit = _distance(ours, theirs, partner >= 0, length, VALUES)
    tl.store(distances + image * rows + slot, distance * unit, slot < rows)


@kernel
def _distances_backward(
    first: Pointer,
    second: Pointer,
    indices: Pointer,
    grad: Pointer,
    d_first: Pointer,
    d_second: Pointer,
    rows: Int,
    columns: Int,
    length: Int,
    first_step: Int,
    second_step: Int,
    SLOTS: tl.constexpr,
    VALUES: tl.constexpr,
) -> None:
    """Each of the pair gets ``±gradient * gap / distance``. Several slots may share a partner, so this is atomic."""
    image, slot = own_block(rows, SLOTS)
    slot = slot[:, None]
    sizes = rows, columns, length, first_step, second_step
    partner = tl.load(indices + image * rows + slot, slot < rows, -1)
    ours, theirs = _pair(first, second, image, slot, partner, sizes)
    d_ours, d_theirs = _pair(d_first, d_second, image, slot, partner, sizes)
    distance, unit = _distance(ours, theirs, partner >= 0, length, VALUES)
    pull = tl.load(grad + image * rows + slot, distance > 0, 0.0) / tl.where(distance > 0, distance, INF)
    for start in range(0, length, VALUES):
        index = start + tl.arange(0, VALUES)[None, :]
        live = (distance > 0) & (index < length)
        d_gaps = pull * _gaps(ours, theirs, index, live, tl.div_rn(tl.full(unit.shape, 1, tl.float32), unit))
        tl.atomic_add(d_ours + index, d_gaps, live, sem="relaxed")
        tl.atomic_add(d_theirs + index, -d_gaps, live, sem="relaxed")


def _measured(descriptors: Tensor, given: Tensor | None) -> tuple[DescriptorSet, Tensor]:
    slots = descriptors.shape[:2]
    usable, exponents = descriptors.new_empty(slots, dtype=torch.bool), descriptors.new_empty(slots, dtype=torch.int32)
    launch(
        _measure,
        blocks(usable.numel(), _TILING["SLOTS"]),
        descriptors,
        usable if given is None else given,
        usable,
        exponents,
        total=usable.numel(),
        length=descriptors.shape[2],
        is_given=int(given is not None),
        **_TILING,
    )
    return DescriptorSet(descriptors, usable), exponents


def _launch_on_pairs(function: Any, first: Tensor, second: Tensor, *others: Tensor, **settings: Any) -> None:
    images, rows = max(len(first), len(second)), first.shape[1]
    launch(
        function,
        images * blocks(rows, _TILING["SLOTS"]),
        first,
        second,
        *others,
        rows=rows,
        columns=second.shape[1],
        length=first.shape[2],
        first_step=int(len(first) > 1),
        second_step=int(len(second) > 1),
        **settings,
        **_TILING,
    )


def _accepts(second: Tensor, **_: Any) -> bool:
    return len(second) > 0


@BACKEND.forward(find_matches, _accepts)
def matches(
    first: Tensor,
    second: Tensor,
    first_valid: Tensor | None,
    second_valid: Tensor | None,
    ratio: float | None,
    mutual: bool,
) -> Tensor:
    ours, our_exponents = _measured(first, first_valid)
    theirs, their_exponents = _measured(second, second_valid)
    # A single set is packed once for the whole batch, so it alone decides the unit.
    units = first.new_empty(min(len(first), len(second)))
    rows = first.shape[1] * (len(first) == len(units))
    columns = second.shape[1] * (len(second) == len(units))
    launch(
        _find_units, len(units), our_exponents, their_exponents, units, rows=rows, columns=columns, BLOCK=_SUMMED_SLOTS
    )
    found = search(ours, theirs, units)
    indices = torch.empty_like(found.nearest)
    _launch_on_pairs(_decide, first, second, *found, indices, ratio=ratio or 0.0, mutual=int(mutual))
    return indices


@BACKEND.forward(pair_distances, _accepts)
def distances_forward(first: Tensor, second: Tensor, indices: Tensor) -> Tensor:
    distances = pair_distances.like(first, indices)
    _launch_on_pairs(_distances_forward, first, second, indices, distances)
    return distances


@BACKEND.backward(pair_distances, deterministic=False)
def distances_backward(grad: Tensor, first: Tensor, second: Tensor, indices: Tensor) -> dict[str, Tensor]:
    found = {"first": torch.zeros_like(first), "second": torch.zeros_like(second)}
    _launch_on_pairs(_distances_backward, first, second, indices, grad, *found.values())
    return found
