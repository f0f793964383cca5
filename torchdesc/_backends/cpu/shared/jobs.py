"""Which level each keypoint reads, and the order in which the kernels take them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared.runtime import Array, helper
from torchdesc._dispatch.threads import in_parallel
from torchdesc._types.layout import Address, Layout, address_array


class Jobs(NamedTuple):
    """For each keypoint and channel: its level in the flattened data, of height zero if unused, and its centre."""

    starts: Array
    heights: Array
    widths: Array
    x: Array
    y: Array


@helper
def level_of(jobs: Jobs, job: int) -> Address:
    return Address(jobs.starts[job], jobs.heights[job], jobs.widths[job])


def list_jobs(data: Array, levels: Array, centres: Array, layout: Layout) -> Jobs:
    """For ``(B,C,N)`` data and ``(B,K)`` keypoints."""
    images, channels, length = data.shape
    start, height, width = address_array(layout).T.take(levels, axis=1)
    starts = start[..., None] + np.arange(images * channels).reshape(images, 1, channels) * length
    x, y = centres.transpose(2, 0, 1)
    return Jobs(starts.ravel(), *(values.repeat(channels) for values in (height, width, x, y)))


def memory_order(jobs: Jobs) -> Array:
    """The jobs in use, level by level and top to bottom, so that overlapping windows are still in the cache."""
    used = np.flatnonzero(jobs.heights)
    rows = np.minimum(np.fmax(jobs.y[used], 0), jobs.heights[used] - 1).astype(np.int64)  # NaN counts as zero.
    # The job's own number breaks ties, so that the fast, unstable sort has one result.
    return used[np.argsort((jobs.starts[used] + rows) * len(jobs.starts) + used)]


def level_by_level(work: Callable[[Array, slice], None], jobs: Jobs, cost: int) -> None:
    """``work(chosen, part)`` in parallel, all jobs of one level together: no races, and sums in a fixed order.

    The parts divide the flattened data, and each holds the levels of its jobs.
    """
    order = memory_order(jobs)
    starts = jobs.starts[order]

    def edge(position: int) -> int:
        return int(np.searchsorted(starts, starts[position])) if position < len(order) else len(order)

    def run(first: int, stop: int) -> None:
        part = slice(starts[edge(first)] if first else 0, starts[edge(stop)] if stop < len(order) else None)
        work(order[edge(first) : edge(stop)], part)

    in_parallel(run, len(order), cost)
