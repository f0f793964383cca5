"""Histograms of order patterns: the n-tuples of Lahdenoja, Poikonen and Laiho."""

import math

import torch
from torch import Tensor

from torchdesc._base import checks
from torchdesc._base.tables import constant
from torchdesc._description.pooling import PatternHistogram, checked_ring
from torchdesc._patterns import orders
from torchdesc._primitives.cells import Grid
from torchdesc._primitives.order_patterns import Ordering, order_histograms, soft_order_histograms
from torchdesc._primitives.orders import draws_on_device, sum_into_bins


class OrderPatternHistogram(PatternHistogram):
    """Images or patches ``(...,C,H,W)`` to histograms of the ranks of samples on a circle, ``(..., C·cells·bins)``.

    Bins rise with the ranks' :func:`torchdesc.permutations.permutation_to_index`. ``length`` is the length for one
    channel. Arguments not listed are those of :class:`LBPHistogram`.

    Args:
        points: samples on the circle, 2 to 8.
        radius: of the circle, in pixels.
        patterns: ``"all"``, or ``"runs2"`` to count only those that rise once and fall once around the circle.
        rotation_invariant: give the rotations of a pattern one bin.
        ties: ``"rising"`` ranks equal samples in the order of their index; ``"drop"`` leaves such pixels out.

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
        self.points = checks.integer("points", points, 2, orders.MAX_POINTS)
        self._ring = checked_ring(self.points, radius, interpolation)
        self.radius, self.interpolation = float(radius), interpolation
        self.patterns = checks.choice("patterns", patterns, orders.PATTERNS)
        self.rotation_invariant = checks.flag("rotation_invariant", rotation_invariant)
        self.ties = checks.choice("ties", ties, ("rising", "drop"))
        self._orders = orders.order_table(self.points, patterns, rotation_invariant=self.rotation_invariant)
        self.length = checks.descriptor_length(
            self._orders.bins * math.prod(self.grid), f"points={points} and grid={grid}"
        )

    def forward(self, images: Tensor, mask: Tensor | None = None) -> Tensor:
        """Count each pixel with its weight in ``mask``, ``(...,1,H,W)``, ``(...,C,H,W)`` or ``(H,W)``, if given."""
        return self._output(self._pool(images, mask, self._ring.margin, self._hard, self._soft), images)

    def _hard(self, channels: Tensor, weights: Tensor | None, grid: Grid) -> Tensor:
        ordering = Ordering(
            constant(self._orders.labels, channels, torch.int64), self._orders.bins, self.ties == "drop"
        )
        return order_histograms(channels, weights, self._ring, ordering, grid)

    def _soft(self, channels: Tensor, weights: Tensor | None, grid: Grid) -> Tensor:
        draws = draws_on_device(self._orders, channels)
        leaves = soft_order_histograms(channels, weights, self._ring, draws, self.ties == "drop", grid)
        return sum_into_bins(leaves, constant(self._orders.leaves, channels, torch.int64), self._orders.bins)
