"""A ring's samples for pieces of labelled pixels, and the way back, for the kernels that have gradients.

A job is a piece of up to ``PIECE`` consecutive pixels of one image's interior. Its samples lie in the rows of a small
array that stays in the cache, so everything that follows is a plain loop over rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchdesc._backends.cpu.patterns.rings import FlatRing, flat_ring
from torchdesc._backends.cpu.shared.lanes import fma
from torchdesc._backends.cpu.shared.runtime import Array, aligned_empty, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._patterns.circle import Ring

PIECE = 256
# Rows whose distance is a power of two would compete for the same few places in the cache.
PITCH = PIECE + 16


class Pixels(NamedTuple):
    """Flat images of this ``height`` and ``width``, whose interior lies ``margin`` inside the border."""

    data: Array
    ring: FlatRing
    height: int
    width: int
    margin: int


def pixels_of(images: Array, ring: Ring) -> Pixels:
    return Pixels(images.reshape(-1), flat_ring(images, ring), images.shape[1], images.shape[2], ring.margin)


def new_rows(count: int, like: Array) -> Array:
    """``(count, PITCH)`` zeros."""
    rows = aligned_empty(count * PITCH, like.dtype).reshape(count, PITCH)
    rows.fill(0)
    return rows


def interior_area(pixels: Pixels) -> int:
    return (pixels.height - 2 * pixels.margin) * (pixels.width - 2 * pixels.margin)


def pieces_per_image(pixels: Pixels) -> int:
    return -(-interior_area(pixels) // PIECE)


@helper
def locate(pixels: Pixels, job: int) -> tuple[int, int, int]:
    """A piece's image, its first pixel among those of the interior, and its number of pixels."""
    area = (pixels.height - 2 * pixels.margin) * (pixels.width - 2 * pixels.margin)
    per_image = (area + PIECE - 1) // PIECE
    first = job % per_image * PIECE
    return job // per_image, first, min(PIECE, area - first)


@helper
def _stretch(pixels: Pixels, image: int, pixel: int, remaining: int) -> tuple[int, int]:
    """Where an interior pixel lies in the data, and how many of the remaining ones share its row."""
    inner = pixels.width - 2 * pixels.margin
    y, x = pixel // inner, pixel % inner
    return (image * pixels.height + y + pixels.margin) * pixels.width + x + pixels.margin, min(inner - x, remaining)


@kernel
def read_differences(pixels: Pixels, job: int, differences: Array) -> None:
    """Each sample less the centre, in a row for each sample. Subtracting first makes flat regions exactly zero."""
    data, offsets, shares = pixels.data, pixels.ring.offsets, pixels.ring.weights
    image, first, count = locate(pixels, job)
    done = 0
    while done < count:
        start, length = _stretch(pixels, image, first + done, count - done)
        centre = data[start:]
        for point in range(len(offsets)):
            at, out = offsets[point], differences[point, done:]
            a, b, c, d = data[start + at[0] :], data[start + at[1] :], data[start + at[2] :], data[start + at[3] :]
            wa, wb, wc, wd = shares[point, 0], shares[point, 1], shares[point, 2], shares[point, 3]
            for i in range(length):
                partial = fma(b[i] - centre[i], wb, (a[i] - centre[i]) * wa)
                out[i] = fma(d[i] - centre[i], wd, fma(c[i] - centre[i], wc, partial))
        done += length


@kernel
def spread_differences(pixels: Pixels, job: int, d_differences: Array, d_data: Array, origin: int) -> None:
    """The adjoint of :func:`read_differences`. ``d_data`` is the gradient of ``pixels.data[origin:]``."""
    offsets, shares = pixels.ring.offsets, pixels.ring.weights
    image, first, count = locate(pixels, job)
    done = 0
    while done < count:
        start, length = _stretch(pixels, image, first + done, count - done)
        centre = d_data[start - origin :]
        for point in range(len(offsets)):
            given = d_differences[point, done:]
            for i in range(length):
                centre[i] -= given[i]
            for corner in range(offsets.shape[1]):
                target, share = d_data[start - origin + offsets[point, corner] :], shares[point, corner]
                for i in range(length if share > 0 else 0):
                    target[i] += given[i] * share
        done += length


def gather_gradients(work: Callable[[Array, int, int, int], None], pixels: Pixels, cost: int) -> Array:
    """The gradient of the flat data. ``work(d_data, origin, first, stop)`` adds that of some jobs to a buffer.

    Neighbouring pieces read the same rows, so each task has a buffer of its own.
    """
    per_image, inner = pieces_per_image(pixels), pixels.width - 2 * pixels.margin

    def start_of_top_row(job: int) -> int:
        return (job // per_image * pixels.height + job % per_image * PIECE // inner) * pixels.width

    def run(first: int, stop: int) -> tuple[int, Array]:
        origin = start_of_top_row(first)
        end = min(start_of_top_row(stop) + (2 * pixels.margin + 1) * pixels.width, len(pixels.data))
        d_data = np.zeros(end - origin, pixels.data.dtype)
        work(d_data, origin, first, stop)
        return origin, d_data

    total = np.zeros_like(pixels.data)
    for origin, part in in_parallel(run, len(total) // (pixels.height * pixels.width) * per_image, cost * PIECE):
        total[origin : origin + len(part)] += part
    return total
