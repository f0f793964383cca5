"""Guided matching for frames that have no scale or no angle, such as the points of a learned detector.

Two matches imply a zoom and a turn: the step between their places in the second image, over that in the first. Each
seed takes the one that most of its neighbours agree on, and its frame is corrected so that the match implies it.
A zoom with a turn is a complex number, and is held as its two parts along a last axis.
"""

from typing import Any

import torch
from torch import Tensor

from torchdesc._dispatch.chunks import map_keypoints
from torchdesc._dispatch.primitive import primitive
from torchdesc._types.frames import take_slots

# So many of a seed's nearest neighbours vote.
VOTERS = 16
# Two of them agree if their zooms and turns differ by less than this share.
AGREEMENT = 0.25


def _divided(first: Tensor, second: Tensor) -> Tensor:
    """The complex quotient. It is zero where the divisor is."""
    (a, b), (c, d) = first.unbind(-1), second.unbind(-1)
    return torch.stack([a * c + b * d, b * c - a * d], -1) / (c * c + d * d).clamp(min=1e-20)[..., None]


def _consensus(_: Tensor, votes: Tensor, counts: Tensor) -> Tensor:
    """``(B,K,2)``: the mean of the largest group of ``(B,K,N,2)`` votes that agree with one of them."""
    x, y = votes.unbind(-1)
    gaps = (x[..., None] - x[..., None, :]).square() + (y[..., None] - y[..., None, :]).square()
    agrees = (gaps < (AGREEMENT**2 * (x * x + y * y))[..., None]) & counts[..., None] & counts[..., None, :]
    best = agrees.sum(-1).argmax(-1)
    group = agrees.gather(2, best[..., None, None].expand(-1, -1, 1, votes.shape[2]))[:, :, 0, :, None]
    return (votes * group).sum(2) / group.sum(2).clamp(min=1)


def _zoom_and_turn(frames: Tensor) -> Tensor:
    """``(B,K,2)``: of the similarity that is nearest to each frame."""
    return torch.stack([frames[..., 0, 0] + frames[..., 1, 1], frames[..., 1, 0] - frames[..., 0, 1]], -1) / 2


def _like(ours: Tensor, **_: Any) -> Tensor:
    return ours.new_empty(*ours.shape[:2], 2)


@primitive(_like)
def seed_corrections(ours: Tensor, theirs: Tensor, seeds: Tensor, neighbours: Tensor, lacking: Tensor) -> Tensor:
    """``(B,K,2)``: the zoom and turn that each seed's frames miss. It is one where nothing is lacking.

    Args:
        ours: ``(B,K,2,3)``.
        theirs: ``(B,L,2,3)``.
        seeds: ``(B,K)``, slots of ``theirs`` or -1.
        neighbours: ``(B,K,N)``, the nearest seeds first, or -1. There are at least ``VOTERS``.
        lacking: ``(B,2)``, whether the frames say nothing of the scale, and of the angle.
    """
    partners = take_slots(theirs, seeds.clamp(min=0))
    voters = neighbours[..., :VOTERS]

    def steps(frames: Tensor) -> Tensor:
        places = frames[..., 2]
        return take_slots(places, voters.clamp(min=0).flatten(1)).unflatten(1, voters.shape[1:]) - places[:, :, None]

    own_steps = steps(ours)
    counts = (voters >= 0) & (own_steps.square().sum(-1) > 1)
    observed = map_keypoints(_consensus, ours, _divided(steps(partners), own_steps), counts, cost=VOTERS**2)
    missed = _divided(observed, _divided(_zoom_and_turn(partners), _zoom_and_turn(ours)))
    zoom = missed.square().sum(-1, keepdim=True).sqrt()
    finds_zoom, finds_turn = (lacking[:, None] & (zoom > 1e-6)).split(1, -1)
    turn = torch.where(finds_turn, missed / zoom, torch.eye(2, dtype=ours.dtype, device=ours.device)[0])
    return torch.where(finds_zoom, zoom, 1) * turn


@primitive(lambda frames, **_: frames.new_empty(frames.shape))
def corrected_frames(frames: Tensor, corrections: Tensor, sources: Tensor | None) -> Tensor:
    """Each axis of each frame divided by a correction, so that a match implies that much more.

    Args:
        frames: ``(B,K,2,3)``.
        corrections: ``(B,K,2)``, from :func:`seed_corrections`.
        sources: ``(B,K)``, the slot whose correction each frame takes, with -1 for the first; or None for its own.
    """
    corrections = corrections if sources is None else take_slots(corrections, sources.clamp(min=0))
    axes = _divided(frames[..., :2].transpose(-1, -2), corrections[:, :, None])
    return torch.cat([axes.transpose(-1, -2), frames[..., 2:]], -1)
