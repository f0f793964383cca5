"""The soft map of peaks. A thread takes one pixel of one level; the differences of Gaussians are never stored.

With the 27 differences around a pixel in units of the temperature, its value is ``(peak + pit) * edge``, where

    peak = softmax(differences)[centre] * sigmoid(centre - floor)
    pit  = softmax(-differences)[centre] * sigmoid(-centre - floor)
    edge = sigmoid((edge_factor * determinant - trace²) / |Hessian|)
"""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.keypoints.quadratic import add_to_difference, difference
from torchdesc._backends.gpu.shared.elementary import TINY, sigmoid
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, own_block
from torchdesc._backends.gpu.shared.types import Float, Int, Pointer, Tile, Tiles
from torchdesc._primitives.keypoints.peak_maps import PeakTests, soft_peak_map
from torchdesc._primitives.keypoints.quadratic import CANDIDATE_SHARE, edge_margin

_BLOCK = fixed(128)
# The differences are listed by level, row and column.
_CENTRE, _ROW = fixed(13), fixed(3)


@helper
def _own_pixels(levels: Int, height: Int, width: Int) -> Tiles:
    """The offsets of a program's results and which exist; their offsets in the octave, and which are inner ones."""
    area = height * width
    plane, pixel = own_block(area, _BLOCK)
    is_inner = (pixel >= width) & (pixel < area - width) & (pixel % width > 0) & (pixel % width < width - 1)
    # An octave has three levels more than its map.
    return plane * area + pixel, pixel < area, (plane // levels * 3 + plane) * area + pixel, is_inner


@helper
def _neighbour(PLACE: tl.constexpr, height: Int, width: Int) -> Tile:
    return (PLACE // 9 * height + PLACE // 3 % 3 - 1) * width + PLACE % 3 - 1


@helper
def _cube(ptr: Pointer, height: Int, width: Int, unit: Tile, live: Tile) -> Tiles:
    values: Tiles = ()
    for place in tl.static_range(27):
        values += (difference(ptr + _neighbour(place, height, width), height * width, live) * tl.div_rn(1.0, unit),)
    return values


@helper
def _softmax(values: Tiles, SIGN: tl.constexpr) -> Tiles:
    highest = SIGN * values[0]
    for place in tl.static_range(1, 27):
        highest = tl.maximum(highest, SIGN * values[place])
    powers: Tiles = ()
    total = tl.full(highest.shape, 0, tl.float32)
    for place in tl.static_range(27):
        powers += (tl.exp(SIGN * values[place] - highest),)
        total += powers[place]
    shares: Tiles = ()
    for place in tl.static_range(27):
        shares += (powers[place] * (1 / total),)
    return shares


@helper
def _edge_test(values: Tiles, edge_factor: Float) -> Tiles:
    """The soft test, which a factor of zero turns off, and its derivatives in xx, yy and xy."""
    xx = values[_CENTRE - 1] + values[_CENTRE + 1] - 2 * values[_CENTRE]
    yy = values[_CENTRE - _ROW] + values[_CENTRE + _ROW] - 2 * values[_CENTRE]
    rising = values[_CENTRE - _ROW - 1] + values[_CENTRE + _ROW + 1]
    xy = (rising - values[_CENTRE - _ROW + 1] - values[_CENTRE + _ROW - 1]) * 0.25
    inverse = 1 / tl.sqrt(xx * xx + yy * yy + 2 * xy * xy + TINY)
    margin = ((xx * yy - xy * xy) * edge_factor - (xx + yy) * (xx + yy)) * inverse
    edge = tl.where(edge_factor > 0, sigmoid(margin), 1.0)
    slope = edge * (1 - edge) * inverse
    shrink = margin * inverse
    trace = 2 * (xx + yy)
    by_xx = slope * (edge_factor * yy - trace - shrink * xx)
    by_yy = slope * (edge_factor * xx - trace - shrink * yy)
    return edge, by_xx, by_yy, -2 * slope * (edge_factor + shrink) * xy


@kernel
def _forward(
    octave_ptr: Pointer,  # (N,levels+3,height,width)
    temperature_ptr: Pointer,  # ()
    results_ptr: Pointer,  # (N,levels,height,width)
    levels: Int,
    height: Int,
    width: Int,
    floor: Float,
    edge_factor: Float,
) -> None:
    """Pixels on the border get zero."""
    at, exists, start, is_inner = _own_pixels(levels, height, width)
    unit = tl.load(temperature_ptr)
    values = _cube(octave_ptr + start, height, width, unit, is_inner)
    peak = _softmax(values, 1)[_CENTRE] * sigmoid(values[_CENTRE] - floor / unit)
    pit = _softmax(values, -1)[_CENTRE] * sigmoid(-values[_CENTRE] - floor / unit)
    edge = _edge_test(values, edge_factor)[0]
    tl.store(results_ptr + at, tl.where(is_inner, (peak + pit) * edge, 0.0), mask=exists)


@kernel
def _backward(
    octave_ptr: Pointer,  # (N,levels+3,height,width)
    temperature_ptr: Pointer,  # ()
    grad_ptr: Pointer,  # (N,levels,height,width)
    d_octave_ptr: Pointer,  # (N,levels+3,height,width)
    d_logs_ptr: Pointer,  # (programs,)
    levels: Int,
    height: Int,
    width: Int,
    floor: Float,
    edge_factor: Float,
) -> None:
    """``d_logs`` gets this program's part of the gradient of the temperature's logarithm."""
    at, _exists, start, is_inner = _own_pixels(levels, height, width)
    unit = tl.load(temperature_ptr)
    values = _cube(octave_ptr + start, height, width, unit, is_inner)
    least = floor / unit
    highs = _softmax(values, 1)
    lows = _softmax(values, -1)
    is_high = sigmoid(values[_CENTRE] - least)
    is_low = sigmoid(-values[_CENTRE] - least)
    edge, by_xx, by_yy, by_xy = _edge_test(values, edge_factor)
    given = tl.load(grad_ptr + at, mask=is_inner, other=0.0)
    peak, pit = given * highs[_CENTRE] * is_high, given * lows[_CENTRE] * is_low
    d_log_peak = peak * edge
    d_log_pit = pit * edge
    d_edge = peak + pit

    d_log = (d_log_peak * (1 - is_high) + d_log_pit * (1 - is_low)) * least
    for place in tl.static_range(27):
        d_value = d_log_pit * lows[place] - d_log_peak * highs[place]
        if place == _CENTRE:
            d_value += d_log_peak * (2 - is_high) - d_log_pit * (2 - is_low) - 2 * d_edge * (by_xx + by_yy)
        elif (place == _CENTRE - 1) | (place == _CENTRE + 1):
            d_value += d_edge * by_xx
        elif (place == _CENTRE - _ROW) | (place == _CENTRE + _ROW):
            d_value += d_edge * by_yy
        elif place // 9 == 1:
            d_value += d_edge * by_xy * ((place % 3 - 1) * (place // 3 % 3 - 1) * 0.25)
        target_ptr = d_octave_ptr + start + _neighbour(place, height, width)
        add_to_difference(target_ptr, height * width, d_value / unit, is_inner)
        d_log -= d_value * values[place]
    tl.store(d_logs_ptr + tl.program_id(0), tl.sum(d_log))


def _programs(octave: Tensor) -> int:
    images, depth, height, width = octave.shape
    return images * (depth - 3) * blocks(height * width, _BLOCK)


def _shared(octave: Tensor, temperature: Tensor, tests: PeakTests) -> dict[str, Any]:
    return dict(
        octave_ptr=octave,
        temperature_ptr=temperature,
        levels=octave.shape[1] - 3,
        height=octave.shape[2],
        width=octave.shape[3],
        floor=CANDIDATE_SHARE * tests.peak_threshold,
        edge_factor=0.0 if tests.edge_threshold is None else edge_margin(0.0, 1.0, tests.edge_threshold),
    )


@BACKEND.forward(soft_peak_map, accepts=lambda octave, **_: octave.shape[2] * octave.shape[3] < 2**29)
def forward(octave: Tensor, temperature: Tensor, tests: PeakTests) -> Tensor:
    results = soft_peak_map.like(octave)
    _forward[_programs(octave)](results_ptr=results, **_shared(octave, temperature, tests))
    return results


@BACKEND.backward(soft_peak_map, deterministic=False)
def backward(grad: Tensor, octave: Tensor, temperature: Tensor, tests: PeakTests) -> dict[str, Tensor]:
    d_octave = torch.zeros_like(octave)
    d_logs = grad.new_empty(_programs(octave))
    _backward[len(d_logs)](
        grad_ptr=grad, d_octave_ptr=d_octave, d_logs_ptr=d_logs, **_shared(octave, temperature, tests)
    )
    return {"octave": d_octave, "temperature": d_logs.sum() / temperature}
