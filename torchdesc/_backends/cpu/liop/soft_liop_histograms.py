"""Soft LIOP and its gradient, for a vector of patches at a time."""

from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.liop import patch_lanes
from torchdesc._backends.cpu.liop.patch_lanes import LANES, add, from_lanes, get, new_rows, put, to_lanes
from torchdesc._backends.cpu.shared.elementary import decay, sigmoid
from torchdesc._backends.cpu.shared.lanes import fma, like, where
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, clear, helper, kernel
from torchdesc._backends.cpu.shared.subnormals import set_mode, start_flushing
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.liop.soft_liop_histograms import soft_liop_histograms
from torchdesc._primitives.shared.orders import MAX_LOG_ODDS

# The rows of a group's settings.
_UNIT, _THRESHOLD, _BORDERS = range(3)


class _Tables(NamedTuple):
    sampling: Any  # The definition's, but its pixels too lie inside the border.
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
    points = len(tables.sampling.corners)
    pairs = len(tables.pairs)
    borders = len(settings) // LANES - _BORDERS
    centre = get(padded, tables.sampling.pixels[i])
    one = like(1, centre)
    zero = like(0, centre)
    scale = like(1, centre) / get(settings, _UNIT)
    for point in range(points):
        right, down = tables.sampling.right[point, i], tables.sampling.down[point, i]
        value = patch_lanes.sample(padded, tables.pitch, tables.sampling.corners[point, i], right, down)
        put(pixel.samples, point, (value - centre) * scale)
    for pair in range(pairs):
        gap = abs(get(pixel.samples, tables.pairs[pair, 0]) - get(pixel.samples, tables.pairs[pair, 1]))
        put(pixel.decays, pair, where(gap > like(MAX_LOG_ODDS, one), like(MAX_LOG_ODDS, one), gap))
        put(pixel.switches, pair, gap - get(settings, _THRESHOLD))
    for border in range(borders):
        put(pixel.switches, pairs + border, (centre - get(settings, _BORDERS + border)) * scale)
    for k in range(len(pixel.decays)):
        pixel.decays[k] = decay(pixel.decays[k])
    for k in range(len(pixel.switches)):
        pixel.switches[k] = sigmoid(pixel.switches[k])

    weight = zero
    above = one
    for pair in range(pairs):
        a = tables.pairs[pair, 0]
        b = tables.pairs[pair, 1]
        small = get(pixel.decays, pair)
        put(pixel.odds, a * points + b, where(get(pixel.samples, a) > get(pixel.samples, b), one / small, small))
        put(pixel.odds, b * points + a, where(get(pixel.samples, a) > get(pixel.samples, b), small, one / small))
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
    patches: Array,  # (N,P,P)
    settings: Array,  # (groups,(2+borders)·LANES)
    tables: _Tables,
    padded: Array,  # ((P+2)²·LANES,) scratch
    pixel: _Pixel,
    out: Array,  # (groups,regions·leaves·LANES) zeros
    first: int,
    stop: int,
) -> None:
    """Each pooled pixel adds ``weight * membership[region] * probability[leaf]``."""
    leaves = len(tables.parents) - tables.first_leaf
    mode = start_flushing()
    for group in range(first, stop):
        patch_lanes.load_group(patches, group, padded)
        for i in range(len(tables.sampling.pixels)):
            weight = _relax(padded, settings[group], tables, i, pixel)
            sums = out[group]
            for region in range(len(pixel.memberships) // LANES):
                vote = weight * get(pixel.memberships, region)
                for leaf in range(leaves):
                    add(sums, region * leaves + leaf, vote * get(pixel.probabilities, tables.first_leaf + leaf))
    set_mode(mode)


@helper
def _pull_back_orders(grad: Array, weight: Any, tables: _Tables, pixel: _Pixel, slopes: _Pixel) -> None:
    """Into ``slopes``: the derivatives in each region's vote (``memberships``) and in the log of the ``odds``."""
    leaves = len(tables.parents) - tables.first_leaf
    zero = like(0, weight)
    flows = slopes.probabilities
    clear(flows)
    clear(slopes.odds)
    for region in range(len(pixel.memberships) // LANES):
        vote = weight * get(pixel.memberships, region)
        total = zero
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
    points = len(tables.sampling.corners)
    pairs = len(tables.pairs)
    zero = like(0, weight)
    one = like(1, weight)
    scale = one / get(settings, _UNIT)
    d_weight = zero
    d_centre = zero
    for region in range(len(pixel.memberships) // LANES):
        d_weight = fma(get(slopes.memberships, region), get(pixel.memberships, region), d_weight)
    for border in range(len(settings) // LANES - _BORDERS):
        above = get(pixel.switches, pairs + border)
        step = get(slopes.memberships, border + 1) - get(slopes.memberships, border)
        slope = weight * step * above * (one - above) * scale
        d_centre = d_centre + slope
        add(d_settings, _BORDERS + border, zero - slope)
        add(d_settings, _UNIT, slope * (get(settings, _BORDERS + border) - centre) * scale)
    clear(slopes.samples)
    for pair in range(pairs):
        a = tables.pairs[pair, 0]
        b = tables.pairs[pair, 1]
        switch = get(pixel.switches, pair)
        gap = get(pixel.samples, a) - get(pixel.samples, b)
        tanh = _tanh(get(pixel.decays, pair))
        d_switch = d_weight * switch * (one - switch) * tanh * tanh
        d_size = d_switch + d_weight * switch * (tanh + tanh) * (one - tanh * tanh)
        d_order = get(slopes.odds, a * points + b) - get(slopes.odds, b * points + a)
        slope = (where(gap > zero, d_size, zero - d_size) + d_order) * scale
        add(slopes.samples, a, slope)
        add(slopes.samples, b, zero - slope)
        add(d_settings, _UNIT, zero - slope * gap)
        add(d_settings, _THRESHOLD, zero - d_switch)
    return d_centre


@kernel
def _backward(
    grad: Array,  # (groups,regions·leaves·LANES)
    patches: Array,  # (N,P,P)
    settings: Array,  # (groups,(2+borders)·LANES)
    tables: _Tables,
    scratch: tuple[Array, _Pixel, _Pixel],
    d_padded: Array,  # (groups,(P+2)²·LANES) zeros
    d_settings: Array,  # (groups,(2+borders)·LANES)
    first: int,
    stop: int,
) -> None:
    """Each pixel's vote is made again, and its gradient goes back to the settings and to the pixels it read."""
    padded, pixel, slopes = scratch
    mode = start_flushing()
    for group in range(first, stop):
        patch_lanes.load_group(patches, group, padded)
        for i in range(len(tables.sampling.pixels)):
            weight = _relax(padded, settings[group], tables, i, pixel)
            centre = get(padded, tables.sampling.pixels[i])
            out = d_padded[group]
            _pull_back_orders(grad[group], weight, tables, pixel, slopes)
            d_centre = _pull_back(weight, centre, settings[group], tables, pixel, slopes, d_settings[group])
            add(out, tables.sampling.pixels[i], d_centre)
            for point in range(len(tables.sampling.corners)):
                corner = tables.sampling.corners[point, i]
                slope = get(slopes.samples, point)
                right = like(tables.sampling.right[point, i], slope)
                lower = slope * like(tables.sampling.down[point, i], slope)
                add(out, corner, (slope - lower) - (slope - lower) * right)
                add(out, corner + 1, (slope - lower) * right)
                add(out, corner + tables.pitch, lower - lower * right)
                add(out, corner + tables.pitch + 1, lower * right)
    set_mode(mode)


def _prepare(
    patches: Array, borders: Array, units: Array, thresholds: Array, sampling: Any, draws: Any
) -> tuple[Array, _Tables]:
    side = patches.shape[1]
    pairs = np.ascontiguousarray(np.transpose(np.triu_indices(len(sampling.corners), 1)))
    sampling = sampling._replace(pixels=patch_lanes.padded_index(sampling.pixels, side))
    tables = _Tables(sampling, draws.parents, draws.rivals, pairs, first_leaf=draws.steps[-2], pitch=side + 2)
    return to_lanes(np.column_stack([units, thresholds, borders])), tables


def _new_pixel(tables: _Tables, borders: Array) -> _Pixel:
    points = len(tables.sampling.corners)
    pairs = len(tables.pairs)
    nodes = len(tables.parents)
    count = borders.shape[1]
    heights = points, pairs, pairs + count, points**2, nodes, nodes, count + 1
    return _Pixel(*(new_rows(rows, borders) for rows in heights))


@BACKEND.forward(soft_liop_histograms)
def forward(patches: Array, borders: Array, **rest: Any) -> Array:
    settings, tables = _prepare(patches, borders, **rest)
    shape = len(patches), borders.shape[1] + 1, len(tables.parents) - tables.first_leaf
    out = new_rows(len(settings) * shape[1] * shape[2], patches).reshape(len(settings), shape[1] * shape[2] * LANES)

    def work(first: int, stop: int) -> None:
        padded = new_rows(tables.pitch**2, patches)
        _forward(patches, settings, tables, padded, _new_pixel(tables, borders), out, first, stop)

    in_parallel(work, len(settings), out.shape[1] * len(tables.sampling.pixels))
    return from_lanes(out, shape)


@BACKEND.backward(soft_liop_histograms)
def backward(grad: Array, patches: Array, borders: Array, **rest: Any) -> dict[str, Array]:
    settings, tables = _prepare(patches, borders, **rest)
    grad = to_lanes(grad)
    area = tables.pitch**2
    d_settings = np.zeros_like(settings)
    d_padded = new_rows(len(settings) * area, patches).reshape(len(settings), area * LANES)

    def work(first: int, stop: int) -> None:
        scratch = new_rows(area, patches), _new_pixel(tables, borders), _new_pixel(tables, borders)
        _backward(grad, patches, settings, tables, scratch, d_padded, d_settings, first, stop)

    in_parallel(work, len(settings), grad.shape[1] * len(tables.sampling.pixels))
    d_patches = from_lanes(d_padded, (len(patches), tables.pitch, tables.pitch))[:, 1:-1, 1:-1]
    d_rest = from_lanes(d_settings, (len(patches), borders.shape[1] + _BORDERS))
    return {
        "patches": d_patches,
        "borders": d_rest[:, _BORDERS:],
        "units": d_rest[:, _UNIT],
        "thresholds": d_rest[:, _THRESHOLD],
    }
