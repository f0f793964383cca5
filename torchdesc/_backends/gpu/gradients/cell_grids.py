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
from torchdesc._backends.gpu.shared.registers import repeated
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks
from torchdesc._backends.gpu.shared.types import Float, Int, Long, Pointer, Tile, Tiles
from torchdesc._primitives.gradients.cell_grids import CellGrids, place_cells
from torchdesc._primitives.shared.given_frames import OWN_RANGE
from torchdesc._types import frames as limits
from torchdesc._types.layout import Layout
from torchdesc._types.tables import constant

_BLOCK = fixed(128)
_SMALLEST_SCALE = fixed(limits.SMALLEST_SCALE)
_LARGEST_VALUE = fixed(limits.LARGEST_VALUE)
_OWN_RANGE = fixed(OWN_RANGE)


@helper
def _read_frame(frames_ptr: Pointer, valid_ptr: Pointer, slot: Tile, live: Tile) -> Tiles:
    """Whether a frame can be used, and its x, y, sigma and angle; those of a unit circle if it cannot."""
    used = tl.load(valid_ptr + slot, mask=live, other=0) != 0
    fields: Tiles = ()
    for field in tl.static_range(4):
        fields += (tl.load(frames_ptr + 4 * slot + field, mask=live, other=0.0),)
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
def _store_rotation(ptr: Pointer, cos: Tile, sin: Tile, live: Tile) -> None:
    tl.store(ptr, cos, mask=live)
    tl.store(ptr + 1, sin, mask=live)
    tl.store(ptr + 2, -sin, mask=live)
    tl.store(ptr + 3, cos, mask=live)


@helper
def _rotation_gradient(ptr: Pointer, live: Tile) -> tuple[Tile, Tile]:
    """The adjoint of :func:`_store_rotation`."""
    d_cos = tl.load(ptr, mask=live, other=0.0) + tl.load(ptr + 3, mask=live, other=0.0)
    return d_cos, tl.load(ptr + 1, mask=live, other=0.0) - tl.load(ptr + 2, mask=live, other=0.0)


@kernel
def _forward(
    frames_ptr: Pointer,  # (total,4)
    valid_ptr: Pointer,  # (total,)
    own_levels_ptr: Pointer,  # (total,) if has_levels
    sizes_ptr: Pointer,  # (count,)
    levels_ptr: Pointer,  # (total,count)
    centres_ptr: Pointer,  # (total,count,2)
    to_cells_ptr: Pointer,  # (total,count,2,2)
    turns_ptr: Pointer,  # (total,count,2,2)
    sides_ptr: Pointer,  # (total,count)
    total: Long,  # slots of all images
    count: Int,
    has_levels: Int,
    magnification: Float,
    base_sigma: Float,
    first_octave: Int,
    octaves: Int,
    depth: Int,
) -> None:
    """An unused slot's circle is measured on the last level, as in the definition."""
    slot = tl.program_id(0).to(tl.int64) * _BLOCK + tl.arange(0, _BLOCK)
    live = slot < total
    used, x, y, sigma, angle = _read_frame(frames_ptr, valid_ptr, slot, live)
    own = tl.load(own_levels_ptr + slot, mask=live & (has_levels > 0), other=0)
    cos, sin = cos_and_sin(angle)
    for index in range(count):
        scale = sigma * tl.load(sizes_ptr + index)
        grid = slot * count + index
        level = _level_for(scale, own, base_sigma, first_octave, octaves, depth)
        per_pixel = tl.div_rn(1.0, pixel_size(tl.where(used, level, octaves * depth - 1), depth, first_octave))
        side = magnification * scale * per_pixel
        tl.store(levels_ptr + grid, tl.where(used, level, -1), mask=live)
        tl.store(centres_ptr + 2 * grid, x * per_pixel, mask=live)
        tl.store(centres_ptr + 2 * grid + 1, y * per_pixel, mask=live)
        _store_rotation(to_cells_ptr + 4 * grid, tl.div_rn(cos, side), tl.div_rn(sin, side), live)
        _store_rotation(turns_ptr + 4 * grid, cos, sin, live)
        tl.store(sides_ptr + grid, side, mask=live)


@kernel
def _backward(
    frames_ptr: Pointer,  # (total,4)
    valid_ptr: Pointer,  # (total,)
    own_levels_ptr: Pointer,  # (total,) if has_levels
    sizes_ptr: Pointer,  # (count,)
    d_centres_ptr: Pointer,  # (total,count,2)
    d_to_cells_ptr: Pointer,  # (total,count,2,2)
    d_turns_ptr: Pointer,  # (total,count,2,2)
    d_sides_ptr: Pointer,  # (total,count)
    d_frames_ptr: Pointer,  # (total,4)
    total: Long,  # slots of all images
    count: Int,
    has_levels: Int,
    magnification: Float,
    base_sigma: Float,
    first_octave: Int,
    octaves: Int,
    depth: Int,
) -> None:
    """A frame sums over its sizes. The choice of the level has no gradient."""
    slot = tl.program_id(0).to(tl.int64) * _BLOCK + tl.arange(0, _BLOCK)
    live = slot < total
    used, _x, _y, sigma, angle = _read_frame(frames_ptr, valid_ptr, slot, live)
    own = tl.load(own_levels_ptr + slot, mask=live & (has_levels > 0), other=0)
    cos, sin = cos_and_sin(angle)
    d_x, d_y, d_log_sigma, d_angle = repeated(tl.full((_BLOCK,), 0, tl.float32), 4)
    for index in range(count):
        scale = sigma * tl.load(sizes_ptr + index)
        grid = slot * count + index
        level = _level_for(scale, own, base_sigma, first_octave, octaves, depth)
        per_pixel = 1 / pixel_size(level, depth, first_octave)
        side = magnification * scale * per_pixel
        d_x += tl.load(d_centres_ptr + 2 * grid, mask=used, other=0.0) * per_pixel
        d_y += tl.load(d_centres_ptr + 2 * grid + 1, mask=used, other=0.0) * per_pixel
        d_cells_cos, d_cells_sin = _rotation_gradient(d_to_cells_ptr + 4 * grid, used)
        d_cos, d_sin = _rotation_gradient(d_turns_ptr + 4 * grid, used)
        d_side = tl.load(d_sides_ptr + grid, mask=used, other=0.0)
        d_log_sigma += d_side * side - (d_cells_cos * cos + d_cells_sin * sin) / side
        d_angle += (d_sin + d_cells_sin / side) * cos - (d_cos + d_cells_cos / side) * sin
    tl.store(d_frames_ptr + 4 * slot, d_x, mask=live)
    tl.store(d_frames_ptr + 4 * slot + 1, d_y, mask=live)
    tl.store(d_frames_ptr + 4 * slot + 2, d_log_sigma / sigma, mask=live)
    tl.store(d_frames_ptr + 4 * slot + 3, d_angle, mask=live)


def _shared(
    frames: Tensor,
    valid: Tensor,
    own_levels: Tensor | None,
    layout: Layout,
    sizes: tuple[float, ...],
    magnification: float,
) -> dict[str, Any]:
    return dict(
        frames_ptr=frames,
        valid_ptr=valid,
        own_levels_ptr=constant((0,), frames, torch.int64) if own_levels is None else own_levels.long(),
        sizes_ptr=constant(sizes, frames),
        total=valid.numel(),
        count=len(sizes),
        has_levels=int(own_levels is not None),
        magnification=magnification,
        base_sigma=layout.base_sigma,
        first_octave=layout.first_octave,
        octaves=layout.num_octaves,
        depth=layout.depth(),
    )


@BACKEND.forward(place_cells, accepts=lambda frames, **_: frames.shape[-1] == 4)
def forward(**arguments: Any) -> CellGrids:
    grids = place_cells.like(**arguments)
    _forward[blocks(arguments["valid"].numel(), _BLOCK)](
        levels_ptr=grids.levels,
        centres_ptr=grids.centres,
        to_cells_ptr=grids.to_cells,
        turns_ptr=grids.turns,
        sides_ptr=grids.sides,
        **_shared(**arguments),
    )
    return grids


@BACKEND.backward(place_cells)
def backward(
    d_centres: Tensor, d_to_cells: Tensor, d_turns: Tensor, d_sides: Tensor, **arguments: Any
) -> dict[str, Tensor]:
    d_frames = torch.empty_like(arguments["frames"])
    _backward[blocks(arguments["valid"].numel(), _BLOCK)](
        d_centres_ptr=d_centres,
        d_to_cells_ptr=d_to_cells,
        d_turns_ptr=d_turns,
        d_sides_ptr=d_sides,
        d_frames_ptr=d_frames,
        **_shared(**arguments),
    )
    return {"frames": d_frames}
