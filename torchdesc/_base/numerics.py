"""Arithmetic that stays finite, precise and on the right device."""

import math

import torch
from torch import Tensor

TAU = 2 * math.pi

# Squared norms below this count as zero. Its inverse square, met in second derivatives, still fits float32.
TINY = 1e-18


def safe_sqrt(values: Tensor) -> Tensor:
    """Square root whose gradient at zero is zero."""
    vanishes = values <= TINY
    return values.masked_fill(vanishes, 1).sqrt().masked_fill(vanishes, 0)


def safe_divide(values: Tensor, divisor: Tensor) -> Tensor:
    """Division by a non-negative divisor, giving zero where that vanishes."""
    vanishes = divisor <= TINY
    return values * divisor.masked_fill(vanishes, 1).reciprocal().masked_fill(vanishes, 0)


def l1_normalize(values: Tensor, dim: int = -1) -> Tensor:
    """For non-negative values. Zero vectors stay zero."""
    return safe_divide(values, values.sum(dim, keepdim=True))


def l2_normalize(values: Tensor, dim: int = -1) -> Tensor:
    """Zero vectors stay zero."""
    return safe_divide(values, safe_sqrt((values * values).sum(dim, keepdim=True)))


def precise_matmul(left: Tensor, right: Tensor) -> Tensor:
    """A matrix product in float64, which neither TF32 nor autocast coarsens."""
    if left.device.type == "mps":  # Has no float64, and no TF32 either.
        with torch.autocast("mps", enabled=False):
            return left @ right
    return (left.double() @ right.double()).to(left.dtype)


def wrap_angle(angles: Tensor) -> Tensor:
    """Angles in [0, 2π), also after rounding."""
    wrapped = angles - TAU * torch.floor(angles / TAU)
    outside = (wrapped >= TAU) | (wrapped < 0)
    return torch.where(outside, wrapped - wrapped.detach(), wrapped)


def stable_argsort(values: Tensor, descending: bool = False) -> Tensor:
    """Order along the last axis, ties by index."""
    if torch.onnx.is_in_onnx_export():  # ONNX has no stable sort, but defines TopK to be one.
        return values.topk(values.shape[-1], largest=descending).indices
    return values.sort(dim=-1, descending=descending, stable=True).indices
