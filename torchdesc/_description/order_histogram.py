"""Histograms of order patterns: the n-tuples of Lahdenoja, Poikonen and Laiho."""

import math

import torch
from torch import Tensor

from torchdesc._base import checks
from torchdesc._base.numerics import constant
from torchdesc._description.pooling import PatternHistogram, checked_ring
from torchdesc._patterns import orders
from torchdesc._primitives.order_patterns import order_labels, pairs, pool_orders, sum_into_bins
from torchdesc._primitives.rings import count_labels, ring_differences, sum_over_bands, upper_bound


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

    def _hard(self, planes: Tensor, weights: Tensor | None) -> Tensor:
        table, bins = constant(self._orders.labels, planes, torch.int64), self._orders.bins

        def histograms(planes: Tensor, weights: Tensor | None) -> Tensor:
            bounds = [upper_bound(planes, self._ring, point) for point in range(self.points)]
            lowest = [2 * value - highest for value, highest in bounds]

            def exceeds(first: int, second: int) -> Tensor:
                return lowest[first] > bounds[second][1]

            labels = order_labels(exceeds, self.points, table)
            if self.ties == "drop":
                for first, second in pairs(self.points):
                    labels = torch.where(exceeds(first, second) | exceeds(second, first), labels, bins)
            return count_labels(labels, weights, bins + 1, planes)[:, :bins]

        return sum_over_bands(histograms, planes, weights, self._ring.margin, cost=self.points)

    def _soft(self, planes: Tensor, weights: Tensor | None) -> Tensor:
        tree, steps = constant(self._orders.tree, planes, torch.int64), self._orders.steps

        def histograms(planes: Tensor, weights: Tensor | None) -> Tensor:
            samples = ring_differences(planes, self._ring).flatten(2).nan_to_num()
            votes = torch.ones_like(samples[0]) if weights is None else weights.flatten(1)
            if self.ties == "drop":
                for first, second in pairs(self.points):
                    votes = votes * (samples[first] - samples[second]).tanh().square()
            return pool_orders(samples.transpose(0, 1), votes[:, None], tree, steps)[:, 0]

        leaves = sum_over_bands(histograms, planes, weights, self._ring.margin, cost=steps[-1] // 2)
        return sum_into_bins(leaves, constant(self._orders.leaves, planes, torch.int64), self._orders.bins)
