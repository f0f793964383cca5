"""Finding a level of the scale space from inside a kernel."""

import functools
from typing import Any

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.runtime import helper
from torchdesc._backends.gpu.shared.types import Int, Long, Pointer, Tile, Tiles
from torchdesc._types.layout import PLANS, Address, Layout, address_array
from torchdesc._types.tables import constant


def has_small_levels(layout: Layout, **_: Any) -> bool:
    """Whether offsets within one level fit 32 bits."""
    return Address(*address_array(layout)[0].tolist()).area() < 2**30


def address_table(layout: Layout, like: Tensor) -> Tensor:
    """``(levels + 1, 3)``: the start, the height and the width of each level."""
    return constant(address_array(layout), like, torch.int64)


@functools.lru_cache(PLANS)
def _blurs(layout: Layout, power: float) -> np.ndarray:
    return np.array(layout.blurs(power))


def weight_table(layout: Layout, scale_power: float, like: Tensor) -> Tensor:
    """What the height of a peak on each level is multiplied by to give its score."""
    return constant(_blurs(layout, scale_power), like)


@helper
def address_of(table_ptr: Pointer, level: Tile) -> tuple[Tile, Tile, Tile]:
    """Start, height and width from :func:`address_table`; zeros for ``UNUSED``."""
    row_ptr = table_ptr + 3 * level
    used = level >= 0
    height = tl.load(row_ptr + 1, mask=used, other=0).to(tl.int32)
    width = tl.load(row_ptr + 2, mask=used, other=0).to(tl.int32)
    return tl.load(row_ptr, mask=used, other=0), height, width


@helper
def channel_address(
    table_ptr: Pointer, levels_ptr: Pointer, job: Tile, slots: Int, channels: Int, length: Long
) -> Tiles:
    """:func:`address_of` within the whole ``(B,channels,length)`` data, where a job is one channel of one keypoint."""
    slot = (job // channels).to(tl.int64)
    start, height, width = address_of(table_ptr, tl.load(levels_ptr + slot))
    return start + (slot // slots * channels + job % channels) * length, height, width


@helper
def pixel_size(level: Tile, depth: Tile, first_octave: Tile) -> Tile:
    """The side of a level's pixels in image pixels: an exact power of two, written into a float's exponent."""
    octave = tl.maximum(level, 0).to(tl.int32) // depth + first_octave
    return ((octave + 127) << 23).to(tl.float32, bitcast=True)
