"""Distances between histograms, along the last axis. Lower is closer, and gradients are finite at empty bins.

Each function pairs ``(...,D)`` histograms by broadcasting. With ``all_pairs=True`` it takes ``(...,N,D)`` and
``(...,M,D)`` to ``(...,N,M)``, in bounded memory.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdesc._dispatch.chunks import chunk_length, join, recomputed
from torchdesc._settings.help import documented
from torchdesc._types import checks, tensors
from torchdesc._types.numerics import safe_divide

__all__ = ["chi_square", "intersection", "log_likelihood"]
_ARGUMENTS = {
    "first": "histograms ``(...,D)``, or ``(...,N,D)`` with ``all_pairs``.",
    "second": "histograms that broadcast with them, or ``(...,M,D)`` with ``all_pairs``.",
    "all_pairs": "whether to compare each of the first with each of the second, which gives ``(...,N,M)`` in"
    " bounded memory. Otherwise the result is ``(...)``.",
    "floor": "what is added to the model's bins, so that an empty one costs a finite amount.",
}


def _sum_over_bins(term: Callable[[Tensor, Tensor], Tensor], first: Tensor, second: Tensor, all_pairs: bool) -> Tensor:
    axes = 2 if checks.flag("all_pairs", all_pairs) else 1
    shapes = tuple(tensors.tensor("first", first).shape), tuple(tensors.tensor("second", second).shape)
    leading = zip(shapes[0][:-axes][::-1], shapes[1][:-axes][::-1])
    if (
        min(map(len, shapes)) < axes
        or shapes[0][-1] != shapes[1][-1]
        or any(a != b and 1 not in (a, b) for a, b in leading)
    ):
        accepted = "(..., N, D) and (..., M, D)" if all_pairs else "(..., D), or pass all_pairs=True"
        raise ValueError(
            f"first and second must have shapes that broadcast as {accepted}, got {shapes[0]} and {shapes[1]}"
        )
    dtype = torch.promote_types(tensors.precise_dtype(first), tensors.precise_dtype(second))
    inner = torch.promote_types(dtype, torch.float32)
    first, second = first.to(inner), second.to(inner)
    if not all_pairs:
        return term(first, second).sum(-1).to(dtype)

    def block(rows: Tensor, columns: Tensor) -> Tensor:
        return term(rows[..., None, :], columns[..., None, :, :]).sum(-1)

    pairs = chunk_length(max(first[..., :1, :].numel(), second[..., :1, :].numel()), first)
    bands = first.split(max(pairs // max(second.shape[-2], 1), 1), dim=-2)
    blocks = [join([recomputed(block, rows, columns) for columns in second.split(pairs, dim=-2)], -1) for rows in bands]
    return join(blocks, -2).to(dtype)


@documented(_ARGUMENTS)
def chi_square(first: Tensor, second: Tensor, *, all_pairs: bool = False) -> Tensor:
    """``Σ (a - b)² / (a + b)``, where bins that are empty in both add nothing.

    >>> chi_square(torch.tensor([1.0, 0.0, 0.0]), torch.tensor([0.0, 1.0, 0.0]))
    tensor(2.)
    """
    return _sum_over_bins(lambda a, b: safe_divide(a - b, a + b) * (a - b), first, second, all_pairs)


@documented(_ARGUMENTS)
def intersection(first: Tensor, second: Tensor, *, all_pairs: bool = False) -> Tensor:
    """``(Σa + Σb) / 2 - Σ min(a, b)``: for histograms that sum to one, one minus their intersection."""
    return _sum_over_bins(lambda a, b: (a - b).abs() / 2, first, second, all_pairs)


@documented(_ARGUMENTS)
def log_likelihood(first: Tensor, second: Tensor, *, all_pairs: bool = False, floor: float = 1e-8) -> Tensor:
    """``-Σ a · log(b + floor)``: how badly the model ``second`` explains the sample ``first``."""
    floor = checks.number("floor", floor, low=1e-18)
    return _sum_over_bins(lambda a, b: -a * (b + floor).log(), first, second, all_pairs)
