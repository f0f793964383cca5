"""Guided matching for frames that have no scale or no angle, such as the points of a learned detector.

Two matches imply a zoom and a turn: the step between their places in the second image, over that in the first. Each
seed takes the one that most of its neighbours agree on, and its frame is corrected so that the match implies it.
A zoom with a turn is a complex number, and is held as its two parts along a last axis.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdesc._base.frames import mean_scale, take_slots
from torchdesc._dispatch.chunks import map_keypoints

# Scales or angles that differ by less than this share count as one.
_SAME = 1e-3
# So many of a seed's nearest neighbours vote.
_VOTERS = 16
# Two of them agree if their zooms and turns differ by less than this share.
_AGREEMENT = 0.25


def _is_constant(values: Tensor, valid: Tensor) -> Tensor:
    """``(B,1)``: whether the used slots of ``(B,K)`` have one value."""
    highest = torch.where(valid, values, -torch.inf).amax(1, keepdim=True)
    return highest - torch.where(valid, values, torch.inf).amin(1, keepdim=True) < _SAME


def _has_one_angle(frames: Tensor, valid: Tensor) -> Tensor:
    # The second axis, because that is the one that an upright affine frame keeps vertical.
    return _is_constant(torch.atan2(frames[..., 0, 1], frames[..., 1, 1]), valid)


def _divided(first: Tensor, second: Tensor) -> Tensor:
    """The complex quotient. It is zero where the divisor is."""
    (a, b), (c, d) = first.unbind(-1), second.unbind(-1)
    return torch.stack([a * c + b * d, b * c - a * d], -1) / (c * c + d * d).clamp(min=1e-20)[..., None]


def _consensus(_: Tensor, votes: Tensor, counts: Tensor) -> Tensor:
    """``(B,K,2)``: the mean of the largest group of ``(B,K,N,2)`` votes that agree with one of them."""
    x, y = votes.unbind(-1)
    gaps = (x[..., None] - x[..., None, :]).square() + (y[..., None] - y[..., None, :]).square()
    agrees = (gaps < (_AGREEMENT**2 * (x * x + y * y))[..., None]) & counts[..., None] & counts[..., None, :]
    best = agrees.sum(-1).argmax(-1)
    group = agrees.gather(2, best[..., None, None].expand(-1, -1, 1, votes.shape[2]))[:, :, 0, :, None]
    return (votes * group).sum(2) / group.sum(2).clamp(min=1)


class Lacking(NamedTuple):
    """``(B,1)`` each: whether the frames of either image say nothing of the scale, or of the angle."""

    scale: Tensor
    angle: Tensor

    def made_alike(self, frames: Tensor, valid: Tensor) -> Tensor:
        """``(B,K,2,3)`` without what the other image's frames lack, which would only be noise in a match."""
        shapes, scales = frames[..., :2], mean_scale(frames)[..., None, None]
        circles = scales * torch.eye(2, dtype=frames.dtype, device=frames.device)
        loses_angle = self.angle & ~_has_one_angle(frames, valid)
        shapes = torch.where(loses_angle[..., None, None], circles, shapes)
        shapes = torch.where(self.scale[..., None, None], shapes / scales, shapes)
        return torch.cat([shapes, frames[..., 2:]], -1)

    def corrections(self, ours: Tensor, theirs: Tensor, seeds: Tensor, neighbours: Tensor) -> Tensor:
        """``(B,K,2)``: the zoom and turn that each seed's frames miss. It is one where nothing is lacking."""
        partners, voters = take_slots(theirs, seeds.clamp(min=0)), neighbours[..., :_VOTERS]

        def steps(frames: Tensor) -> Tensor:
            places = frames[..., 2]
            around = take_slots(places, voters.clamp(min=0).flatten(1)).unflatten(1, voters.shape[1:])
            return around - places[:, :, None]

        own_steps = steps(ours)
        counts = (voters >= 0) & (own_steps.square().sum(-1) > 1)
        observed = map_keypoints(_consensus, ours, _divided(steps(partners), own_steps), counts, cost=_VOTERS**2)
        missed = _divided(observed, _divided(_zoom_and_turn(partners), _zoom_and_turn(ours)))
        zoom = missed.square().sum(-1, keepdim=True).sqrt()
        is_known, nothing = zoom > 1e-6, torch.eye(2, dtype=ours.dtype, device=ours.device)[0]
        turn = torch.where(self.angle[..., None] & is_known, missed / zoom, nothing)
        return torch.where(self.scale[..., None] & is_known, zoom, 1) * turn


def _zoom_and_turn(frames: Tensor) -> Tensor:
    """``(B,K,2)``: of the similarity that is nearest to each frame."""
    return torch.stack([frames[..., 0, 0] + frames[..., 1, 1], frames[..., 1, 0] - frames[..., 0, 1]], -1) / 2


def lacking_parts(ours: Tensor, our_valid: Tensor, theirs: Tensor, their_valid: Tensor) -> Lacking:
    """For ``(B,K,2,3)`` and ``(B,L,2,3)`` frames."""
    scale = _is_constant(mean_scale(ours).log(), our_valid) | _is_constant(mean_scale(theirs).log(), their_valid)
    return Lacking(scale, _has_one_angle(ours, our_valid) | _has_one_angle(theirs, their_valid))


def corrected(frames: Tensor, corrections: Tensor) -> Tensor:
    """Each axis of ``(B,K,2,3)`` frames divided by its correction, so that a match implies that much more."""
    axes = _divided(frames[..., :2].transpose(-1, -2), corrections[:, :, None])
    return torch.cat([axes.transpose(-1, -2), frames[..., 2:]], -1)
