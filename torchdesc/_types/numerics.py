"""Arithmetic that stays finite, precise and on the right device."""

import math

import torch
from torch import Tensor

from torchdesc._compat.modes import is_exporting_onnx

TAU = 2 * math.pi

# Squares of normalised values below this count as zero. Its inverse square, met in second derivatives, fits float32.
TINY = 1e-18


def largest(dtype: torch.dtype) -> float:
    """What has the image's unit counts as not finite from here on, so that sums of it stay in range."""
    return 2.0**960 if dtype == torch.float64 else 2.0**100


def smallest(dtype: torch.dtype) -> float:
    """What has the image's unit counts as zero up to here. No such value is squared, so any unit in between works."""
    return 1 / largest(dtype)


def bin_tolerance(dtype: torch.dtype) -> float:
    """A position within this share of a bin from the bin's centre counts as on it.

    Linear binning has a kink there, and in an 8-bit image many gradients point exactly at one. Rounding would pick
    the side. The rule on every path: such a position votes for that bin alone, and takes the slope towards the next.
    """
    return 2.0**-40 if dtype == torch.float64 else 2.0**-14


def safe_sqrt(values: Tensor) -> Tensor:
    """Square root whose gradient at zero is zero."""
    vanishes = values <= TINY
    return values.masked_fill(vanishes, 1).sqrt().masked_fill(vanishes, 0)


def safe_divide(values: Tensor, divisor: Tensor) -> Tensor:
    """Division by a non-negative divisor, giving zero where that vanishes."""
    return values / divisor.masked_fill(divisor <= smallest(divisor.dtype), math.inf)


def l1_normalize(values: Tensor, dim: int = -1) -> Tensor:
    """For non-negative values. Zero vectors stay zero."""
    return safe_divide(values, values.sum(dim, keepdim=True))


def peak(values: Tensor, dim: int) -> Tensor:
    """The largest absolute value, without a gradient and with its axis kept."""
    magnitudes = values.detach().abs()
    return magnitudes.amax(dim, keepdim=True) if values.shape[dim] else magnitudes.sum(dim, keepdim=True)


def l2_normalize(values: Tensor, dim: int = -1) -> Tensor:
    """Zero vectors stay zero."""
    scaled = safe_divide(values, peak(values, dim))
    return scaled / (scaled * scaled).sum(dim, keepdim=True).clamp(min=0.5).sqrt()


def l2_norm(values: Tensor) -> Tensor:
    """Along the last axis, in any unit. The gradient at zero is zero."""
    unit = peak(values, -1)
    scaled = safe_divide(values, unit)
    return (scaled * scaled).sum(-1).clamp(min=0.5).sqrt() * unit[..., 0]


def widest(values: Tensor) -> Tensor:
    """In float64, where the device has it."""
    return values if values.device.type == "mps" else values.double()


def wrap_angle(angles: Tensor) -> Tensor:
    """Angles in [0, 2π), also after rounding."""
    wrapped = angles - TAU * torch.floor(angles / TAU)
    outside = (wrapped >= TAU) | (wrapped < 0)
    return torch.where(outside, wrapped - wrapped.detach(), wrapped)


def stable_argsort(values: Tensor, descending: bool = False) -> Tensor:
    """Order along the last axis, ties by index."""
    if is_exporting_onnx():  # ONNX has no stable sort, but defines TopK to be one.
        return values.topk(values.shape[-1], largest=descending).indices
    return values.sort(dim=-1, descending=descending, stable=True).indices
