"""The nearest few of a set of points in the plane."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdesc._dispatch.chunks import map_keypoints
from torchdesc._dispatch.primitive import primitive

# A point that is described at many scales or angles would fill a list of nearby matches by itself.
# Two stay, because detectors often give a point two angles, and either may be the right one.
PER_PLACE = 2


def _like(queries: Tensor, count: int, **_: Any) -> Tensor:
    return queries.new_empty(*queries.shape[:2], count, dtype=torch.int64)


@primitive(_like)
def nearest_points(queries: Tensor, asks: Tensor, points: Tensor, valid: Tensor, count: int) -> Tensor:
    """``(B,K,count)``: the slots of the points nearest to each query, nearest first; -1 where there are no more.

    Ties go to the lowest slot. Memory is bounded.

    Args:
        queries: ``(B,K,2,3)`` frames or maps, of which only the places count.
        asks: ``(B,K)``, the queries that want an answer.
        points: ``(B,L,2,3)`` likewise, with ``L`` at least one.
        valid: ``(B,L)``, the points that take part.
        count: how many to find.
    """

    def search(points: Tensor, queries: Tensor) -> Tensor:
        dx, dy = queries[:, :, None, 0] - points[:, None, :, 0], queries[:, :, None, 1] - points[:, None, :, 1]
        squared = (dx * dx + dy * dy).nan_to_num(math.inf, math.inf)
        found = []
        # argmin, unlike topk, gives ties to the lowest index on every device.
        for _ in range(count):
            nearest = squared.argmin(-1, keepdim=True)
            found.append(torch.where(squared.gather(-1, nearest) < math.inf, nearest, -1))
            squared = squared.scatter(-1, nearest, math.inf)
        return torch.cat(found, -1)

    places = torch.where(valid[..., None], points[..., 2], math.inf)
    return map_keypoints(search, places, torch.where(asks[..., None], queries[..., 2], math.nan), cost=points.shape[1])


@primitive(lambda partners, **_: partners.new_empty(partners.shape, dtype=torch.bool))
def distinct_matches(frames: Tensor, partners: Tensor) -> Tensor:
    """``(B,K)``: the slots that have a partner, but of those at one place only the first ``PER_PLACE``.

    Args:
        frames: ``(B,K,2,3)``.
        partners: ``(B,K)``, or -1 where there is none.
    """
    is_matched = partners >= 0
    nearest = nearest_points(frames, is_matched, frames, is_matched, PER_PLACE)
    return (nearest == torch.arange(partners.shape[1], device=partners.device)[:, None]).any(-1)
