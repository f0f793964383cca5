"""Soft order patterns. One warp takes a part of one cell, and each thread goes through the orders of its pixel.

A label gets ``votes * chance[order]`` of each of its orders. Where ties are dropped, ``votes`` is the product of
``tanh(gap)²`` over the pairs of samples.
"""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.patterns import cells
from torchdesc._backends.gpu.patterns.cells import pixels_of, place_of
from torchdesc._backends.gpu.patterns.ring_stencils import add_to_pixels, read_differences
from torchdesc._backends.gpu.patterns.soft_labels import divide, get, new_map, new_sums, outlet, put, votes_of
from torchdesc._backends.gpu.shared import order_trees
from torchdesc._backends.gpu.shared.elementary import INF, clamp, tanh
from torchdesc._backends.gpu.shared.registers import added, repeated
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel, start_gradient
from torchdesc._backends.gpu.shared.tiling import LANES
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.patterns.soft_order_patterns import SoftOrdering, soft_order_histograms, soft_order_labels
from torchdesc._primitives.shared.circle import Ring
from torchdesc._primitives.shared.orders import Draws

_MOST = fixed(torch.finfo(torch.float32).max)


@helper
def _finite(differences: Tiles) -> Tiles:
    """As ``nan_to_num``."""
    samples: Tiles = ()
    for point in tl.static_range(len(differences)):
        samples += (tl.where(differences[point] == differences[point], clamp(differences[point], -_MOST, _MOST), 0.0),)
    return samples


@helper
def _untied(samples: Tiles) -> Tile:
    product = tl.full(samples[0].shape, 1, tl.float32)
    for first in tl.static_range(len(samples)):
        for second in tl.static_range(first + 1, len(samples)):
            product *= tanh(samples[first] - samples[second]) * tanh(samples[first] - samples[second])
    return product


@helper
def _untied_gradients(samples: Tiles, d_log: Tile) -> Tiles:
    """From the gradient of the logarithm of :func:`_untied`, which is zero at a tie."""
    d_gaps: Tiles = ()
    for first in tl.static_range(len(samples)):
        d_gaps += repeated(tl.full(d_log.shape, 0, tl.float32), first + 1)
        for second in tl.static_range(first + 1, len(samples)):
            smooth = tanh(samples[first] - samples[second])
            d_gaps += (tl.where(d_log == 0, 0.0, d_log * 2 * (1 - smooth * smooth) / smooth),)
    return order_trees.from_gaps(d_gaps, len(samples))


@helper
def _label(leaves_ptr: Pointer, leaf_ptr: Pointer) -> Tile:
    """-1 for an order that is not counted."""
    return tl.load(leaves_ptr + tl.load(leaf_ptr), mask=tl.load(leaf_ptr) >= 0, other=-1).to(tl.int32)


@kernel(warps=1, fuses=True)
def _forward(
    images_ptr: Pointer,  # (N,H,W)
    weights_ptr: Pointer,  # (N,h,w) if is_weighted
    table_ptr: Pointer,  # (groups,P+orders), from group_table
    leaves_ptr: Pointer,  # (leaves,) the label of each
    results_ptr: Pointer,  # (N,labels,h,w) if MAP, else (programs,labels)
    height: Int,  # h, the labelled rows
    width: Int,
    margin: Int,
    grid_rows: Int,
    grid_columns: Int,
    parts: Int,  # programs for each cell
    pixels: Int,  # for each program
    is_weighted: Int,
    labels: Int,
    groups: Int,
    drop_ties: Int,
    has_rest: Int,
    is_repeated: Int,
    STENCIL: tl.constexpr,
    TREE: tl.constexpr,
    MAP: tl.constexpr,
) -> None:
    """``is_repeated`` tells whether several orders share a label."""
    place = place_of(height, width, grid_rows, grid_columns, parts)
    image, part, _top, _left, rows, columns = place
    for first in range(part * pixels, tl.minimum((part + 1) * pixels, rows * columns), LANES):
        at, labelled, live = pixels_of(place, first, height, width, margin, LANES)
        samples = _finite(read_differences(images_ptr + at, live, width + 2 * margin, STENCIL))
        votes = votes_of(weights_ptr, labelled, live, is_weighted)
        if drop_ties:
            votes *= _untied(samples)
        to = outlet(results_ptr, tl.program_id(0), image, labelled, live, height.to(tl.int64) * width, labels, MAP)
        rest = tl.full((LANES,), 1, tl.float32)
        for group in range(groups):
            arrangement_ptr, own_leaves_ptr = order_trees.group_row(table_ptr, group, TREE)
            chances = order_trees.order_chances(order_trees.arranged(samples, arrangement_ptr), TREE)
            for order in tl.static_range(len(chances)):
                label = _label(leaves_ptr, own_leaves_ptr + order)
                put(to, label, votes * chances[order], is_repeated, MAP)
                rest -= tl.where(label >= 0, votes * chances[order], 0.0)
        if has_rest:
            put(to, labels - 1, tl.maximum(rest, 0.0), False, MAP)


@kernel(warps=1, fuses=True)
def _backward(
    images_ptr: Pointer,  # (N,H,W)
    weights_ptr: Pointer,  # (N,h,w) if is_weighted
    table_ptr: Pointer,  # (groups,P+orders), from group_table
    leaves_ptr: Pointer,  # (leaves,) the label of each
    grad_ptr: Pointer,  # (N,labels,h,w) if MAP, else (N,cells,labels)
    d_images_ptr: Pointer,  # (N,H,W)
    height: Int,  # h, the labelled rows
    width: Int,
    margin: Int,
    grid_rows: Int,
    grid_columns: Int,
    parts: Int,  # programs for each cell
    pixels: Int,  # for each program
    is_weighted: Int,
    labels: Int,
    groups: Int,
    drop_ties: Int,
    has_rest: Int,
    STENCIL: tl.constexpr,
    TREE: tl.constexpr,
    MAP: tl.constexpr,
) -> None:
    """What an order gains, the label for the rest loses, so that label's gradient is taken off every other."""
    place = place_of(height, width, grid_rows, grid_columns, parts)
    image, part, _top, _left, rows, columns = place
    zero = tl.full((LANES,), 0, tl.float32)
    for first in range(part * pixels, tl.minimum((part + 1) * pixels, rows * columns), LANES):
        at, labelled, live = pixels_of(place, first, height, width, margin, LANES)
        differences = read_differences(images_ptr + at, live, width + 2 * margin, STENCIL)
        samples = _finite(differences)
        votes = votes_of(weights_ptr, labelled, live, is_weighted)
        if drop_ties:
            votes *= _untied(samples)
        cell = tl.program_id(0) // parts
        source = outlet(grad_ptr, cell, image, labelled, live, height.to(tl.int64) * width, labels, MAP)
        d_rest = get(source, tl.where(has_rest > 0, labels - 1, -1), MAP)
        d_samples = repeated(zero, len(samples))
        d_log_votes = zero
        for group in range(groups):
            arrangement_ptr, own_leaves_ptr = order_trees.group_row(table_ptr, group, TREE)
            in_group = order_trees.arranged(samples, arrangement_ptr)
            chances = order_trees.order_chances(in_group, TREE)
            d_logs: Tiles = ()
            for order in tl.static_range(len(chances)):
                label = _label(leaves_ptr, own_leaves_ptr + order)
                d_logs += (tl.where(label >= 0, get(source, label, MAP) - d_rest, 0.0) * (votes * chances[order]),)
                d_log_votes += d_logs[order]
            d_samples = added(
                d_samples,
                order_trees.arranged(order_trees.sample_gradients(in_group, d_logs, TREE), arrangement_ptr, BACK=True),
            )
        if drop_ties:
            d_samples = added(d_samples, _untied_gradients(samples, d_log_votes))
        d_differences: Tiles = ()
        for point in tl.static_range(len(samples)):
            d_differences += (tl.where(tl.abs(differences[point]) < INF, d_samples[point], 0.0),)
        add_to_pixels(d_images_ptr + at, live, width + 2 * margin, d_differences, STENCIL)


def _divided(
    images: Tensor,
    ring: Ring,
    draws: Draws,
    ordering: SoftOrdering,
    weights: Tensor | None = None,
    grid: Grid | None = None,
) -> cells.Division:
    table = order_trees.group_table(draws)
    return divide(images, weights, ring, grid).with_arguments(
        table_ptr=table,
        leaves_ptr=ordering.leaves,
        labels=ordering.bins + ordering.has_rest,
        groups=len(table),
        drop_ties=int(ordering.drop_ties),
        has_rest=int(ordering.has_rest),
        TREE=order_trees.tree_for(ring.points()),
    )


def _accepts(images: Tensor, **_: Any) -> bool:
    return cells.is_small(images)


def _variant(ring: Ring, **_: Any) -> dict[str, Any]:
    return {"ring": ring}


@BACKEND.forward(soft_order_labels, _accepts, _variant)
def labels(images: Tensor, ring: Ring, draws: Draws, ordering: SoftOrdering) -> Tensor:
    is_repeated = len(ordering.leaves) > ordering.bins
    results = new_map(images, ring, ordering.bins + ordering.has_rest, is_repeated)
    division = _divided(images, ring, draws, ordering)
    _forward[division.programs](results_ptr=results, is_repeated=int(is_repeated), **division.arguments)
    return results


@BACKEND.forward(soft_order_histograms, _accepts, _variant)
def histograms(**arguments: Any) -> Tensor:
    division = _divided(**arguments)
    sums = new_sums(arguments["images"], division, arguments["grid"], arguments["ordering"].bins)
    _forward[division.programs](results_ptr=sums, is_repeated=1, **division.arguments)
    return sums.sum(2)


@BACKEND.backward(soft_order_labels, deterministic=False)
@BACKEND.backward(soft_order_histograms, deterministic=False)
def backward(grad: Tensor, **arguments: Any) -> dict[str, Tensor]:
    d_images = start_gradient(arguments["images"])
    division = _divided(**arguments)
    _backward[division.programs](grad_ptr=grad, d_images_ptr=d_images, **division.arguments)
    return {"images": d_images}
