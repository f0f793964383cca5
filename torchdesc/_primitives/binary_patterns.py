"""Hard local binary patterns: labels and their histograms."""

import torch
from torch import Tensor

from torchdesc._patterns.circle import CORNERS
from torchdesc._patterns.codes import UNIFORM_MAPPINGS, arc_label
from torchdesc._primitives.dispatch import Primitive
from torchdesc._primitives.rings import count_labels, sum_over_bands, upper_bound


def _binary_labels(
    planes: Tensor,
    rows: list[int],
    columns: list[int],
    shares: list[float],
    margin: int,
    mapping: str,
    table: Tensor | None,
) -> Tensor:
    """``(N,h,w)`` for the interior of ``(N,H,W)``. ``table``, if given, maps codes to labels."""
    points, ring = len(rows) // CORNERS, (rows, columns, shares, margin)
    bits = [upper_bound(planes, ring, point)[1] >= 0 for point in range(points)]
    if mapping not in UNIFORM_MAPPINGS:
        codes = bits[0].long()
        for point in range(1, points):
            codes = codes + bits[point].long() * 2**point
        return codes if table is None else table.index_select(0, codes.flatten()).reshape(codes.shape).long()

    ones = arcs = start = torch.zeros_like(bits[0], dtype=torch.int32)
    for point in range(points):
        starts_here = (bits[point] & ~bits[point - 1]).int()
        ones, arcs, start = ones + bits[point].int(), arcs + starts_here, start + starts_here * point
    if mapping == "riu2":
        return torch.where(arcs > 1, points + 1, ones).long()
    last = points * (points - 1) + 2
    labels = torch.where(arcs == 1, arc_label(ones, start, points), (ones > 0) * (last - 1))
    return torch.where(arcs > 1, last, labels).long()


def _binary_histograms(
    planes: Tensor,
    weights: Tensor | None,
    rows: list[int],
    columns: list[int],
    shares: list[float],
    margin: int,
    mapping: str,
    table: Tensor | None,
    bins: int,
) -> Tensor:
    """``(N,bins)``, each interior pixel counting once or with its entry of ``weights``, ``(N,h,w)``."""

    def histograms(planes: Tensor, weights: Tensor | None) -> Tensor:
        labels = _binary_labels(planes, rows, columns, shares, margin, mapping, table)
        return count_labels(labels, weights, bins, planes)

    return sum_over_bands(histograms, planes, weights, margin, cost=4)


def _labels_like(
    planes: Tensor, rows: list[int], columns: list[int], shares: list[float], margin: int, *_: object
) -> Tensor:
    count, height, width = planes.shape
    return planes.new_empty(count, height - 2 * margin, width - 2 * margin, dtype=torch.int64)


binary_labels = Primitive(_binary_labels, _labels_like)
binary_histograms = Primitive(_binary_histograms, lambda planes, *rest: planes.new_empty(planes.shape[0], rest[-1]))
