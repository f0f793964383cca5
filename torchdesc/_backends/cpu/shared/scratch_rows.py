"""The scratch of a kernel that walks through windows: a batch of pixels, with a row for each quantity.

It is one array, and each name is the offset of a row. From constant offsets the compiler can tell that the rows do not
overlap, and so vectorises loops over many of them.
"""

import numpy as np

from torchdesc._backends.cpu.shared.lanes import REGISTER
from torchdesc._backends.cpu.shared.memory import aligned_zeros
from torchdesc._backends.cpu.shared.runtime import Array

BATCH = 512
_PITCH = BATCH + 2 * REGISTER
# A pixel's place in its level, and its gradient.
X, Y, GX, GY = range(0, 4 * _PITCH, _PITCH)
# Its vote: the gradient's norm, the window's weight, their product, the first bin, and the next bin's share along each
# axis.
NORM, WINDOW, WEIGHT, BIN, TURN, RIGHT, DOWN = range(4 * _PITCH, 11 * _PITCH, _PITCH)
# Backward: the histogram's gradient at the pixel's place, its slopes there, and the gradients of GX and GY.
VALUE, BY_TURN, BY_RIGHT, BY_DOWN, D_GX, D_GY = range(11 * _PITCH, 17 * _PITCH, _PITCH)
# Eight values for each pixel: the histogram's gradient at the corners of its box.
CORNERS = 17 * _PITCH
# The same room also serves for four values of each pixel and for two: its cells' shares, and a pair for two bins.
SHARES, PAIRS = CORNERS, CORNERS + 4 * _PITCH
# At the first pixel of each image row, how many of that row follow.
LENGTH = 25 * _PITCH
# One vector that counts from zero.
RAMP = 26 * _PITCH


def new_scratch(like: Array) -> Array:
    scratch = aligned_zeros(RAMP + REGISTER, like.dtype)
    scratch[RAMP:] = np.arange(REGISTER)
    return scratch
