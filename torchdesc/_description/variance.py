"""The contrast measure that goes with LBP."""

from torch import Tensor

from torchdesc._description.pooling import PADDINGS, RING_ARGUMENTS, checked_ring, padded_channels
from torchdesc._description.support import KnowsItsSupport, least_on_rings
from torchdesc._primitives.patterns.codes import MAX_POINTS
from torchdesc._primitives.patterns.variances import ring_variances
from torchdesc._settings.help import documented
from torchdesc._settings.module import Configured
from torchdesc._types import checks, tensors


@documented(RING_ARGUMENTS)
class LocalVariance(Configured, KnowsItsSupport):
    """Images ``(...,C,H,W)`` to the variance of the samples on a circle around each pixel, ``(...,C,H',W')``.

    This is scikit-image's ``var``, except that a flat region gives zero. It is differentiable.

    >>> import torch, torchdesc as td
    >>> td.LocalVariance(4)(torch.arange(9.0).view(1, 3, 3))
    tensor([[[5.]]])
    """

    def __init__(
        self, points: int = 8, radius: float = 1.0, padding: str = "valid", *, interpolation: str = "bilinear"
    ) -> None:
        super().__init__()
        self.points = checks.integer("points", points, 2, MAX_POINTS)
        self._ring = checked_ring(self.points, radius, interpolation)
        self.radius, self.interpolation = float(radius), interpolation
        self.padding = checks.choice("padding", padding, PADDINGS)

    def forward(self, images: Tensor) -> Tensor:
        variances = ring_variances(padded_channels(images, self._ring.margin, self.padding), self._ring)
        return variances.reshape(*images.shape[:-2], *variances.shape[1:]).to(tensors.output_dtype(images))

    def least_over_support(self, mask: Tensor) -> Tensor:
        """For :class:`DescriptorLoss`: the least of ``mask``, ``(B,1,H,W)``, over what each variance reads."""
        return least_on_rings(mask, [self._ring], self.padding)
