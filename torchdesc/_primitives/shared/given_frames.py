"""Frames that a user may have made or edited: which can be described, and from which level of the scale space."""

import torch
from torch import Tensor

from torchdesc._types.frames import fill_unused, is_usable
from torchdesc._types.layout import MAX_OFFSET, UNUSED, Layout
from torchdesc._types.tables import constant

# How far a scale may lie from its own level, in levels. Rounding must not carry a detected frame out of this range.
OWN_RANGE = MAX_OFFSET + 1e-3


def made_harmless(frames: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The frames with a unit circle in each slot that is unused or unusable, and which slots are neither."""
    valid = valid & is_usable(frames.detach())
    unit = constant((0, 0, 1, 0) if frames.shape[-1] == 4 else ((1, 0, 0), (0, 1, 0)), frames)
    return fill_unused(frames, valid, unit), valid


def in_sizes(frames: Tensor, valid: Tensor, sizes: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """Each frame at these multiples of its size, one after the other, and which of those are in use."""
    is_affine = frames.shape[-1] == 3
    factors = tuple([((size, size, 1.0),) if is_affine else (1.0, 1.0, size, 1.0) for size in sizes])
    resized = (frames[:, :, None] * constant(factors, frames)).flatten(1, 2)
    return resized, valid[..., None].expand(-1, -1, len(sizes)).flatten(1)


def detection_steps(layout: Layout) -> tuple[float, ...]:
    """For each level its :meth:`Layout.scale_steps`; infinite for the outer ones, on which nothing is detected."""
    per_octave = layout.levels_per_octave
    return tuple(
        [
            float(octave * per_octave + index) if 1 <= index <= per_octave else torch.inf
            for octave in range(layout.num_octaves)
            for index in range(layout.depth())
        ]
    )


def levels_for(sigmas: Tensor, valid: Tensor, own_levels: Tensor | None, layout: Layout) -> Tensor:
    """A keypoint's own level if the detector could have found this scale there, and else the nearest."""
    nearest = layout.nearest_levels(sigmas)
    if own_levels is None:
        return torch.where(valid, nearest, UNUSED)
    own = own_levels.long()
    steps = constant(detection_steps(layout), sigmas)[own.clamp(0, layout.num_octaves * layout.depth() - 1)]
    fits = (layout.scale_steps(sigmas) - steps).abs() < OWN_RANGE
    return torch.where(valid, torch.where(fits, own, nearest), UNUSED)


def largest_sigma(layout: Layout, has_own_levels: bool) -> float:
    """Of a scale on its level from :func:`levels_for`, in that level's pixels, if any octave is coarse enough."""
    return layout.base_sigma * 2 ** (1 + (OWN_RANGE if has_own_levels else 0.5) / layout.levels_per_octave)
