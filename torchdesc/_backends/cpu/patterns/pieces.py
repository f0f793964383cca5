"""A ring's samples for pieces of labelled pixels, and the way back, for the kernels that have gradients.

A job is a piece of up to ``PIECE`` consecutive pixels of one image's interior. Its samples lie in the rows of a small
array that stays in the cache, so everything that follows is a plain loop over rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchdesc._backends.cpu.patterns.rings import FlatRing, corner_rows, flat_ring, four_of
from torchdesc._backends.cpu.shared.lanes import fma
from torchdesc._backends.cpu.shared.memory import aligned_zeros
from torchdesc._backends.cpu.shared.runtime import Array, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._patterns.circle import Ring

PIECE = 256
# Rows whose distance is a power of two would compete for the same few places in the cache.
PITCH = PIECE + 16
# The soft kernels take so many pixels of a piece at a time.
LANES = 32
_PIECES_PER_SUM = 32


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
    return aligned_zeros(count * PITCH, like.dtype).reshape(count, PITCH)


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
def read_differences(
    pixels: Pixels,
    job: int,
    differences: Array,  # (P,PITCH)
) -> None:
    """Each sample less the centre, in a row for each sample. Subtracting first makes flat regions exactly zero."""
    data = pixels.data
    offsets = pixels.ring.offsets
    shares = pixels.ring.weights
    image, first, count = locate(pixels, job)
    done = 0
    while done < count:
        start, length = _stretch(pixels, image, first + done, count - done)
        centre = data[start:]
        for point in range(len(offsets)):
            out = differences[point, done:]
            a, b, c, d = corner_rows(data, start, offsets[point])
            wa, wb, wc, wd = four_of(shares[point])
            for i in range(length):
                partial = fma(b[i] - centre[i], wb, (a[i] - centre[i]) * wa)
                out[i] = fma(d[i] - centre[i], wd, fma(c[i] - centre[i], wc, partial))
        done += length


@kernel
def spread_differences(
    pixels: Pixels,
    job: int,
    d_differences: Array,  # (P,PITCH)
    d_data: Array,  # flat, from pixel `origin` on
    origin: int,
) -> None:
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
                target = d_data[start - origin + offsets[point, corner] :]
                share = shares[point, corner]
                if share > 0:
                    for i in range(length):
                        target[i] += given[i] * share
        done += length


@helper
def read_votes(weights: Array, image: int, start: int, count: int, votes: Array) -> None:
    """``weights`` is ``(N, pixels)``, or empty if each pixel counts once. Beyond the piece, votes are zero."""
    for i in range(PIECE):
        votes[i] = (weights[image, start + i] if len(weights) else 1) if i < count else 0


@kernel
def flush_sums(
    pixels: Pixels,
    job: int,
    first: int,
    stop: int,
    by_label: Array,  # (labels·LANES,)
    sums: Array,  # (images,labels), from the task's first image on
) -> None:
    """Moves the lanes' sums into float64: when an image or a task ends, and before they are large enough to drift."""
    image = locate(pixels, job)[0]
    if job % _PIECES_PER_SUM == 0 or job == stop - 1 or locate(pixels, job + 1)[0] != image:
        own = sums[image - locate(pixels, first)[0]]
        for label in range(len(own)):
            for lane in range(label * LANES, (label + 1) * LANES):
                own[label] += by_label[lane]
                by_label[lane] = 0


def gather_gradients(work: Callable[[Array, int, int, int], None], pixels: Pixels, cost: int) -> Array:
    """The gradient of the flat data. ``work(d_data, origin, first, stop)`` adds that of some jobs to a buffer.

    Neighbouring pieces read the same rows, so each task has a buffer of its own.
    """
    per_image = pieces_per_image(pixels)
    inner = pixels.width - 2 * pixels.margin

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
