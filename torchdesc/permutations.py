"""The permutation model of local binary patterns (Lahdenoja, Poikonen and Laiho, ISRN Machine Vision 2013).

A root permutation holds the rank of each sample on the circle, along the last axis. Only the order of its values
matters, so ranks may start at 0 or 1, or be the samples themselves; equal values rank in rising order. Ranks that
are returned start at 0. A unit permutation has the centre's rank first, and then the samples'. So a centre ranks below
the samples that equal it, which gives their bits a one. Bit ``p`` of a code belongs to sample ``p``.
Functions take tensors or plain Python values.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from torchdesc._primitives.patterns import codes
from torchdesc._primitives.shared import order_tables as orders
from torchdesc._settings.help import documented
from torchdesc._types import checks
from torchdesc._types.numerics import stable_argsort

__all__ = [
    "all_permutations",
    "child_codes",
    "child_units",
    "circular_runs",
    "code_descriptor",
    "code_probability",
    "index_to_permutation",
    "is_uniform",
    "longest_monotonic_run",
    "permutation_to_index",
    "root_permutations",
    "two_run_probability",
    "uniform_probability",
    "unit_permutation",
    "unit_permutations",
    "unit_to_code",
    "unit_to_root",
]

# 20! is the last factorial that fits int64; 9! rows are the most that are listed.
_MAX_INDEXED = 20
_MAX_LISTED = 9
_ARGUMENTS = {
    "points": "the number of samples on the circle.",
    "permutations": "root permutations ``(...,n)``: the samples' ranks, or the samples themselves.",
    "code": "an integer whose bit ``p`` belongs to sample ``p``; or a tensor of such, where the result is for each.",
    "index": "lexicographic indices ``(...)``, counted from 0.",
    "circular": "whether a stretch may wrap around from the last sample to the first.",
    "centre": "the centres' values, ``(...)``.",
    "samples": "the values around each centre, ``(...,n)``.",
    "units": "unit permutations ``(...,n+1)``: the centre's rank, and then the samples'.",
}


def _permutations(values: Any, most: int = codes.MAX_POINTS) -> Tensor:
    permutations = torch.as_tensor(values)
    if permutations.ndim == 0 or not 2 <= permutations.shape[-1] <= most:
        raise ValueError(
            f"permutations must have shape (..., n) with n from 2 to {most}, got {tuple(permutations.shape)}"
        )
    return permutations


def _below(name: str, values: Any, end: int) -> Tensor:
    whole = torch.as_tensor(values)
    if whole.is_floating_point() or whole.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers, got {whole.dtype}")
    whole = whole.long()
    if ((whole < 0) | (whole >= end)).any():
        raise ValueError(
            f"{name} must be from 0 to {end - 1}, got values from {int(whole.min())} to {int(whole.max())}"
        )
    return whole


def _bits(code: Any, points: int) -> Tensor:
    whole = _below("code", code, 2 ** checks.integer("points", points, 2, codes.MAX_POINTS))
    return whole[..., None] >> torch.arange(points, device=whole.device) & 1


def _ranks(values: Tensor) -> Tensor:
    return stable_argsort(values).argsort(-1)


@documented(_ARGUMENTS)
def all_permutations(points: int) -> Tensor:
    """``(points!, points)`` in lexicographic order, for up to 9 points."""
    return torch.from_numpy(orders.all_permutations(checks.integer("points", points, 2, _MAX_LISTED)))


@documented(_ARGUMENTS)
def permutation_to_index(permutations: Tensor | Sequence[Any]) -> Tensor:
    """``(...,n)`` to the lexicographic index, from 0.

    >>> permutation_to_index([[0, 1, 2, 3], [3, 2, 0, 1]])
    tensor([ 0, 22])
    """
    return orders.lexicographic_index(_permutations(permutations, _MAX_INDEXED))


@documented(_ARGUMENTS)
def index_to_permutation(index: Tensor | int | Sequence[Any], points: int) -> Tensor:
    """The inverse of :func:`permutation_to_index`, ``(...,points)``."""
    whole = _below("index", index, math.factorial(checks.integer("points", points, 2, _MAX_INDEXED)))[..., None]
    ranks = torch.zeros_like(whole)
    for later in range(1, points):
        lower = whole // math.factorial(later) % (later + 1)
        ranks = torch.cat([lower, ranks + (ranks >= lower)], dim=-1)
    return ranks


@documented(_ARGUMENTS)
def circular_runs(permutations: Tensor | Sequence[Any]) -> Tensor:
    """How many rising and falling stretches there are around the circle: an even number, at least 2.

    >>> circular_runs([[6, 4, 1, 2, 3, 5], [1, 4, 2, 5, 3, 6]])
    tensor([2, 6])
    """
    return orders.circular_runs(_permutations(permutations))


@documented(_ARGUMENTS)
def longest_monotonic_run(permutations: Tensor | Sequence[Any], circular: bool = True) -> Tensor:
    """The number of samples in the longest rising or falling stretch, which may wrap around if ``circular``."""
    rises = orders.circular_rises(_permutations(permutations))
    steps = (torch.cat([rises, rises], dim=-1) if checks.flag("circular", circular) else rises[..., :-1]).unbind(-1)
    longest = length = torch.full_like(steps[0], 2, dtype=torch.int64)
    for index in range(1, len(steps)):
        length = torch.where(steps[index] == steps[index - 1], length + 1, 2)
        longest = torch.maximum(longest, length)
    return longest


@documented(_ARGUMENTS)
def child_codes(permutations: Tensor | Sequence[Any]) -> Tensor:
    """``(...,n+1)``: the codes that a root permutation gives as the centre rises from below all samples to above.

    >>> child_codes([0, 2, 1])
    tensor([7, 6, 2, 0])
    """
    ranks = _ranks(_permutations(permutations))
    levels = torch.arange(ranks.shape[-1] + 1, device=ranks.device)
    return ((ranks[..., None, :] >= levels[:, None]).long() << levels[:-1]).sum(-1)


@documented(_ARGUMENTS)
def root_permutations(code: int, points: int) -> Tensor:
    """``(k!·(points-k)!, points)``: all that have this code, of ``k`` ones, as a child, in lexicographic order."""
    bits = _bits(checks.integer("code", int(code) if isinstance(code, Tensor) else code, 0), points).bool()
    ones = int(bits.sum())
    count = math.factorial(ones) * math.factorial(points - ones)
    if count > math.factorial(_MAX_LISTED + 1) or max(ones, points - ones) > _MAX_LISTED:
        raise ValueError(f"code must have at most {_MAX_LISTED} equal bits and 10! root permutations, got {count:,}")
    low, high = (torch.from_numpy(orders.all_permutations(size)) for size in (points - ones, ones))
    roots = low.new_empty(len(low), len(high), points)
    roots[..., ~bits], roots[..., bits] = low[:, None], high + (points - ones)
    return roots.flatten(0, 1)[permutation_to_index(roots).flatten().argsort()]


def _units(values: Any) -> Tensor:
    units = torch.as_tensor(values)
    if units.ndim == 0 or not 3 <= units.shape[-1] <= codes.MAX_POINTS + 1:
        raise ValueError(
            f"units must have shape (..., n + 1) with n from 2 to {codes.MAX_POINTS}, got {tuple(units.shape)}"
        )
    return units


@documented(_ARGUMENTS)
def unit_permutation(centre: Tensor | float | Sequence[Any], samples: Tensor | Sequence[Any]) -> Tensor:
    """``(...,n+1)``: the ranks of centres ``(...)`` and their samples ``(...,n)``.

    >>> unit_permutation(40, [90, 40, 10])
    tensor([1, 3, 2, 0])
    """
    ring, middle = _permutations(samples), torch.as_tensor(centre)
    if middle.shape not in ((), ring.shape[:-1]):
        raise ValueError(f"centre must be a number or have shape {tuple(ring.shape[:-1])}, got {tuple(middle.shape)}")
    return _ranks(torch.cat([middle.to(ring.device).expand(ring.shape[:-1])[..., None], ring], -1))


@documented(_ARGUMENTS)
def unit_to_root(units: Tensor | Sequence[Any]) -> Tensor:
    """``(...,n)``: the samples' ranks without the centre."""
    return _ranks(_units(units)[..., 1:])


@documented(_ARGUMENTS)
def unit_to_code(units: Tensor | Sequence[Any]) -> Tensor:
    """``(...)``: the code that each unit permutation gives."""
    ranks = _units(units)
    bits = ranks[..., 1:] >= ranks[..., :1]
    return (bits.long() << torch.arange(bits.shape[-1], device=bits.device)).sum(-1)


@documented(_ARGUMENTS)
def child_units(permutations: Tensor | Sequence[Any]) -> Tensor:
    """``(...,n+1,n+1)``: the unit permutations of a root permutation, in the order of :func:`child_codes`."""
    ranks = _ranks(_permutations(permutations))[..., None, :]
    centres = torch.arange(ranks.shape[-1] + 1, device=ranks.device)[:, None]
    return torch.cat([centres.expand(*ranks.shape[:-2], -1, 1), ranks + (ranks >= centres)], -1)


@documented(_ARGUMENTS)
def unit_permutations(code: int, points: int) -> Tensor:
    """``(k!·(points-k)!, points+1)``: all that give this code, in the order of :func:`root_permutations`."""
    roots, zeros = root_permutations(code, points), points - int(code).bit_count()
    return torch.cat([torch.full_like(roots[:, :1], zeros), roots + (roots >= zeros)], 1)


@documented(_ARGUMENTS)
def code_descriptor(code: Tensor | int | Sequence[Any], points: int) -> Tensor:
    """The smaller of each code's counts of ones and of zeros, on which alone its a priori probability depends.

    >>> code_descriptor([0b00110011, 0b00000000, 0b01010100], 8)
    tensor([4, 0, 3])
    """
    ones = _bits(code, points).sum(-1)
    return torch.minimum(ones, points - ones)


@documented(_ARGUMENTS)
def is_uniform(code: Tensor | int | Sequence[Any], points: int) -> Tensor:
    """Whether each code changes between 0 and 1 at most twice around the circle."""
    bits = _bits(code, points)
    return (bits != bits.roll(1, -1)).sum(-1) <= 2


def _probability(ones: int, points: int) -> Fraction:
    return Fraction(1, (points + 1) * math.comb(points, ones))


@documented(_ARGUMENTS)
def code_probability(code: Tensor | int | Sequence[Any], points: int) -> Tensor:
    """``k!·(points-k)! / (points+1)!`` in float64: the chance of a code of ``k`` ones on independent noise."""
    ones = _bits(code, points).sum(-1)
    table = [float(_probability(count, points)) for count in range(points + 1)]
    return torch.tensor(table, dtype=torch.float64, device=ones.device)[ones]


@documented(_ARGUMENTS)
def uniform_probability(points: int) -> float:
    """The chance that a code is uniform, on independent noise without interpolation.

    >>> uniform_probability(8) == 58 / 105
    True
    """
    points = checks.integer("points", points, 2, 1024)
    return float(2 * _probability(0, points) + sum(points * _probability(ones, points) for ones in range(1, points)))


@documented(_ARGUMENTS)
def two_run_probability(points: int) -> float:
    """``points · 2^(points-2) / points!``: the chance of two circular runs, on independent noise.

    >>> two_run_probability(6) == 96 / 720
    True
    """
    points = checks.integer("points", points, 2, 1024)
    return float(Fraction(points * 2 ** (points - 2), math.factorial(points)))
