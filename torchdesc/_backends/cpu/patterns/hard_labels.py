"""Where the hard labels of a band go: into a map, or into histograms while they are still in the cache."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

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
        sums: ``(images, cells·bins·copies)``, from the image of the task's first band on.
        copies: of each bin.
        row_places, column_places: ``(h,)`` and ``(w,)``. Their sum is where a pixel counts for the first bin.
    """

    labels: Array
    map: Array
    weights: Array
    sums: Array
    copies: int
    row_places: Array
    column_places: Array


# Runs a kernel on these images and bands, into this outlet, from the first job to the stop.
Run = Callable[[Array, Bands, Outlet, int, int], None]


@kernel
def emit(bands: Bands, job: int, first: int, outlet: Outlet) -> None:
    """Stores or counts the labels of band ``job``, in a task that began with band ``first``."""
    band = locate_band(bands, job)
    width = bands.width - 2 * bands.margin
    copies = np.uintp(outlet.copies)
    places = outlet.column_places
    own = band.image - locate_band(bands, first).image
    for y in range(band.rows):
        labels = outlet.labels[y * bands.width :]
        if len(outlet.map):
            target = outlet.map[band.image, band.top + y]
            for x in range(width):
                target[x] = labels[x]
        elif len(outlet.weights):
            counts = outlet.sums[own, outlet.row_places[band.top + y] :]
            weights = outlet.weights[band.image, band.top + y]
            for x in range(width):
                counts[labels[x] * copies + places[x]] += weights[x]
        else:
            counts = outlet.sums[own, outlet.row_places[band.top + y] :]
            for x in range(width):
                counts[labels[x] * copies + places[x]] += 1


def _new_labels(bands: Bands) -> Array:
    return aligned_empty(bands.rows * bands.width + WHOLE_VECTORS, np.uint32)


def label_map(run: Run, images: Array, margin: int) -> Array:
    """``(N,h,w)`` in int64."""
    bands, per_image = plan_bands(images, margin)
    out = np.empty((len(images), bands.height - 2 * margin, bands.width - 2 * margin), np.int64)
    nowhere = np.empty(0, np.uint64)

    def work(first: int, stop: int) -> None:
        outlet = Outlet(_new_labels(bands), out, images[:0], np.empty((0, 0)), 1, nowhere, nowhere)
        run(images, bands, outlet, first, stop)

    in_parallel(work, len(images) * per_image, bands.rows * bands.width)
    return out


def _cells_along(length: int, cells: int) -> Array:
    """Each pixel's cell."""
    return (np.arange(1, length + 1) * cells - 1) // length


def histograms(run: Run, images: Array, weights: Array | None, margin: int, grid: Grid, bins: int) -> Array:
    """``(N,cells,bins)``."""
    bands, per_image = plan_bands(images, margin)
    height, width = bands.height - 2 * margin, bands.width - 2 * margin
    copies = _COPIES if 8 * _COPIES * bins * grid.cells() < height * width else 1
    rows = (_cells_along(height, grid.rows) * grid.columns * bins * copies).astype(np.uint64)
    columns = (_cells_along(width, grid.columns) * bins * copies + np.arange(width) % copies).astype(np.uint64)
    votes, no_map = images[:0] if weights is None else weights, np.empty((0, 0, 0), np.int64)

    def work(sums: Array, first: int, stop: int) -> None:
        run(images, bands, Outlet(_new_labels(bands), no_map, votes, sums, copies, rows, columns), first, stop)

    sums = sum_bands(work, len(images), per_image, grid.cells() * bins * copies, bands.rows * bands.width)
    sums = sums.reshape(len(images), grid.cells(), bins, copies)
    return (sums.sum(3) if copies > 1 else sums[..., 0]).astype(images.dtype)
