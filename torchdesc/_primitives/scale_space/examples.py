"""Small arguments for the primitives of this folder."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.signature import Arguments
from torchdesc._primitives.scale_space.pyramid import gaussian_pyramid
from torchdesc._primitives.shared.examples import Examples
from torchdesc._types.layout import UNUSED, Layout


class Places(NamedTuple):
    """A scale space ``(B,1,N)``, and for each keypoint a level, a centre and a 2×2 matrix near the identity."""

    data: Tensor
    layout: Layout
    levels: Tensor
    centres: Tensor
    shapes: Tensor


def some_places(given: Examples, least: int = 0) -> Places:
    """The last of several slots is unused."""
    pyramid = for_gaussian_pyramid(given)
    layout, slots = pyramid["layout"], (given.batch, given.slots(least))
    levels = torch.arange(slots[1]).repeat(given.batch, 1) % 3 + 1
    if slots[1] > 1:
        levels[:, -1] = UNUSED
    centres = 2 * given.random(*slots, 2) * torch.tensor([layout.width, layout.height])
    shapes = torch.eye(2, dtype=torch.float32) + 0.3 * given.random(*slots, 2, 2)
    return Places(gaussian_pyramid(**pyramid)[:, None], layout, levels, centres, shapes)


def for_gaussian_pyramid(given: Examples) -> Arguments:
    images = given.images(least_width=130 if given.doubled else 260)
    first_octave = -1 if given.doubled else 0
    layout = Layout(images.shape[1], images.shape[2], first_octave, num_octaves=2, levels_per_octave=3, base_sigma=1.6)
    return dict(images=images, layout=layout, first_blur=9.0 if given.wide_blur else layout.first_blur(0.5))


def for_sample_patches(given: Examples) -> Arguments:
    places = some_places(given)
    affine = torch.cat([places.shapes, places.centres[..., None]], -1)
    return dict(data=places.data, levels=places.levels, affine=affine, layout=places.layout, size=25)
