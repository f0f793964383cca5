"""SIFT's histogram where the cells are aligned with the pixels, as on patches.

The spatial weights then separate, so each direction's votes are pooled down the columns, in vectors, with no scatter.
"""

import numpy as np

from torchdesc._backends.cpu.shared import windows
from torchdesc._backends.cpu.shared.lanes import fma, like, load, store, where
from torchdesc._backends.cpu.shared.runtime import Array, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.gradients.sift_histograms import Bins

_LANES = 16


@helper
def _polar(patch: Array, side: int, bins: int, across: Array, down: Array) -> None:
    """Fills ``across`` with the gradients' norms, and ``down`` with their directions in bins."""
    area = side * side
    half = like(0.5, patch[0])
    right = patch[2:]
    below = patch[2 * side :]
    inner_x = across[1:]
    inner_y = down[side:]
    for i in range(area - 2):
        inner_x[i] = (right[i] - patch[i]) * half
    for i in range(area - 2 * side):
        inner_y[i] = (below[i] - patch[i]) * half
    step = min(side - 1, 1)
    for i in range(side):
        first = i * side
        last = i * side + side - 1
        bottom = area - side + i
        across[first] = patch[first + step] - patch[first]
        across[last] = patch[last] - patch[last - step]
        down[i] = patch[i + step * side] - patch[i]
        down[bottom] = patch[bottom] - patch[bottom - step * side]
    for i in range(area):
        norm, lower, turn = windows.direction(across[i], down[i], like(bins, half))
        across[i], down[i] = norm, lower + turn


@helper
def _pool_columns(norms: Array, directions: Array, weights: Array, edges: Array, sums: Array) -> None:
    """``sums`` is ``(cells + 2, bins + 1, x)``. The rows between two ``edges`` vote for the same two cells."""
    side = weights.shape[1]
    zero = like(0, load(norms, 0, _LANES))
    for x in range(0, side, _LANES):
        for direction in range(sums.shape[1]):
            before = like(direction - 1, zero)
            after = like(direction + 1, zero)
            carried = zero
            for cell in range(len(edges) - 1):
                upper = carried
                lower = zero
                for y in range(edges[cell], edges[cell + 1]):
                    position = load(directions, y * side + x, _LANES)
                    share = where(position - before > after - position, after - position, position - before)
                    vote = where(share > zero, share, zero) * load(norms, y * side + x, _LANES)
                    upper = fma(vote, like(weights[cell, np.uintp(y)], zero), upper)
                    lower = fma(vote, like(weights[cell + 1, np.uintp(y)], zero), lower)
                store(sums[cell, direction], x, upper)
                carried = lower


@kernel
def _describe(
    patches: Array,  # (N,side·side)
    weights: Array,  # (cells+2,side) of each pixel for each cell
    edges: Array,  # (cells+2,) the pixel at each cell's centre
    rows: Array,  # (2,side·side+lanes) scratch
    sums: Array,  # (cells+2,directions+1,side+lanes) scratch
    out: Array,  # (N,cells,cells,directions+1)
) -> None:
    """Pools each patch's votes down the columns, and then the short sums along the rows."""
    cells = out.shape[2]
    bins = out.shape[3] - 1
    for index in range(len(patches)):
        _polar(patches[index], weights.shape[1], bins, rows[0], rows[1])
        _pool_columns(rows[0], rows[1], weights, edges, sums)
        for row in range(cells):
            for column in range(cells):
                for direction in range(bins + 1):
                    total = like(0, rows[0, 0])
                    votes = sums[row + 1, direction]
                    shares = weights[column + 1]
                    for x in range(np.uintp(edges[column]), np.uintp(edges[column + 2])):
                        total = fma(votes[x], shares[x], total)
                    out[index, row, column, direction] = total


def pool_patches(patches: Array, bins: Bins) -> Array:
    cells, directions, window = bins
    side = patches.shape[1]
    dtype = patches.dtype
    # A cell on either side of the grid takes the votes that fall outside it.
    u = (np.arange(side) - (side - 1) / 2) * (cells / side)
    centres = np.arange(cells + 2) - (cells + 1) / 2
    window_weights = np.exp(np.maximum(-0.5 * (u / window) ** 2, -40))
    weights = (np.maximum(1 - abs(u - centres[:, None]), 0) * window_weights).astype(dtype)
    flat = patches.reshape(-1, side * side)
    edges = np.searchsorted(u, centres)
    out = np.empty((len(patches), cells, cells, directions + 1), dtype)

    def work(first: int, stop: int) -> None:
        rows = np.zeros((2, side * side + _LANES), dtype)
        sums = np.empty((cells + 2, directions + 1, side + _LANES), dtype)
        _describe(flat[first:stop], weights, edges, rows, sums, out[first:stop])

    in_parallel(work, len(patches), side * side)
    out[..., 0] += out[..., directions]
    return out[..., :directions].reshape(len(patches), bins.length())
