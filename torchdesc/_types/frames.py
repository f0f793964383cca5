"""Similarity and affine frames."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._types import tensors
from torchdesc._types.numerics import wrap_angle

# Beyond these, in pixels, squares and inverses leave the range of float32.
SMALLEST_SCALE = 1e-6
LARGEST_VALUE = 1e9


def check_frames(name: str, frames: Any) -> bool:
    """Whether ``frames`` are affine, ``(...,K,2,3)``, and not ``(...,K,4)``."""
    shape = tuple(tensors.tensor(name, frames).shape)
    affine = len(shape) >= 3 and shape[-2:] == (2, 3)
    if not affine and (len(shape) < 2 or shape[-1] != 4):
        raise ValueError(
            f"{name} must have shape (B, K, 4) for x, y, sigma and angle, or (B, K, 2, 3) if affine, got {shape}"
        )
    return affine


def to_affine(frames: Tensor) -> Tensor:
    """``(...,2,3)`` matrices ``[A | centre]``, where ``A`` is sigma times a rotation for ``(...,4)`` frames."""
    if frames.shape[-1] == 3:
        return frames
    x, y, sigma, angle = frames.unbind(-1)
    cos, sin = sigma * angle.cos(), sigma * angle.sin()
    return torch.stack([cos, -sin, x, sin, cos, y], dim=-1).unflatten(-1, (2, 3))


def rescaled(affine: Tensor, factor: Tensor | float) -> Tensor:
    """``[factor · A | centre]``: the frames grow, and stay in their places."""
    return torch.cat([affine[..., :2] * factor, affine[..., 2:]], dim=-1)


def turned(affine: Tensor, angles: Tensor) -> Tensor:
    """``[A R | centre]``, where ``R`` turns by an angle in the frame's own coordinates."""
    first, second, centre = affine.unbind(-1)
    cos, sin = angles.cos()[..., None], angles.sin()[..., None]
    return torch.stack([first * cos + second * sin, second * cos - first * sin, centre.expand_as(first * cos)], -1)


def to_similarity(frames: Tensor) -> Tensor:
    """``(...,4)`` frames. An affine one keeps its centre, its area and the direction of its first axis."""
    if frames.shape[-1] == 4:
        return frames
    angle = wrap_angle(torch.atan2(frames[..., 1, 0], frames[..., 0, 0]))
    return torch.stack([frames[..., 0, 2], frames[..., 1, 2], mean_scale(frames), angle], -1)


def centres_of(frames: Tensor) -> Tensor:
    """``(...,2)``: x and y, for either kind of frame."""
    return frames[..., 2] if frames.shape[-1] == 3 else frames[..., :2]


def determinant(affine: Tensor) -> Tensor:
    return affine[..., 0, 0] * affine[..., 1, 1] - affine[..., 0, 1] * affine[..., 1, 0]


def mean_scale(affine: Tensor) -> Tensor:
    return determinant(affine).abs().sqrt()


def longest_axis(affine: Tensor) -> Tensor:
    """The larger singular value of ``A``."""
    a, b, c, d = affine[..., 0, 0], affine[..., 0, 1], affine[..., 1, 0], affine[..., 1, 1]
    return (((a + d).square() + (c - b).square()).sqrt() + ((a - d).square() + (c + b).square()).sqrt()) / 2


def shortest_axis(affine: Tensor) -> Tensor:
    return determinant(affine).abs() / longest_axis(affine)


def is_usable(frames: Tensor) -> Tensor:
    """False for frames that are not finite or have no area."""
    if frames.shape[-1] == 4:
        return (frames.abs() < LARGEST_VALUE).all(-1) & (frames[..., 2] > SMALLEST_SCALE)
    return (frames.abs() < LARGEST_VALUE).flatten(-2).all(-1) & (mean_scale(frames) > SMALLEST_SCALE)


def fill_unused(frames: Tensor, valid: Tensor, fill: Tensor | float) -> Tensor:
    keep = valid[..., None] if frames.shape[-1] == 4 else valid[..., None, None]
    return torch.where(keep, frames, fill)


def pad_slots(values: Tensor, slots: int) -> Tensor:
    """``(B,K,...)`` filled up with unused slots to ``(B,slots,...)``."""
    missing = slots - values.shape[1]
    return F.pad(values, (0, 0) * (values.ndim - 2) + (0, missing)) if missing else values


def take_slots(values: Tensor, index: Tensor) -> Tensor:
    """``(B,L,...)`` from ``(B,K,...)``, by ``(B,L)`` slots."""
    rest = values.shape[2:]
    return values.gather(1, index.reshape(*index.shape, *[1] * len(rest)).expand(-1, -1, *rest))


def zero_unused(values: Tensor, valid: Tensor) -> Tensor:
    return torch.where(valid.reshape(*valid.shape, *[1] * (values.ndim - valid.ndim)), values, 0)
