"""Nearest neighbours between two sets of descriptors."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._compat.modes import is_symbolic
from torchdesc._dispatch.chunks import chunk_length, join
from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.shared.products import matrix_product
from torchdesc._types.numerics import widest


class Neighbours(NamedTuple):
    """Slots, or -1 where there is none. Ties go to the lowest slot.

    Attributes:
        nearest: ``(B,K)``, for each of the first set, the nearest of the second.
        runner_up: ``(B,K)``, the second nearest.
        backward: ``(B,L)``, for each of the second set, the nearest of the first.
    """

    nearest: Tensor
    runner_up: Tensor
    backward: Tensor


def _least(squared: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    # argmin, unlike topk, gives ties to the lowest index on every device.
    index = squared.argmin(dim, keepdim=True)
    value = squared.gather(dim, index)
    return value.squeeze(dim), torch.where(value < math.inf, index, -1).squeeze(dim)


def _search(first: Tensor, second: Tensor, first_valid: Tensor, second_valid: Tensor) -> Neighbours:
    first, second = widest(first), widest(second)
    row_norms = torch.where(first_valid, (first * first).sum(-1), math.inf)[..., None]
    column_norms = torch.where(second_valid, (second * second).sum(-1), math.inf)[:, None]
    columns = -2 * second.transpose(1, 2)
    best = torch.full_like(column_norms[:, 0], math.inf)
    backward = torch.full_like(second_valid, -1, dtype=torch.int64)
    bands = [(first, row_norms)]
    if not is_symbolic(*first.shape, *second.shape):
        rows = max(chunk_length(first.shape[0] * second.shape[1], first), 128)
        bands = list(zip(first.split(rows, 1), row_norms.split(rows, 1)))
    top = 0
    nearest = []
    runners_up = []
    for band, norms in bands:
        squared = (matrix_product(band, columns) + column_norms + norms).nan_to_num(math.inf, math.inf, math.inf)
        nearest.append(_least(squared, 2)[1])
        runners_up.append(_least(squared.scatter(2, nearest[-1].clamp(min=0)[..., None], math.inf), 2)[1])
        value, row = _least(squared, 1)
        backward = torch.where(value < best, row + top, backward)
        best = torch.minimum(value, best)
        top = top + band.shape[1]
    return Neighbours(join(nearest, 1), join(runners_up, 1), backward)


def _like(first_valid: Tensor, second_valid: Tensor, **_: Any) -> Neighbours:
    return Neighbours(
        *(valid.new_empty(valid.shape, dtype=torch.int64) for valid in (first_valid, first_valid, second_valid))
    )


@primitive(_like)
def nearest_neighbours(first: Tensor, second: Tensor, first_valid: Tensor, second_valid: Tensor) -> Neighbours:
    """By Euclidean distance, image by image, in bounded memory.

    Args:
        first: ``(B,K,D)``, with ``K`` at least one, finite and of a size near one.
        second: ``(B,L,D)``, likewise.
        first_valid: ``(B,K)``, the slots that take part.
        second_valid: ``(B,L)``.
    """
    sets = first, second, first_valid, second_valid
    if is_symbolic(*first.shape, *second.shape):
        return _search(*sets)
    together = chunk_length(first.shape[1] * second.shape[1], first)
    found = [_search(*group) for group in zip(*[values.split(together) for values in sets])]
    return Neighbours(*[join(list(field)) for field in zip(*found)])
