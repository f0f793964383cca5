"""Separable filters that repeat the edge pixels."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._compat.modes import is_exporting_onnx
from torchdesc._dispatch.chunks import chunk_length
from torchdesc._types.tables import constant


def gaussian_taps(sigma: float) -> list[float]:
    radius = math.ceil(4 * sigma)
    taps = [math.exp(-0.5 * (offset / sigma) ** 2) if offset else 1.0 for offset in range(-radius, radius + 1)]
    total = sum(taps)
    return [tap / total for tap in taps]


def repeat_edges(images: Tensor, count: int, dim: int) -> Tensor:
    """Unlike that of ``F.pad``, this backward pass is deterministic on a GPU."""
    if is_exporting_onnx():
        return F.pad(images, (count, count, 0, 0) if dim == -1 else (0, 0, count, count), "replicate")
    shape = list(images.shape)
    shape[dim] = count
    first = images.narrow(dim, 0, 1)
    last = images.narrow(dim, images.shape[dim] - 1, 1)
    return torch.cat([first.expand(shape), images, last.expand(shape)], dim)


def _convolve(padded: Tensor, taps: list[float], dim: int, stride: int) -> Tensor:
    shape, strides = ((1, -1), (1, stride)) if dim == -1 else ((-1, 1), (stride, 1))
    weights = constant(tuple(taps), padded).view(1, 1, *shape)
    result = F.conv2d(padded.flatten(0, -3)[:, None], weights, stride=strides)[:, 0]
    return result if padded.ndim == 3 else result.unflatten(0, padded.shape[:-2])


def correlate(padded: Tensor, taps: list[float], dim: int, stride: int = 1) -> Tensor:
    """A sum of shifted slices: unlike a convolution it ignores TF32, and it keeps flat regions exactly flat."""
    if is_exporting_onnx():  # There each slice would be several nodes, and thousands take too long.
        return _convolve(padded, taps, dim, stride)
    length = padded.shape[dim] - len(taps) + 1

    def shifted(shift: int) -> Tensor:
        span = slice(shift, shift + length, stride)
        return padded[..., span] if dim == -1 else padded[..., span, :]

    total = shifted(0) * taps[0]
    for shift in range(1, len(taps)):
        total.add_(shifted(shift), alpha=taps[shift])
    return total


def blur(images: Tensor, sigma: float) -> Tensor:
    taps = gaussian_taps(sigma)
    for dim in (-2, -1):
        images = correlate(repeat_edges(images, len(taps) // 2, dim), taps, dim)
    return images


def blur_into(level: Tensor, images: Tensor, sigma: float) -> None:
    """:func:`blur`, band by band."""
    taps = gaussian_taps(sigma)
    count, height, width = images.shape
    radius = len(taps) // 2
    rows = max(chunk_length(2 * count * width, images), 4 * len(taps))
    for top in range(0, height, rows):
        index = torch.arange(top - radius, min(top + rows, height) + radius, device=images.device).clamp(0, height - 1)
        band = correlate(images.index_select(1, index), taps, -2)
        level[:, top : top + rows] = correlate(repeat_edges(band, radius, -1), taps, -1)
