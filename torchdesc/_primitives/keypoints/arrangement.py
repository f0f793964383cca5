"""From regions and their orientations to frames in slots."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdesc._types.frames import pad_slots, take_slots, turned, zero_unused
from torchdesc._types.numerics import stable_argsort


class Detected(NamedTuple):
    """The tensors of :class:`Keypoints`, with a batch axis."""

    frames: Tensor
    scores: Tensor
    valid: Tensor
    levels: Tensor


def with_angles(regions: Tensor, angles: Tensor) -> Tensor:
    """Frames from circles ``(B,K,3)`` or affine frames, and ``(B,K)`` angles."""
    return torch.cat([regions, angles[..., None]], -1) if regions.ndim == 3 else turned(regions, angles)


def assign_slots(regions: Tensor, angles: Tensor, exists: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """A frame for each of the ``(B,K,O)`` angles that exists, in their order, as far as ``count`` goes.

    Returns the frames, which of them exist, and the region that each came from.
    """
    order = stable_argsort(exists.flatten(1).int(), descending=True)[:, :count]
    source = order // angles.shape[-1]
    valid = exists.flatten(1).gather(1, order)
    frames = with_angles(take_slots(regions, source), angles.flatten(1).gather(1, order))
    return zero_unused(frames, valid), valid, source


def strongest_first(
    regions: Tensor, scores: Tensor, levels: Tensor, angles: Tensor, exists: Tensor, count: int
) -> Detected:
    """:func:`assign_slots` with each region's score and level, sorted by score and padded to ``count`` slots."""
    frames, valid, source = assign_slots(regions, angles, exists, count)
    found = Detected(frames, scores.gather(1, source) * valid, valid, levels.gather(1, source) * valid)
    order = stable_argsort(found.scores.detach(), descending=True)
    return Detected(*[pad_slots(take_slots(field, order), count) for field in found])
