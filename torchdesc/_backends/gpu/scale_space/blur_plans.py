"""Which blurs of a scale space share a launch. A plan is made once for each layout.

A level needs only the level before it, and an octave can start before the previous one has ended. The blurs that can
run at the same time form a wave, which is one launch. Consecutive waves that have only a few tiles share a launch too,
in which one program for each image makes them in turn.
"""

import collections
import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torchdesc._backends.gpu.shared.tiling import blocks
from torchdesc._primitives.shared.filters import gaussian_taps
from torchdesc._types.layout import PLANS, Address, Layout

# A thread filters this many neighbouring pixels at once.
RUN = 16
MAX_RADIUS = 96
NOWHERE = -1
# One program makes this many tiles in less time than the host needs for another launch.
_FEW_TILES = 8


class Blur(NamedTuple):
    """A row of the kernels' table. Places are offsets into one image's buffer, or ``NOWHERE``.

    Attributes:
        source, target: where the level that is read starts, and the one that is written.
        own: backward, where the gradient that was given for the target level starts.
        height, width: of both levels.
        coarser, coarser_height, coarser_width: forward, the next octave's first level, if it is made from the
            target's even pixels.
        finer, finer_width: backward, the finer octave's level to whose even pixels the result is added, in place of
            the target.
        taps: where the filter's ``2 * radius + 1`` weights start in the plan's taps. Its ``radius`` tails follow them.
        radius: of the filter.
        tiles_before: how many tiles the earlier rows of the table have.
    """

    source: int
    target: int
    own: int
    height: int
    width: int
    taps: int
    radius: int
    coarser: int = NOWHERE
    coarser_height: int = 0
    coarser_width: int = 0
    finer: int = NOWHERE
    finer_width: int = 0
    tiles_before: int = 0


class Launch(NamedTuple):
    """The rows from ``first`` up to ``stop`` of the table, and the most programs that can work on one image."""

    first: int
    stop: int
    programs: int


class Plan(NamedTuple):
    """``span`` is the number of columns that a tile reads, and ``length`` that of one image's buffer."""

    table: np.ndarray
    taps: np.ndarray
    launches: tuple[Launch, ...]
    span: int
    length: int


class _Filters(NamedTuple):
    """``starts`` and ``radii`` have an entry for each level of an octave."""

    taps: np.ndarray
    starts: list[int]
    radii: list[int]


@functools.lru_cache(PLANS)
def _filters(layout: Layout, first_blur: float) -> _Filters:
    """The k-th tail is the weight of all taps that reach beyond an edge from the pixel k steps inside it."""
    values: list[float] = []
    starts = []
    radii = []
    for step in layout.steps(first_blur)[: layout.depth()]:
        taps = gaussian_taps(step.sigma or 0.0)
        radius = len(taps) // 2
        starts.append(len(values))
        radii.append(radius)
        values += taps + [sum(taps[: radius - inside]) for inside in range(radius)]
    return _Filters(np.array(values), starts, radii)


def widest_radius(layout: Layout, first_blur: float) -> int:
    return max(_filters(layout, first_blur).radii)


def span_for(radius: int) -> int:
    """At least half of the columns that a tile reads should be its own, where that is possible."""
    return 128 if radius <= 32 else 256


def _tiles(blur: Blur, span: int) -> int:
    return blocks(blur.height, RUN) * blocks(blur.width, span - 2 * blur.radius)


def _launches(waves: Iterable[list[Blur]], span: int) -> list[Launch]:
    launches: list[Launch] = []
    for wave in waves:
        tiles = sum(_tiles(blur, span) for blur in wave)
        first = launches[-1].stop if launches else 0
        launch = Launch(first, first + len(wave), 1 if tiles <= _FEW_TILES else tiles)
        # The first launch reads another tensor than the rest, so it shares with none of them.
        if len(launches) > 1 and launch.programs == launches[-1].programs == 1:
            launch = launch._replace(first=launches.pop().first)
        launches.append(launch)
    return launches


def _plan(by_wave: dict[int, list[Blur]], filters: _Filters, length: int) -> Plan:
    waves = [by_wave[wave] for wave in sorted(by_wave)]
    span = span_for(max(filters.radii))
    blurs = list(itertools.chain(*waves))
    counts = itertools.accumulate([_tiles(blur, span) for blur in blurs], initial=0)
    table = np.array([blur._replace(tiles_before=count) for blur, count in zip(blurs, counts)], np.int64)
    return Plan(table, filters.taps, tuple(_launches(waves, span)), span, length)


def _blur(source: int, target: int, own: int, level: Address, filters: _Filters, index: int) -> Blur:
    """``index`` is the place in its octave of the level whose filter is applied."""
    return Blur(source, target, own, level.height, level.width, filters.starts[index], filters.radii[index])


@functools.lru_cache(PLANS)
def forward_plan(layout: Layout, first_blur: float) -> Plan:
    """The buffer is the scale space. The first row reads the resampled image, from the start of another tensor."""
    filters = _filters(layout, first_blur)
    octaves = layout.octaves()
    waves = collections.defaultdict(list)
    waves[0].append(_blur(0, 0, NOWHERE, octaves[0], filters, 0))
    for number, (octave, following) in enumerate(itertools.zip_longest(octaves, octaves[1:])):
        for index in range(1, layout.depth()):
            target = octave.start + index * octave.area()
            blur = _blur(target - octave.area(), target, NOWHERE, octave, filters, index)
            if following and index == layout.levels_per_octave:
                blur = blur._replace(
                    coarser=following.start, coarser_height=following.height, coarser_width=following.width
                )
            waves[number * layout.levels_per_octave + index].append(blur)
    return _plan(waves, filters, layout.length())


@functools.lru_cache(PLANS)
def backward_plan(layout: Layout, first_blur: float) -> Plan:
    """The buffer holds the total gradients of two levels of each octave, which take turns as source and target.

    The first wave reads each octave's last level from the given gradient. The last row leaves the gradient of the
    resampled image at the start of the buffer.
    """
    filters = _filters(layout, first_blur)
    octaves = layout.octaves()
    top = layout.depth() - 1
    starts = [0, *itertools.accumulate(2 * octave.area() for octave in octaves)]

    def total(number: int, index: int) -> int:
        return starts[number] + (index + 1) % 2 * octaves[number].area()

    waves = collections.defaultdict(list)
    # The wave in which the coarser octave adds to the level that it was made from.
    completed = -1
    for number, octave in reversed(list(enumerate(octaves))):
        wave = -1
        lowest = 0 if number == 0 else 1  # A later octave's first level is halved, not blurred.
        for index in range(top, lowest - 1, -1):
            wave = max(wave, completed if index == layout.levels_per_octave else wave) + 1
            source = octave.start + index * octave.area() if index == top else total(number, index)
            own = octave.start + (index - 1) * octave.area() if index else NOWHERE
            blur = _blur(source, total(number, index - 1), own, octave, filters, index)
            if index == 1 and number > 0:
                finer = total(number - 1, layout.levels_per_octave)
                blur = blur._replace(finer=finer, finer_width=octaves[number - 1].width)
            waves[wave].append(blur)
        completed = wave
    return _plan(waves, filters, starts[-1])
