"""The normalisation that every SIFT descriptor gets."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdesc._base.numerics import l1_normalize, l2_normalize, safe_sqrt
from torchdesc._primitives.primitive import primitive


class Normalization(NamedTuple):
    """How histograms become descriptors.

    Attributes:
        least: a histogram whose sum is lower becomes zero.
        clip: cap on the normalised values, or None.
        root: take the square root of the L1-normalised values.
    """

    least: float
    clip: float | None
    root: bool


@primitive(lambda histograms, **_: histograms.new_empty(histograms.shape), differentiable=("histograms",))
def normalize_sift(histograms: Tensor, normalization: Normalization) -> Tensor:
    """Normalise, clip and normalise again, in the shape of ``histograms``.

    Args:
        histograms: ``(N,D,...)``, each along the second axis.
        normalization: how.
    """
    if normalization.least:
        histograms = torch.where(histograms.sum(1, keepdim=True) < normalization.least, 0, histograms)
    descriptors = l2_normalize(histograms, 1)
    if normalization.clip is not None:
        descriptors = descriptors.clamp(max=normalization.clip)
    return safe_sqrt(l1_normalize(descriptors, 1)) if normalization.root else l2_normalize(descriptors, 1)
