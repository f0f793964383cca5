"""Soft LIOP. One warp takes a patch and a group of its orders, and each thread one pooled pixel at a time.

A pixel adds ``weight * membership[region] * chance[order]``, whose factors the definition's file gives.
"""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.liop.patch_samples import add_to_samples, read_samples
from torchdesc._backends.gpu.shared import order_trees
from torchdesc._backends.gpu.shared.elementary import sigmoid, tanh
from torchdesc._backends.gpu.shared.registers import repeated
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import LANES, blocks
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles
from torchdesc._primitives.liop.liop_histograms import Sampling
from torchdesc._primitives.liop.soft_liop_histograms import soft_liop_histograms
from torchdesc._primitives.shared.orders import Draws

# Forward, a thread keeps the sums of a group's orders in this many regions. Further regions get further programs.
_REGIONS = fixed(6)


@helper
def _scaled(samples: Tiles, centre: Tile, per_unit: Tile) -> Tiles:
    scaled: Tiles = ()
    for point in tl.static_range(len(samples)):
        scaled += ((samples[point] - centre) * per_unit,)
    return scaled


@helper
def _weight(samples: Tiles, threshold: Tile) -> Tile:
    weight = tl.full(samples[0].shape, 0, tl.float32)
    for first in tl.static_range(len(samples)):
        for second in tl.static_range(first + 1, len(samples)):
            gap = samples[first] - samples[second]
            weight += sigmoid(tl.abs(gap) - threshold) * tanh(gap) * tanh(gap)
    return weight


@helper
def _weight_gradients(samples: Tiles, threshold: Tile) -> tuple[Tiles, Tile]:
    """The weight's derivatives in the samples and in the threshold."""
    zero = tl.full(samples[0].shape, 0, tl.float32)
    d_gaps: Tiles = ()
    d_threshold = zero
    for first in tl.static_range(len(samples)):
        d_gaps += repeated(zero, first + 1)
        for second in tl.static_range(first + 1, len(samples)):
            gap = samples[first] - samples[second]
            stable = sigmoid(tl.abs(gap) - threshold)
            smooth = tanh(gap)
            d_gaps += (stable * smooth * ((1 - stable) * tl.abs(smooth) + 2 * (1 - smooth * smooth)),)
            d_threshold -= stable * (1 - stable) * smooth * smooth
    return order_trees.from_gaps(d_gaps, len(samples)), d_threshold


@helper
def _above(borders_ptr: Pointer, border: Int, regions: Int, centre: Tile, per_unit: Tile) -> tuple[Tile, Tile]:
    """How far and how surely each pixel lies above a border. All lie above border -1, and none above the last."""
    is_inner = (border >= 0) & (border < regions - 1)
    height = (centre - tl.load(borders_ptr + border, mask=is_inner, other=0.0)) * per_unit
    return tl.where(is_inner, height, 0.0), tl.where(is_inner, sigmoid(height), tl.where(border < 0, 1.0, 0.0))


@kernel(warps=1, fuses=True)
def _forward(
    patches_ptr: Pointer,  # (N,side,side)
    borders_ptr: Pointer,  # (N,regions-1)
    units_ptr: Pointer,  # (N,)
    thresholds_ptr: Pointer,  # (N,)
    pixels_ptr: Pointer,  # (count,)
    corners_ptr: Pointer,  # (POINTS,count)
    right_ptr: Pointer,  # (POINTS,count)
    down_ptr: Pointer,  # (POINTS,count)
    table_ptr: Pointer,  # (groups,POINTS+orders), from group_table
    histograms_ptr: Pointer,  # (N,regions,leaves)
    side: Int,
    count: Int,
    regions: Int,
    leaves: Int,
    groups: Int,
    POINTS: tl.constexpr,
    TREE: tl.constexpr,
) -> None:
    """Each thread keeps its own sums in registers, and the warp adds them up at the end."""
    ORDERS: tl.constexpr = len(TREE.draws_of_order)
    parts = tl.cdiv(regions, _REGIONS)
    number = (tl.program_id(0) // (groups * parts)).to(tl.int64)
    arrangement_ptr, own_leaves_ptr = order_trees.group_row(table_ptr, tl.program_id(0) // parts % groups, TREE)
    first_region = tl.program_id(0) % parts * _REGIONS
    patch_ptr = patches_ptr + number * side * side
    own_borders_ptr = borders_ptr + number * (regions - 1)
    per_unit = 1 / tl.load(units_ptr + number)
    threshold = tl.load(thresholds_ptr + number)

    sums = repeated(tl.full((LANES,), 0, tl.float32), _REGIONS * ORDERS)
    for first in range(0, count, LANES):
        index = first + tl.arange(0, LANES)
        centre = tl.load(patch_ptr + tl.load(pixels_ptr + index, mask=index < count, other=0))
        samples = read_samples(patch_ptr, (corners_ptr, right_ptr, down_ptr), index, count, side, POINTS)
        samples = _scaled(samples, centre, per_unit)
        weight = tl.where(index < count, _weight(samples, threshold), 0.0)
        chances = order_trees.order_chances(order_trees.arranged(samples, arrangement_ptr), TREE)
        _height, entered = _above(own_borders_ptr, first_region - 1, regions, centre, per_unit)
        added: Tiles = ()
        for region in tl.static_range(_REGIONS):
            _height, left = _above(own_borders_ptr, first_region + region, regions, centre, per_unit)
            for order in tl.static_range(ORDERS):
                added += (sums[region * ORDERS + order] + (entered - left) * weight * chances[order],)
            entered = left
        sums = added
    for order in tl.static_range(ORDERS):
        leaf = tl.load(own_leaves_ptr + order)
        for region in tl.static_range(_REGIONS):
            ptr = histograms_ptr + (number * regions + first_region + region) * leaves + leaf
            tl.store(ptr, tl.sum(sums[region * ORDERS + order]), mask=(leaf >= 0) & (first_region + region < regions))


@kernel(warps=1, fuses=True)
def _backward(
    patches_ptr: Pointer,  # (N,side,side)
    borders_ptr: Pointer,  # (N,regions-1)
    units_ptr: Pointer,  # (N,)
    thresholds_ptr: Pointer,  # (N,)
    pixels_ptr: Pointer,  # (count,)
    corners_ptr: Pointer,  # (POINTS,count)
    right_ptr: Pointer,  # (POINTS,count)
    down_ptr: Pointer,  # (POINTS,count)
    table_ptr: Pointer,  # (groups,POINTS+orders), from group_table
    grad_ptr: Pointer,  # (N,regions,leaves)
    d_patches_ptr: Pointer,  # (N,side,side)
    d_borders_ptr: Pointer,  # (N,regions-1)
    d_units_ptr: Pointer,  # (N,)
    d_thresholds_ptr: Pointer,  # (N,)
    side: Int,
    count: Int,
    regions: Int,
    leaves: Int,
    groups: Int,
    POINTS: tl.constexpr,
    TREE: tl.constexpr,
) -> None:
    """A pixel goes through the regions. Each gives its orders a gradient, and the border before it gets the
    difference between what the pixel is worth on its two sides."""
    ORDERS: tl.constexpr = len(TREE.draws_of_order)
    number = (tl.program_id(0) // groups).to(tl.int64)
    arrangement_ptr, own_leaves_ptr = order_trees.group_row(table_ptr, tl.program_id(0) % groups, TREE)
    start = number * side * side
    own_borders = number * (regions - 1)
    per_unit = 1 / tl.load(units_ptr + number)
    threshold = tl.load(thresholds_ptr + number)
    sampling = corners_ptr, right_ptr, down_ptr
    zero = tl.full((LANES,), 0, tl.float32)

    d_log_unit, d_threshold = zero, zero
    for first in range(0, count, LANES):
        index = first + tl.arange(0, LANES)
        pixel = tl.load(pixels_ptr + index, mask=index < count, other=0)
        centre = tl.load(patches_ptr + start + pixel)
        samples = _scaled(read_samples(patches_ptr + start, sampling, index, count, side, POINTS), centre, per_unit)
        weight = tl.where(index < count, _weight(samples, threshold), 0.0)
        in_group = order_trees.arranged(samples, arrangement_ptr)
        chances = order_trees.order_chances(in_group, TREE)

        d_chances = repeated(zero, ORDERS)
        d_weight = zero
        d_centre = zero
        height = zero
        entered = zero + 1
        worth_before = zero
        for region in range(regions):
            next_height, left = _above(borders_ptr + own_borders, region, regions, centre, per_unit)
            added: Tiles = ()
            worth = zero
            for order in tl.static_range(ORDERS):
                leaf = tl.load(own_leaves_ptr + order)
                given = tl.load(grad_ptr + (number * regions + region) * leaves + leaf, mask=leaf >= 0, other=0.0)
                added += (d_chances[order] + (entered - left) * given,)
                worth += chances[order] * given
            d_chances = added
            d_weight += (entered - left) * worth
            d_height = (worth - worth_before) * weight * entered * (1 - entered)
            if region > 0:
                tl.atomic_add(d_borders_ptr + own_borders + region - 1, -tl.sum(d_height) * per_unit, sem="relaxed")
            d_centre += d_height
            d_log_unit -= d_height * height
            height = next_height
            entered = left
            worth_before = worth

        d_logs: Tiles = ()
        for order in tl.static_range(ORDERS):
            d_logs += (d_chances[order] * chances[order] * weight,)
        by_orders = order_trees.arranged(
            order_trees.sample_gradients(in_group, d_logs, TREE), arrangement_ptr, BACK=True
        )
        by_weight, by_threshold = _weight_gradients(samples, threshold)
        d_weight = tl.where(index < count, d_weight, 0.0)
        d_threshold += d_weight * by_threshold
        # Only the samples' differences count, so the centre that was taken off them gets nothing from here.
        d_samples: Tiles = ()
        for point in tl.static_range(POINTS):
            d_sample = by_orders[point] + d_weight * by_weight[point]
            d_log_unit -= d_sample * samples[point]
            d_samples += (d_sample * per_unit,)
        add_to_samples(d_patches_ptr + start, sampling, index, count, side, d_samples)
        tl.atomic_add(d_patches_ptr + start + pixel, d_centre * per_unit, mask=index < count, sem="relaxed")
    tl.atomic_add(d_units_ptr + number, tl.sum(d_log_unit) * per_unit, sem="relaxed")
    tl.atomic_add(d_thresholds_ptr + number, tl.sum(d_threshold), sem="relaxed")


def _shared(
    patches: Tensor, borders: Tensor, units: Tensor, thresholds: Tensor, sampling: Sampling, draws: Draws
) -> dict[str, Any]:
    points, count = sampling.corners.shape
    table = order_trees.group_table(draws)
    return dict(
        patches_ptr=patches,
        borders_ptr=borders,
        units_ptr=units,
        thresholds_ptr=thresholds,
        pixels_ptr=sampling.pixels,
        corners_ptr=sampling.corners,
        right_ptr=sampling.right,
        down_ptr=sampling.down,
        table_ptr=table,
        side=patches.shape[-1],
        count=count,
        regions=borders.shape[1] + 1,
        leaves=len(draws.ranks),
        groups=len(table),
        POINTS=points,
        TREE=order_trees.tree_for(points),
    )


@BACKEND.forward(soft_liop_histograms, variant=lambda sampling, **_: {"neighbours": len(sampling.corners)})
def forward(**arguments: Any) -> Tensor:
    histograms = soft_liop_histograms.like(**arguments)
    shared = _shared(**arguments)
    programs = len(histograms) * shared["groups"] * blocks(shared["regions"], _REGIONS)
    _forward[programs](histograms_ptr=histograms, **shared)
    return histograms


@BACKEND.backward(soft_liop_histograms, deterministic=False)
def backward(grad: Tensor, **arguments: Any) -> dict[str, Tensor]:
    found = soft_liop_histograms.new_gradients(arguments, zeroed=soft_liop_histograms.differentiable)
    shared = _shared(**arguments)
    _backward[len(grad) * shared["groups"]](
        grad_ptr=grad,
        d_patches_ptr=found["patches"],
        d_borders_ptr=found["borders"],
        d_units_ptr=found["units"],
        d_thresholds_ptr=found["thresholds"],
        **shared,
    )
    return found
