"""Two images' frames, made comparable for guided matching.

Lengths are divided by a unit that makes them about pixels of an image that is 1,000 across. If all frames of either
image have one scale or one angle, the other's lose theirs too, which would only be noise in a match.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.shared.given_frames import made_harmless
from torchdesc._types.frames import mean_scale, to_affine

# The root mean square distance of an image's keypoints from their mean, in units.
SPREAD = 320.0
# A keypoint's own error does not shrink with its image, so a unit has at least so many pixels.
LEAST_UNIT = 0.5
# Keypoints whose spread is below this cannot be in pixels, and get no floor.
LEAST_PIXEL_SPREAD = 2.0
# Scales or angles that differ by less than this share count as one.
SAME = 1e-3


class Comparable(NamedTuple):
    """Affine frames in units, which of them can be used, and ``(B,2)``: whether scales are lacking, and angles."""

    ours: Tensor
    our_valid: Tensor
    theirs: Tensor
    their_valid: Tensor
    lacking: Tensor


def _unit(points: Tensor, valid: Tensor) -> Tensor:
    """``(B,1,1)``: the pixels in a unit of length. Features do not know their image's size, but they fill it."""
    shares = valid[..., None] / valid.sum(1).clamp(min=1)[:, None, None]
    deviations = points - (shares * points).sum(1, keepdim=True)
    spread = (shares * deviations.square()).sum((1, 2), keepdim=True).sqrt().clamp(min=1e-3)
    return torch.where(spread > LEAST_PIXEL_SPREAD, spread.clamp(min=LEAST_UNIT * SPREAD), spread) / SPREAD


def _in_units(frames: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Unused slots get a harmless frame."""
    frames, valid = made_harmless(frames, valid)
    frames = to_affine(frames)
    return frames / _unit(frames[..., 2], valid)[..., None], valid


def _constant_parts(frames: Tensor, valid: Tensor) -> Tensor:
    """``(B,2)``: whether the used slots have one scale, and whether they have one angle."""
    # The second axis, because that is the one that an upright affine frame keeps vertical.
    parts = torch.stack([mean_scale(frames).log(), torch.atan2(frames[..., 0, 1], frames[..., 1, 1])], 1)
    highest = torch.where(valid[:, None], parts, -torch.inf).amax(2)
    return highest - torch.where(valid[:, None], parts, torch.inf).amin(2) < SAME


def _made_alike(frames: Tensor, own: Tensor, lacking: Tensor) -> Tensor:
    """Takes the scale or the angle out of the frames where either image lacks it. ``own`` is what this one lacks."""
    lacks_scale, lacks_angle = lacking[..., None, None, None].unbind(1)
    scales = mean_scale(frames)[..., None, None]
    circles = scales * torch.eye(2, dtype=frames.dtype, device=frames.device)
    shapes = torch.where(lacks_angle & ~own[:, 1, None, None, None], circles, frames[..., :2])
    places = frames[..., 2:].expand(shapes.shape[0], -1, -1, -1)
    return torch.cat([torch.where(lacks_scale, shapes / scales, shapes), places], -1)


def _like(ours: Tensor, theirs: Tensor, **_: Any) -> Comparable:
    images = torch.broadcast_shapes(ours.shape[:1], theirs.shape[:1])
    our_slots, their_slots = (*images, ours.shape[1]), (*images, theirs.shape[1])
    return Comparable(
        ours=ours.new_empty(*our_slots, 2, 3),
        our_valid=ours.new_empty(our_slots, dtype=torch.bool),
        theirs=ours.new_empty(*their_slots, 2, 3),
        their_valid=ours.new_empty(their_slots, dtype=torch.bool),
        lacking=ours.new_empty(*images, 2, dtype=torch.bool),
    )


@primitive(_like)
def comparable_frames(ours: Tensor, our_valid: Tensor, theirs: Tensor, their_valid: Tensor) -> Comparable:
    """Each field has the whole batch, also where one side is a single set.

    Args:
        ours: ``(B or 1,K,4)`` or ``(B or 1,K,2,3)``, in pixels.
        our_valid: ``(B or 1,K)``.
        theirs: likewise, with ``L`` slots.
        their_valid: ``(B or 1,L)``.
    """
    ours, our_valid = _in_units(ours, our_valid)
    theirs, their_valid = _in_units(theirs, their_valid)
    our_parts, their_parts = _constant_parts(ours, our_valid), _constant_parts(theirs, their_valid)
    lacking = our_parts | their_parts
    return Comparable(
        ours=_made_alike(ours, our_parts, lacking),
        our_valid=our_valid.expand(lacking.shape[0], -1),
        theirs=_made_alike(theirs, their_parts, lacking),
        their_valid=their_valid.expand(lacking.shape[0], -1),
        lacking=lacking,
    )
