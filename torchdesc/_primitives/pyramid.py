"""The Gaussian scale space."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._base.layout import octave_starts, split_octaves
from torchdesc._base.modes import is_transformed, needs_gradient
from torchdesc._base.numerics import constant
from torchdesc._primitives.chunks import chunk_length
from torchdesc._primitives.dispatch import Primitive


def gaussian_taps(sigma: float) -> list[float]:
    radius = math.ceil(4 * sigma)
    taps = [math.exp(-0.5 * (offset / sigma) ** 2) if offset else 1.0 for offset in range(-radius, radius + 1)]
    total = sum(taps)
    return [tap / total for tap in taps]


def repeat_edges(images: Tensor, count: int, dim: int) -> Tensor:
    """Unlike that of ``F.pad``, this backward pass is deterministic on a GPU."""
    if torch.onnx.is_in_onnx_export():
        return F.pad(images, (count, count, 0, 0) if dim == -1 else (0, 0, count, count), "replicate")
    shape = list(images.shape)
    shape[dim] = count
    first, last = images.narrow(dim, 0, 1), images.narrow(dim, images.shape[dim] - 1, 1)
    return torch.cat([first.expand(shape), images, last.expand(shape)], dim)


def _convolve(padded: Tensor, taps: list[float], dim: int, stride: int) -> Tensor:
    shape, strides = ((1, -1), (1, stride)) if dim == -1 else ((-1, 1), (stride, 1))
    result = F.conv2d(padded.flatten(0, -3)[:, None], constant(taps, padded).view(1, 1, *shape), stride=strides)[:, 0]
    return result if padded.ndim == 3 else result.unflatten(0, padded.shape[:-2])


def correlate(padded: Tensor, taps: list[float], dim: int, stride: int = 1) -> Tensor:
    """A sum of shifted slices: unlike a convolution it ignores TF32, and it keeps flat regions exactly flat."""
    if torch.onnx.is_in_onnx_export():  # There each slice would be several nodes, and thousands take too long.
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


def _blur_into(level: Tensor, images: Tensor, sigma: float) -> None:
    """:func:`blur`, band by band."""
    taps, (count, height, width) = gaussian_taps(sigma), images.shape
    radius, rows = len(taps) // 2, max(chunk_length(2 * count * width, images), 4 * len(taps))
    for top in range(0, height, rows):
        index = torch.arange(top - radius, min(top + rows, height) + radius, device=images.device).clamp(0, height - 1)
        band = correlate(images.index_select(1, index), taps, -2)
        level[:, top : top + rows] = correlate(repeat_edges(band, radius, -1), taps, -1)


def _double(images: Tensor) -> Tensor:
    for dim in (-1, -2):
        following = repeat_edges(images, 1, dim).narrow(dim, 2, images.shape[dim])
        images = torch.stack([images, (images + following) * 0.5], dim).flatten(dim - 1, dim)
    return images


def _subsample(images: Tensor, step: int, height: int, width: int) -> Tensor:
    return images[..., : height * step : step, : width * step : step]


def _gaussian_pyramid(images: Tensor, first_octave: int, sizes: list[int], sigmas: list[float]) -> Tensor:
    """``(N,H,W)`` to ``(N, length)``: octave after octave, level after level.

    ``sigmas[0]`` blurs the resampled image to the first level, and ``sigmas[s]`` any level ``s - 1`` to level ``s``.
    """
    for _ in range(-first_octave):
        images = _double(images)
    images = _subsample(images, 2 ** max(first_octave, 0), sizes[0], sizes[1])
    if needs_gradient(images) or is_transformed() or torch.compiler.is_compiling():
        levels: list[Tensor] = []
        for height, width in zip(sizes[::2], sizes[1::2]):
            # The third level from the top has twice the blur of the octave's first.
            levels.append(_subsample(levels[-3], 2, height, width) if levels else blur(images, sigmas[0]))
            for sigma in sigmas[1:]:
                levels.append(blur(levels[-1], sigma))
        return torch.cat([level.flatten(1) for level in levels], dim=1)

    # Where nothing traces the work, the same levels are written straight into the result, in half the memory.
    data = _like(images, first_octave, sizes, sigmas)
    for index, octave in enumerate(split_octaves(data, sizes, len(sigmas))):
        if index:
            octave[:, 0] = _subsample(images, 2, *octave.shape[2:])
        else:
            _blur_into(octave[:, 0], images, sigmas[0])
        for level in range(1, len(sigmas)):
            _blur_into(octave[:, level], octave[:, level - 1], sigmas[level])
        images = octave[:, -3]
    return data


def _like(images: Tensor, first_octave: int, sizes: list[int], sigmas: list[float]) -> Tensor:
    return images.new_empty(images.shape[0], octave_starts(sizes, len(sigmas))[-1])


gaussian_pyramid = Primitive(_gaussian_pyramid, _like, differentiable=(0,))
