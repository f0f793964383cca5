"""Order patterns at each pixel: labels, and soft label maps."""

from torch import Tensor

from torchdesc._description.pixel_patterns import PatternLabels, PatternMap
from torchdesc._description.pooling import PADDINGS, RING_ARGUMENTS, checked_ring
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.patterns.order_patterns import Ordering, order_histograms, order_labels
from torchdesc._primitives.patterns.soft_order_patterns import SoftOrdering, soft_order_histograms, soft_order_labels
from torchdesc._primitives.shared import order_tables as orders
from torchdesc._primitives.shared.orders import DeviceOrders
from torchdesc._settings.help import documented
from torchdesc._types import checks


class OrderOperator:
    """One ring of samples with one table of their orders, applied to padded channels ``(N,H,W)``.

    Attributes:
        counted: the bins of a histogram.
        bins: the labels, of which a last one is for the pixels that are not counted, if there can be any.
    """

    def __init__(
        self, points: int, radius: float, patterns: str, rotation_invariant: bool, ties: str, interpolation: str
    ) -> None:
        self.points = checks.integer("points", points, 2, orders.MAX_POINTS)
        self.ring, self.radius = checked_ring(self.points, radius, interpolation), float(radius)
        checks.choice("patterns", patterns, orders.PATTERNS)
        self.rotation_invariant = checks.flag("rotation_invariant", rotation_invariant)
        self._drops_ties = checks.choice("ties", ties, ("rising", "drop")) == "drop"
        self._orders = DeviceOrders(self.points, patterns, rotation_invariant=self.rotation_invariant)
        self.counted, self.soft_values = self._orders.bins, self._orders.steps[-1]
        self.bins = self.counted + (patterns != "all" or self._drops_ties)

    def _ordering(self, like: Tensor) -> Ordering:
        return Ordering(self._orders.labels(like), self.counted, self._drops_ties)

    def labels(self, channels: Tensor) -> Tensor:
        return order_labels(channels, self.ring, self._ordering(channels))

    def _soft_ordering(self, like: Tensor, has_rest: bool) -> SoftOrdering:
        return SoftOrdering(self._orders.leaves(like), self.counted, self._drops_ties, has_rest)

    def soft_labels(self, channels: Tensor) -> Tensor:
        ordering = self._soft_ordering(channels, has_rest=self.bins > self.counted)
        return soft_order_labels(channels, self.ring, self._orders.draws(channels), ordering)

    def histograms(self, channels: Tensor, weights: Tensor | None, grid: Grid) -> Tensor:
        return order_histograms(channels, weights, self.ring, self._ordering(channels), grid)

    def soft_histograms(self, channels: Tensor, weights: Tensor | None, grid: Grid) -> Tensor:
        ordering = self._soft_ordering(channels, has_rest=False)
        return soft_order_histograms(channels, weights, self.ring, self._orders.draws(channels), ordering, grid)


@documented(RING_ARGUMENTS)
class OrderPattern(PatternLabels):
    """Images ``(...,C,H,W)`` to labels ``(...,C,H',W')`` in ``int64``, from 0 to ``bins - 1``.

    The labels are the bins of :class:`OrderPatternHistogram`. With ``patterns="runs2"`` or ``ties="drop"``, one more
    label follows them, for the pixels that it does not count.

    Args:
        points: the number of samples on the circle, from 2 to 8.
        patterns: ``"all"`` counts every order. ``"runs2"`` counts those that rise once and fall once around the circle.
        rotation_invariant: whether the rotations of a pattern share one bin.
        ties: ``"rising"`` ranks equal samples in the order of their index. ``"drop"`` leaves such pixels out.

    >>> import torch, torchdesc as td
    >>> td.OrderPattern(4, 1)(torch.arange(9.0).view(1, 3, 3))
    tensor([[[12]]])
    """

    def __init__(
        self,
        points: int = 6,
        radius: float = 6.0,
        patterns: str = "all",
        rotation_invariant: bool = False,
        padding: str = "valid",
        *,
        ties: str = "rising",
        interpolation: str = "bilinear",
    ) -> None:
        super().__init__()
        self._operator = operator = OrderOperator(points, radius, patterns, rotation_invariant, ties, interpolation)
        self.points, self.radius, self.bins = operator.points, operator.radius, operator.bins
        self.patterns, self.rotation_invariant = patterns, operator.rotation_invariant
        self.ties, self.interpolation, self.padding = ties, interpolation, checks.choice("padding", padding, PADDINGS)


@documented(OrderPattern, RING_ARGUMENTS)
class OrderPatternMap(PatternMap):
    """Images ``(...,C,H,W)`` to the probability of each label at each pixel, ``(...,C·bins,H',W')``.

    It is meant for use between convolutions, and is best with few bins. Hard binning gives one-hot labels.

    >>> import torch, torchdesc as td
    >>> td.OrderPatternMap(4, 2, padding="same")(torch.rand(2, 3, 16, 16)).shape
    torch.Size([2, 72, 16, 16])
    """

    def __init__(
        self,
        points: int = 6,
        radius: float = 6.0,
        patterns: str = "all",
        rotation_invariant: bool = False,
        padding: str = "valid",
        binning: str = "soft",
        temperature: float = 0.02,
        learn_temperature: bool = False,
        *,
        ties: str = "rising",
        interpolation: str = "bilinear",
    ) -> None:
        super().__init__(binning, temperature, learn_temperature)
        self._operator = operator = OrderOperator(points, radius, patterns, rotation_invariant, ties, interpolation)
        self.points, self.radius, self.bins = operator.points, operator.radius, operator.bins
        self.patterns, self.rotation_invariant = patterns, operator.rotation_invariant
        self.ties, self.interpolation, self.padding = ties, interpolation, checks.choice("padding", padding, PADDINGS)
