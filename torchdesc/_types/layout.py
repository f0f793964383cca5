"""The levels of a scale space: where each lies in the one flat buffer, how it is made, and which scales it serves.

Levels are numbered ``octave index * depth + index within the octave``, from the finest on.

The named tuples that compiled code reads have methods where properties would do, and are built anew where ``_replace``
would do. PyTorch 2.6 can compile neither.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdesc._types.tables import constant

# The level of a slot that holds no keypoint.
UNUSED = -1
# How far the detector's fit may move a peak, in pixels and in levels.
MAX_OFFSET = 1.5
# How many image sizes keep their plans. A plan that is made again is copied to the device again.
PLANS = 2048
# An octave holds this many levels more than are searched in it.
_OVERLAP = 3


class Address(NamedTuple):
    """Where a level starts in the buffer, and its shape."""

    start: int
    height: int
    width: int

    def area(self) -> int:
        return self.height * self.width


class Addresses(NamedTuple):
    """An :class:`Address` for each keypoint. That of an unused slot is zero."""

    start: Tensor
    height: Tensor
    width: Tensor


class Step(NamedTuple):
    """How the level ``target`` is made from the level ``source``, or from the resampled image if that is None.

    It is blurred by ``sigma``; or halved, if that is None.
    """

    target: int
    source: int | None
    sigma: float | None


class Layout(NamedTuple):
    """All that a stage needs to know of a scale space besides its values. ``height`` and ``width`` are the image's."""

    height: int
    width: int
    first_octave: int
    num_octaves: int
    levels_per_octave: int
    base_sigma: float

    @staticmethod
    def of_image(height: int, width: int) -> "Layout":
        """An image or a patch as a scale space of one level, for the primitives that blur and sample."""
        return Layout(height, width, first_octave=0, num_octaves=1, levels_per_octave=1 - _OVERLAP, base_sigma=1.0)

    def depth(self) -> int:
        """The levels that an octave holds."""
        return self.levels_per_octave + _OVERLAP

    def octaves(self) -> list[Address]:
        """The first level of each octave. The others follow it."""
        octaves, start = [], 0
        for octave in range(self.first_octave, self.first_octave + self.num_octaves):
            height, width = _resampled(self.height, octave), _resampled(self.width, octave)
            octaves.append(Address(start, height, width))
            start = start + self.depth() * height * width
        return octaves

    def levels(self) -> list[Address]:
        return [
            Address(octave.start + index * octave.area(), octave.height, octave.width)
            for octave in self.octaves()
            for index in range(self.depth())
        ]

    def length(self) -> int:
        last = self.octaves()[-1]
        return last.start + self.depth() * last.area()

    def largest_sigma(self) -> float:
        """The largest scale that the detector can give, in the pixels of a keypoint's own octave."""
        return self.base_sigma * 2 ** (1 + MAX_OFFSET / self.levels_per_octave)

    def blurs(self, power: float) -> tuple[float, ...]:
        """Each level's blur in image pixels, to a power."""
        if power == 0:
            return (1.0,) * (self.num_octaves * self.depth())
        octaves = range(self.first_octave, self.first_octave + self.num_octaves)
        steps = [octave + index / self.levels_per_octave for octave in octaves for index in range(self.depth())]
        return tuple([(self.base_sigma * 2**step) ** power for step in steps])

    def first_blur(self, nominal_sigma: float, extra: float = 0.0) -> float:
        """What takes an image from its own blur to the first level's, and by ``extra`` image pixels beyond."""
        pixel = 2.0**self.first_octave
        return math.sqrt(max(self.base_sigma**2 - (nominal_sigma / pixel) ** 2, 0.0) + (extra / pixel) ** 2)

    def steps(self, first_blur: float) -> list[Step]:
        """The order in which the levels are made. Every back end follows it, and its backward pass the reverse."""
        blurs = [self.base_sigma * 2 ** (index / self.levels_per_octave) for index in range(self.depth())]
        further = [math.sqrt(blurs[index] ** 2 - blurs[index - 1] ** 2) for index in range(1, self.depth())]
        sigmas = [first_blur, *further]
        steps = [Step(0, None, sigmas[0])]
        for level in range(1, self.num_octaves * self.depth()):
            index = level % self.depth()
            # The third level from an octave's top has twice the blur of its first.
            steps.append(Step(level, level - 1, sigmas[index]) if index else Step(level, level - 3, None))
        return steps

    def split(self, data: Tensor) -> list[Tensor]:
        """Views ``(..., depth, height, width)`` of the octaves in ``(..., length)``."""
        octaves = self.octaves()
        pieces = data.split([self.depth() * octave.area() for octave in octaves], dim=-1)
        return [
            piece.unflatten(-1, (self.depth(), octave.height, octave.width)) for piece, octave in zip(pieces, octaves)
        ]

    def address_table(self, like: Tensor) -> Tensor:
        """``(levels + 1, 3)``: each level's :class:`Address`, and last the zeros of ``UNUSED``."""
        rows = [(level.start, level.height, level.width) for level in self.levels()]
        return constant((*rows, (0, 0, 0)), like, torch.int64)

    def addresses(self, levels: Tensor) -> Addresses:
        return Addresses(*self.address_table(levels)[levels].unbind(-1))

    def pixel_sides(self) -> tuple[float, ...]:
        """The side of each level's pixels, in image pixels."""
        octaves = range(self.first_octave, self.first_octave + self.num_octaves)
        return tuple([2.0**octave for octave in octaves for _ in range(self.depth())])

    def pixel_sizes(self, levels: Tensor, like: Tensor) -> Tensor:
        return constant(self.pixel_sides(), like)[levels]

    def scale_steps(self, sigma: Tensor) -> Tensor:
        """How many levels a scale, in image pixels, lies above the finest one."""
        return (torch.log2(sigma / self.base_sigma) - self.first_octave) * self.levels_per_octave

    def nearest_levels(self, sigma: Tensor, *, outer_levels: bool = False) -> Tensor:
        """The level whose blur is nearest to ``sigma`` image pixels.

        Octaves overlap. As in VLFeat, levels 1 to ``levels_per_octave`` of each are used; with ``outer_levels`` also
        the finest and coarsest ones of the whole space.
        """
        per_octave = self.levels_per_octave
        step = torch.floor(self.scale_steps(sigma).nan_to_num().clamp(0.0, 1e4) + 0.5)
        octave = torch.floor((step - 0.5) / per_octave).clamp(0, self.num_octaves - 1)
        low, high = (0, per_octave + 2) if outer_levels else (1, per_octave)
        return (octave * self.depth() + (step - octave * per_octave).clamp(low, high)).long()


@functools.lru_cache(PLANS)
def address_array(layout: Layout) -> np.ndarray:
    """:meth:`Layout.address_table` for the back ends, which ask for it in every call."""
    return np.array([*layout.levels(), Address(0, 0, 0)], np.int64)


def _resampled(side: int, octave: int) -> int:
    return max(side // 2**octave, 1) if octave >= 0 else side * 2**-octave
