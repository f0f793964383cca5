"""The variance of the samples on a ring, a piece of pixels at a time."""

import numpy as np

from torchdesc._backends.cpu.patterns import pieces
from torchdesc._backends.cpu.patterns.pieces import PIECE, Pixels, locate, new_rows
from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, clear, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.patterns.variances import ring_variances
from torchdesc._primitives.shared.circle import Ring


@helper
def _find_means(samples: Array, count: int, means: Array) -> None:
    share = like(1 / len(samples), means[0])
    clear(means[:count])
    for point in range(len(samples)):
        row = samples[point]
        for i in range(count):
            means[i] += row[i] * share


@kernel
def _forward(
    pixels: Pixels,
    samples: Array,  # (P,PITCH) scratch
    means: Array,  # (PITCH,) scratch
    variances: Array,  # (N,pixels)
    first: int,
    stop: int,
) -> None:
    """``Σ (sample - mean)² / points``."""
    share = like(1 / len(samples), means[0])
    for job in range(first, stop):
        image, start, count = locate(pixels, job)
        pieces.read_differences(pixels, job, samples)
        _find_means(samples, count, means)
        out = variances[image, start:]
        clear(out[:count])
        for point in range(len(samples)):
            row = samples[point]
            for i in range(count):
                out[i] += (row[i] - means[i]) * (row[i] - means[i]) * share


@kernel
def _backward(
    grad: Array,  # (N,pixels)
    pixels: Pixels,
    samples: Array,  # (P,PITCH) scratch
    means: Array,  # (PITCH,) scratch
    d_data: Array,  # flat, from pixel `origin` on
    origin: int,
    first: int,
    stop: int,
) -> None:
    """A sample gets ``2 (sample - mean) / points``. The deviations sum to zero, so the mean passes nothing on."""
    factor = like(2 / len(samples), means[0])
    for job in range(first, stop):
        image, start, count = locate(pixels, job)
        pieces.read_differences(pixels, job, samples)
        _find_means(samples, count, means)
        given = grad[image, start:]
        for point in range(len(samples)):
            row = samples[point]
            for i in range(count):
                row[i] = (row[i] - means[i]) * given[i] * factor
        pieces.spread_differences(pixels, job, samples, d_data, origin)


def _scratch(images: Array, ring: Ring) -> tuple[Array, Array]:
    return new_rows(ring.points(), images), new_rows(1, images)[0]


@BACKEND.forward(ring_variances)
def forward(images: Array, ring: Ring) -> Array:
    pixels = pieces.pixels_of(images, ring)
    variances = np.empty((len(images), pieces.interior_area(pixels)), images.dtype)

    def work(first: int, stop: int) -> None:
        _forward(pixels, *_scratch(images, ring), variances, first, stop)

    in_parallel(work, len(images) * pixels.pieces_per_cell, PIECE * ring.points())
    return variances.reshape(len(images), pixels.height - 2 * ring.margin, -1)


@BACKEND.backward(ring_variances)
def backward(grad: Array, images: Array, ring: Ring) -> dict[str, Array]:
    pixels = pieces.pixels_of(images, ring)

    def work(d_data: Array, origin: int, first: int, stop: int) -> None:
        _backward(grad.reshape(len(grad), -1), pixels, *_scratch(images, ring), d_data, origin, first, stop)

    return {"images": pieces.gather_gradients(work, pixels, ring.points()).reshape(images.shape)}
