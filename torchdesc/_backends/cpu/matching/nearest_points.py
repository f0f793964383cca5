"""The nearest few points. With the points sorted along x, a query walks outwards until no nearer one can come."""

import math

import numpy as np

from torchdesc._backends.cpu.matching.distances import insert
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.matching.nearest_points import nearest_points

_COST = 400


@kernel
def _search(
    queries: Array,  # (K,2)
    starts: Array,  # (K,)
    xs: Array,  # (L,) rising
    ys: Array,  # (L,)
    slots: Array,  # (L,)
    squares: Array,  # (count,) scratch
    found: Array,  # (K,count)
) -> None:
    """``starts`` tells where each query's x falls among the sorted ``xs``."""
    for query in range(len(queries)):
        x = queries[query, 0]
        y = queries[query, 1]
        own = found[query]
        for rank in range(len(own)):
            squares[rank] = math.inf
            own[rank] = -1
        # Both sides go in step, so that the bound tightens early.
        step = 0
        goes_on = True
        while goes_on:
            goes_on = False
            for index in (starts[query] - 1 - step, starts[query] + step):
                if 0 <= index < len(xs) and (x - xs[index]) * (x - xs[index]) <= squares[len(own) - 1]:
                    squared = (x - xs[index]) * (x - xs[index]) + (y - ys[index]) * (y - ys[index])
                    goes_on = True
                    if squared <= squares[len(own) - 1]:
                        insert(squares, own, squared, slots[index])
            step += 1


def _search_image(queries: Array, points: Array, valid: Array, found: Array) -> None:
    slots = np.flatnonzero(valid & np.isfinite(points).all(1))
    slots = slots[np.argsort(points[slots, 0])]
    xs, ys = np.ascontiguousarray(points[slots].T)
    starts = np.searchsorted(xs, queries[:, 0])

    def work(first: int, stop: int) -> None:
        squares = np.empty(found.shape[1], queries.dtype)
        _search(queries[first:stop], starts[first:stop], xs, ys, slots, squares, found[first:stop])

    in_parallel(work, len(queries), _COST)


@BACKEND.forward(nearest_points)
def forward(queries: Array, asks: Array, points: Array, valid: Array, count: int) -> Array:
    found = np.empty((*queries.shape[:2], count), np.int64)
    places = np.where(asks[..., None], queries[..., 2], queries.dtype.type(math.nan))
    for image in zip(places, points[..., 2], valid, found):
        _search_image(*image)
    return found
