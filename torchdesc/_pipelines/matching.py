"""Nearest-neighbour matching of descriptors."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdesc._base import checks, tensors
from torchdesc._base.module import Configured
from torchdesc._base.numerics import precise_matmul, safe_sqrt
from torchdesc._base.results import Features, Matches
from torchdesc._primitives.chunks import chunk_length, join


def match(
    first: Features | Tensor,
    second: Features | Tensor,
    ratio: float | None = 0.8,
    mutual: bool = True,
    *,
    first_valid: Tensor | None = None,
    second_valid: Tensor | None = None,
) -> Matches:
    """Match each descriptor of ``first`` to its nearest in ``second``, image by image, in bounded memory.

    Unused slots and descriptors that are not finite never match. Distances are differentiable.

    Args:
        first: :class:`Features`, or descriptors ``(B,K,D)`` or ``(K,D)``.
        second: the same, with any number of slots.
        ratio: keep a match only if it is nearer than this share of the second nearest. None keeps all.
        mutual: keep a match only if it is the nearest in both directions.
        first_valid: which slots of ``first`` to use, ``(B,K)``.
        second_valid: the same for ``second``.

    >>> import torch, torchdesc as td
    >>> td.match(torch.eye(3), torch.eye(3).flip(0)).indices
    tensor([2, 1, 0])
    """
    if ratio is not None:
        ratio = checks.number("ratio", ratio, high=1, positive=True)
    checks.flag("mutual", mutual)
    a, a_valid, dtype = _descriptors("first", first, first_valid)
    b, b_valid, _ = _descriptors("second", second, second_valid)
    if a.shape[:-2] != b.shape[:-2] or a.shape[-1] != b.shape[-1] or a.device != b.device:
        raise ValueError(
            "first and second must agree in batch shape, descriptor length and device, "
            f"got {tuple(a.shape)} on {a.device} and {tuple(b.shape)} on {b.device}"
        )
    shape, images = a_valid.shape, math.prod(a.shape[:-2])
    a, a_valid = a.reshape(images, *a.shape[-2:]), a_valid.reshape(images, shape[-1])
    b, b_valid = b.reshape(images, *b.shape[-2:]).to(a.dtype), b_valid.reshape(images, b.shape[-2])
    # Two unused slots make sure that a nearest and a second nearest exist.
    b = torch.cat([b, b.new_zeros(images, 2, b.shape[-1])], dim=1)
    b_valid = torch.cat([b_valid, b_valid.new_zeros(images, 2)], dim=1)

    group = chunk_length(a.shape[1] * b.shape[1], a)
    groups = zip(*[value.split(group) for value in (a.detach(), a_valid, b.detach(), b_valid)])
    nearest = join([_nearest(*group) for group in groups])

    def distance(rank: int) -> Tensor:
        difference = a - b.gather(1, nearest[..., rank, None].expand_as(a))
        return safe_sqrt((difference * difference).sum(-1))

    distances, valid = distance(0), a_valid & b_valid.gather(1, nearest[..., 0])
    if ratio is not None:
        valid = valid & ((distances < ratio * distance(1)) | ~b_valid.gather(1, nearest[..., 1]))
    if mutual:
        valid = valid & (nearest[..., 2] == torch.arange(a.shape[1], device=a.device))
    indices, distances = torch.where(valid, nearest[..., 0], -1), torch.where(valid, distances, 0).to(dtype)
    return Matches(indices.reshape(shape), distances.reshape(shape), valid.reshape(shape))


def _descriptors(name: str, features: Any, valid: Tensor | None) -> tuple[Tensor, Tensor, torch.dtype]:
    descriptors = tensors.tensor(name, features.descriptors if isinstance(features, Features) else features)
    if descriptors.ndim < 2:
        raise ValueError(f"{name} must have shape (B, K, D) or (K, D), got {tuple(descriptors.shape)}")
    values = descriptors if descriptors.dtype == torch.float64 else descriptors.float()
    usable = values.isfinite().all(-1)
    if isinstance(features, Features):
        usable = usable & features.valid
    if valid is not None:
        usable = usable & tensors.validity(f"{name}_valid", valid, tuple(usable.shape))
    return torch.where(usable[..., None], values, 0), usable, tensors.output_dtype(descriptors)


def _nearest(a: Tensor, a_valid: Tensor, b: Tensor, b_valid: Tensor) -> Tensor:
    """``(B,K,3)``: each row's nearest and second nearest column, and the nearest row of that nearest column."""
    if a.shape[1] == 0:
        return a.new_zeros(len(a), 0, 3, dtype=torch.int64)
    b_norms = torch.where(b_valid, (b * b).sum(-1), math.inf)[:, None]
    a_norms = torch.where(a_valid, (a * a).sum(-1), math.inf)[..., None]
    columns = -2 * b.transpose(1, 2)
    best, best_row = torch.full_like(b_norms[:, 0], math.inf), torch.zeros_like(b_valid, dtype=torch.int64)
    rows, pairs = max(chunk_length(len(a) * b.shape[1], a), 128), []
    for top in range(0, a.shape[1], rows):
        squared = precise_matmul(a[:, top : top + rows], columns) + b_norms + a_norms[:, top : top + rows]
        # argmin, unlike topk, gives ties to the lowest index on every device.
        nearest = squared.argmin(2, keepdim=True)
        pairs.append(torch.cat([nearest, _second_nearest(squared, nearest)], dim=2))
        value, row = squared.min(1)
        best, best_row = torch.minimum(value, best), torch.where(value < best, row + top, best_row)
    pair = join(pairs, dim=1)
    return torch.cat([pair, best_row.gather(1, pair[..., 0])[..., None]], dim=2)


def _second_nearest(squared: Tensor, nearest: Tensor) -> Tensor:
    value, index = squared.scatter(2, nearest, math.inf).min(2, keepdim=True)
    return torch.where(value < math.inf, index, squared.shape[2] - 1)


class Matcher(Configured):
    """:func:`match` as a module: two :class:`Features` or descriptor tensors to :class:`Matches`.

    >>> import torch, torchdesc as td
    >>> td.Matcher(ratio=0.9)(torch.eye(3), torch.eye(3)).valid
    tensor([True, True, True])
    """

    def __init__(self, ratio: float | None = 0.8, mutual: bool = True) -> None:
        super().__init__()
        self.ratio = None if ratio is None else checks.number("ratio", ratio, high=1, positive=True)
        self.mutual = checks.flag("mutual", mutual)

    def forward(
        self,
        first: Features | Tensor,
        second: Features | Tensor,
        first_valid: Tensor | None = None,
        second_valid: Tensor | None = None,
    ) -> Matches:
        return match(first, second, self.ratio, self.mutual, first_valid=first_valid, second_valid=second_valid)
