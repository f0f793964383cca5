"""Soft LIOP and its gradient, for a vector of patches at a time."""

from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.liop import patch_lanes
from torchdesc._backends.cpu.liop.patch_lanes import LANES, add, from_lanes, get, new_rows, put, to_lanes
from torchdesc._backends.cpu.shared.elementary import decay, sigmoid
from torchdesc._backends.cpu.shared.lanes import fma, if_greater, like, magnitude
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.liop.soft_liop_histograms import soft_liop_histograms
from torchdesc._primitives.shared.orders import MAX_LOG_ODDS

# The rows of a group's settings.
_UNIT, _THRESHOLD, _BORDERS = range(3)


class _Tables(NamedTuple):
    pixels: Array
    corners: Array
    right: Array
    down: Array
    parents: Array
    rivals: Array
    pairs: Array
    first_leaf: int
    pitch: int


class _Pixel(NamedTuple):
    """Rows of all that one pixel's vote is made of."""

    samples: Array
    decays: Array  # exp(-|gap|) for each pair.
    switches: Array  # The stability sigmoid for each pair, then the sigmoid for each border.
    odds: Array
    chances: Array  # Of each draw in the tree, given those before it.
    probabilities: Array
    memberships: Array


@helper
def _tanh(decayed: Any) -> Any:
    return (like(1, decayed) - decayed * decayed) / (like(1, decayed) + decayed * decayed)


@helper
def _relax(padded: Array, settings: Array, tables: _Tables, i: int, pixel: _Pixel) -> Any:
    """Fill ``pixel`` and return its weight."""
    points, pairs, borders = len(tables.corners), len(tables.pairs), len(settings) // LANES - _BORDERS
    centre = get(padded, tables.pixels[i])
    one, zero, scale = like(1, centre), like(0, centre), like(1, centre) / get(settings, _UNIT)
    for point in range(points):
        right, down = tables.right[point, i], tables.down[point, i]
        value = patch_lanes.sample(padded, tables.pitch, tables.corners[point, i], right, down)
        put(pixel.samples, point, (value - centre) * scale)
    for pair in range(pairs):
        gap = magnitude(get(pixel.samples, tables.pairs[pair, 0]) - get(pixel.samples, tables.pairs[pair, 1]))
        put(pixel.decays, pair, if_greater(gap, like(MAX_LOG_ODDS, one), like(MAX_LOG_ODDS, one), gap))
        put(pixel.switches, pair, gap - get(settings, _THRESHOLD))
    for border in range(borders):
        put(pixel.switches, pairs + border, (centre - get(settings, _BORDERS + border)) * scale)
    for k in range(len(pixel.decays)):
        pixel.decays[k] = decay(pixel.decays[k])
    for k in range(len(pixel.switches)):
        pixel.switches[k] = sigmoid(pixel.switches[k])

    weight, above = zero, one
    for pair in range(pairs):
        a, b, small = tables.pairs[pair, 0], tables.pairs[pair, 1], get(pixel.decays, pair)
        put(pixel.odds, a * points + b, if_greater(get(pixel.samples, a), get(pixel.samples, b), one / small, small))
        put(pixel.odds, b * points + a, if_greater(get(pixel.samples, a), get(pixel.samples, b), small, one / small))
        weight = fma(get(pixel.switches, pair), _tanh(small) * _tanh(small), weight)
    for region in range(borders + 1):
        beyond = get(pixel.switches, pairs + region) if region < borders else zero
        put(pixel.memberships, region, above - beyond)
        above = beyond
    put(pixel.probabilities, 0, one)
    for node in range(1, len(tables.parents)):
        total = one
        for column in range(points - 1):
            if tables.rivals[node, column] >= 0:
                total = total + get(pixel.odds, tables.rivals[node, column])
        put(pixel.chances, node, one / total)
        put(pixel.probabilities, node, get(pixel.probabilities, tables.parents[node]) * (one / total))
    return weight


@kernel
def _forward(
    patches: Array, settings: Array, tables: _Tables, padded: Array, pixel: _Pixel, out: Array, first: int, stop: int
) -> None:
    leaves = len(tables.parents) - tables.first_leaf
    for group in range(first, stop):
        patch_lanes.load_group(patches, group, padded)
        for i in range(len(tables.pixels)):
            weight, sums = _relax(padded, settings[group], tables, i, pixel), out[group]
            for region in range(len(pixel.memberships) // LANES):
                vote = weight * get(pixel.memberships, region)
                for leaf in range(leaves):
                    add(sums, region * leaves + leaf, vote * get(pixel.probabilities, tables.first_leaf + leaf))


@helper
def _pull_back_orders(grad: Array, weight: Any, tables: _Tables, pixel: _Pixel, slopes: _Pixel) -> None:
    """Into ``slopes``: the derivatives in each region's vote (``memberships``) and in the log of the ``odds``."""
    leaves, zero, flows = len(tables.parents) - tables.first_leaf, like(0, weight), slopes.probabilities
    for node in range(len(tables.parents)):
        put(flows, node, zero)
    for row in range(len(slopes.odds) // LANES):
        put(slopes.odds, row, zero)
    for region in range(len(pixel.memberships) // LANES):
        vote, total = weight * get(pixel.memberships, region), zero
        for leaf in range(leaves):
            gain = get(grad, region * leaves + leaf) * get(pixel.probabilities, tables.first_leaf + leaf)
            add(flows, tables.first_leaf + leaf, gain * vote)
            total = total + gain
        put(slopes.memberships, region, total)
    for node in range(len(tables.parents) - 1, 0, -1):
        add(flows, tables.parents[node], get(flows, node))
        pull = zero - get(flows, node) * get(pixel.chances, node)
        for column in range(tables.rivals.shape[1]):
            if tables.rivals[node, column] >= 0:
                add(slopes.odds, tables.rivals[node, column], pull * get(pixel.odds, tables.rivals[node, column]))


@helper
def _pull_back(
    weight: Any, centre: Any, settings: Array, tables: _Tables, pixel: _Pixel, slopes: _Pixel, d_settings: Array
) -> Any:
    """Go on to the derivatives in the settings and the raw samples. Returns that in the centre."""
    points, pairs, zero, one = len(tables.corners), len(tables.pairs), like(0, weight), like(1, weight)
    scale, d_weight, d_centre = one / get(settings, _UNIT), zero, zero
    for region in range(len(pixel.memberships) // LANES):
        d_weight = fma(get(slopes.memberships, region), get(pixel.memberships, region), d_weight)
    for border in range(len(settings) // LANES - _BORDERS):
        above, step = (
            get(pixel.switches, pairs + border),
            get(slopes.memberships, border + 1) - get(slopes.memberships, border),
        )
        slope = weight * step * above * (one - above) * scale
        d_centre = d_centre + slope
        add(d_settings, _BORDERS + border, zero - slope)
        add(d_settings, _UNIT, slope * (get(settings, _BORDERS + border) - centre) * scale)
    for point in range(points):
        put(slopes.samples, point, zero)
    for pair in range(pairs):
        a, b, switch = tables.pairs[pair, 0], tables.pairs[pair, 1], get(pixel.switches, pair)
        gap, tanh = get(pixel.samples, a) - get(pixel.samples, b), _tanh(get(pixel.decays, pair))
        d_switch = d_weight * switch * (one - switch) * tanh * tanh
        d_size = d_switch + d_weight * switch * (tanh + tanh) * (one - tanh * tanh)
        d_order = get(slopes.odds, a * points + b) - get(slopes.odds, b * points + a)
        slope = (if_greater(gap, zero, d_size, zero - d_size) + d_order) * scale
        add(slopes.samples, a, slope)
        add(slopes.samples, b, zero - slope)
        add(d_settings, _UNIT, zero - slope * gap)
        add(d_settings, _THRESHOLD, zero - d_switch)
    return d_centre


@kernel
def _backward(
    grad: Array,
    patches: Array,
    settings: Array,
    tables: _Tables,
    scratch: tuple[Array, _Pixel, _Pixel],
    d_padded: Array,
    d_settings: Array,
    first: int,
    stop: int,
) -> None:
    padded, pixel, slopes = scratch
    for group in range(first, stop):
        patch_lanes.load_group(patches, group, padded)
        for i in range(len(tables.pixels)):
            weight, centre, out = (
                _relax(padded, settings[group], tables, i, pixel),
                get(padded, tables.pixels[i]),
                d_padded[group],
            )
            _pull_back_orders(grad[group], weight, tables, pixel, slopes)
            add(
                out,
                tables.pixels[i],
                _pull_back(weight, centre, settings[group], tables, pixel, slopes, d_settings[group]),
            )
            for point in range(len(tables.corners)):
                corner, slope = tables.corners[point, i], get(slopes.samples, point)
                right, lower = like(tables.right[point, i], slope), slope * like(tables.down[point, i], slope)
                add(out, corner, (slope - lower) - (slope - lower) * right)
                add(out, corner + 1, (slope - lower) * right)
                add(out, corner + tables.pitch, lower - lower * right)
                add(out, corner + tables.pitch + 1, lower * right)


def _prepare(
    patches: Array, borders: Array, units: Array, thresholds: Array, sampling: Any, draws: Any
) -> tuple[Array, _Tables]:
    side, pairs = patches.shape[1], np.ascontiguousarray(np.transpose(np.triu_indices(len(sampling.corners), 1)))
    pixels = patch_lanes.padded_index(sampling.pixels, side)
    tables = _Tables(
        pixels,
        sampling.corners,
        sampling.right,
        sampling.down,
        draws.parents,
        draws.rivals,
        pairs,
        draws.steps[-2],
        side + 2,
    )
    return to_lanes(np.column_stack([units, thresholds, borders])), tables


def _new_pixel(tables: _Tables, borders: Array) -> _Pixel:
    points, pairs, nodes, count = len(tables.corners), len(tables.pairs), len(tables.parents), borders.shape[1]
    return _Pixel(
        *(new_rows(rows, borders) for rows in (points, pairs, pairs + count, points**2, nodes, nodes, count + 1))
    )


@BACKEND.forward(soft_liop_histograms)
def forward(patches: Array, borders: Array, **rest: Any) -> Array:
    settings, tables = _prepare(patches, borders, **rest)
    shape = len(patches), borders.shape[1] + 1, len(tables.parents) - tables.first_leaf
    out = new_rows(len(settings) * shape[1] * shape[2], patches).reshape(len(settings), shape[1] * shape[2] * LANES)

    def work(first: int, stop: int) -> None:
        _forward(
            patches, settings, tables, new_rows(tables.pitch**2, patches), _new_pixel(tables, borders), out, first, stop
        )

    in_parallel(work, len(settings), out.shape[1] * len(tables.pixels))
    return from_lanes(out, shape)


@BACKEND.backward(soft_liop_histograms)
def backward(grad: Array, patches: Array, borders: Array, **rest: Any) -> dict[str, Array]:
    (settings, tables), grad = _prepare(patches, borders, **rest), to_lanes(grad)
    area, d_settings = tables.pitch**2, np.zeros_like(settings)
    d_padded = new_rows(len(settings) * area, patches).reshape(len(settings), area * LANES)

    def work(first: int, stop: int) -> None:
        scratch = new_rows(area, patches), _new_pixel(tables, borders), _new_pixel(tables, borders)
        _backward(grad, patches, settings, tables, scratch, d_padded, d_settings, first, stop)

    in_parallel(work, len(settings), grad.shape[1] * len(tables.pixels))
    d_patches = from_lanes(d_padded, (len(patches), tables.pitch, tables.pitch))[:, 1:-1, 1:-1]
    d_rest = from_lanes(d_settings, (len(patches), borders.shape[1] + _BORDERS))
    return {
        "patches": d_patches,
        "borders": d_rest[:, _BORDERS:],
        "units": d_rest[:, _UNIT],
        "thresholds": d_rest[:, _THRESHOLD],
    }
