"""What every stage that takes keypoints does first and last."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdesc._base.frames import fill_unused, is_usable, pad_slots, zero_unused
from torchdesc._base.layout import MAX_OFFSET, UNUSED, Layout
from torchdesc._base.results import Keypoints
from torchdesc._base.tables import constant
from torchdesc._dispatch.choice import may_inspect, slots_in_use

# Rounding must not carry a detected frame out of its level's range.
_SLACK = 1e-3


class Slots(NamedTuple):
    """The slots that need work, always with a batch axis. Unused ones have a harmless frame, so nothing is NaN.

    Attributes:
        data: ``(B,C,N)``, the scale space.
        layout: of ``data``.
        frames: ``(B,K,4)`` or ``(B,K,2,3)``.
        valid: ``(B,K)``.
        levels: ``(B,K)``, the keypoints' own, unchecked; or None.
    """

    data: Tensor
    layout: Layout
    frames: Tensor
    valid: Tensor
    levels: Tensor | None

    def with_frames(self, keypoints: Keypoints, frames: Tensor) -> Keypoints:
        """The keypoints that these slots came from, with new frames in the same slots."""
        valid = close_slots(self.valid, keypoints)
        frames = close_slots(zero_unused(frames, self.valid), keypoints)
        return keypoints._replace(frames=frames, scores=zero_unused(keypoints.scores, valid), valid=valid)

    def in_sizes(self, sizes: tuple[float, ...]) -> "Slots":
        """Each frame at these multiples of its size, one after the other, as custom frames."""
        is_affine = self.frames.shape[-1] == 3
        factors = tuple([((size, size, 1.0),) if is_affine else (1.0, 1.0, size, 1.0) for size in sizes])
        frames = (self.frames[:, :, None] * constant(factors, self.frames)).flatten(1, 2)
        return self._replace(
            frames=frames, valid=self.valid[..., None].expand(-1, -1, len(sizes)).flatten(1), levels=None
        )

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
    return Slots(
        data,
        keypoints.space.layout,
        fill_unused(frames, valid, unit),
        valid,
        None if levels is None else levels[:, :count],
    )


def close_slots(values: Tensor, keypoints: Keypoints, each: int = 1) -> Tensor:
    """Results for the slots from :func:`open_slots`, in the shape of the keypoints, with ``each`` slots for one."""
    count = each * keypoints.valid.shape[-1]
    if 2 * values.shape[1] < count and values.numel() and may_inspect(values) and not values.requires_grad:
        # The system hands NumPy pages that are zero already, where PyTorch would write each of them.
        padded = torch.from_numpy(np.zeros(len(values) * count * values[0, 0].nbytes, np.uint8))
        padded = padded.view(values.dtype).view(len(values), count, *values.shape[2:])
        padded[:, : values.shape[1]] = values
        values = padded
    values = pad_slots(values, count)
    return values[0] if keypoints.valid.ndim == 1 else values


def take_slots(values: Tensor, index: Tensor) -> Tensor:
    """``(B,L,...)`` from ``(B,K,...)``, by ``(B,L)`` slots."""
    rest = values.shape[2:]
    return values.gather(1, index.reshape(*index.shape, *[1] * len(rest)).expand(-1, -1, *rest))
