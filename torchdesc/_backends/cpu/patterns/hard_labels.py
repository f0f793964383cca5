"""Where the hard labels of a band go: into a map, or into histograms while they are still in the cache."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchdesc._backends.cpu.patterns import cells
from torchdesc._backends.cpu.patterns.rings import Bands, locate_band, plan_bands, sum_bands
from torchdesc._backends.cpu.shared.memory import aligned_empty
from torchdesc._backends.cpu.shared.runtime import Array, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.patterns.cells import Grid

# Neighbours often share a label. Counting them in turn in several copies keeps the additions independent.
_COPIES = 4
# The labels of a band have room to be rounded up to a multiple of this.
WHOLE_VECTORS = 64


class Outlet(NamedTuple):
    """Either ``map`` or ``sums`` is empty.

    Attributes:
        labels: one band's flat run, which a kernel fills before it calls :func:`emit`.
        map: ``(N,h,w)``.
        weights: ``(N,h,w)``, or empty where every pixel counts once.
        sums: ``(images, bins·copies)``, from the image of the task's first band on.
        copies: a power of two.
    """

    labels: Array
    map: Array
    weights: Array
    sums: Array
    copies: int


# Runs a kernel on these images and bands, into this outlet, from the first job to the stop.
Run = Callable[[Array, Bands, Outlet, int, int], None]


@kernel
def emit(bands: Bands, job: int, first: int, outlet: Outlet) -> None:
    """Stores or counts the labels of band ``job``, in a task that began with band ``first``."""
    band = locate_band(bands, job)
    width = bands.width - 2 * bands.margin
    copies = np.uintp(outlet.copies)
    last_copy = np.uintp(outlet.copies - 1)
    own = band.image - locate_band(bands, first).image
    for y in range(band.rows):
        labels = outlet.labels[y * bands.width :]
        if len(outlet.map):
            target = outlet.map[band.image, band.top + y]
            for x in range(width):
                target[x] = labels[x]
        elif len(outlet.weights):
            counts = outlet.sums[own]
            weights = outlet.weights[band.image, band.top + y]
            for x in range(width):
                counts[labels[x] * copies + (np.uintp(x) & last_copy)] += weights[x]
        else:
            counts = outlet.sums[own]
            for x in range(width):
                counts[labels[x] * copies + (np.uintp(x) & last_copy)] += 1


def _new_labels(bands: Bands) -> Array:
    return aligned_empty(bands.rows * bands.width + WHOLE_VECTORS, np.uint32)


def label_map(run: Run, images: Array, margin: int) -> Array:
    """``(N,h,w)`` in int64."""
    bands, per_image = plan_bands(images, margin)
    out = np.empty((len(images), bands.height - 2 * margin, bands.width - 2 * margin), np.int64)

    def work(first: int, stop: int) -> None:
        run(images, bands, Outlet(_new_labels(bands), out, images[:0], np.empty((0, 0)), 1), first, stop)

    in_parallel(work, len(images) * per_image, bands.rows * bands.width)
    return out


def histograms(run: Run, images: Array, weights: Array | None, margin: int, grid: Grid, bins: int) -> Array:
    """``(N,cells,bins)``."""
    parts, votes = cells.split(images, weights, grid, margin)
    bands, per_image = plan_bands(parts, margin)
    copies = _COPIES if 8 * _COPIES * bins < bands.height * bands.width else 1

    def work(sums: Array, first: int, stop: int) -> None:
        run(parts, bands, Outlet(_new_labels(bands), np.empty((0, 0, 0), np.int64), votes, sums, copies), first, stop)

    sums = sum_bands(work, len(parts), per_image, bins * copies, bands.rows * bands.width)
    return sums.reshape(len(images), grid.cells(), bins, copies).sum(3).astype(images.dtype)
