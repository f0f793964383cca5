"""What every stage that takes keypoints does first and last."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdesc._dispatch.choice import may_inspect, slots_in_use
from torchdesc._primitives.shared.given_frames import made_harmless
from torchdesc._types.frames import pad_slots, zero_unused
from torchdesc._types.layout import Layout
from torchdesc._types.results import Keypoints


class Slots(NamedTuple):
    """The slots that need work, always with a batch axis.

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
        return Keypoints(frames, zero_unused(keypoints.scores, valid), valid, keypoints.space, keypoints.levels)


def leading_slots(keypoints: Keypoints) -> Slots:
    """As :func:`open_slots`, but with the frames as they came, for a primitive that makes them harmless itself."""
    data = keypoints.space.data
    frames = keypoints.frames
    valid = keypoints.valid
    levels = keypoints.levels
    if valid.ndim == 1:
        data = data[None]
        frames = frames[None]
        valid = valid[None]
        levels = None if levels is None else levels[None]
    if may_inspect(valid):
        count = slots_in_use(valid)
        frames = frames[:, :count]
        valid = valid[:, :count]
        levels = None if levels is None else levels[:, :count]
    return Slots(data, keypoints.space.layout, frames.to(data.dtype), valid, levels)


def open_slots(keypoints: Keypoints) -> Slots:
    """For keypoints that :func:`check_keypoints` has passed. Unused slots get a harmless frame, so nothing is NaN."""
    slots = leading_slots(keypoints)
    frames, valid = made_harmless(slots.frames, slots.valid)
    return Slots(slots.data, slots.layout, frames, valid, slots.levels)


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
