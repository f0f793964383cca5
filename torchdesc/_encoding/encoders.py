"""Bags of words and VLAD."""

import torch
from torch import Tensor

from torchdesc._encoding.codebook import ARGUMENTS, Encoder, Votes
from torchdesc._settings.help import documented
from torchdesc._types import checks, tensors
from torchdesc._types.numerics import l1_normalize, l2_normalize, peak, safe_divide, safe_sqrt

# How many roundings of a centre's value each member can leave in a word's sum.
_ROUNDINGS = 8


@documented(ARGUMENTS)
class BagOfWords(Encoder):
    """How often each visual word occurs: :class:`Features`, or descriptors ``(B,K,D)``, to ``(B,words)``.

    Call :meth:`fit` first, or load a ``state_dict``. Unused slots, and descriptors that are zero or not finite, are not
    counted.

    Args:
        normalize: ``"l1"`` for shares that sum to one, ``"l2"`` for unit length, or ``"none"`` for the counts.

    >>> import torch, torchdesc as td
    >>> features = td.SIFT(100)(torch.rand(2, 1, 64, 64))
    >>> td.BagOfWords(16).fit(features)(features).shape
    torch.Size([2, 16])
    """

    def __init__(
        self,
        words: int,
        length: int = 128,
        binning: str = "hard",
        temperature: float = 0.02,
        learn_temperature: bool = False,
        *,
        learn_centres: bool = False,
        normalize: str | None = "l1",
    ) -> None:
        super().__init__(words, length, binning, temperature, learn_temperature, learn_centres)
        self.normalize = checks.choice("normalize", normalize, ("l1", "l2", "none", None))

    def _encode(self, votes: Votes) -> Tensor:
        if self.normalize == "l1":
            return l1_normalize(votes.counts)
        return l2_normalize(votes.counts) if self.normalize == "l2" else votes.counts

    def _output_dtype(self, descriptors: Tensor) -> torch.dtype:
        are_counts = self.normalize in ("none", None)
        return tensors.precise_dtype(descriptors) if are_counts else tensors.output_dtype(descriptors)


@documented(ARGUMENTS)
class VLAD(Encoder):
    """VLFeat's VLAD: :class:`Features`, or descriptors ``(B,K,D)``, to ``(B,words·D)`` of unit length.

    Each word gets the sum of its descriptors less its centre. Call :meth:`fit` first, or load a ``state_dict``. Unused
    slots, and descriptors that are zero or not finite, add nothing.

    Args:
        root: whether to take each sum's signed square root, which damps structures that occur in bursts.
        normalize_words: whether to bring each word's part to unit length before the whole. A word whose soft
            shares sum to less than one gets that sum as its length.

    >>> import torch, torchdesc as td
    >>> features = td.SIFT(100)(torch.rand(2, 1, 64, 64))
    >>> td.VLAD(4).fit(features)(features).shape
    torch.Size([2, 512])
    """

    _needs_residuals = True

    def __init__(
        self,
        words: int,
        length: int = 128,
        binning: str = "hard",
        temperature: float = 0.02,
        learn_temperature: bool = False,
        *,
        learn_centres: bool = False,
        root: bool = False,
        normalize_words: bool = False,
    ) -> None:
        super().__init__(words, length, binning, temperature, learn_temperature, learn_centres)
        checks.descriptor_length(self.words * self.length, f"words={words} and length={length}")
        self.root = checks.flag("root", root)
        self.normalize_words = checks.flag("normalize_words", normalize_words)

    def _encode(self, votes: Votes) -> Tensor:
        assert votes.residuals is not None
        sums = self._without_rounding(votes.residuals, votes.counts)
        if self.root:  # The result has no unit, so the sums may be brought near one first.
            sums = sums.sign() * safe_sqrt(safe_divide(sums.abs(), peak(sums.flatten(1), 1)[..., None]))
        if self.normalize_words:
            # A word that holds less than one descriptor gets that much less length, so that soft tends to hard.
            sums = l2_normalize(sums) * votes.counts.clamp(max=1)[..., None]
        return l2_normalize(sums.flatten(1))

    def _without_rounding(self, sums: Tensor, counts: Tensor) -> Tensor:
        """Zero for a word whose centre is its members' mean. Normalising would blow up the rounding that is left."""
        stored_rounding = torch.finfo(self.centres.dtype).eps / 2
        rounding = max(_ROUNDINGS * torch.finfo(sums.dtype).eps, stored_rounding)
        # Fitting and soft assignment work around the mean of all centres, so the largest sets the error of each.
        noise = rounding * counts.detach() * self.centres.detach().to(sums.dtype).abs().amax((0, 1))
        return torch.where(peak(sums, -1) <= noise[..., None], 0, sums)
