"""The grids of cells of similarity frames. A thread owns one frame, and goes through its sizes.

With the frame's rotation ``R`` and the side ``s = magnification * size * sigma / pixel`` of its cells on their level,
``centre = (x, y) / pixel``, ``turns = Rᵀ`` and ``to_cells = Rᵀ / s``.
"""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import clamp, cos_and_sin
from torchdesc._backends.gpu.shared.levels import pixel_size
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
    widened,
)
from torchdesc._base import frames as limits
from torchdesc._base.layout import Layout
from torchdesc._base.tables import constant
from torchdesc._primitives.gradients.cell_grids import CellGrids, place_cells
from torchdesc._primitives.shared.given_frames import OWN_RANGE

_BLOCK = widened(128)
_SMALLEST_SCALE, _LARGEST_VALUE, _OWN_RANGE = (
    fixed(limits.SMALLEST_SCALE),
    fixed(limits.LARGEST_VALUE),
    fixed(OWN_RANGE),
)


@helper
def _read_frame(frames: Pointer, valid: Pointer, slot: Tile, live: Tile) -> Tiles:
    """Whether a frame can be used, and its x, y, sigma and angle; those of a unit circle if it cannot."""
    used = tl.load(valid + slot, live, 0) != 0
    fields: Tiles = ()
    for field in tl.static_range(4):
        fields += (tl.load(frames + 4 * slot + field, live, 0.0),)
        used &= tl.abs(fields[field]) < _LARGEST_VALUE
    x, y, sigma, angle = fields
    used &= sigma > _SMALLEST_SCALE
    return used, tl.where(used, x, 0.0), tl.where(used, y, 0.0), tl.where(used, sigma, 1.0), tl.where(used, angle, 0.0)


@helper
def _level_for(sigma: Tile, own: Tile, base_sigma: Float, first_octave: Int, octaves: Int, depth: Int) -> Tile:
    """As ``levels_for``. An ``own`` level of zero is never taken."""
    per_octave = depth - 3
    steps = (tl.log2(sigma / base_sigma) - first_octave) * per_octave
    step = (clamp(steps, 0.0, 1e4) + 0.5).to(tl.int32)
    octave = tl.minimum(tl.maximum(step - 1, 0) // per_octave, octaves - 1)
    nearest = octave * depth + tl.minimum(tl.maximum(step - octave * per_octave, 1), per_octave)
    own = tl.minimum(tl.maximum(own, 0), octaves * depth - 1).to(tl.int32)
    is_searched = (own % depth >= 1) & (own % depth <= per_octave)
    return tl.where(is_searched & (tl.abs(steps - (own - 3 * (own // depth))) < _OWN_RANGE), own, nearest)


@helper
def _store_rotation(at: Pointer, cos: Tile, sin: Tile, live: Tile) -> None:
    tl.store(at, cos, live)
    tl.store(at + 1, sin, live)
    tl.store(at + 2, -sin, live)
    tl.store(at + 3, cos, live)


@helper
def _rotation_gradient(at: Pointer, live: Tile) -> tuple[Tile, Tile]:
    """The adjoint of :func:`_store_rotation`."""
    d_cos = tl.load(at, live, 0.0) + tl.load(at + 3, live, 0.0)
    return d_cos, tl.load(at + 1, live, 0.0) - tl.load(at + 2, live, 0.0)


@kernel
def _forward(
    frames: Pointer,
    valid: Pointer,
    own_levels: Pointer,
    sizes: Pointer,
    levels: Pointer,
    centres: Pointer,
    to_cells: Pointer,
    turns: Pointer,
    sides: Pointer,
    total: Long,
    count: Int,
    has_levels: Int,
    magnification: Float,
    base_sigma: Float,
    first_octave: Int,
    octaves: Int,
    depth: Int,
    BLOCK: tl.constexpr,
) -> None:
    """An unused slot's circle is measured on the last level, as in the definition."""
    slot = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = slot < total
    used, x, y, sigma, angle = _read_frame(frames, valid, slot, live)
    own = tl.load(own_levels + slot, live & (has_levels > 0), 0)
    cos, sin = cos_and_sin(angle)
    for index in range(count):
        scale, grid = sigma * tl.load(sizes + index), slot * count + index
        level = _level_for(scale, own, base_sigma, first_octave, octaves, depth)
        per_pixel = tl.div_rn(1.0, pixel_size(tl.where(used, level, octaves * depth - 1), depth, first_octave))
        side = magnification * scale * per_pixel
        tl.store(levels + grid, tl.where(used, level, -1), live)
        tl.store(centres + 2 * grid, x * per_pixel, live)
        tl.store(centres + 2 * grid + 1, y * per_pixel, live)
        _store_rotation(to_cells + 4 * grid, tl.div_rn(cos, side), tl.div_rn(sin, side), live)
        _store_rotation(turns + 4 * grid, cos, sin, live)
        tl.store(sides + grid, side, live)


@kernel
def _backward(
    frames: Pointer,
    valid: Pointer,
    own_levels: Pointer,
    sizes: Pointer,
    d_centres: Pointer,
    d_to_cells: Pointer,
    d_turns: Pointer,
    d_sides: Pointer,
    d_frames: Pointer,
    total: Long,
    count: Int,
    has_levels: Int,
    magnification: Float,
    base_sigma: Float,
    first_octave: Int,
    octaves: Int,
    depth: Int,
    BLOCK: tl.constexpr,
) -> None:
    """A frame sums over its sizes. The choice of the level has no gradient."""
    slot = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = slot < total
    used, _x, _y, sigma, angle = _read_frame(frames, valid, slot, live)
    own = tl.load(own_levels + slot, live & (has_levels > 0), 0)
    cos, sin = cos_and_sin(angle)
    zero = tl.full((BLOCK,), 0, tl.float32)
    d_x, d_y, d_log_sigma, d_angle = zero, zero, zero, zero
    for index in range(count):
        scale, grid = sigma * tl.load(sizes + index), slot * count + index
        per_pixel = 1 / pixel_size(
            _level_for(scale, own, base_sigma, first_octave, octaves, depth), depth, first_octave
        )
        side = magnification * scale * per_pixel
        d_x += tl.load(d_centres + 2 * grid, used, 0.0) * per_pixel
        d_y += tl.load(d_centres + 2 * grid + 1, used, 0.0) * per_pixel
        d_cells_cos, d_cells_sin = _rotation_gradient(d_to_cells + 4 * grid, used)
        d_cos, d_sin = _rotation_gradient(d_turns + 4 * grid, used)
        d_log_sigma += tl.load(d_sides + grid, used, 0.0) * side - (d_cells_cos * cos + d_cells_sin * sin) / side
        d_angle += (d_sin + d_cells_sin / side) * cos - (d_cos + d_cells_cos / side) * sin
    tl.store(d_frames + 4 * slot, d_x, live)
    tl.store(d_frames + 4 * slot + 1, d_y, live)
    tl.store(d_frames + 4 * slot + 2, d_log_sigma / sigma, live)
    tl.store(d_frames + 4 * slot + 3, d_angle, live)


def _launch(
    function: Any,
    *others: Tensor,
    frames: Tensor,
    valid: Tensor,
    own_levels: Tensor | None,
    layout: Layout,
    sizes: tuple[float, ...],
    magnification: float,
) -> None:
    given_levels = constant((0,), frames, torch.int64) if own_levels is None else own_levels.long()
    launch(
        function,
        blocks(valid.numel(), _BLOCK),
        frames,
        valid,
        given_levels,
        constant(sizes, frames),
        *others,
        total=valid.numel(),
        count=len(sizes),
        has_levels=int(own_levels is not None),
        magnification=magnification,
        base_sigma=layout.base_sigma,
        first_octave=layout.first_octave,
        octaves=layout.num_octaves,
        depth=layout.depth(),
        BLOCK=_BLOCK,
    )


@BACKEND.forward(place_cells, accepts=lambda frames, **_: frames.shape[-1] == 4)
def forward(**arguments: Any) -> CellGrids:
    grids = place_cells.like(**arguments)
    _launch(_forward, *grids, **arguments)
    return grids


@BACKEND.backward(place_cells)
def backward(*grads: Tensor, **arguments: Any) -> dict[str, Tensor]:
    d_frames = torch.empty_like(arguments["frames"])
    _launch(_backward, *grads, d_frames, **arguments)
    return {"frames": d_frames}
