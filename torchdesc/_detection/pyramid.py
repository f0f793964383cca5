"""The Gaussian scale space as a module."""

import math

from torch import Tensor

from torchdesc._primitives.scale_space.pyramid import gaussian_pyramid
from torchdesc._settings.help import documented
from torchdesc._settings.module import Configured
from torchdesc._types import checks, tensors
from torchdesc._types.divergence import showing_divergence
from torchdesc._types.layout import Layout
from torchdesc._types.scale_space import ScaleSpace


@documented()
class GaussianPyramid(Configured):
    """VLFeat's Gaussian scale space: images ``(B,C,H,W)`` or ``(C,H,W)`` to a :class:`ScaleSpace`.

    Args:
        num_octaves: how many octaves to build, each half the size of the one before. None takes as many as fit, so that
            the last is 16 to 31 pixels across.
        levels_per_octave: how many scales are searched in each octave.
        first_octave: the size of the first octave: -1 doubles the image, 0 takes it as it is, and 1 halves it.
        base_sigma: the blur of each octave's first level, in that octave's pixels.
        nominal_sigma: the blur that the input is assumed to have already, in its pixels.
        blur: an extra blur of the input before all else, in its pixels. The levels' sigmas do not count it.

    >>> import torch, torchdesc as td
    >>> space = td.GaussianPyramid()(torch.rand(2, 1, 48, 64))
    >>> [tuple(octave.shape) for octave in space.octaves]
    [(2, 1, 6, 96, 128), (2, 1, 6, 48, 64), (2, 1, 6, 24, 32)]
    """

    def __init__(
        self,
        num_octaves: int | None = None,
        levels_per_octave: int = 3,
        first_octave: int = -1,
        base_sigma: float = 1.6,
        nominal_sigma: float = 0.5,
        *,
        blur: float = 0.0,
    ) -> None:
        super().__init__()
        self.num_octaves = None if num_octaves is None else checks.integer("num_octaves", num_octaves, 1, 32)
        self.levels_per_octave = checks.integer("levels_per_octave", levels_per_octave, 1, 64)
        self.first_octave = checks.integer("first_octave", first_octave, -4, 16)
        self.base_sigma = checks.number("base_sigma", base_sigma, high=32, positive=True)
        self.nominal_sigma = checks.number("nominal_sigma", nominal_sigma)
        self.blur = checks.number("blur", blur, high=32)

    def forward(self, images: Tensor, blur: float | None = None) -> ScaleSpace:
        """The scale space of ``images``. A ``blur`` that is given replaces the module's for this call."""
        blur = self.blur if blur is None else checks.number("blur", blur, high=32)
        tensors.images("images", images)
        images, height, width = tensors.with_fixed_size(images)
        layout = self.layout_for(height, width)
        length = layout.length()
        tensors.elements("the scale space of images", math.prod(images.shape[:-2]) * length)
        channels = showing_divergence(tensors.to_float(images).flatten(0, -3))
        data = gaussian_pyramid(channels, layout, layout.first_blur(self.nominal_sigma, blur))
        return ScaleSpace(data.reshape(*images.shape[:-2], length), *layout, tensors.output_dtype(images))

    def layout_for(self, height: int, width: int) -> Layout:
        """For the package's own pipelines: the levels for images of this ``height`` and ``width``."""
        count = self.num_octaves or max(math.floor(math.log2(min(height, width))) - self.first_octave - 3, 1)
        return Layout(height, width, self.first_octave, count, self.levels_per_octave, self.base_sigma)
