"""HOG's cells. A job is one row of cells, whose votes are first summed down the columns of pixels."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchdesc._backends.cpu.shared.elementary import decay
from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, clear, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.gradients import hog_cells as definition
from torchdesc._primitives.gradients.hog_cells import Cells, hog_cells, soft_hog_cells
from torchdesc._types.numerics import TINY


class _Row(NamedTuple):
    """A thread's scratch, with a value for each pixel of a row that lies in a whole cell."""

    gx: Array
    gy: Array
    norms: Array
    channels: Array  # Which channel is the strongest.
    rival_gx: Array  # The gradient of a later channel, while it is compared with the strongest so far.
    rival_gy: Array
    rival_norms: Array
    bins: Array  # Hard only.
    cosines: Array  # Soft only: of twice the angle.
    sines: Array
    tops: Array  # The softmax's largest exponent.
    totals: Array  # The softmax's sum.
    d_norms: Array
    d_angles: Array
    shares: Array  # (orientations,pixels)
    by_bin: Array  # (orientations,pixels): the votes' sums, or backward their gradients.


@helper
def _as_given(gradient: float, levels: float) -> float:
    return np.rint(gradient * like(levels, gradient)) if levels else gradient


@helper
def _hypot(x: float, y: float, is_double: bool) -> float:
    return like(math.hypot(x, y) if is_double else math.sqrt(np.float64(x) * x + np.float64(y) * y), x)


@kernel
def _read_gradients(
    image: Array,  # (C,H,W)
    y: int,
    levels: float,
    row: _Row,
) -> None:
    """Fills ``gx``, ``gy``, ``norms`` and ``channels`` for row ``y``."""
    channels, height, width = image.shape
    gx = row.gx
    gy = row.gy
    norms = row.norms
    rivals = row.rival_norms
    is_double = np.finfo(gx.dtype).bits == 64
    zero = like(0, gx[0])
    for channel in range(channels):
        across, down = (gx, gy) if channel == 0 else (row.rival_gx, row.rival_gy)
        before = image[channel, y]
        after = image[channel, y, 2:]
        inner = across[1:]
        across[0] = across[len(across) - 1] = zero
        for x in range(min(len(inner), width - 2)):
            inner[x] = after[x] - before[x]
        above = image[channel, max(y - 1, 0)]
        below = image[channel, min(y + 1, height - 1)]
        for x in range(len(down)):
            down[x] = below[x] - above[x] if 0 < y < height - 1 else zero
        if channels > 1:
            for x in range(len(down)):
                rivals[x] = _hypot(_as_given(across[x], levels), _as_given(down[x], levels), is_double)
            for x in range(len(down)):
                if channel == 0 or rivals[x] > norms[x] or rivals[x] != rivals[x]:  # NaN wins, so that it shows.
                    gx[x], gy[x] = across[x], down[x]
                    norms[x] = rivals[x]
                    row.channels[x] = channel
    for x in range(len(gx)):
        squared = gx[x] * gx[x] + gy[x] * gy[x]
        norms[x] = zero if squared <= like(TINY, zero) else math.sqrt(squared)


@kernel
def _vote_hard(
    edges: Array,  # (orientations,2)
    levels: float,
    row: _Row,
) -> None:
    """A pixel's bin is the number of edges that lie at or before its gradient, not counting the first."""
    gx = row.gx
    gy = row.gy
    norms = row.norms
    bins = row.bins
    zero, one = like(0, gx[0]), like(1, gx[0])
    if np.finfo(gx.dtype).bits == 64:
        for x in range(len(gx)):
            degrees = math.degrees(math.atan2(gy[x], gx[x])) % 180
            bins[x] = 0
            for index in range(1, len(edges) + 1):  # As in the definition, 180° lies beyond the last bin.
                bins[x] += degrees >= 180 * index / len(edges)
    else:
        for x in range(len(gx)):
            sign = -one if (gy[x] < zero) | ((gy[x] == zero) & (gx[x] < zero)) else one
            gx[x], gy[x] = _as_given(gx[x], levels) * sign, _as_given(gy[x], levels) * sign
            bins[x] = zero
        for index in range(1, len(edges)):
            edge_x, edge_y = edges[index, 0], edges[index, 1]
            for x in range(len(gx)):
                bins[x] += one if gy[x] * edge_x >= gx[x] * edge_y else zero
    for index in range(len(edges)):
        sums = row.by_bin[index]
        for x in range(len(gx)):
            sums[x] += norms[x] * (one if bins[x] == like(index, one) else zero)


@kernel
def _find_shares(
    centres: Array,  # (orientations,2)
    sharpness: float,
    row: _Row,
) -> None:
    """``softmax(sharpness · cos 2(angle - centre))``, from the cosine and the sine of twice the angle."""
    gx = row.gx
    gy = row.gy
    cosines = row.cosines
    sines = row.sines
    tops = row.tops
    totals = row.totals
    one = like(1, gx[0])
    for x in range(len(gx)):
        inverse = one / max(gx[x] * gx[x] + gy[x] * gy[x], like(TINY, one))
        cosines[x] = (gx[x] * gx[x] - gy[x] * gy[x]) * inverse
        sines[x] = (gx[x] + gx[x]) * gy[x] * inverse
    for x in range(len(gx)):
        tops[x] = -math.inf
        totals[x] = 0
    for index, shares in enumerate(row.shares):
        cosine, sine = centres[index, 0], centres[index, 1]
        for x in range(len(gx)):
            shares[x] = cosines[x] * cosine + sines[x] * sine
            tops[x] = shares[x] if shares[x] > tops[x] else tops[x]
    for shares in row.shares:
        for x in range(len(gx)):
            shares[x] = decay((tops[x] - shares[x]) * like(sharpness, one))
            totals[x] += shares[x]
    for shares in row.shares:
        for x in range(len(gx)):
            shares[x] /= totals[x]


@kernel
def _forward(
    images: Array,  # (N,C,H,W)
    edges: Array | None,  # (orientations,2) for hard bins
    softness: tuple[Array, float] | None,  # the centres and the sharpness for soft bins
    cells: Cells,
    row: _Row,
    out: Array,  # (N,orientations,rows,columns)
    first: int,
    stop: int,
) -> None:
    """Numba drops the branch for an argument that is None, so each kind of bins compiles only its own code."""
    factor = like(1 / (cells.size * cells.size), row.gx[0])
    for job in range(first, stop):
        image, cell_row = job // out.shape[2], job % out.shape[2]
        for sums in row.by_bin:
            clear(sums)
        for y in range(cell_row * cells.size, (cell_row + 1) * cells.size):
            _read_gradients(images[image], y, cells.levels, row)
            if edges is not None:
                _vote_hard(edges, cells.levels, row)
            if softness is not None:
                _find_shares(*softness, row)
                for sums, shares in zip(row.by_bin, row.shares):
                    for x in range(len(sums)):
                        sums[x] += row.norms[x] * shares[x]
        for index, sums in enumerate(row.by_bin):
            for column in range(out.shape[3]):
                total = like(0, factor)
                for x in range(np.uintp(column * cells.size), np.uintp((column + 1) * cells.size)):
                    total += sums[x]
                out[image, index, cell_row, column] = total * factor


@helper
def _pull_on_shares(centres: Array, row: _Row, d_sharpness: Array) -> None:
    """Fills ``d_norms``, and ``d_angles`` without the factor ``2 · sharpness · norm``."""
    d_norms = row.d_norms
    d_angles = row.d_angles
    cosines = row.cosines
    sines = row.sines
    for x in range(len(d_norms)):
        d_norms[x] = d_angles[x] = 0
    for index, shares in enumerate(row.shares):
        given = row.by_bin[index]
        for x in range(len(d_norms)):
            d_norms[x] += shares[x] * given[x]
    for index, shares in enumerate(row.shares):
        given = row.by_bin[index]
        cosine, sine = centres[index, 0], centres[index, 1]
        for x in range(len(d_norms)):
            d_exponent = shares[x] * (given[x] - d_norms[x])
            d_angles[x] += d_exponent * (cosines[x] * sine - sines[x] * cosine)
            d_sharpness[x] += d_exponent * (cosines[x] * cosine + sines[x] * sine) * row.norms[x]


@kernel
def _backward(
    grad: Array,  # (N,orientations,rows,columns)
    images: Array,  # (N,C,H,W)
    softness: tuple[Array, float],
    cells: Cells,
    row: _Row,
    d_gradients: Array,  # (2,N,C,H,W) zeros, along x and y
    d_sharpness: Array,  # (N·rows,pixels) zeros
    first: int,
    stop: int,
) -> None:
    """The mix of a pixel's bins' gradients acts on its norm, and their differences on its angle."""
    centres, sharpness = softness
    factor = like(1 / (cells.size * cells.size), row.gx[0])
    for job in range(first, stop):
        image, cell_row = job // grad.shape[2], job % grad.shape[2]
        for index, given in enumerate(row.by_bin):
            for x in range(len(given)):
                given[x] = grad[image, index, cell_row, x // cells.size] * factor
        for y in range(cell_row * cells.size, (cell_row + 1) * cells.size):
            _read_gradients(images[image], y, cells.levels, row)
            _find_shares(centres, sharpness, row)
            _pull_on_shares(centres, row, d_sharpness[job])
            for x in range(len(row.gx)):
                if row.norms[x] != 0:
                    channel = np.uintp(row.channels[x])
                    d_norm = row.d_norms[x]
                    d_angle = row.d_angles[x] * like(2 * sharpness, factor)
                    cos, sin = row.gx[x] / row.norms[x], row.gy[x] / row.norms[x]
                    d_gradients[0, image, channel, y, x] = d_norm * cos - d_angle * sin
                    d_gradients[1, image, channel, y, x] = d_norm * sin + d_angle * cos


def _new_row(images: Array, cells: Cells) -> _Row:
    pixels = images.shape[3] // cells.size * cells.size
    single = np.zeros((len(_Row._fields) - 2, pixels), images.dtype)
    return _Row(*single, *np.zeros((2, cells.orientations, pixels), images.dtype))


def _softness(images: Array, sharpness: Array, cells: Cells) -> tuple[Array, float]:
    return np.array(definition.doubled_centres(cells.orientations), images.dtype), float(sharpness)


def _can_round_as_scikit_image(images: Any, cells: Cells) -> bool:
    """In float64, the last bit of NumPy's ``arctan2`` decides the bin of a gradient on an edge at 45°.

    A kernel cannot call that function, so settings that have such an edge are left to the definition.
    """
    return images.dtype != torch.float64 or cells.orientations % 4 != 0


@BACKEND.forward(hog_cells, accepts=_can_round_as_scikit_image)
@BACKEND.forward(soft_hog_cells)
def forward(images: Array, cells: Cells, sharpness: Array | None = None) -> Array:
    count, _, height, width = images.shape
    out = np.empty((count, cells.orientations, height // cells.size, width // cells.size), images.dtype)
    edges = np.array(definition.bin_edges(cells.orientations), images.dtype) if sharpness is None else None
    softness = None if sharpness is None else _softness(images, sharpness, cells)

    def work(first: int, stop: int) -> None:
        _forward(images, edges, softness, cells, _new_row(images, cells), out, first, stop)

    in_parallel(work, count * out.shape[2], cells.size * width)
    return out


@BACKEND.backward(soft_hog_cells)
def backward(grad: Array, images: Array, sharpness: Array, cells: Cells) -> dict[str, Any]:
    d_gradients = np.zeros((2, *images.shape), images.dtype)
    d_sharpness = np.zeros((len(grad) * grad.shape[2], images.shape[3]), images.dtype)
    softness = _softness(images, sharpness, cells)

    def work(first: int, stop: int) -> None:
        _backward(grad, images, softness, cells, _new_row(images, cells), d_gradients, d_sharpness, first, stop)

    in_parallel(work, len(d_sharpness), 4 * cells.size * images.shape[3])
    d_images = definition.images_gradient(d_gradients[0], d_gradients[1], np.zeros_like(images))
    return {"images": d_images, "sharpness": np.array(d_sharpness.sum(dtype=np.float64), images.dtype)}
