"""Finding a level of the scale space from inside a kernel."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.runtime import Pointer, Tile, helper
from torchdesc._base.layout import Layout
from torchdesc._base.tables import constant

# How many image sizes keep their plans. A plan that is made again is copied to the device again.
PLANS = 2048


class _Sizes(NamedTuple):
    addresses: np.ndarray
    length: int
    largest_area: int


@functools.lru_cache(PLANS)
def _sizes(layout: Layout) -> _Sizes:
    return _Sizes(np.array(layout.levels(), np.int64), layout.length(), layout.octaves()[0].area())


def has_small_levels(layout: Layout, **_: Any) -> bool:
    """Whether offsets within one level fit 32 bits."""
    return _sizes(layout).largest_area < 2**30


def address_table(layout: Layout, like: Tensor) -> Tensor:
    """``(levels, 3)``: the start, the height and the width of each level."""
    addresses = _sizes(layout).addresses
    return constant(addresses, like, torch.int64)


@functools.lru_cache(PLANS)
def _blurs(layout: Layout, power: float) -> np.ndarray:
    return np.array(layout.blurs(power))


def weight_table(layout: Layout, scale_power: float, like: Tensor) -> Tensor:
    """What the height of a peak on each level is multiplied by to give its score."""
    return constant(_blurs(layout, scale_power), like)


@helper
def address_of(table: Pointer, level: Tile) -> tuple[Tile, Tile, Tile]:
    """Start, height and width from :func:`address_table`; zeros for ``UNUSED``."""
    row = table + 3 * level
    used = level >= 0
    return tl.load(row, used, 0), tl.load(row + 1, used, 0).to(tl.int32), tl.load(row + 2, used, 0).to(tl.int32)


@helper
def pixel_size(level: Tile, depth: Tile, first_octave: Tile) -> Tile:
    """The side of a level's pixels in image pixels: an exact power of two, written into a float's exponent."""
    octave = tl.maximum(level, 0).to(tl.int32) // depth + first_octave
    return ((octave + 127) << 23).to(tl.float32, bitcast=True)
