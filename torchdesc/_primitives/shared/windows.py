"""Image gradients inside keypoints' windows, and their votes for direction bins."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.choice import may_inspect
from torchdesc._dispatch.chunks import join
from torchdesc._types.layout import Addresses, Layout
from torchdesc._types.numerics import TAU, bin_tolerance, largest, smallest

# Keypoints are split into at most so many groups by size, of about so many each or more.
_GROUPS, _LEAST_GROUP = 8, 64


class Extent(NamedTuple):
    """How far keypoints' windows reach. Only the definitions need it, for their static shapes.

    Attributes:
        radius: the most for a frame on a level of its own scale, in that level's pixels.
        any_size: whether to expect frames too large for every octave. They lie in the last, and may cover all of it.
    """

    radius: float
    any_size: bool


def window_shape(layout: Layout, extent: Extent, radii: Tensor) -> tuple[tuple[int, int], Tensor | None]:
    """A height and width in level pixels for windows of these ``(B,K)`` radii, and which do not fit, if any may.

    Frames that were enlarged beyond the last octave are too rare to pay for in every call. Where the data cannot be
    looked at, they are reported instead.
    """
    side = 2 * math.floor(extent.radius + 0.5) + 1
    first = layout.octaves()[0]
    last = layout.octaves()[-1]
    height = side
    width = side
    too_large = None
    if last.height > side or last.width > side:
        too_large = radii > extent.radius * (1 + 1e-3)
        if bool(too_large.any()) if may_inspect(radii) else extent.any_size:
            height = max(side, last.height)
            width = max(side, last.width)
            too_large = None
    return (min(height, first.height), min(width, first.width)), too_large


def in_fitting_windows(
    function: Callable[..., Tensor], shape: tuple[int, int], radii: Tensor, *per_keypoint: Tensor
) -> Tensor:
    """``function(shape, *per_keypoint)``, where each of those is ``(B,K,...)``.

    ``shape`` holds the largest possible window, and a typical one needs a third of it. So where the ``radii`` can be
    read, keypoints of similar size go together, in windows that just hold them.
    """
    if not may_inspect(radii) or radii.numel() == 0:
        return function(shape, *per_keypoint)
    radii, order = radii.nan_to_num(math.inf).clamp(0, max(shape)).sort(dim=1, stable=True)
    images = torch.arange(len(radii))[:, None]
    groups = min(radii.shape[1] // _LEAST_GROUP + 1, _GROUPS)
    results = []
    for own_radii, slots in zip(radii.chunk(groups, 1), order.chunk(groups, 1)):
        side = 2 * math.ceil(own_radii.max()) + 1
        fitting = min(shape[0], side), min(shape[1], side)
        results.append(function(fitting, *[value[images, slots] for value in per_keypoint]))
    return join(results, 1)[images, order.argsort(1)]


def _window_axis(centre: Tensor, length: Tensor, size: int, margin: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Along one axis of a window that is shifted to overlap its level as far as it can: the pixels to read (one
    more on each side), each pixel's offset from the centre, whether it counts, and the step of its difference."""
    nearest = torch.floor(centre.detach() + 0.5).clamp(-1, 2**30).long()
    first = torch.minimum(nearest - size // 2, length - size).clamp(min=0)
    pixels = first[..., None] + torch.arange(-1, size + 1, device=centre.device)
    read = torch.minimum(pixels, length[..., None] - 1).clamp(min=0)
    pixels = pixels[..., 1:-1]
    counts = (pixels >= margin) & (pixels < length[..., None] - margin)
    return read, pixels - centre[..., None], counts.to(centre.dtype), (read[..., 2:] - read[..., :-2]).clamp(min=1)


def window_gradients(
    data: Tensor, at: Addresses, centres: Tensor, shape: tuple[int, int], margin: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Gradients ``(B,K,C,h,w)`` around each centre, zero within ``margin`` of the border, and the pixels' offsets."""
    start, height, width = at
    x, y = centres.unbind(-1)
    tall, wide = shape
    rows, dy, row_counts, row_step = [value[:, :, None, :, None] for value in _window_axis(y, height, tall, margin)]
    columns, dx, counts, step = [value[:, :, None, None, :] for value in _window_axis(x, width, wide, margin)]
    index = (start[..., None, None, None] + rows * width[..., None, None, None]) + columns
    window = data.gather(2, index.flatten(1)[:, None].expand(-1, data.shape[1], -1))
    window = window.unflatten(2, (x.shape[1], tall + 2, wide + 2)).transpose(1, 2)
    gx = (window[..., 1:-1, 2:] - window[..., 1:-1, :-2]) * (counts / step * row_counts)
    gy = (window[..., 2:, 1:-1] - window[..., :-2, 1:-1]) * (row_counts / row_step * counts)
    return *_drop_non_finite(gx, gy), dx, dy


def _drop_non_finite(gx: Tensor, gy: Tensor) -> tuple[Tensor, Tensor]:
    finite = gx.detach().abs() + gy.detach().abs() < largest(gx.dtype)
    return torch.where(finite, gx, 0), torch.where(finite, gy, 0)


def image_gradients(images: Tensor) -> tuple[Tensor, Tensor]:
    """Central differences, one-sided at the borders."""

    def along(dim: int) -> Tensor:
        length = images.shape[dim]
        if length == 1:
            return images - images
        first = images.narrow(dim, 1, 1) - images.narrow(dim, 0, 1)
        last = images.narrow(dim, length - 1, 1) - images.narrow(dim, length - 2, 1)
        inner = (images.narrow(dim, 2, length - 2) - images.narrow(dim, 0, length - 2)) / 2
        return torch.cat([first, inner, last], dim)

    return _drop_non_finite(along(-1), along(-2))


def split_at_bins(position: Tensor) -> tuple[Tensor, Tensor]:
    """The bin whose centre lies at or before each position, and the next bin's share. See :func:`bin_tolerance`."""
    tolerance = bin_tolerance(position.dtype)
    fixed = position.detach()
    lower = (fixed + tolerance).floor()
    return lower, position - torch.where(fixed - lower < tolerance, fixed, lower)


def polar(
    gx: Tensor, gy: Tensor, bins: int, shift: float = 0.0, atan2: Callable[[Tensor, Tensor], Tensor] = torch.atan2
) -> tuple[Tensor, Tensor, Tensor]:
    """Each gradient's norm, the direction bin below it (as a float), and its share for the next bin."""
    size = torch.maximum(gx.detach().abs(), gy.detach().abs())
    # Neither sqrt nor atan2 has a derivative at the origin, so flat pixels are moved off it and weigh nothing.
    flat = (size <= smallest(size.dtype)).to(size.dtype)
    x, y = gx / (size + flat) + flat, gy / (size + flat)
    lower, turn = split_at_bins(atan2(y, x) * (bins / TAU) + shift)
    wrapped = lower - bins * torch.floor((lower + 0.5) / bins)
    return (x * x + y * y).sqrt() * (size - size * flat), wrapped, turn


def share(votes: Iterable[Tensor], fraction: Tensor) -> Iterator[Tensor]:
    """Each vote split into a lower and an upper bin's part; lazily, so that few are in memory at once."""
    for vote in votes:
        upper = vote * fraction
        yield vote - upper
        yield upper


def sum_by_bin(votes: Iterable[Tensor], index: Tensor, bins: int) -> list[Tensor]:
    index = index.flatten(-2).long()
    return [vote.new_zeros(*index.shape[:-1], bins).scatter_add(-1, index, vote.flatten(-2)) for vote in votes]
