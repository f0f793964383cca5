"""Bands of rows for the kernels of hard patterns.

A band is taken as one flat run from its first interior pixel to its last, so loops are long however narrow the
image is. What is computed for the border pixels in between is never counted.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared.lanes import fma, like
from torchdesc._backends.cpu.shared.runtime import Array, helper
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.patterns.rings import slack
from torchdesc._primitives.shared.circle import CORNERS, Ring

_BAND_PIXELS = 4096
_slack = helper(slack)
# A difference is at most twice the largest value; the rest is room for rounding.
_DOUBT = 2.5
_INFINITY = 0x7F800000


class Bands(NamedTuple):
    """The images' height and width, the ring's margin, and the rows in a band."""

    height: int
    width: int
    margin: int
    rows: int


class Band(NamedTuple):
    """A band's image, first interior row and number of rows, and the start and length of its flat run."""

    image: int
    top: int
    rows: int
    start: int
    length: int


class FlatRing(NamedTuple):
    """``(P, CORNERS)``: each corner's offset in a flat image, and its weight; and the type's epsilon."""

    offsets: Array
    weights: Array
    eps: float


def plan_bands(images: Array, margin: int, pixels: int = _BAND_PIXELS) -> tuple[Bands, int]:
    """The layout, and the number of bands in an image."""
    _, height, width = images.shape
    rows = min(max(pixels // width, 1), height - 2 * margin)
    return Bands(height, width, margin, rows), -((2 * margin - height) // rows)


def flat_ring(images: Array, ring: Ring) -> FlatRing:
    return _flat_ring(ring, images.shape[2], images.dtype)


@functools.lru_cache
def _flat_ring(ring: Ring, width: int, dtype: Any) -> FlatRing:
    offsets = np.array(ring.rows) * width + np.array(ring.columns)
    weights = np.array(ring.weights, dtype)
    return FlatRing(offsets.reshape(-1, CORNERS), weights.reshape(-1, CORNERS), float(np.finfo(dtype).eps))


@helper
def corner_rows(data: Array, start: int, offsets: Array) -> tuple[Array, Array, Array, Array]:
    """The data from each of a sample's four pixels on, for the centre at ``start``."""
    a, b, c, d = four_of(offsets)
    return data[start + a :], data[start + b :], data[start + c :], data[start + d :]


@helper
def four_of(values: Array) -> tuple[Any, Any, Any, Any]:
    """As a tuple, which a loop keeps in registers."""
    return values[0], values[1], values[2], values[3]


@helper
def is_one_pixel(weights: Array) -> bool:
    """Whether a sample needs no interpolation, and so has no rounding error."""
    return weights[1] == 0 and weights[2] == 0


@helper
def bounded_difference(corners: Any, centre: float, weights: Any, eps: float) -> tuple[float, float]:
    """A sample minus the centre, and the most that this could be in exact arithmetic."""
    a, b, c, d = corners
    wa, wb, wc, wd = weights
    da = a - centre
    db = b - centre
    dc = c - centre
    dd = d - centre
    difference = fma(dd, wd, fma(dc, wc, fma(db, wb, da * wa)))
    spread = fma(abs(dd), wd, fma(abs(dc), wc, fma(abs(db), wb, abs(da) * wa)))
    return difference, fma(fma(spread, like(_slack(eps), wa), abs(centre)), like(eps, wa), difference)


@helper
def rounding_doubt(data: Array, start: int, length: int, ring: FlatRing) -> float:
    """The most that the samples' spread can add to the bound of :func:`bounded_difference`, anywhere in a run."""
    reach = 0
    for point in range(len(ring.offsets)):
        for corner in range(ring.offsets.shape[1]):
            reach = max(reach, abs(ring.offsets[point, corner]))
    # Positive floats have the order of their bits, with NaN last. That is taken for infinity.
    values = data[start - reach : start + length + reach]
    bits = np.int32(0)
    for i in range(len(values)):
        bits = max(bits, np.float32(abs(values[i])).view(np.int32))
    largest: Any = np.int32(bits if bits < _INFINITY else _INFINITY).view(np.float32)
    return _DOUBT * _slack(ring.eps) * ring.eps * largest


@helper
def locate_band(bands: Bands, job: int) -> Band:
    height, width, margin, rows = bands
    per_image = (height - 2 * margin + rows - 1) // rows
    image = job // per_image
    top = job % per_image * rows
    rows = min(rows, height - 2 * margin - top)
    return Band(image, top, rows, (image * height + top + margin) * width + margin, rows * width - 2 * margin)


def sum_bands(work: Callable[[Array, int, int], None], images: int, per_image: int, bins: int, cost: int) -> Array:
    """``(images, bins)`` in float64. ``work(sums, first, stop)`` adds to rows of its own, from its first image on."""

    total = np.empty((images, bins))

    def run(first: int, stop: int) -> tuple[int, Array]:
        sums = np.zeros((-(-stop // per_image) - first // per_image, bins))
        work(sums, first, stop)
        # An image belongs to the task that begins it. What the later ones have found is added at the end.
        begun = int(first % per_image > 0)
        total[first // per_image + begun :][: len(sums) - begun] = sums[begun:]
        return first // per_image, sums[:begun].copy()

    for image, sums in in_parallel(run, images * per_image, cost):
        total[image : image + len(sums)] += sums
    return total
