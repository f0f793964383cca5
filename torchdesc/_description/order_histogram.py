"""Histograms of order patterns: the n-tuples of Lahdenoja, Poikonen and Laiho."""

import math

from torch import Tensor

from torchdesc._description.order_pattern import OrderOperator, OrderPattern
from torchdesc._description.pooling import RING_ARGUMENTS, PatternHistogram
from torchdesc._description.support import least_on_rings
from torchdesc._settings.help import documented
from torchdesc._types import checks


@documented(OrderPattern, RING_ARGUMENTS)
class OrderPatternHistogram(PatternHistogram):
    """Images or patches ``(...,C,H,W)`` to histograms of the ranks of samples on a circle, ``(..., C·cells·bins)``.

    Bins rise with the ranks' :func:`torchdesc.permutations.permutation_to_index`. ``length`` is the length for one
    channel.

    >>> import torch, torchdesc as td
    >>> td.OrderPatternHistogram(patterns="runs2", rotation_invariant=True)(torch.rand(5, 1, 32, 32)).shape
    torch.Size([5, 16])
    """

    def __init__(
        self,
        points: int = 6,
        radius: float = 6.0,
        patterns: str = "all",
        rotation_invariant: bool = False,
        grid: int | tuple[int, int] = (1, 1),
        normalize: str | None = "l1",
        binning: str = "hard",
        temperature: float = 0.02,
        learn_temperature: bool = False,
        *,
        ties: str = "rising",
        padding: str = "valid",
        interpolation: str = "bilinear",
    ) -> None:
        super().__init__(padding, grid, normalize, binning, temperature, learn_temperature)
        self._operator = operator = OrderOperator(points, radius, patterns, rotation_invariant, ties, interpolation)
        self.points, self.radius, self.interpolation = operator.points, operator.radius, interpolation
        self.patterns, self.rotation_invariant, self.ties = patterns, operator.rotation_invariant, ties
        settings = f"points={points} and grid={grid}"
        self.length = checks.descriptor_length(operator.counted * math.prod(self.grid), settings)

    def forward(self, images: Tensor, mask: Tensor | None = None) -> Tensor:
        """Count each pixel with its weight in ``mask``, ``(...,1,H,W)``, ``(...,C,H,W)`` or ``(H,W)``, if given."""
        operator = self._operator
        histograms = self._pool(images, mask, operator.ring.margin, operator.histograms, operator.soft_histograms)
        return self._output(histograms, images)

    def least_over_support(self, mask: Tensor) -> Tensor:
        """For :class:`DescriptorLoss`: the least of ``mask``, ``(B,1,H,W)``, over what each pattern reads."""
        return least_on_rings(mask, [self._operator.ring], self._padding_of_masks)
