"""Soft LIOP. One warp takes a patch and a group of its orders, and each thread one pooled pixel at a time.

With all intensities in the patch's unit, a pixel adds ``weight * membership[region] * chance[order]``, where

    weight             = Σ sigmoid(|gap| - threshold) tanh(gap)² over the pairs of neighbours
    membership[region] = sigmoid(centre - border[region - 1]) - sigmoid(centre - border[region])
"""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.liop.patch_samples import add_to_samples, read_samples
from torchdesc._backends.gpu.shared.elementary import sigmoid, tanh
from torchdesc._backends.gpu.shared.order_trees import (
    arranged,
    from_gaps,
    group_row,
    group_table,
    order_chances,
    sample_gradients,
    tree_for,
)
from torchdesc._backends.gpu.shared.registers import repeated
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    WARP,
    Int,
    Pointer,
    Tile,
    Tiles,
    blocks,
    fixed,
    helper,
    kernel,
    launch,
    widened,
)
from torchdesc._primitives.liop.liop_histograms import Sampling
from torchdesc._primitives.liop.soft_liop_histograms import soft_liop_histograms
from torchdesc._primitives.shared.orders import Draws

# Forward, a thread keeps the sums of a group's orders in this many regions. Further regions get further programs.
_REGIONS_AT_ONCE = 6
_REGIONS = fixed(_REGIONS_AT_ONCE)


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
            stable, smooth = sigmoid(tl.abs(gap) - threshold), tanh(gap)
            d_gaps += (stable * smooth * ((1 - stable) * tl.abs(smooth) + 2 * (1 - smooth * smooth)),)
            d_threshold -= stable * (1 - stable) * smooth * smooth
    return from_gaps(d_gaps, len(samples)), d_threshold


@helper
def _above(borders: Pointer, border: Int, regions: Int, centre: Tile, per_unit: Tile) -> tuple[Tile, Tile]:
    """How far and how surely each pixel lies above a border. All lie above border -1, and none above the last."""
    is_inner = (border >= 0) & (border < regions - 1)
    height = (centre - tl.load(borders + border, is_inner, 0.0)) * per_unit
    return tl.where(is_inner, height, 0.0), tl.where(is_inner, sigmoid(height), tl.where(border < 0, 1.0, 0.0))


@kernel
def _forward(
    patches: Pointer,
    borders: Pointer,
    units: Pointer,
    thresholds: Pointer,
    pixels: Pointer,
    corners: Pointer,
    rights: Pointer,
    downs: Pointer,
    table: Pointer,
    histograms: Pointer,
    side: Int,
    count: Int,
    regions: Int,
    leaves: Int,
    groups: Int,
    POINTS: tl.constexpr,
    TREE: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Each thread keeps its own sums in registers, and the warp adds them up at the end."""
    ORDERS: tl.constexpr = len(TREE.draws_of_order)
    parts = tl.cdiv(regions, _REGIONS)
    number = (tl.program_id(0) // (groups * parts)).to(tl.int64)
    arrangement, own_leaves = group_row(table, tl.program_id(0) // parts % groups, TREE)
    first_region = tl.program_id(0) % parts * _REGIONS
    patch, own_borders = patches + number * side * side, borders + number * (regions - 1)
    per_unit, threshold = 1 / tl.load(units + number), tl.load(thresholds + number)

    sums = repeated(tl.full((LANES,), 0, tl.float32), _REGIONS * ORDERS)
    for first in range(0, count, LANES):
        index = first + tl.arange(0, LANES)
        centre = tl.load(patch + tl.load(pixels + index, index < count, 0))
        samples = _scaled(read_samples(patch, (corners, rights, downs), index, count, side, POINTS), centre, per_unit)
        weight = tl.where(index < count, _weight(samples, threshold), 0.0)
        chances = order_chances(arranged(samples, arrangement), TREE)
        _height, entered = _above(own_borders, first_region - 1, regions, centre, per_unit)
        added: Tiles = ()
        for region in tl.static_range(_REGIONS):
            _height, left = _above(own_borders, first_region + region, regions, centre, per_unit)
            for order in tl.static_range(ORDERS):
                added += (sums[region * ORDERS + order] + (entered - left) * weight * chances[order],)
            entered = left
        sums = added
    for order in tl.static_range(ORDERS):
        leaf = tl.load(own_leaves + order)
        for region in tl.static_range(_REGIONS):
            at = histograms + (number * regions + first_region + region) * leaves + leaf
            tl.store(at, tl.sum(sums[region * ORDERS + order]), (leaf >= 0) & (first_region + region < regions))


@kernel
def _backward(
    patches: Pointer,
    borders: Pointer,
    units: Pointer,
    thresholds: Pointer,
    pixels: Pointer,
    corners: Pointer,
    rights: Pointer,
    downs: Pointer,
    table: Pointer,
    grad: Pointer,
    d_patches: Pointer,
    d_borders: Pointer,
    d_units: Pointer,
    d_thresholds: Pointer,
    side: Int,
    count: Int,
    regions: Int,
    leaves: Int,
    groups: Int,
    POINTS: tl.constexpr,
    TREE: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """A pixel goes through the regions. Each gives its orders a gradient, and the border before it gets the
    difference between what the pixel is worth on its two sides."""
    ORDERS: tl.constexpr = len(TREE.draws_of_order)
    number = (tl.program_id(0) // groups).to(tl.int64)
    arrangement, own_leaves = group_row(table, tl.program_id(0) % groups, TREE)
    start, own_borders = number * side * side, number * (regions - 1)
    per_unit, threshold = 1 / tl.load(units + number), tl.load(thresholds + number)
    sampling, zero = (corners, rights, downs), tl.full((LANES,), 0, tl.float32)

    d_log_unit, d_threshold = zero, zero
    for first in range(0, count, LANES):
        index = first + tl.arange(0, LANES)
        pixel = tl.load(pixels + index, index < count, 0)
        centre = tl.load(patches + start + pixel)
        samples = _scaled(read_samples(patches + start, sampling, index, count, side, POINTS), centre, per_unit)
        weight = tl.where(index < count, _weight(samples, threshold), 0.0)
        in_group = arranged(samples, arrangement)
        chances = order_chances(in_group, TREE)

        d_chances, d_weight, d_centre = repeated(zero, ORDERS), zero, zero
        height, entered, worth_before = zero, zero + 1, zero
        for region in range(regions):
            next_height, left = _above(borders + own_borders, region, regions, centre, per_unit)
            added: Tiles = ()
            worth = zero
            for order in tl.static_range(ORDERS):
                leaf = tl.load(own_leaves + order)
                given = tl.load(grad + (number * regions + region) * leaves + leaf, leaf >= 0, 0.0)
                added += (d_chances[order] + (entered - left) * given,)
                worth += chances[order] * given
            d_chances = added
            d_weight += (entered - left) * worth
            d_height = (worth - worth_before) * weight * entered * (1 - entered)
            if region > 0:
                tl.atomic_add(d_borders + own_borders + region - 1, -tl.sum(d_height) * per_unit, sem="relaxed")
            d_centre += d_height
            d_log_unit -= d_height * height
            height, entered, worth_before = next_height, left, worth

        d_logs: Tiles = ()
        for order in tl.static_range(ORDERS):
            d_logs += (d_chances[order] * chances[order] * weight,)
        by_orders = arranged(sample_gradients(in_group, d_logs, TREE), arrangement, BACK=True)
        by_weight, by_threshold = _weight_gradients(samples, threshold)
        d_weight = tl.where(index < count, d_weight, 0.0)
        d_threshold += d_weight * by_threshold
        # Only the samples' differences count, so the centre that was taken off them gets nothing from here.
        d_samples: Tiles = ()
        for point in tl.static_range(POINTS):
            d_sample = by_orders[point] + d_weight * by_weight[point]
            d_log_unit -= d_sample * samples[point]
            d_samples += (d_sample * per_unit,)
        add_to_samples(d_patches + start, sampling, index, count, side, d_samples)
        tl.atomic_add(d_patches + start + pixel, d_centre * per_unit, index < count, sem="relaxed")
    tl.atomic_add(d_units + number, tl.sum(d_log_unit) * per_unit, sem="relaxed")
    tl.atomic_add(d_thresholds + number, tl.sum(d_threshold), sem="relaxed")


def _launch(
    function: Any,
    parts: int,
    *others: Tensor,
    patches: Tensor,
    borders: Tensor,
    units: Tensor,
    thresholds: Tensor,
    sampling: Sampling,
    draws: Draws,
) -> None:
    points, count = sampling.corners.shape
    table = group_table(draws)
    launch(
        function,
        len(patches) * len(table) * parts,
        patches,
        borders,
        units,
        thresholds,
        *sampling,
        table,
        *others,
        side=patches.shape[-1],
        count=count,
        regions=borders.shape[1] + 1,
        leaves=len(draws.ranks),
        groups=len(table),
        POINTS=points,
        TREE=tree_for(points),
        LANES=widened(WARP),
        num_warps=1,
        enable_fp_fusion=True,
    )


@BACKEND.forward(soft_liop_histograms, variant=lambda sampling, **_: {"neighbours": len(sampling.corners)})
def forward(**arguments: Any) -> Tensor:
    histograms = soft_liop_histograms.like(**arguments)
    _launch(_forward, blocks(histograms.shape[1], _REGIONS_AT_ONCE), histograms, **arguments)
    return histograms


@BACKEND.backward(soft_liop_histograms, deterministic=False)
def backward(grad: Tensor, **arguments: Any) -> dict[str, Tensor]:
    found = soft_liop_histograms.new_gradients(arguments, zeroed=soft_liop_histograms.differentiable)
    _launch(_backward, 1, grad, *found.values(), **arguments)
    return found
