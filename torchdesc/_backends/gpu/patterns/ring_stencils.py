"""A ring's samples as a constant stencil.

Neighbouring samples share pixels. With the stencil known to the compiler, each pixel is read once and added to once.
"""

import functools
from typing import NamedTuple

import torch
import triton.language as tl

from torchdesc._backends.gpu.shared.elementary import EPS, fma
from torchdesc._backends.gpu.shared.runtime import fixed, helper
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles
from torchdesc._primitives.patterns.rings import slack
from torchdesc._primitives.shared.circle import CORNERS, Ring

_SLACK = fixed(slack(torch.finfo(torch.float32).eps))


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
def _read_pixels(ptr: Pointer, centre: Tile, live: Tile, pitch: Int, STENCIL: tl.constexpr) -> Tiles:
    """Each pixel less the centre. Subtracting first makes flat regions exactly zero."""
    pixels: Tiles = ()
    for pixel in tl.static_range(len(STENCIL.pixels)):
        offset = STENCIL.pixels[pixel][0] * pitch + STENCIL.pixels[pixel][1]
        pixels += (tl.load(ptr + offset, mask=live, other=0.0) - centre,)
    return pixels


@helper
def _bounded_sum(pixels: Tiles, centre: Tile, TERMS: tl.constexpr) -> tuple[Tile, Tile]:
    """As ``upper_bound``, and rounded exactly as that rounds."""
    difference = pixels[TERMS[0][0]] * TERMS[0][1]
    spread = tl.abs(difference)
    for term in tl.static_range(1, len(TERMS)):
        share = tl.full((), TERMS[term][1], tl.float32)
        difference = fma(pixels[TERMS[term][0]], share, difference)
        spread = fma(tl.abs(pixels[TERMS[term][0]]), share, spread)
    # Both factors are powers of two, so no product is rounded.
    return difference, difference if len(TERMS) == 1 else difference + (tl.abs(centre) + spread * _SLACK) * EPS


@helper
def read_bounds(ptr: Pointer, live: Tile, pitch: Int, STENCIL: tl.constexpr) -> tuple[Tiles, Tiles]:
    """The least and the most that each sample less the centre could be in exact arithmetic."""
    centre = tl.load(ptr, mask=live, other=0.0)
    pixels = _read_pixels(ptr, centre, live, pitch, STENCIL)
    lows: Tiles = ()
    highs: Tiles = ()
    for sample in tl.static_range(len(STENCIL.by_sample)):
        difference, high = _bounded_sum(pixels, centre, fixed(STENCIL.by_sample[sample]))
        lows += (2 * difference - high,)
        highs += (high,)
    return lows, highs


@helper
def read_differences(ptr: Pointer, live: Tile, pitch: Int, STENCIL: tl.constexpr) -> Tiles:
    """Each sample less the centre."""
    pixels = _read_pixels(ptr, tl.load(ptr, mask=live, other=0.0), live, pitch, STENCIL)
    differences: Tiles = ()
    for sample in tl.static_range(len(STENCIL.by_sample)):
        differences += (_weighted_sum(pixels, fixed(STENCIL.by_sample[sample])),)
    return differences


@helper
def add_to_pixels(ptr: Pointer, live: Tile, pitch: Int, d_differences: Tiles, STENCIL: tl.constexpr) -> None:
    """The adjoint of :func:`read_differences`."""
    d_centre = tl.full(live.shape, 0, tl.float32)
    for pixel in tl.static_range(len(STENCIL.pixels)):
        d_pixel = _weighted_sum(d_differences, fixed(STENCIL.by_pixel[pixel]))
        pixel_ptr = ptr + STENCIL.pixels[pixel][0] * pitch + STENCIL.pixels[pixel][1]
        tl.atomic_add(pixel_ptr, d_pixel, mask=live, sem="relaxed")
        d_centre -= d_pixel
    tl.atomic_add(ptr, d_centre, mask=live, sem="relaxed")
