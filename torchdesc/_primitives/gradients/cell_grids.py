"""Where the cells of a frame's SIFT histogram lie in the scale space.

Several sizes of one frame are for Dong and Soatto, "Domain-Size Pooling in Local Descriptors" (CVPR 2015).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.shared.given_frames import in_sizes, levels_for, made_harmless
from torchdesc._types.frames import determinant, longest_axis, mean_scale, to_affine
from torchdesc._types.layout import Layout

# An affine frame whose long axis exceeds its mean scale by more is read from a coarser level, to bound its window.
MAX_STRETCH = 2.0


class CellGrids(NamedTuple):
    """The arguments of :func:`frame_histograms` that have these names, and ``(B,K)`` sides of the cells in pixels."""

    levels: Tensor
    centres: Tensor
    to_cells: Tensor
    turns: Tensor
    sides: Tensor


def _like(frames: Tensor, sizes: tuple[float, ...], **_: Any) -> CellGrids:
    slots = frames.shape[0], frames.shape[1] * len(sizes)
    floats = [frames.new_empty(*slots, *shape) for shape in ((2,), (2, 2), (2, 2), ())]
    return CellGrids(frames.new_empty(slots, dtype=torch.int64), *floats)


@primitive(_like, differentiable=("frames",))
def place_cells(
    frames: Tensor,
    valid: Tensor,
    own_levels: Tensor | None,
    layout: Layout,
    sizes: tuple[float, ...],
    magnification: float,
) -> CellGrids:
    """A grid for each size of each frame, one after the other. Frames that cannot be used get the level ``UNUSED``.

    Args:
        frames: ``(B,K,4)`` or ``(B,K,2,3)``, in the image's pixels.
        valid: ``(B,K)``.
        own_levels: ``(B,K)``, where the detector found the frames; or None. Only for the single size of one.
        layout: of the scale space.
        sizes: multiples of each frame's size.
        magnification: a cell's side, in sigmas.
    """
    frames, valid = made_harmless(frames, valid)
    if sizes != (1.0,):
        frames, valid = in_sizes(frames, valid, sizes)
    affine = to_affine(frames)
    sigmas = mean_scale(affine.detach())
    if frames.shape[-1] == 3:
        sigmas = torch.maximum(sigmas, longest_axis(affine.detach()) / MAX_STRETCH)
    levels = levels_for(sigmas, valid, own_levels, layout)
    affine = affine / layout.pixel_sizes(levels, frames)[..., None, None]
    xx, xy, _, yx, yy, _ = affine.flatten(-2).unbind(-1)
    adjugate = torch.stack([yy, -xy, -yx, xx], -1).unflatten(-1, (2, 2))
    area = determinant(affine)
    scale = area.abs().sqrt()
    to_cells = adjugate / (magnification * area[..., None, None])
    turns = affine[..., :2].transpose(-1, -2) / scale[..., None, None]
    return CellGrids(levels, affine[..., 2], to_cells, turns, magnification * scale)
