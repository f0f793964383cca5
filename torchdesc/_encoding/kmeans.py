"""Seeded k-means in bounded memory: the k-means++ start on a sample, and then Lloyd's iterations on all descriptors."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdesc._dispatch.choice import is_on_host
from torchdesc._dispatch.chunks import chunk_length
from torchdesc._primitives.matching.matches import usable
from torchdesc._primitives.shared.products import matrix_product

_SAMPLES_PER_WORD = 32
# The start draws so many candidates at once.
_CANDIDATES = 256
# The iterations end once one lowers the error by less than this share.
_CONVERGED = 2e-4
# The progress bar appears only after so many seconds.
_PATIENCE = 2.0


class Rows(NamedTuple):
    """``(N,D)`` descriptors of any type on any device, and ``(N,)``, which of them count."""

    values: Tensor
    counts: Tensor


def in_chunks(sets: Sequence[tuple[Tensor, Tensor | None]], words: int, like: Tensor) -> list[Rows]:
    """Views of ``(N,D)`` descriptors with their valid slots. Those that are zero or not finite do not count."""
    chunks = []
    for values, valid in sets:
        length = chunk_length(max(words, values.shape[1]), like)
        for start in range(0, len(values), length):
            part, own_valid = values[start : start + length], None if valid is None else valid[start : start + length]
            chunks.append(Rows(part, usable(part if part.is_floating_point() else part.float(), own_valid).valid))
    return chunks


def counted(chunks: Sequence[Rows], like: Tensor) -> Iterator[Tensor]:
    """Of each chunk the rows that count, in the type and on the device of ``like``."""
    for values, counts in chunks:
        yield (values if counts.all() else values[counts]).to(like.device).to(like.dtype)


def _sample(chunks: Sequence[Rows], total: int, wanted: int, like: Tensor, generator: torch.Generator) -> Tensor:
    """One row at random from each of ``wanted`` equal stretches. A fixed stride could fall in step with the data."""
    wanted = min(wanted, total)
    borders = torch.arange(wanted + 1, device="cpu") * total // wanted
    chosen = borders[:-1] + (_uniform(wanted, generator) * borders.diff()).long()
    taken, start = [], 0
    for values in counted(chunks, like):
        first, stop = torch.searchsorted(chosen, chosen.new_tensor([start, start + len(values)])).tolist()
        taken.append(values[(chosen[first:stop] - start).to(values.device)])
        start += len(values)
    return torch.cat(taken)


def _uniform(count: int, generator: torch.Generator) -> Tensor:
    return torch.rand(count, generator=generator, dtype=torch.float64, device="cpu")


def _remoteness(rows: Tensor, centres: Tensor) -> Tensor:
    """The squared distances, less each row's own squared norm. A device may take a plain product in TF32."""
    norms = centres.square().sum(1)
    if is_on_host(rows):
        return torch.addmm(norms, rows, centres.T, alpha=-2)
    return norms.sub(matrix_product(rows[None], centres.T[None])[0], alpha=2)


def _squared_distances(rows: Tensor, centres: Tensor) -> Tensor:
    return _remoteness(rows, centres).add_(rows.square().sum(1, keepdim=True))


def _accepted(candidates: Tensor, drawn_at: Tensor, generator: torch.Generator) -> Tensor:
    """Rejects some of a batch of candidates, so that the rest have the same chances as if drawn one by one.

    Each was drawn in proportion to ``drawn_at``, its squared distance from the earlier centres. The candidates that
    were accepted before it may have lowered that distance. It is accepted with the chance new distance / old distance.
    """
    between = _squared_distances(candidates, candidates).clamp(min=0).cpu().numpy()
    least_to_stay = (_uniform(len(candidates), generator) * drawn_at.cpu()).numpy()
    left, staying = np.full(len(candidates), np.inf), []
    for index in range(len(candidates)):
        if left[index] >= least_to_stay[index]:
            staying.append(index)
            left = np.minimum(left, between[index])
    return candidates[staying]


def _spread_start(sample: Tensor, words: int, generator: torch.Generator, report: Callable[[int], None]) -> Tensor:
    """k-means++: each centre is drawn with a chance that grows with the squared distance from those before it.

    They are drawn many at a time, so that all the distances together take one matrix product with the sample.
    """
    found = [sample[(_uniform(1, generator) * len(sample)).long().to(sample.device)]]
    nearest, count = torch.full_like(sample[:, 0], torch.inf), 1
    while count < words:
        rows = chunk_length(len(found[-1]), sample)
        to_latest = torch.cat([_squared_distances(part, found[-1]).amin(1) for part in sample.split(rows)])
        nearest = torch.minimum(nearest, to_latest.clamp(min=0))
        running = nearest.cpu().double().cumsum(0)
        drawn = torch.searchsorted(running, running[-1] * _uniform(_CANDIDATES, generator), right=True)
        drawn = drawn.clamp(max=len(sample) - 1).to(sample.device)
        found.append(_accepted(sample[drawn], nearest[drawn], generator)[: words - count])
        count += len(found[-1])
        report(count)
    return torch.cat(found)


def _improved(centres: Tensor, batches: Iterator[Tensor]) -> tuple[Tensor, float]:
    """The means of the centres' members, and the sum of their squared distances. A centre without any stays."""
    sums, members, error = torch.zeros_like(centres), torch.zeros_like(centres[:, 0], dtype=torch.int64), 0.0
    for values in batches:
        least, owners = _remoteness(values, centres).min(1)
        sums += torch.zeros_like(centres).index_add_(0, owners, values)
        members += owners.bincount(minlength=len(centres))
        error += float(least.sum() + torch.linalg.vector_norm(values).square())
    return torch.where(members[:, None] > 0, sums / members[:, None], centres), error


def k_means(chunks: Sequence[Rows], words: int, like: Tensor, seed: int, iterations: int, progress: bool) -> Tensor:
    """``(words,D)`` centres, of the type and on the device of ``like``."""
    from tqdm import tqdm  # ``import torchdesc`` must load nothing but PyTorch and NumPy.

    total = sum(int(rows.counts.sum()) for rows in chunks)
    if total < words:
        raise ValueError(
            f"descriptors must hold at least words={words} that are used, finite and not zero, got {total}"
        )
    generator = torch.Generator().manual_seed(seed)
    sample = _sample(chunks, total, _SAMPLES_PER_WORD * words, like, generator)
    # Around the mean and in the data's own unit, products keep their digits and stay in range.
    origin = sample.mean(0)
    unit = float((sample - origin).abs().max()) or 1.0
    bar = tqdm(
        desc="k-means", total=iterations, unit="round", miniters=0, delay=_PATIENCE, disable=not progress, leave=False
    )
    with bar:

        def report(count: int) -> None:
            bar.set_postfix_str(f"choosing the start, {count} of {words}" if count < words else "", refresh=False)
            bar.update(0)

        def batches() -> Iterator[Tensor]:
            for values in counted(chunks, like):
                bar.update(0)  # A single round may be long.
                yield (values - origin).div_(unit)

        centres, last_error = _spread_start((sample - origin) / unit, words, generator, report), float("inf")
        for _ in range(iterations):
            centres, error = _improved(centres, batches())
            bar.update()
            if error >= last_error * (1 - _CONVERGED):
                break
            last_error = error
    return centres * unit + origin
