"""The Gaussian scale space.

Level ``s`` of octave ``o`` is the image blurred to ``base_sigma · 2^(o + s / levels_per_octave)``. See section 3 of
Lowe, "Distinctive Image Features from Scale-Invariant Keypoints" (IJCV 2004). The conventions are those of VLFeat's
SIFT.
"""

from typing import Any

import torch
from torch import Tensor

from torchdesc._compat.modes import is_recording, may_need_gradient
from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.shared.filters import blur, blur_into, repeat_edges
from torchdesc._types.layout import Address, Layout


def _double(images: Tensor) -> Tensor:
    for dim in (-1, -2):
        following = repeat_edges(images, 1, dim).narrow(dim, 2, images.shape[dim])
        images = torch.stack([images, (images + following) * 0.5], dim).flatten(dim - 1, dim)
    return images


def _subsample(images: Tensor, step: int, level: Address) -> Tensor:
    return images[..., : level.height * step : step, : level.width * step : step]


def _like(images: Tensor, layout: Layout, **_: Any) -> Tensor:
    return images.new_empty(images.shape[0], layout.length())


@primitive(_like, differentiable=("images",))
def gaussian_pyramid(images: Tensor, layout: Layout, first_blur: float) -> Tensor:
    """``(N, layout.length())``: octave after octave, level after level.

    Args:
        images: ``(N,H,W)``.
        layout: the levels to make.
        first_blur: what makes the first level from the resampled images, in its pixels.
    """
    addresses = layout.levels()
    for _ in range(-layout.first_octave):
        images = _double(images)
    images = _subsample(images, 2 ** max(layout.first_octave, 0), addresses[0])
    # Where nothing tracks the work, the levels are written straight into the result, in half the memory.
    data = None if may_need_gradient(images) or is_recording() else _like(images, layout)
    levels: list[Tensor] = []
    for step in layout.steps(first_blur):
        source = images if step.source is None else levels[step.source]
        address = addresses[step.target]
        if data is None:
            levels.append(_subsample(source, 2, address) if step.sigma is None else blur(source, step.sigma))
            continue
        levels.append(data.narrow(1, address.start, address.area()).unflatten(1, (address.height, address.width)))
        if step.sigma is None:
            levels[-1].copy_(_subsample(source, 2, address))
        else:
            blur_into(levels[-1], source, step.sigma)
    return torch.cat([level.flatten(1) for level in levels], dim=1) if data is None else data
