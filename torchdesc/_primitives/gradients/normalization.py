"""The normalisations that descriptors get.

Clipping is from section 6.1 of Lowe (IJCV 2004). The root is from Arandjelović and Zisserman, "Three things everyone
should know to improve object retrieval" (CVPR 2012).
"""

from typing import NamedTuple

from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._types.numerics import TINY, l1_normalize, l2_normalize, safe_divide, safe_sqrt

# The ratio of the floor to a histogram's sum is capped, so that its square stays in range.
FAINTEST = 1e12


class Normalization(NamedTuple):
    """How histograms become descriptors.

    Attributes:
        least: a histogram whose sum is lower becomes zero.
        floor: a descriptor is scaled by ``sum / sqrt(sum² + floor²)``.
        clip: cap on the normalised values, or None.
        root: take the square root of the L1-normalised values.
    """

    least: float
    floor: float
    clip: float | None
    root: bool


@primitive(lambda histograms, **_: histograms.new_empty(histograms.shape), differentiable=("histograms",))
def normalize_sift(histograms: Tensor, normalization: Normalization) -> Tensor:
    """Normalise, clip and normalise again, in the shape of ``histograms``.

    Args:
        histograms: ``(N,D,...)``, each along the second axis.
        normalization: how.
    """
    sums = histograms.sum(1, keepdim=True)
    # Shares have no unit, so their squares neither vanish nor overflow.
    shares = safe_divide(histograms, sums.detach().masked_fill(sums < normalization.least, 0))
    descriptors = _unit_length(shares)
    if normalization.clip is not None:
        descriptors = descriptors.clamp(max=normalization.clip)
    descriptors = safe_sqrt(l1_normalize(descriptors, 1)) if normalization.root else _unit_length(descriptors)
    return descriptors * fading(sums, normalization.floor) if normalization.floor else descriptors


def fading(sums: Tensor, floor: float) -> Tensor:
    """``sums / sqrt(sums² + floor²)``."""
    above = (sums / floor).clamp(max=FAINTEST)
    return above / (1 + above * above).sqrt()


def _unit_length(values: Tensor) -> Tensor:
    return values / (values * values).sum(1, keepdim=True).clamp(min=TINY).sqrt()


@primitive(lambda values: values.new_empty(values.shape), differentiable=("values",))
def normalize_rows(values: Tensor) -> Tensor:
    """``(N,D)`` at unit length, whatever their unit. Rows of zeros stay zero."""
    return l2_normalize(values)
