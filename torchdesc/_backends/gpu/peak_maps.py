"""The soft map of peaks. A program takes a run of one level's pixels; the differences of Gaussians are never stored."""

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import INF, sigmoid
from torchdesc._backends.gpu.shared.quadratic import add_to_difference, difference
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    Float,
    Int,
    Pointer,
    Tile,
    blocks,
    fixed,
    helper,
    kernel,
    launch,
    own_block,
)
from torchdesc._base import numerics
from torchdesc._primitives.peak_maps import PeakTests, soft_peak_map
from torchdesc._primitives.shared.quadratic import CANDIDATE_SHARE, edge_margin

_BLOCK = 256
_TINY = fixed(numerics.TINY)


@helper
def _steps(width: Int) -> Tile:
    place = tl.arange(0, 16)[:, None]
    return (place // 3 - 1) * width + place % 3 - 1


@helper
def _square(at: Pointer, area: Int, width: Int, unit: Tile, live: Tile) -> tuple[Tile, Tile]:
    """The 3×3 differences of one level down the first axis of a tile, and which of its rows exist."""
    exists = (tl.arange(0, 16)[:, None] < 9) & live[None, :]
    return tl.div_rn(difference(at[None, :] + _steps(width), area, exists), unit), exists


@helper
def _stencils() -> tuple[Tile, Tile, Tile, Tile]:
    """Over the rows of a square: the centre, and the second derivatives xx, yy and xy."""
    place = tl.arange(0, 16)[:, None]
    u, v = (place % 3 - 1).to(tl.float32), (place // 3 - 1).to(tl.float32)
    xx, yy = tl.where(v == 0, 3 * u * u - 2, 0.0), tl.where((u == 0) & (place < 9), 3 * v * v - 2, 0.0)
    return (place == 4).to(tl.float32), xx, yy, tl.where(place < 9, u * v * 0.25, 0.0)


@kernel
def _map(
    octave: Pointer,
    temperature: Pointer,
    results: Pointer,
    d_octave: Pointer,
    d_logs: Pointer,
    levels: Int,
    height: Int,
    width: Int,
    floor: Float,
    edge_factor: Float,
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Backward, ``results`` holds their gradient, and ``d_logs`` gets a program's part of that in log(temperature)."""
    area, unit = height * width, tl.load(temperature)
    plane, pixel = own_block(area, BLOCK)
    live = (pixel >= width) & (pixel < area - width) & (pixel % width > 0) & (pixel % width < width - 1)
    start, least = (plane // levels * 3 + plane) * area + pixel, floor / unit
    high, low = tl.full((BLOCK,), -INF, tl.float32), tl.full((BLOCK,), INF, tl.float32)
    above, below = tl.full((BLOCK,), 0, tl.float32), tl.full((BLOCK,), 0, tl.float32)
    for level in range(3):
        values, exists = _square(octave + start + level * area, area, width, unit, live)
        higher = tl.maximum(high, tl.max(tl.where(exists | ~live[None, :], values, -INF), 0))
        lower = tl.minimum(low, tl.min(tl.where(exists | ~live[None, :], values, INF), 0))
        above = above * tl.exp(high - higher) + tl.sum(tl.where(exists, tl.exp(values - higher[None, :]), 0.0), 0)
        below = below * tl.exp(lower - low) + tl.sum(tl.where(exists, tl.exp(lower[None, :] - values), 0.0), 0)
        high, low = higher, lower
    values, exists = _square(octave + start + area, area, width, unit, live)
    of_centre, of_xx, of_yy, of_xy = _stencils()
    centre, xx = tl.sum(values * of_centre, 0), tl.sum(values * of_xx, 0)
    yy, xy = tl.sum(values * of_yy, 0), tl.sum(values * of_xy, 0)
    is_high, is_low = sigmoid(centre - least), sigmoid(-centre - least)
    peak = tl.where(live, tl.exp(centre - high) / above * is_high, 0.0)
    pit = tl.where(live, tl.exp(low - centre) / below * is_low, 0.0)
    inverse = 1 / tl.sqrt(xx * xx + yy * yy + 2 * xy * xy + _TINY)
    margin = ((xx * yy - xy * xy) * edge_factor - (xx + yy) * (xx + yy)) * inverse
    edge = tl.where(edge_factor > 0, sigmoid(margin), 1.0)
    if BACKWARD:
        grad = tl.load(results + plane * area + pixel, live, 0.0) * edge
        d_peak, d_pit, slope = grad * peak, grad * pit, grad * (peak + pit) * (1 - edge) * inverse
        shrink, trace = margin * inverse, 2 * (xx + yy)
        own = (d_peak * (2 - is_high) - d_pit * (2 - is_low))[None, :] * of_centre
        own += (slope * (edge_factor * yy - trace - shrink * xx))[None, :] * of_xx
        own += (slope * (edge_factor * xx - trace - shrink * yy))[None, :] * of_yy
        own -= (2 * slope * (edge_factor + shrink) * xy)[None, :] * of_xy
        d_log = (d_peak * (1 - is_high) + d_pit * (1 - is_low)) * least
        for level in range(3):
            values, exists = _square(octave + start + level * area, area, width, unit, live)
            pull = (d_pit / below)[None, :] * tl.exp(low[None, :] - values)
            pull -= (d_peak / above)[None, :] * tl.exp(values - high[None, :])
            pull = tl.where(exists, pull + tl.where(level == 1, own, 0.0), 0.0)
            add_to_difference(d_octave + (start + level * area)[None, :] + _steps(width), area, pull / unit, exists)
            d_log -= tl.sum(pull * values, 0)
        tl.store(d_logs + tl.program_id(0), tl.sum(d_log))
    else:
        tl.store(results + plane * area + pixel, (peak + pit) * edge, pixel < area)


def _launch(results: Tensor, gradients: list[Tensor], octave: Tensor, temperature: Tensor, tests: PeakTests) -> None:
    images, levels, height, width = results.shape
    factor = 0.0 if tests.edge_threshold is None else edge_margin(0.0, 1.0, tests.edge_threshold)
    sizes = {"levels": levels, "height": height, "width": width, "BLOCK": _BLOCK}
    settings = {"floor": CANDIDATE_SHARE * tests.peak_threshold, "edge_factor": factor, "BACKWARD": bool(gradients)}
    pointers = octave, temperature, results, *(gradients or [octave] * 2)
    launch(_map, images * levels * blocks(height * width, _BLOCK), *pointers, **sizes, **settings)


@BACKEND.forward(soft_peak_map, accepts=lambda octave, **_: octave.shape[2] * octave.shape[3] < 2**29)
def forward(octave: Tensor, temperature: Tensor, tests: PeakTests) -> Tensor:
    results = soft_peak_map.like(octave)
    _launch(results, [], octave, temperature, tests)
    return results


@BACKEND.backward(soft_peak_map, deterministic=False)
def backward(grad: Tensor, octave: Tensor, temperature: Tensor, tests: PeakTests) -> dict[str, Tensor]:
    images, levels, height, width = grad.shape
    d_octave, d_logs = torch.zeros_like(octave), grad.new_empty(images * levels * blocks(height * width, _BLOCK))
    _launch(grad, [d_octave, d_logs], octave, temperature, tests)
    return {"octave": d_octave, "temperature": d_logs.sum() / temperature}
