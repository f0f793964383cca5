"""A ring's samples as a constant stencil, for the kernels that have gradients.

Neighbouring samples share pixels. With the stencil known to the compiler, each pixel is read once and added to once.
"""

import functools
from typing import NamedTuple

import triton.language as tl

from torchdesc._backends.gpu.shared.runtime import Int, Pointer, Tile, Tiles, helper
from torchdesc._patterns.circle import CORNERS, Ring


class Stencil(NamedTuple):
    """The same terms twice, for the way there and for the way back.

    Attributes:
        pixels: the row and the column of each pixel that is read, from the centre.
        by_sample: for each sample, the index and the weight of each of its pixels.
        by_pixel: for each pixel, the index and the weight of each sample that reads it.
    """

    pixels: tuple[tuple[int, int], ...]
    by_sample: tuple[tuple[tuple[int, float], ...], ...]
    by_pixel: tuple[tuple[tuple[int, float], ...], ...]


@functools.lru_cache(64)
def stencil_of(ring: Ring) -> Stencil:
    corners = zip(zip(ring.rows, ring.columns), ring.weights)
    terms = [(index // CORNERS, pixel, weight) for index, (pixel, weight) in enumerate(corners) if weight > 0]
    pixels = tuple(sorted({pixel for _, pixel, _ in terms}))
    by_sample = [
        [(pixels.index(pixel), weight) for sample, pixel, weight in terms if sample == own]
        for own in range(ring.points())
    ]
    by_pixel = [[(sample, weight) for sample, pixel, weight in terms if pixel == own] for own in pixels]
    return Stencil(pixels, tuple(map(tuple, by_sample)), tuple(map(tuple, by_pixel)))


@helper
def _weighted_sum(values: Tiles, TERMS: tl.constexpr) -> Tile:
    total = values[TERMS[0][0]] * TERMS[0][1]
    for term in tl.static_range(1, len(TERMS)):
        total += values[TERMS[term][0]] * TERMS[term][1]
    return total


@helper
def read_differences(at: Pointer, live: Tile, pitch: Int, STENCIL: tl.constexpr) -> Tiles:
    """Each sample less the centre. Subtracting first makes flat regions exactly zero."""
    centre = tl.load(at, live, 0.0)
    pixels: Tiles = ()
    for pixel in tl.static_range(len(STENCIL.pixels)):
        pixels += (tl.load(at + STENCIL.pixels[pixel][0] * pitch + STENCIL.pixels[pixel][1], live, 0.0) - centre,)
    differences: Tiles = ()
    for sample in tl.static_range(len(STENCIL.by_sample)):
        differences += (_weighted_sum(pixels, tl.constexpr(STENCIL.by_sample[sample])),)
    return differences


@helper
def add_to_pixels(at: Pointer, live: Tile, pitch: Int, d_differences: Tiles, STENCIL: tl.constexpr) -> None:
    """The adjoint of :func:`read_differences`."""
    d_centre = tl.full(live.shape, 0, tl.float32)
    for pixel in tl.static_range(len(STENCIL.pixels)):
        d_pixel = _weighted_sum(d_differences, tl.constexpr(STENCIL.by_pixel[pixel]))
        tl.atomic_add(at + STENCIL.pixels[pixel][0] * pitch + STENCIL.pixels[pixel][1], d_pixel, live, sem="relaxed")
        d_centre -= d_pixel
    tl.atomic_add(at, d_centre, live, sem="relaxed")
