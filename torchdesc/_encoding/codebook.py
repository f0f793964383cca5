"""What the encoders share: a codebook of centres, fitting it, and assigning descriptors to it."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchdesc._compat.modes import is_symbolic
from torchdesc._dispatch.chunks import chunk_length, join, recomputed
from torchdesc._encoding.fitted import Fitted
from torchdesc._encoding.inputs import checked_descriptors, training_sets
from torchdesc._encoding.kmeans import in_chunks, k_means
from torchdesc._primitives.matching.matches import usable
from torchdesc._primitives.matching.neighbours import nearest_neighbours
from torchdesc._primitives.shared.products import matrix_product
from torchdesc._settings.binning import BINNING_ARGUMENTS, Binned
from torchdesc._settings.module import Settings
from torchdesc._types import checks, tensors
from torchdesc._types.divergence import showing_divergence
from torchdesc._types.frames import pad_slots
from torchdesc._types.numerics import safe_divide
from torchdesc._types.results import Features

_Self = TypeVar("_Self", bound="Encoder")

ARGUMENTS = BINNING_ARGUMENTS | {
    "words": "the number of centres in the codebook. Assigning another number discards the fitted ones.",
    "length": "``D``, the length of the descriptors: 128 for SIFT and 144 for LIOP.",
    "binning": '``"hard"`` gives each descriptor to its nearest centre. ``"soft"`` shares it by '
    '``softmax(-distance² / temperature)``. ``"straight_through"`` has the hard value and the soft gradient.',
    "temperature": "the squared distance over which a soft share falls by a factor of e, in the descriptors' unit.",
    "learn_centres": "whether ``centres`` is a parameter. They get a gradient unless the binning is hard.",
}


class Votes(NamedTuple):
    """For each image and word: ``(B,words)`` counts, and ``(B,words,D)`` sums of the descriptors' residuals or None."""

    counts: Tensor
    residuals: Tensor | None


class Encoder(Binned, Fitted):
    """Descriptors ``(B,K,D)`` to one vector for each image, by way of ``centres``, ``(words,D)``."""

    centres: Tensor
    _needs_residuals = False
    _typical_name = "centres"

    def __init__(
        self, words: int, length: int, binning: str, temperature: float, learn_temperature: bool, learn_centres: bool
    ) -> None:
        super().__init__(binning, temperature, learn_temperature)
        self.words = checks.integer("words", words, 1, 2**20)
        self.length = checks.integer("length", length, 1, checks.MAX_DESCRIPTOR_LENGTH)
        self.learn_centres = checks.flag("learn_centres", learn_centres)
        tensors.elements("the centres", self.words * self.length)
        self._hold(torch.full((self.words, self.length), math.nan))

    def _hold(self, centres: Tensor) -> None:
        if hasattr(self, "centres"):
            del self.centres
        if self.learn_centres:
            self.centres = nn.Parameter(centres)
        else:
            self.register_buffer("centres", centres)
        self._note_new_state()

    def _adopt(self, twin: Any, changes: Settings) -> None:
        """The centres stay, as the same object, unless their shape or their being learned changes."""
        centres, known = self.centres, (self._known_unit, self._was_emptied)
        super()._adopt(twin, changes)
        if centres.shape != twin.centres.shape:
            self._hold(twin.centres.detach().to(centres))
            return
        if isinstance(centres, nn.Parameter) != self.learn_centres:
            self._hold(centres.detach())
        self._known_unit, self._was_emptied = known

    def reset_parameters(self) -> None:
        """Resets a learned temperature. Fitted or loaded centres stay, and those that ``to_empty`` left become NaN."""
        Binned.reset_parameters(self)
        Fitted.reset_parameters(self)

    def fit(
        self: _Self,
        descriptors: Features | Tensor | Iterable[Features | Tensor],
        *,
        seed: int = 0,
        iterations: int = 100,
        progress: bool = True,
    ) -> _Self:
        """Sets ``centres`` by k-means, on the module's device, and returns the module.

        Beyond the descriptors themselves, it needs memory only for a few thousand of them at a time.

        Args:
            descriptors: :class:`Features` or ``(...,D)`` descriptors of the training images, or a list of such.
                Unused slots, and descriptors that are zero or not finite, are left out.
            seed: the same seed and descriptors give the same centres; on a GPU, only in PyTorch's deterministic mode.
                Default: ``0``.
            iterations: the most rounds to run. They end earlier once the error stops falling. Default: ``100``.
            progress: whether a fit that takes over two seconds shows a progress bar. Default: ``True``.
        """
        seed = checks.integer("seed", seed, 0, 2**63 - 1)
        iterations = checks.integer("iterations", iterations, 1)
        progress = checks.flag("progress", progress)
        sets = list(training_sets(descriptors, self.length))
        like = tensors.to_float(self.centres.detach())
        with torch.no_grad(), torch.autocast(like.device.type, enabled=False):
            self.centres.copy_(k_means(in_chunks(sets, self.words, like), self.words, like, seed, iterations, progress))
        self._look_at_state()
        return self

    def forward(self, descriptors: Features | Tensor) -> Tensor:
        values, valid = checked_descriptors(descriptors, self.length)
        if tuple(self.centres.shape) != (self.words, self.length):
            raise ValueError(f"centres must have shape {(self.words, self.length)}, got {tuple(self.centres.shape)}")
        self._check_fits(values)
        batch, slots = values.shape[:-2], values.shape[-2]
        inner = torch.float64 if values.dtype == torch.float64 else torch.float32
        flat = values.to(inner).reshape(math.prod(batch), slots, self.length)
        flat_valid = None if valid is None else valid.reshape(flat.shape[:2])
        found = usable(flat if self.binning == "hard" else showing_divergence(flat), flat_valid)
        flat, is_used = [pad_slots(field, 1) if slots == 0 else field for field in (found.descriptors, found.valid)]
        centres = self.centres.to(inner)
        encoded = self._bin(
            flat,
            lambda flat: self._encode(self._hard_votes(flat, is_used, centres.detach())),
            lambda flat: self._encode(self._soft_votes(flat, is_used, centres)),
            centres,
        )
        return encoded.reshape(*batch, encoded.shape[1]).to(self._output_dtype(values))

    def _encode(self, votes: Votes) -> Tensor:
        raise NotImplementedError

    def _output_dtype(self, descriptors: Tensor) -> torch.dtype:
        return tensors.output_dtype(descriptors)

    def _hard_votes(self, values: Tensor, is_used: Tensor, centres: Tensor) -> Votes:
        if not is_symbolic(values.shape[0]) and values.shape[0] == 0:
            # The search needs at least one descriptor.
            return Votes(values.new_zeros(0, self.words), values.new_zeros(0, self.words, self.length))
        # The search wants values near one. Dividing by a power of two rounds nothing.
        unit = centres.abs().amax((0, 1)).log2().ceil().exp2()
        ours, theirs = safe_divide(values.flatten(0, 1), unit)[None], safe_divide(centres, unit)[None]
        every_word = torch.ones_like(theirs[..., 0], dtype=torch.bool)
        owners = nearest_neighbours(ours, theirs, is_used.flatten()[None], every_word).nearest.view_as(is_used)
        # In compiled code the centres cannot be checked. Those that were never set then give NaN and not zeros.
        weights = (owners >= 0).to(values.dtype) + 0 * unit.clamp(min=0)
        owners = owners.clamp(min=0)
        counts = values.new_zeros(values.shape[0], self.words).scatter_add(1, owners, weights)
        if not self._needs_residuals:
            return Votes(counts, None)
        residuals = (values - centres[owners]) * weights[..., None]
        sums = values.new_zeros(values.shape[0], self.words, self.length)
        return Votes(counts, sums.scatter_add(1, owners[..., None].expand_as(values), residuals))

    def _soft_votes(self, values: Tensor, is_used: Tensor, centres: Tensor) -> Votes:
        # Only differences matter. Around the centres' mean, the products below keep their digits.
        origin = centres.detach().mean(0)
        values, centres = values - origin, centres - origin
        # With a column of ones, one product gives the weighted sums of the descriptors and the counts.
        ones = torch.ones_like(values[..., :1])
        summed = torch.cat([values, ones], -1) if self._needs_residuals else ones
        # -|x - c|² differs from 2 x·c - |c|² by what all the words share.
        slopes, offsets = 2 * centres / self.temperature, centres.square().sum(1) / self.temperature
        sums = _pool_shares(values, summed * is_used[..., None], slopes, offsets)
        counts = sums[..., -1]
        return Votes(counts, sums[..., :-1] - counts[..., None] * centres if self._needs_residuals else None)


def _pool_shares(values: Tensor, summed: Tensor, slopes: Tensor, offsets: Tensor) -> Tensor:
    """``(B,words,C)``: each word's shares of ``summed``, ``(B,K,C)``. The shares exist only for a chunk at a time."""

    def pool(values: Tensor, summed: Tensor, slopes: Tensor, offsets: Tensor) -> Tensor:
        logits = matrix_product(values.flatten(0, 1)[None], slopes.T[None])[0] - offsets
        return matrix_product(logits.softmax(-1).unflatten(0, values.shape[:2]).transpose(1, 2), summed)

    if is_symbolic(*values.shape):
        return pool(values, summed, slopes, offsets)
    rows = chunk_length(slopes.shape[0], values)
    images, results = max(rows // values.shape[1], 1), []
    for group in zip(values.split(images), summed.split(images)):
        total: Any = 0
        for chunk in zip(*[part.split(rows, 1) for part in group]):
            total = total + recomputed(pool, *chunk, slopes, offsets)
        results.append(total)
    return join(results)
