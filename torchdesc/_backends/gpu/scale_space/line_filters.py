"""A one-dimensional filter in registers: each thread makes a run of neighbouring outputs along its own line.

The run's outputs share their inputs, so each input is loaded once and used for every output that it reaches. The radius
is not a constant, so one compiled kernel serves all levels. The taps are added in the definition's order.
"""

import triton.language as tl

from torchdesc._backends.gpu.scale_space import blur_plans
from torchdesc._backends.gpu.shared.elementary import fma
from torchdesc._backends.gpu.shared.runtime import fixed, helper
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles

RUN = fixed(blur_plans.RUN)
# What a line holds beyond its ends: its edge pixels, zeros, or values that the caller has put there.
REPEATED = fixed(0)
ZEROS = fixed(1)
STORED = fixed(2)


@helper
def _read(line_ptr: Pointer, step: Int, first: Tile, size: Int, COUNT: tl.constexpr, BEYOND: tl.constexpr) -> Tiles:
    values: Tiles = ()
    for offset in tl.static_range(COUNT):
        position = first + offset
        if BEYOND == REPEATED:
            values += (tl.load(line_ptr + tl.minimum(tl.maximum(position, 0), size - 1) * step),)
        elif BEYOND == ZEROS:
            values += (tl.load(line_ptr + position * step, mask=(position >= 0) & (position < size), other=0.0),)
        else:
            values += (tl.load(line_ptr + first * step + offset * step),)
    return values


@helper
def _add_taps(sums: Tiles, window: Tiles, taps_ptr: Pointer, COUNT: tl.constexpr) -> tuple[Tiles, Tiles]:
    """``sums[i] += Σ taps[t] * window[i + t]`` for ``COUNT`` taps. Also returns the inputs that later taps need."""
    for tap in tl.static_range(COUNT):
        weight = tl.load(taps_ptr + tap)
        added: Tiles = ()
        for output in tl.static_range(RUN):
            added += (fma(window[output + tap], weight, sums[output]),)
        sums = added
    return sums, window[COUNT:]


@helper
def filter_run(
    line_ptr: Pointer, step: Int, first: Tile, size: Int, taps_ptr: Pointer, radius: Int, BEYOND: tl.constexpr
) -> Tiles:
    """``Σ taps[t] * line[(p + t - radius) * step]`` for the ``RUN`` positions ``p`` from ``first`` on."""
    window = _read(line_ptr, step, first - radius, size, RUN, BEYOND)
    weight = tl.load(taps_ptr)
    sums: Tiles = ()
    for output in tl.static_range(RUN):
        sums += (window[output] * weight,)
    window = window[1:]
    # An even number of taps remains. They are taken eight at a time, and the last of them in pairs.
    ahead = first - radius + (RUN - 1)
    in_eights = 1 + radius // 4 * 8
    for tap in range(1, in_eights, 8):
        sums, window = _add_taps(sums, window + _read(line_ptr, step, ahead + tap, size, 8, BEYOND), taps_ptr + tap, 8)
    for tap in range(in_eights, 2 * radius + 1, 2):
        sums, window = _add_taps(sums, window + _read(line_ptr, step, ahead + tap, size, 2, BEYOND), taps_ptr + tap, 2)
    return sums


@helper
def add_tails(
    sums: Tiles, line_ptr: Pointer, step: Int, first: Tile, size: Int, tails_ptr: Pointer, radius: Int
) -> Tiles:
    """Completes the adjoint of a filter that repeats the edges: an edge pixel also gets all that was read beyond it."""
    has_start = first == 0
    has_end = (first < size) & (first + RUN >= size)
    at_start = tl.full(sums[0].shape, 0, tl.float32)
    at_end = tl.full(sums[0].shape, 0, tl.float32)
    for inside in range(tl.minimum(radius, size)):
        tail = tl.load(tails_ptr + inside)
        at_start += tail * tl.load(line_ptr + inside * step, mask=has_start, other=0.0)
        at_end += tail * tl.load(line_ptr + (size - 1 - inside) * step, mask=has_end, other=0.0)
    added: Tiles = (sums[0] + at_start + tl.where(first == size - 1, at_end, 0.0),)
    for output in tl.static_range(1, RUN):
        added += (sums[output] + tl.where(first + output == size - 1, at_end, 0.0),)
    return added
