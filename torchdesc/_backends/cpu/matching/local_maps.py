"""Local affine maps, one keypoint at a time. A map is six numbers: ``xx, xy, x, yx, yy, y``."""

import math

import numpy as np

from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.matching import local_maps as definition
from torchdesc._primitives.matching.local_maps import LIKENESS, RESIDUALS, SHARE_OF_THE_WAY, SLACK, STIFFNESS

_Map = tuple[float, float, float, float, float, float]
# The columns of the scratch, which has a row for each eligible neighbour.
_DX, _DY, _X, _Y, _WEIGHT, _SLOT, _COLUMNS = range(7)
_COST = 400


@helper
def _miss(own: _Map, row: Array) -> float:
    """The squared distance from where a map puts a neighbour to where it goes."""
    xx, xy, x, yx, yy, y = own
    return (x + xx * row[_DX] + xy * row[_DY] - row[_X]) ** 2 + (y + yx * row[_DX] + yy * row[_DY] - row[_Y]) ** 2


@helper
def _squared_gap(one: _Map, other: _Map) -> float:
    """Between the places to which two maps take the keypoint."""
    _, _, x, _, _, y = one
    _, _, other_x, _, _, other_y = other
    return (x - other_x) ** 2 + (y - other_y) ** 2


@helper
def _map_of(implied: Array, slot: int) -> _Map:
    own = implied[slot]
    return own[0, 0], own[0, 1], own[0, 2], own[1, 0], own[1, 1], own[1, 2]


@helper
def _supports(seed: _Map, other: _Map, row: Array) -> bool:
    xx, xy, _, yx, yy, _ = seed
    way = math.sqrt((xx * row[_DX] + xy * row[_DY]) ** 2 + (yx * row[_DX] + yy * row[_DY]) ** 2)
    other_xx, other_xy, _, other_yx, other_yy, _ = other
    unlike = (xx - other_xx) ** 2 + (xy - other_xy) ** 2 + (yx - other_yx) ** 2 + (yy - other_yy) ** 2
    is_like = unlike < LIKENESS**2 * (xx * xx + xy * xy + yx * yx + yy * yy)
    return is_like and _miss(seed, row) < (SHARE_OF_THE_WAY * way + SLACK) ** 2


@helper
def _weigh_by_nearness(rows: Array, implied: Array) -> _Map:
    """Fills the weights, and returns the weighted mean of the neighbours' own matrices."""
    typical = 0.0
    total = 1e-300
    xx = 0.0
    xy = 0.0
    yx = 0.0
    yy = 0.0
    for row in rows:
        typical += (row[_DX] ** 2 + row[_DY] ** 2) / len(rows)
    for row in rows:
        weight = 1 / (0.5 + (row[_DX] ** 2 + row[_DY] ** 2) / typical)
        own = implied[int(row[_SLOT])]
        row[_WEIGHT] = weight
        total = total + weight
        xx = xx + weight * own[0, 0]
        xy = xy + weight * own[0, 1]
        yx = yx + weight * own[1, 0]
        yy = yy + weight * own[1, 1]
    return xx / total, xy / total, 0.0, yx / total, yy / total, 0.0


@kernel
def _fit(
    rows: Array,  # (neighbours,_COLUMNS)
    prior: _Map,
    earlier: _Map,
    residual: float,
) -> tuple[_Map, int]:
    """As ``fit_map``, over the rows that an earlier map puts within ``residual``; and how many those are."""
    total = 1e-300
    count = 0
    dx = dy = x = y = dx_dx = dx_dy = dy_dy = x_dx = x_dy = y_dx = y_dy = 0.0
    for row in rows:
        if _miss(earlier, row) < residual * residual:
            weight = row[_WEIGHT]
            total = total + row[_WEIGHT]
            count = count + 1
            own_dx, own_dy = weight * row[_DX], weight * row[_DY]
            dx = dx + own_dx
            dy = dy + own_dy
            x = x + weight * row[_X]
            y = y + weight * row[_Y]
            dx_dx = dx_dx + own_dx * row[_DX]
            dx_dy = dx_dy + own_dx * row[_DY]
            dy_dy = dy_dy + own_dy * row[_DY]
            x_dx, x_dy = x_dx + row[_X] * own_dx, x_dy + row[_X] * own_dy
            y_dx, y_dy = y_dx + row[_Y] * own_dx, y_dy + row[_Y] * own_dy
    # The moments about the means, with the pull towards the prior.
    mean_dx = dx / total
    mean_dy = dy / total
    pull = STIFFNESS * STIFFNESS
    prior_xx, prior_xy, _, prior_yx, prior_yy, _ = prior
    dx_dx = dx_dx - dx * mean_dx + pull
    dx_dy = dx_dy - dx * mean_dy
    dy_dy = dy_dy - dy * mean_dy + pull
    x_dx, x_dy = x_dx - x * mean_dx + pull * prior_xx, x_dy - x * mean_dy + pull * prior_xy
    y_dx, y_dy = y_dx - y * mean_dx + pull * prior_yx, y_dy - y * mean_dy + pull * prior_yy
    inverse = 1 / (dx_dx * dy_dy - dx_dy * dx_dy)
    xx, xy = (x_dx * dy_dy - x_dy * dx_dy) * inverse, (x_dy * dx_dx - x_dx * dx_dy) * inverse
    yx, yy = (y_dx * dy_dy - y_dy * dx_dy) * inverse, (y_dy * dx_dx - y_dx * dx_dy) * inverse
    return (xx, xy, x / total - xx * mean_dx - xy * mean_dy, yx, yy, y / total - yx * mean_dx - yy * mean_dy), count


@kernel
def _fit_each(
    ours: Array,  # (K,2,3)
    implied: Array,  # (K,2,3)
    neighbours: Array,  # (K,N)
    from_own_match: bool,
    scratch: Array,  # (N,_COLUMNS)
    maps: Array,  # (K,2,3)
    support: Array,  # (K,)
    first: int,
    stop: int,
) -> None:
    """``implied`` has the map of each keypoint's own match."""
    for slot in range(first, stop):
        prior = _map_of(implied, slot)
        count = 0
        for other in neighbours[slot]:
            row = scratch[count]
            row[_DX], row[_DY] = ours[other, 0, 2] - ours[slot, 0, 2], ours[other, 1, 2] - ours[slot, 1, 2]
            row[_X] = implied[other, 0, 2]
            row[_Y] = implied[other, 1, 2]
            row[_WEIGHT] = 1.0
            row[_SLOT] = other
            if other >= 0 and row[_DX] ** 2 + row[_DY] ** 2 > 1:
                count += not from_own_match or _supports(prior, _map_of(implied, other), row)
        rows = scratch[:count]
        prior = prior if from_own_match else _weigh_by_nearness(rows, implied)
        fitted, count = _fit(rows, prior, prior, math.inf)
        for residual in RESIDUALS:
            fitted, count = _fit(rows, prior, fitted, residual)
        if from_own_match and not _squared_gap(fitted, prior) < definition.SEED_RESIDUAL**2:
            count = 0
        support[slot] = count
        for index, value in enumerate(fitted):
            maps[slot, index // 3, index % 3] = value if count >= 3 else 0.0


def _implied_maps(ours: Array, others: Array) -> Array:
    """``[theirs @ inverse of ours | their place]`` in float64."""
    ours = ours.astype(np.float64)
    implied = others.astype(np.float64)
    (xx, xy), (yx, yy) = ours[..., :2].transpose(1, 2, 0)[..., None]
    first = implied[..., 0].copy()
    second = implied[..., 1].copy()
    determinant = xx * yy - xy * yx
    implied[..., 0] = (first * yy - second * yx) / determinant
    implied[..., 1] = (second * xx - first * xy) / determinant
    return implied


@BACKEND.forward(definition.fit_local_maps)
def forward(
    ours: Array, theirs: Array, partners: Array, neighbours: Array, from_own_match: bool
) -> tuple[Array, Array]:
    maps, support = np.empty_like(ours), np.empty_like(partners)

    def fit_image(image: int) -> None:
        implied = _implied_maps(ours[image], theirs[image, np.maximum(partners[image], 0)])

        def work(first: int, stop: int) -> None:
            scratch = np.empty((neighbours.shape[2], _COLUMNS))
            given = ours[image], implied, neighbours[image]
            _fit_each(*given, from_own_match, scratch, maps[image], support[image], first, stop)

        in_parallel(work, ours.shape[1], _COST)

    for image in range(len(ours)):
        fit_image(image)
    return maps, support
