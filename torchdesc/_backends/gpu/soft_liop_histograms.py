"""Soft LIOP. A program takes one patch and a group of orders, a block of pooled pixels at a time.

Tiles have a column for each pixel, and a row for each sample, pair of samples, region or order.
"""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import clamp, sigmoid, tanh
from torchdesc._backends.gpu.shared.patch_samples import add_to_samples, locate, read_samples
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
    padded,
)
from torchdesc._primitives.liop_histograms import Sampling
from torchdesc._primitives.shared.orders import MAX_LOG_ODDS, Draws
from torchdesc._primitives.soft_liop_histograms import soft_liop_histograms

_TILE = 1024
_ORDERS = 32
_MAX_REGIONS = 32
_MAX_LOG_ODDS = fixed(MAX_LOG_ODDS)


@helper
def _product(left: Tile, right: Tile) -> Tile:
    return tl.dot(left, right, input_precision="ieee")


@helper
def _rivals(chosen: Tile, other: Tile, step: Int) -> Tile:
    """Orders by pairs, from the ranks of each pair's samples: one where the first is drawn now and the second later."""
    return ((chosen == step) & (other > step)).to(tl.float32)


@helper
def _above(borders: Pointer, border: Tile, regions: Int, centre: Tile, unit: Tile) -> tuple[Tile, Tile]:
    """How far and how surely each pixel lies above each border. All lie above border -1, and none above the last."""
    inner = (border >= 0) & (border < regions - 1)
    height = (centre - tl.load(borders + border, inner, 0.0)) / unit
    return height, tl.where(inner, sigmoid(height), (border < 0).to(tl.float32))


@kernel
def _histograms(
    patches: Pointer,
    borders: Pointer,
    units: Pointer,
    thresholds: Pointer,
    pixels: Pointer,
    corners: Pointer,
    rights: Pointer,
    downs: Pointer,
    ranks: Pointer,
    histograms: Pointer,
    d_patches: Pointer,
    d_borders: Pointer,
    d_units: Pointer,
    d_thresholds: Pointer,
    side: Int,
    count: Int,
    points: Int,
    regions: Int,
    orders: Int,
    BACKWARD: tl.constexpr,
    POINTS: tl.constexpr,
    REGIONS: tl.constexpr,
    ORDERS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Backward, ``histograms`` holds their gradient."""
    number, order = own_block(orders, ORDERS)
    start, own_borders = number * side * side, number * (regions - 1)
    unit, threshold = tl.load(units + number), tl.load(thresholds + number)
    row, region, pair = tl.arange(0, POINTS)[:, None], tl.arange(0, REGIONS)[:, None], tl.arange(0, POINTS * POINTS)
    first, second, ranked = pair // POINTS, pair % POINTS, ranks + order[:, None] * points
    chosen = tl.load(ranked + first[None, :], (order < orders)[:, None] & (first < points)[None, :], -1).to(tl.int32)
    other = tl.load(ranked + second[None, :], (order < orders)[:, None] & (second < points)[None, :], -1).to(tl.int32)
    is_pair = ((first < second) & (second < points))[:, None]
    own, exists = (
        histograms + (number * regions + region) * orders + order[None, :],
        (region < regions) & (order < orders)[None, :],
    )
    sums = tl.load(own, exists, 0.0) if BACKWARD else tl.full((REGIONS, ORDERS), 0, tl.float32)
    for block in range(0, count, BLOCK):
        index = block + tl.arange(0, BLOCK)[None, :]
        pixel, live = tl.load(pixels + index, index < count, 0), (row < points) & (index < count)
        centre, place = (
            tl.load(patches + start + pixel),
            locate(corners, rights, downs, row * count + index, live, side),
        )
        samples = tl.where(live, (read_samples(patches + start, place, live, side) - centre) / unit, 0.0)
        gaps = tl.reshape(samples[:, None, :] - samples[None, :, :], POINTS * POINTS, BLOCK)
        stable, smooth = tl.where(is_pair, sigmoid(tl.abs(gaps) - threshold), 0.0), tanh(gaps)
        weight = tl.sum(stable * smooth * smooth, 0, keep_dims=True)
        _height, entered = _above(borders + own_borders, region - 1, regions, centre, unit)
        height, left = _above(borders + own_borders, region, regions, centre, unit)
        odds, chances = tl.exp(clamp(gaps, -_MAX_LOG_ODDS, _MAX_LOG_ODDS)), tl.full((ORDERS, BLOCK), 1, tl.float32)
        for step in range(points - 1):
            chances /= 1 + _product(_rivals(chosen, other, step), odds)
        if not BACKWARD:
            sums += _product((entered - left) * weight, tl.trans(chances))
        else:
            d_votes, d_log = _product(sums, chances), _product(tl.trans(sums), (entered - left) * weight) * chances
            d_odds = tl.full((POINTS * POINTS, BLOCK), 0, tl.float32)
            for step in range(points - 1):
                rivals = _rivals(chosen, other, step)
                d_odds -= _product(tl.trans(rivals), d_log / (1 + _product(rivals, odds)))
            d_stable = tl.sum(d_votes * (entered - left), 0, keep_dims=True) * stable * smooth
            d_gaps = d_stable * ((1 - stable) * tl.abs(smooth) + 2 * (1 - smooth * smooth))
            d_gaps += tl.where(tl.abs(gaps) <= _MAX_LOG_ODDS, d_odds * odds, 0.0)
            d_gaps = tl.reshape(d_gaps, POINTS, POINTS, BLOCK)
            d_samples = tl.sum(d_gaps, 1) - tl.sum(d_gaps, 0)
            following = tl.gather(d_votes, tl.broadcast_to((region + 1) % REGIONS, REGIONS, BLOCK), 0)
            d_height = (following - d_votes) * weight * left * (1 - left)
            add_to_samples(d_patches + start, place, d_samples / unit, live, side)
            tl.atomic_add(
                d_patches + start + pixel, tl.sum(d_height, 0, keep_dims=True) / unit, index < count, sem="relaxed"
            )
            d_border = -tl.sum(d_height, 1, keep_dims=True) / unit
            tl.atomic_add(d_borders + own_borders + region, d_border, region < regions - 1, sem="relaxed")
            tl.atomic_add(
                d_units + number, -(tl.sum(d_samples * samples) + tl.sum(d_height * height)) / unit, sem="relaxed"
            )
            tl.atomic_add(d_thresholds + number, -tl.sum(d_stable * smooth * (1 - stable)), sem="relaxed")
    if not BACKWARD:
        tl.store(own, sums, exists)


def _launch(
    histograms: Tensor,
    found: dict[str, Tensor],
    patches: Tensor,
    borders: Tensor,
    units: Tensor,
    thresholds: Tensor,
    sampling: Sampling,
    draws: Draws,
) -> None:
    (points, count), (_, regions, orders) = sampling.corners.shape, histograms.shape
    pointers = (
        patches,
        borders,
        units,
        thresholds,
        *sampling,
        draws.ranks,
        histograms,
        *(found.values() or [patches] * 4),
    )
    sizes = {"side": patches.shape[-1], "count": count, "points": points, "regions": regions, "orders": orders}
    rows = padded(points, 4)
    block = max(_TILE // rows**2 // (2 if found else 1), 16)
    tiling = {"POINTS": rows, "REGIONS": padded(regions, 16), "ORDERS": _ORDERS, "BLOCK": block}
    launch(_histograms, len(patches) * blocks(orders, _ORDERS), *pointers, **sizes, BACKWARD=bool(found), **tiling)


@BACKEND.forward(soft_liop_histograms, accepts=lambda borders, **_: borders.shape[1] < _MAX_REGIONS)
def forward(**arguments: Any) -> Tensor:
    histograms = soft_liop_histograms.like(**arguments)
    _launch(histograms, {}, **arguments)
    return histograms


@BACKEND.backward(soft_liop_histograms, deterministic=False)
def backward(grad: Tensor, **arguments: Any) -> dict[str, Tensor]:
    found = soft_liop_histograms.new_gradients(arguments, zeroed=soft_liop_histograms.differentiable)
    _launch(grad, found, **arguments)
    return found
