"""The grids of cells of similarity frames, in NumPy: its small operations cost a third of PyTorch's.

With the frame's rotation ``R`` and the side ``s = magnification * size * sigma / pixel`` of its cells on their level,
``centre = (x, y) / pixel``, ``turns = Rᵀ`` and ``to_cells = Rᵀ / s``.
"""

from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared.runtime import BACKEND, Array
from torchdesc._primitives.gradients.cell_grids import place_cells
from torchdesc._primitives.shared.given_frames import OWN_RANGE, detection_steps
from torchdesc._types.frames import LARGEST_VALUE, SMALLEST_SCALE
from torchdesc._types.layout import UNUSED, Layout


class _Circles(NamedTuple):
    """Each broadcasts to ``(B,K,sizes)``. Centres and sigmas are in the image's pixels."""

    x: Array
    y: Array
    sigmas: Array
    cos: Array
    sin: Array
    levels: Array
    pixels: Array
    sides: Array


def _levels_for(scales: Array, own_levels: Array | None, layout: Layout) -> Array:
    """As ``levels_for``."""
    per_octave = layout.levels_per_octave
    steps = (np.log2(scales / layout.base_sigma) - layout.first_octave) * per_octave
    step = (np.minimum(np.maximum(steps, 0), layout.num_octaves * per_octave) + 0.5).astype(np.int64)
    octave, index = np.divmod(np.maximum(step - 1, 0), per_octave)
    nearest = octave * layout.depth() + index + 1
    if own_levels is None:
        return nearest
    own = own_levels.astype(np.int64)[..., None]
    own_steps = np.array(detection_steps(layout), scales.dtype).take(own, mode="clip")
    return np.where(np.abs(steps - own_steps) < OWN_RANGE, own, nearest)


def _circles(
    frames: Array,
    valid: Array,
    own_levels: Array | None,
    layout: Layout,
    sizes: tuple[float, ...],
    magnification: float,
) -> _Circles:
    """A frame that cannot be used becomes a unit circle."""
    x, y, sigmas, angles = fields = np.moveaxis(frames, -1, 0).copy()[..., None]
    is_used = valid[..., None] & (np.abs(fields) < LARGEST_VALUE).all(0) & (sigmas > SMALLEST_SCALE)
    np.copyto(fields, 0, where=~is_used)
    np.copyto(sigmas, 1, where=~is_used)
    scales = sigmas * np.array(sizes, frames.dtype)
    levels = np.where(is_used, _levels_for(scales, own_levels, layout), UNUSED)
    pixels = np.array(layout.pixel_sides(), frames.dtype)[levels]
    return _Circles(x, y, sigmas, np.cos(angles), np.sin(angles), levels, pixels, magnification * scales / pixels)


def _rotations(cos: Array, sin: Array) -> Array:
    return np.stack([cos, sin, -sin, cos], axis=-1)


@BACKEND.forward(place_cells, accepts=lambda frames, **_: frames.shape[-1] == 4)
def forward(**arguments: Any) -> tuple[Array, ...]:
    own = _circles(**arguments)
    images, frames, sizes = own.levels.shape
    slots = images, frames * sizes
    centres = np.stack([own.x / own.pixels, own.y / own.pixels], axis=-1).reshape(*slots, 2)
    to_cells = _rotations(own.cos / own.sides, own.sin / own.sides).reshape(*slots, 2, 2)
    turns = _rotations(own.cos, own.sin).repeat(sizes, axis=2).reshape(*slots, 2, 2)
    return own.levels.reshape(slots), centres, to_cells, turns, own.sides.reshape(slots)


@BACKEND.backward(place_cells)
def backward(d_centres: Array, d_to_cells: Array, d_turns: Array, d_sides: Array, **arguments: Any) -> dict[str, Array]:
    """A frame sums over its sizes. The choice of the level has no gradient."""
    own = _circles(**arguments)
    grids = own.levels.shape

    def of_cos_and_sin(d_rotations: Array) -> tuple[Array, Array]:
        xx, xy, yx, yy = np.moveaxis(d_rotations.reshape(*grids, 4), -1, 0)
        return xx + yy, xy - yx

    d_x, d_y = np.moveaxis(d_centres.reshape(*grids, 2), -1, 0) / own.pixels
    d_cos, d_sin = of_cos_and_sin(d_turns)
    d_cells_cos, d_cells_sin = of_cos_and_sin(d_to_cells) / own.sides
    d_log_sigmas = d_sides.reshape(grids) * own.sides - (d_cells_cos * own.cos + d_cells_sin * own.sin)
    d_angles = (d_sin + d_cells_sin) * own.cos - (d_cos + d_cells_cos) * own.sin
    d_fields = np.where(own.levels != UNUSED, [d_x, d_y, d_log_sigmas / own.sigmas, d_angles], 0).sum(-1)
    return {"frames": np.moveaxis(d_fields, 0, -1)}
