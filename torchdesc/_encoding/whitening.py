"""Principal components of descriptors, partly whitened.

The partial whitening is the attenuation of Mukundan et al., "Understanding and Improving Kernel Local Descriptors"
(IJCV 2019).
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor

from torchdesc._encoding.fitted import Fitted
from torchdesc._encoding.inputs import checked_descriptors, training_sets
from torchdesc._encoding.kmeans import counted, in_chunks
from torchdesc._primitives.matching.matches import usable
from torchdesc._primitives.shared.products import matrix_product
from torchdesc._settings.help import documented
from torchdesc._settings.module import Settings
from torchdesc._types import checks, tensors
from torchdesc._types.divergence import showing_divergence
from torchdesc._types.numerics import l2_normalize
from torchdesc._types.results import Features

_Self = TypeVar("_Self", bound="Whitening")
# Named, because the fx of PyTorch 2.6 refuses a signature that has two equal unions.
_Described: TypeAlias = Features | Tensor

_MAX_LENGTH = 2**14
# An axis whose variance is below this share of the largest was not seen to vary at all.
_LEAST_VARIANCE = 1e-7


class _Moments(NamedTuple):
    mean: Tensor
    covariance: Tensor


def _moments(batches: Iterator[Tensor]) -> _Moments:
    """Summed around the first descriptor, so that the squares keep their digits far from the origin."""
    count = 0
    for values in filter(len, batches):
        if count == 0:
            origin = values[0].clone()
            total = torch.zeros_like(origin)
            products = torch.outer(total, total)
        offsets = values - origin
        count += len(values)
        total += offsets.sum(0)
        products += offsets.T @ offsets
    if count == 0:
        raise ValueError("descriptors must hold at least one that is used, finite and not zero, got none")
    shift = total / count
    return _Moments(origin + shift, products / count - torch.outer(shift, shift))


def _relative_deviations(variances: Tensor) -> Tensor:
    """Axes that did not vary get the least deviation of the others. Their own would blow up whatever is new."""
    varied = variances[variances > _LEAST_VARIANCE * variances.max()]
    return (variances.clamp(min=varied.min()) / varied.max()).sqrt() if len(varied) else torch.ones_like(variances)


@documented()
class Whitening(Fitted):
    """:class:`Features` to :class:`Features`, or descriptors ``(B,K,D)`` or ``(K,D)`` to the same, at unit length.

    It subtracts the mean, turns to the principal axes, and scales the axis of variance λ by ``λ^(-strength/2)``. Call
    :meth:`fit` first, or load a ``state_dict``. Unused slots, and descriptors that are zero or not finite, give zeros.

    Args:
        dimensions: how many of the strongest axes to keep. None keeps all.
        length: ``D``, the length of the descriptors. Assigning another length discards what was fitted.
        strength: 0 is plain PCA, and 1 gives every axis the same variance.

    >>> import torch, torchdesc as td
    >>> features = td.SIFT(100)(torch.rand(2, 1, 64, 64))
    >>> td.Whitening(64).fit(features)(features).descriptors.shape
    torch.Size([2, 100, 64])
    """

    _typical_name = "mean"
    # All axes are kept, strongest first, so that `dimensions` and `strength` can change after fitting.
    mean: Tensor
    axes: Tensor
    deviations: Tensor

    def __init__(self, dimensions: int | None = None, length: int = 128, strength: float = 0.3) -> None:
        super().__init__()
        self.length = checks.integer("length", length, 1, _MAX_LENGTH)
        name = f"dimensions, with length={length},"
        self.dimensions = None if dimensions is None else checks.integer(name, dimensions, 1, self.length)
        self.strength = checks.number("strength", strength, high=1)
        self.register_buffer("mean", torch.full((self.length,), math.nan))
        self.register_buffer("axes", torch.eye(self.length))
        self.register_buffer("deviations", torch.ones(self.length))

    def _adopt(self, twin: Any, changes: Settings) -> None:
        if twin.length != len(self.mean):
            for name, fresh in twin.named_buffers():
                setattr(self, name, fresh.to(self.mean))
            self._note_new_state()
        super()._adopt(twin, changes)

    def fit(self: _Self, descriptors: Features | Tensor | Iterable[Features | Tensor]) -> _Self:
        """Sets ``mean``, ``axes`` and ``deviations``, and returns the module. It sums in float64, on the CPU.

        Args:
            descriptors: :class:`Features` or ``(...,D)`` descriptors for training, or a list or a generator of such,
                which is read once and not kept. Unused slots, and those that are zero or not finite, are left out.
        """
        like = torch.empty(0, dtype=torch.float64, device="cpu")
        sets = training_sets(descriptors, self.length)
        with torch.no_grad():
            moments = _moments(values for own in sets for values in counted(in_chunks([own], 1, like), like))
            variances, axes = torch.linalg.eigh(moments.covariance)
            axes = axes.T.flip(0)
            self.mean.copy_(moments.mean)
            # Libraries differ in the signs that they give.
            self.axes.copy_(axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign())
            self.deviations.copy_(_relative_deviations(variances.flip(0)))
        self._look_at_state()
        return self

    def forward(self, descriptors: _Described) -> _Described:
        values, valid = checked_descriptors(descriptors, self.length)
        self._check_fits(values)
        inner = torch.float64 if values.dtype == torch.float64 else torch.float32
        found = usable(showing_divergence(values.to(inner)), valid)
        kept = self.dimensions or self.length
        scaled_axes = self.axes[:kept].to(inner) * self.deviations[:kept, None].to(inner) ** -self.strength
        centred = (found.descriptors - self.mean.to(inner)).flatten(0, -2)
        turned = matrix_product(centred[None], scaled_axes.T[None]).reshape(*values.shape[:-1], kept)
        whitened = torch.where(found.valid[..., None], l2_normalize(turned), 0).to(tensors.output_dtype(values))
        if isinstance(descriptors, Features):
            return Features(descriptors.frames, descriptors.scores, descriptors.valid, whitened)
        return whitened
