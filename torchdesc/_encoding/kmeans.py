"""Seeded k-means in bounded memory: the k-means++ start on a sample, and then Lloyd's iterations on all descriptors."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.chunks import chunk_length
from torchdesc._primitives.matches import usable

_SAMPLES_PER_WORD = 32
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
            chunks.append(Rows(part, usable(part.to(like.dtype), own_valid).valid))
    return chunks


def _counted(chunks: Sequence[Rows], like: Tensor) -> Iterator[Tensor]:
    for values, counts in chunks:
        yield (values if counts.all() else values[counts]).to(like)


def _sample(chunks: Sequence[Rows], total: int, wanted: int, like: Tensor, generator: torch.Generator) -> Tensor:
    """About ``wanted`` rows, evenly spaced from a random start, which needs no permutation of all."""
    step = max(total // wanted, 1)
    offset, taken = int(torch.randint(step, (), generator=generator, device="cpu")), []
    for values in _counted(chunks, like):
        taken.append(values[offset::step].clone())
        offset = (offset - len(values)) % step
    return torch.cat(taken)


def _spread_start(sample: Tensor, words: int, generator: torch.Generator) -> Tensor:
    """Each centre is drawn with a chance that grows with the squared distance from those before it."""
    draws = torch.rand(words, generator=generator, dtype=torch.float64, device="cpu").tolist()
    norms, nearest, centres = sample.square().sum(1), torch.ones_like(sample[:, 0]), []
    for word, draw in enumerate(draws):
        running = nearest.cumsum(0)
        centres.append(sample[torch.searchsorted(running, running[-1] * draw, right=True).clamp(max=len(sample) - 1)])
        squared = (norms - 2 * (sample @ centres[-1]) + centres[-1].square().sum()).clamp(min=0)
        nearest = torch.minimum(nearest, squared) if word else squared
    return torch.stack(centres)


def _improved(centres: Tensor, batches: Iterator[Tensor]) -> tuple[Tensor, float]:
    """The means of the centres' members, and the sum of their squared distances. A centre without any stays."""
    sums, members, error = torch.zeros_like(centres), torch.zeros_like(centres[:, 0], dtype=torch.int64), 0.0
    norms = centres.square().sum(1)
    for values in batches:
        least, owners = torch.addmm(norms, values, centres.T, alpha=-2).min(1)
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
    centres, last_error = _spread_start((sample - origin) / unit, words, generator), float("inf")
    for _ in tqdm(range(iterations), "k-means", unit="round", delay=_PATIENCE, disable=not progress, leave=False):
        centres, error = _improved(centres, ((values - origin).div_(unit) for values in _counted(chunks, like)))
        if error >= last_error * (1 - _CONVERGED):
            break
        last_error = error
    return centres * unit + origin
