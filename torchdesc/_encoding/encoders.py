"""Bags of words and VLAD."""

import torch
from torch import Tensor

from torchdesc._base import checks, tensors
from torchdesc._base.help import documented
from torchdesc._base.numerics import l1_normalize, l2_normalize, peak, safe_divide, safe_sqrt
from torchdesc._encoding.codebook import ARGUMENTS, Encoder, Votes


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
        normalize_words: whether to bring each word's part to unit length before the whole.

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
        sums = votes.residuals
        assert sums is not None
        if self.root:  # The result has no unit, so the sums may be brought near one first.
            sums = sums.sign() * safe_sqrt(safe_divide(sums.abs(), peak(sums.flatten(1), 1)[..., None]))
        return l2_normalize((l2_normalize(sums) if self.normalize_words else sums).flatten(1))
