"""What soft LIOP reads from each patch's ranked pixels: the borders between its regions, and its unit."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._types.numerics import largest, smallest


class Scales(NamedTuple):
    """The arguments of :func:`soft_liop_histograms` that have these names."""

    patches: Tensor
    borders: Tensor
    units: Tensor
    thresholds: Tensor


def has_contrast(patches: Tensor) -> Tensor:
    span = patches.detach().amax((1, 2), keepdim=True) - patches.detach().amin((1, 2), keepdim=True)
    return (span > 0) & (span < largest(span.dtype))


def _like(patches: Tensor, ranked: Tensor, **_: Any) -> Scales:
    count = patches.shape[0]
    borders = patches.new_empty(count, ranked.shape[1] // 2 - 1)
    return Scales(patches.new_empty(patches.shape), borders, patches.new_empty(count), patches.new_empty(count))


@primitive(_like, differentiable=("patches", "temperature"))
def liop_scales(patches: Tensor, temperature: Tensor, ranked: Tensor, threshold: float, relative: bool) -> Scales:
    """A patch without contrast becomes zero.

    Args:
        patches: ``(N,P,P)``.
        temperature: a scalar.
        ranked: ``(N,2·regions)``, the darkest and the brightest pooled pixel, and then the two beside each border.
        threshold: of stability, in the temperature's unit.
        relative: whether that unit is the range of the pooled pixels.
    """
    patches = torch.where(has_contrast(patches), patches, 0)
    values = patches.flatten(1).gather(1, ranked)
    span = values[:, 1] - values[:, 0]
    temperatures = torch.ones_like(span) * temperature
    units = temperatures * torch.where(span > smallest(span.dtype), span, 1) if relative else temperatures
    return Scales(patches, (values[:, 2::2] + values[:, 3::2]) / 2, units, threshold / temperatures)
