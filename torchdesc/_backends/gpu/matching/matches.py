"""What matching does before and after the search. A program takes a few slots, with a row of a tile for each."""

from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.matching import distances
from torchdesc._backends.gpu.matching.distances import SLOTS, VALUES, distance_of, pair_of, pairs_in, programs_for
from torchdesc._backends.gpu.matching.neighbours import search
from torchdesc._backends.gpu.shared.elementary import INF
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, own_block
from torchdesc._backends.gpu.shared.types import Float, Int, Long, Pointer, Tile
from torchdesc._primitives.matching import matches as definition
from torchdesc._primitives.matching.matches import DescriptorSet, Seeds, find_matches, find_seeds, pair_distances
from torchdesc._primitives.matching.neighbours import Neighbours

_SUMMED_SLOTS = fixed(2048)
_FEW_KEYPOINTS = fixed(definition.FEW_KEYPOINTS)


@kernel
def _measure(
    descriptors_ptr: Pointer,  # (total,length)
    given_ptr: Pointer,  # (total,) bools, if is_given
    usable_ptr: Pointer,  # (total,)
    exponents_ptr: Pointer,  # (total,)
    total: Long,
    length: Int,
    is_given: Int,
) -> None:
    """Which descriptors are neither zero nor infinite nor NaN, and the biased exponent of each; or -1."""
    slot = tl.program_id(0).to(tl.int64) * SLOTS + tl.arange(0, SLOTS)[:, None]
    live = slot < total
    bits = distances.largest_bits(descriptors_ptr + slot * length, live, length)
    is_usable = (bits > 0) & (bits >> 23 < 255) & (tl.load(given_ptr + slot, mask=live & (is_given > 0), other=1) != 0)
    tl.store(usable_ptr + slot, is_usable, mask=live)
    tl.store(exponents_ptr + slot, tl.where(is_usable, bits >> 23, -1), mask=live)


@helper
def _sum_and_count(exponents_ptr: Pointer, slots: Int) -> tuple[Tile, Tile]:
    sums, counts = tl.full((_SUMMED_SLOTS,), 0, tl.int64), tl.full((_SUMMED_SLOTS,), 0, tl.int32)
    for first in range(0, slots, _SUMMED_SLOTS):
        slot = first + tl.arange(0, _SUMMED_SLOTS)
        exponent = tl.load(exponents_ptr + slot, mask=slot < slots, other=-1)
        sums += tl.maximum(exponent, 0)
        counts += (exponent >= 0).to(tl.int32)
    return tl.sum(sums), tl.sum(counts)


@kernel
def _find_units(
    ours_ptr: Pointer,  # (B,rows) exponents
    theirs_ptr: Pointer,  # (B,columns) exponents
    units_ptr: Pointer,  # (B,)
    rows: Int,
    columns: Int,
) -> None:
    """A program finds one image's unit: two to the mean exponent of its descriptors."""
    image = tl.program_id(0).to(tl.int64)
    our_sum, our_count = _sum_and_count(ours_ptr + image * rows, rows)
    their_sum, their_count = _sum_and_count(theirs_ptr + image * columns, columns)
    mean_exponent = (our_sum + their_sum) // tl.maximum(our_count + their_count, 1)
    tl.store(units_ptr + image, distances.power_of_two(mean_exponent.to(tl.int32)))


@kernel
def _decide(
    first_ptr: Pointer,  # (B or 1,rows,length)
    second_ptr: Pointer,  # (B or 1,columns,length)
    nearest_ptr: Pointer,  # (B,rows)
    runner_up_ptr: Pointer,  # (B,rows)
    backward_ptr: Pointer,  # (B,columns)
    indices_ptr: Pointer,  # (B,rows)
    rows: Int,
    columns: Int,
    length: Int,
    first_step: Int,  # zero for a single set
    second_step: Int,
    ratio: Float,
    mutual: Int,
) -> None:
    """The ratio test, unless ``ratio`` is zero, and the test that the nearest neighbour points back."""
    image, slot = own_block(rows, SLOTS)
    slot = slot[:, None]
    sizes = rows, columns, length, first_step, second_step
    at = image * rows + slot
    partner = tl.load(nearest_ptr + at, mask=slot < rows, other=-1)
    rival = tl.load(runner_up_ptr + at, mask=slot < rows, other=-1)
    is_match = partner >= 0
    if ratio > 0:
        is_match = rival >= 0
        ours_ptr, theirs_ptr = pair_of(first_ptr, second_ptr, image, slot, partner, sizes)
        near, near_unit = distance_of(ours_ptr, theirs_ptr, is_match, length)
        ours_ptr, theirs_ptr = pair_of(first_ptr, second_ptr, image, slot, rival, sizes)
        far, far_unit = distance_of(ours_ptr, theirs_ptr, is_match, length)
        is_match &= near * tl.div_rn(near_unit, far_unit) < ratio * far
    if mutual:
        is_match &= tl.load(backward_ptr + image * columns + partner, mask=is_match, other=-1) == slot
    tl.store(indices_ptr + at, tl.where(is_match, partner, -1), mask=slot < rows)


@helper
def _total(values_ptr: Pointer, count: Int) -> Tile:
    sums = tl.full((_SUMMED_SLOTS,), 0, tl.float32)
    for first in range(0, count, _SUMMED_SLOTS):
        index = first + tl.arange(0, _SUMMED_SLOTS)
        sums += tl.load(values_ptr + index, mask=index < count, other=0).to(tl.float32)
    return tl.sum(sums)


@kernel
def _sum_up(
    distances_ptr: Pointer,  # (B,rows) to the second nearest, or zero
    our_usable_ptr: Pointer,  # (B or 1,rows)
    their_usable_ptr: Pointer,  # (B or 1,columns)
    typical_ptr: Pointer,  # (B,)
    fallback_ptr: Pointer,  # (B,rows)
    rows: Int,
    columns: Int,
    first_step: Int,  # zero for a single set
    second_step: Int,
) -> None:
    """A program finds one image's mean distance, and clears its fallback if both sets have enough keypoints."""
    image = tl.program_id(0).to(tl.int64)
    our_count = _total(our_usable_ptr + image * first_step * rows, rows)
    their_count = _total(their_usable_ptr + image * second_step * columns, columns)
    total = _total(distances_ptr + image * rows, rows)
    tl.store(typical_ptr + image, tl.div_rn(total, tl.maximum(our_count, 1.0)))
    if tl.minimum(our_count, their_count) >= _FEW_KEYPOINTS:
        for first in range(0, rows, _SUMMED_SLOTS):
            slot = first + tl.arange(0, _SUMMED_SLOTS)
            tl.store(fallback_ptr + image * rows + slot, -1, mask=slot < rows)


@kernel
def _distances_forward(
    first_ptr: Pointer,  # (B or 1,rows,length)
    second_ptr: Pointer,  # (B or 1,columns,length)
    indices_ptr: Pointer,  # (B,rows)
    distances_ptr: Pointer,  # (B,rows)
    rows: Int,
    columns: Int,
    length: Int,
    first_step: Int,  # zero for a single set
    second_step: Int,
) -> None:
    """``|first[slot] - second[partner]|``."""
    image, slot = own_block(rows, SLOTS)
    slot = slot[:, None]
    partner = tl.load(indices_ptr + image * rows + slot, mask=slot < rows, other=-1)
    sizes = rows, columns, length, first_step, second_step
    ours_ptr, theirs_ptr = pair_of(first_ptr, second_ptr, image, slot, partner, sizes)
    distance, unit = distance_of(ours_ptr, theirs_ptr, partner >= 0, length)
    tl.store(distances_ptr + image * rows + slot, distance * unit, mask=slot < rows)


@kernel
def _distances_backward(
    first_ptr: Pointer,  # (B or 1,rows,length)
    second_ptr: Pointer,  # (B or 1,columns,length)
    indices_ptr: Pointer,  # (B,rows)
    grad_ptr: Pointer,  # (B,rows)
    d_first_ptr: Pointer,  # (B or 1,rows,length)
    d_second_ptr: Pointer,  # (B or 1,columns,length)
    rows: Int,
    columns: Int,
    length: Int,
    first_step: Int,  # zero for a single set
    second_step: Int,
) -> None:
    """Each of the pair gets ``±gradient * gap / distance``. Several slots may share a partner, so this is atomic."""
    image, slot = own_block(rows, SLOTS)
    slot = slot[:, None]
    sizes = rows, columns, length, first_step, second_step
    partner = tl.load(indices_ptr + image * rows + slot, mask=slot < rows, other=-1)
    ours_ptr, theirs_ptr = pair_of(first_ptr, second_ptr, image, slot, partner, sizes)
    d_ours_ptr, d_theirs_ptr = pair_of(d_first_ptr, d_second_ptr, image, slot, partner, sizes)
    distance, unit = distance_of(ours_ptr, theirs_ptr, partner >= 0, length)
    pull = tl.load(grad_ptr + image * rows + slot, mask=distance > 0, other=0.0) / tl.where(distance > 0, distance, INF)
    for start in range(0, length, VALUES):
        index = start + tl.arange(0, VALUES)[None, :]
        live = (distance > 0) & (index < length)
        d_gaps = pull * distances.gaps_of(ours_ptr, theirs_ptr, index, live, unit)
        tl.atomic_add(d_ours_ptr + index, d_gaps, mask=live, sem="relaxed")
        tl.atomic_add(d_theirs_ptr + index, -d_gaps, mask=live, sem="relaxed")


def _measured(descriptors: Tensor, given: Tensor | None) -> tuple[DescriptorSet, Tensor]:
    slots = descriptors.shape[:2]
    usable, exponents = descriptors.new_empty(slots, dtype=torch.bool), descriptors.new_empty(slots, dtype=torch.int32)
    _measure[blocks(usable.numel(), SLOTS)](
        descriptors_ptr=descriptors,
        given_ptr=usable if given is None else given,
        usable_ptr=usable,
        exponents_ptr=exponents,
        total=usable.numel(),
        length=descriptors.shape[2],
        is_given=int(given is not None),
    )
    return DescriptorSet(descriptors, usable), exponents


class _Searched(NamedTuple):
    ours: DescriptorSet
    theirs: DescriptorSet
    found: Neighbours

    def partners(self, ratio: float | None, mutual: bool) -> Tensor:
        indices = torch.empty_like(self.found.nearest)
        _decide[programs_for(indices)](
            nearest_ptr=self.found.nearest,
            runner_up_ptr=self.found.runner_up,
            backward_ptr=self.found.backward,
            indices_ptr=indices,
            ratio=ratio or 0.0,
            mutual=int(mutual),
            **pairs_in(self.ours.descriptors, self.theirs.descriptors),
        )
        return indices


def _search(first: Tensor, second: Tensor, first_valid: Tensor | None, second_valid: Tensor | None) -> _Searched:
    ours, our_exponents = _measured(first, first_valid)
    theirs, their_exponents = _measured(second, second_valid)
    # A single set is packed once for the whole batch, so it alone decides the unit.
    units = first.new_empty(min(len(first), len(second)))
    rows = first.shape[1] if len(first) == len(units) else 0
    columns = second.shape[1] if len(second) == len(units) else 0
    _find_units[len(units)](
        ours_ptr=our_exponents, theirs_ptr=their_exponents, units_ptr=units, rows=rows, columns=columns
    )
    return _Searched(ours, theirs, search(ours, theirs, units))


@BACKEND.forward(find_matches, distances.has_second_images)
def matches(ratio: float | None, mutual: bool, **sets: Any) -> Tensor:
    return _search(**sets).partners(ratio, mutual)


@BACKEND.forward(find_seeds, distances.has_second_images)
def seeds(first: Tensor, second: Tensor, first_valid: Tensor, second_valid: Tensor, ratio: float) -> Seeds:
    searched = _search(first, second, first_valid, second_valid)
    fallback = searched.partners(min(ratio, definition.PLAIN_RATIO), mutual=True)
    typical = first.new_empty(len(fallback), 1)
    _sum_up[len(fallback)](
        distances_ptr=distances_forward(first, second, searched.found.runner_up),
        our_usable_ptr=searched.ours.valid,
        their_usable_ptr=searched.theirs.valid,
        typical_ptr=typical,
        fallback_ptr=fallback,
        rows=first.shape[1],
        columns=second.shape[1],
        first_step=int(len(first) > 1),
        second_step=int(len(second) > 1),
    )
    return Seeds(searched.partners(ratio, mutual=True), searched.found.nearest, typical, fallback)


@BACKEND.forward(definition.usable_slots)
def usable(descriptors: Tensor, valid: Tensor | None) -> Tensor | None:
    return _measured(descriptors, valid)[0].valid


@BACKEND.forward(pair_distances, distances.has_second_images)
def distances_forward(first: Tensor, second: Tensor, indices: Tensor) -> Tensor:
    results = pair_distances.like(first, indices)
    _distances_forward[programs_for(indices)](indices_ptr=indices, distances_ptr=results, **pairs_in(first, second))
    return results


@BACKEND.backward(pair_distances, deterministic=False)
def distances_backward(grad: Tensor, first: Tensor, second: Tensor, indices: Tensor) -> dict[str, Tensor]:
    d_first, d_second = torch.zeros_like(first), torch.zeros_like(second)
    _distances_backward[programs_for(indices)](
        indices_ptr=indices, grad_ptr=grad, d_first_ptr=d_first, d_second_ptr=d_second, **pairs_in(first, second)
    )
    return {"first": d_first, "second": d_second}
