"""What every stage that takes keypoints does first and last."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdesc._base.frames import fill_unused, is_usable, pad_slots, to_affine
from torchdesc._base.layout import MAX_OFFSET, UNUSED, Layout
from torchdesc._base.results import Keypoints
from torchdesc._base.tables import constant
from torchdesc._primitives.choice import slots_in_use

# Rounding must not carry a detected frame out of its level's range.
_SLACK = 1e-3


class Slots(NamedTuple):
    """The slots that need work, always with a batch axis. Unused ones have a harmless frame, so nothing is NaN.

    Attributes:
        data: ``(B,C,N)``, the scale space.
        layout: of ``data``.
        affine: ``(B,K,2,3)``, the frames.
        valid: ``(B,K)``.
        levels: ``(B,K)``, the keypoints' own, unchecked; or None.
    """

    data: Tensor
    layout: Layout
    affine: Tensor
    valid: Tensor
    levels: Tensor | None

    def levels_for(self, sigmas: Tensor) -> Tensor:
        """A keypoint's own level if the detector could have found this scale there, and else the nearest."""
        nearest = self.layout.nearest_levels(sigmas)
        if self.levels is None:
            return torch.where(self.valid, nearest, UNUSED)
        own = self.levels.long()
        steps = constant(_detection_steps(self.layout), sigmas)[
            own.clamp(0, self.layout.num_octaves * self.layout.depth - 1)
        ]
        fits = (self.layout.scale_steps(sigmas) - steps).abs() < MAX_OFFSET + _SLACK
        return torch.where(self.valid, torch.where(fits, own, nearest), UNUSED)

    @property
    def largest_sigma(self) -> float:
        """Of a scale on its level from :meth:`levels_for`, in that level's pixels, if any octave is coarse enough."""
        offset = 0.5 if self.levels is None else MAX_OFFSET + _SLACK
        return self.layout.base_sigma * 2 ** (1 + offset / self.layout.levels_per_octave)


def _detection_steps(layout: Layout) -> tuple[float, ...]:
    """For each level its :meth:`Layout.scale_steps`; infinite for the outer ones, on which nothing is detected."""
    per_octave = layout.levels_per_octave
    return tuple(
        [
            float(octave * per_octave + index) if 1 <= index <= per_octave else torch.inf
            for octave in range(layout.num_octaves)
            for index in range(layout.depth)
        ]
    )


def open_slots(keypoints: Keypoints) -> Slots:
    """For keypoints that :func:`check_keypoints` has passed."""
    data, frames, valid, levels = keypoints.space.data, keypoints.frames, keypoints.valid, keypoints.levels
    if valid.ndim == 1:
        data, frames, valid, levels = data[None], frames[None], valid[None], None if levels is None else levels[None]
    count = slots_in_use(valid)
    frames = frames[:, :count].to(data.dtype)
    valid = valid[:, :count] & is_usable(frames.detach())
    unit = constant((0, 0, 1, 0) if frames.shape[-1] == 4 else ((1, 0, 0), (0, 1, 0)), frames)
    affine = to_affine(fill_unused(frames, valid, unit))
    return Slots(data, keypoints.space.layout, affine, valid, None if levels is None else levels[:, :count])


def close_slots(values: Tensor, keypoints: Keypoints) -> Tensor:
    """Results for the slots from :func:`open_slots`, in the shape of the keypoints."""
    values = pad_slots(values, keypoints.valid.shape[-1])
    return values[0] if keypoints.valid.ndim == 1 else values
