"""The scratch of a kernel that walks through windows: a batch of pixels, with a row for each quantity.

It is one array, and each name is the offset of a row. From constant offsets the compiler can tell that the rows do not
overlap, and so vectorises loops over many of them.
"""

import numpy as np

from torchdesc._backends.cpu.shared.lanes import REGISTER
from torchdesc._backends.cpu.shared.memory import aligned_zeros
from torchdesc._backends.cpu.shared.runtime import Array

BATCH = 512
# With room for padding. Rows that lay nearly 4 kB apart would be mistaken for each other, and loads would wait.
_PITCH = BATCH + 64
# A pixel's place in its level, and its gradient.
X, Y, GX, GY = range(0, 4 * _PITCH, _PITCH)
# Its vote: the gradient's norm, the window's weight, its cell, and the next bin's share along each axis.
NORM, WINDOW, CELL, TURN, RIGHT, DOWN = range(4 * _PITCH, 10 * _PITCH, _PITCH)
# Backward: the histogram's gradient at the pixel's place, its slopes there, and the gradients of GX and GY.
VALUE, BY_TURN, BY_RIGHT, BY_DOWN, D_GX, D_GY = range(10 * _PITCH, 16 * _PITCH, _PITCH)
# Forward, the same room holds four votes of each pixel side by side.
VOTES = VALUE
# At the first pixel of each image row, how many of that row follow.
LENGTH = 16 * _PITCH
# One vector that counts from zero.
RAMP = 17 * _PITCH


def new_scratch(like: Array) -> tuple[Array, Array]:
    """The rows above, and one of integers for the place in a histogram at which each pixel votes."""
    scratch = aligned_zeros(RAMP + REGISTER, like.dtype)
    scratch[RAMP:] = np.arange(REGISTER)
    return scratch, aligned_zeros(_PITCH, np.int32)
