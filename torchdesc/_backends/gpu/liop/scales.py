"""Soft LIOP's scales. A program takes one patch."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import INF, LARGEST, SMALLEST
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.types import Float, Int, Pointer, Tile
from torchdesc._primitives.liop.scales import Scales, liop_scales

_BLOCK = fixed(512)


@helper
def _has_contrast(patch_ptr: Pointer, area: Int) -> Tile:
    """NaN counts as infinite."""
    low = tl.full((_BLOCK,), INF, tl.float32)
    high = tl.full((_BLOCK,), -INF, tl.float32)
    for first in range(0, area, _BLOCK):
        values = tl.load(patch_ptr + tl.minimum(first + tl.arange(0, _BLOCK), area - 1))
        values = tl.where(values == values, values, INF)
        low, high = tl.minimum(low, values), tl.maximum(high, values)
    span = tl.max(high) - tl.min(low)
    return tl.where(span > 0, span < LARGEST, False)


@helper
def _span(patch_ptr: Pointer, ranked_ptr: Pointer, is_kept: Tile, relative: Int) -> tuple[Tile, Tile]:
    """What the temperature is multiplied by, and whether that is the range of the pooled pixels."""
    span = tl.load(patch_ptr + tl.load(ranked_ptr + 1)) - tl.load(patch_ptr + tl.load(ranked_ptr))
    is_range = is_kept & (relative > 0) & (span > SMALLEST)
    return tl.where(is_range, span, 1.0), is_range


@helper
def _copy_if(is_kept: Tile, source_ptr: Pointer, target_ptr: Pointer, area: Int) -> None:
    for first in range(0, area, _BLOCK):
        pixel = first + tl.arange(0, _BLOCK)
        values = tl.load(source_ptr + pixel, mask=is_kept & (pixel < area), other=0.0)
        tl.store(target_ptr + pixel, values, mask=pixel < area)


@kernel
def _forward(
    patches_ptr: Pointer,  # (N,area)
    temperature_ptr: Pointer,  # ()
    ranked_ptr: Pointer,  # (N,2·borders+2)
    new_patches_ptr: Pointer,  # (N,area)
    new_borders_ptr: Pointer,  # (N,borders)
    new_units_ptr: Pointer,  # (N,)
    new_thresholds_ptr: Pointer,  # (N,)
    area: Int,
    borders: Int,
    threshold: Float,
    relative: Int,
) -> None:
    """A border is the mean of the two pixels beside it, and the unit is the temperature times the span."""
    number = tl.program_id(0).to(tl.int64)
    patch_ptr = patches_ptr + number * area
    ranked_ptr += number * (2 * borders + 2)
    is_kept = _has_contrast(patch_ptr, area)
    _copy_if(is_kept, patch_ptr, new_patches_ptr + number * area, area)
    for first in range(0, borders, _BLOCK):
        border = first + tl.arange(0, _BLOCK)
        live = is_kept & (border < borders)
        below = tl.load(patch_ptr + tl.load(ranked_ptr + 2 * border + 2, mask=live, other=0), mask=live, other=0.0)
        above = tl.load(patch_ptr + tl.load(ranked_ptr + 2 * border + 3, mask=live, other=0), mask=live, other=0.0)
        tl.store(new_borders_ptr + number * borders + border, (below + above) * 0.5, mask=border < borders)
    temperature = tl.load(temperature_ptr)
    tl.store(new_units_ptr + number, temperature * _span(patch_ptr, ranked_ptr, is_kept, relative)[0])
    tl.store(new_thresholds_ptr + number, threshold / temperature)


@kernel
def _backward(
    patches_ptr: Pointer,  # (N,area)
    temperature_ptr: Pointer,  # ()
    ranked_ptr: Pointer,  # (N,2·borders+2)
    given_patches_ptr: Pointer,  # (N,area): these four are the results' gradients
    given_borders_ptr: Pointer,  # (N,borders)
    given_units_ptr: Pointer,  # (N,)
    given_thresholds_ptr: Pointer,  # (N,)
    d_patches_ptr: Pointer,  # (N,area)
    d_temperature_ptr: Pointer,  # (N,)
    area: Int,
    borders: Int,
    threshold: Float,
    relative: Int,
) -> None:
    """The ranked pixels get more than the others. One pixel may have several ranks, so those additions are atomic."""
    number = tl.program_id(0).to(tl.int64)
    patch_ptr, d_patch_ptr = patches_ptr + number * area, d_patches_ptr + number * area
    ranked_ptr += number * (2 * borders + 2)
    is_kept = _has_contrast(patch_ptr, area)
    _copy_if(is_kept, given_patches_ptr + number * area, d_patch_ptr, area)
    tl.debug_barrier()
    span, is_range = _span(patch_ptr, ranked_ptr, is_kept, relative)
    temperature = tl.load(temperature_ptr)
    d_unit = tl.load(given_units_ptr + number)
    d_span = tl.where(is_range, d_unit * temperature, 0.0)
    for first in range(0, 2 * borders + 2, _BLOCK):
        rank = first + tl.arange(0, _BLOCK)
        live = is_kept & (rank < 2 * borders + 2)
        d_value = 0.5 * tl.load(given_borders_ptr + number * borders + rank // 2 - 1, mask=live & (rank > 1), other=0.0)
        d_value += tl.where(rank == 0, -d_span, tl.where(rank == 1, d_span, 0.0))
        tl.atomic_add(d_patch_ptr + tl.load(ranked_ptr + rank, mask=live, other=0), d_value, mask=live, sem="relaxed")
    d_threshold = tl.load(given_thresholds_ptr + number)
    tl.store(d_temperature_ptr + number, d_unit * span - d_threshold * (threshold / temperature) / temperature)


def _shared(patches: Tensor, temperature: Tensor, ranked: Tensor, threshold: float, relative: bool) -> dict[str, Any]:
    return dict(
        patches_ptr=patches,
        temperature_ptr=temperature,
        ranked_ptr=ranked,
        area=patches.shape[-1] ** 2,
        borders=ranked.shape[1] // 2 - 1,
        threshold=threshold,
        relative=int(relative),
    )


@BACKEND.forward(liop_scales)
def forward(**arguments: Any) -> Scales:
    scales = liop_scales.like(**arguments)
    _forward[len(scales.patches)](
        new_patches_ptr=scales.patches,
        new_borders_ptr=scales.borders,
        new_units_ptr=scales.units,
        new_thresholds_ptr=scales.thresholds,
        **_shared(**arguments),
    )
    return scales


@BACKEND.backward(liop_scales, deterministic=False)
def backward(*grads: Tensor, **arguments: Any) -> dict[str, Tensor]:
    given = Scales(*grads)
    d_patches, d_temperature = torch.empty_like(given.patches), torch.empty_like(given.units)
    _backward[len(d_patches)](
        given_patches_ptr=given.patches,
        given_borders_ptr=given.borders,
        given_units_ptr=given.units,
        given_thresholds_ptr=given.thresholds,
        d_patches_ptr=d_patches,
        d_temperature_ptr=d_temperature,
        **_shared(**arguments),
    )
    return {"patches": d_patches, "temperature": d_temperature.sum()}
