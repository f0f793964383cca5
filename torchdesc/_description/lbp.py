"""Local binary patterns at each pixel: labels, and soft label maps."""

import torch
from torch import Tensor

from torchdesc._description.pixel_patterns import PatternLabels, PatternMap
from torchdesc._description.pooling import PADDINGS, RING_ARGUMENTS, checked_ring
from torchdesc._primitives.patterns import codes
from torchdesc._primitives.patterns.binary_patterns import Labelling, binary_histograms, binary_labels
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.patterns.soft_binary_patterns import soft_binary_histograms, soft_binary_labels
from torchdesc._settings.help import documented
from torchdesc._types import checks, tensors
from torchdesc._types.tables import Tables


class BinaryOperator:
    """One ring of samples with one mapping, applied to padded channels ``(N,H,W)``."""

    def __init__(self, points: int, radius: float, mapping: str, interpolation: str) -> None:
        self.mapping = checks.choice("mapping", mapping, codes.MAPPINGS)
        most = codes.MAX_TABLE_POINTS if mapping == "ri" else codes.MAX_POINTS
        self.points = checks.integer(f"points, with mapping={mapping!r},", points, 2, most)
        self.ring = checked_ring(self.points, radius, interpolation)
        self.radius = float(radius)
        self.bins = codes.count_bins(self.points, mapping)
        self.soft_values = 2**self.points if mapping == "ri" else self.bins
        self._tables = (
            Tables(f"necklaces {self.points}", labels=codes.necklace_labels(self.points)) if mapping == "ri" else None
        )

    def labelling(self, like: Tensor) -> Labelling:
        table = None if self._tables is None else self._tables.on_device("labels", like, torch.int32)
        return Labelling(self.mapping, self.bins, table)

    def labels(self, channels: Tensor) -> Tensor:
        return binary_labels(channels, self.ring, self.labelling(channels))

    def soft_labels(self, channels: Tensor) -> Tensor:
        return soft_binary_labels(channels, self.ring, self.labelling(channels))

    def histograms(self, channels: Tensor, weights: Tensor | None, grid: Grid) -> Tensor:
        return binary_histograms(channels, weights, self.ring, self.labelling(channels), grid)

    def soft_histograms(self, channels: Tensor, weights: Tensor | None, grid: Grid) -> Tensor:
        if self.mapping not in codes.UNIFORM_MAPPINGS:
            tensors.elements("the soft histograms of all codes", channels.shape[0] * grid.cells() * 2**self.points)
        return soft_binary_histograms(channels, weights, self.ring, self.labelling(channels), grid)


@documented(RING_ARGUMENTS)
class LocalBinaryPattern(PatternLabels):
    """Images ``(...,C,H,W)`` to labels ``(...,C,H',W')`` in ``int64``, from 0 to ``bins - 1``.

    Bit ``p`` is 1 where sample ``p`` is at least the centre. Labels have no gradient; :class:`LBPLabelMap` has.

    Args:
        points: the number of samples on the circle: 2 to 32, or up to 20 with ``mapping="ri"``.
        mapping: how codes become labels: ``"none"`` keeps the code, ``"u2"`` gives a label to each uniform pattern,
            ``"ri"`` to each pattern up to rotation, and ``"riu2"`` does both.

    >>> import torch, torchdesc as td
    >>> td.LocalBinaryPattern(mapping="none")(torch.ones(1, 1, 3, 4))
    tensor([[[[255, 255]]]])
    """

    def __init__(
        self,
        points: int = 8,
        radius: float = 1.0,
        mapping: str = "u2",
        padding: str = "valid",
        *,
        interpolation: str = "bilinear",
    ) -> None:
        super().__init__()
        self._operator = operator = BinaryOperator(points, radius, mapping, interpolation)
        self.points, self.radius, self.bins = operator.points, operator.radius, operator.bins
        self.mapping, self.interpolation = mapping, interpolation
        self.padding = checks.choice("padding", padding, PADDINGS)


@documented(LocalBinaryPattern, RING_ARGUMENTS)
class LBPLabelMap(PatternMap):
    """Images ``(...,C,H,W)`` to the probability of each label at each pixel, ``(...,C·bins,H',W')``.

    It is meant for use between convolutions. Hard binning gives one-hot labels.

    >>> import torch, torchdesc as td
    >>> td.LBPLabelMap(mapping="riu2", padding="same")(torch.rand(2, 3, 16, 16)).shape
    torch.Size([2, 30, 16, 16])
    """

    def __init__(
        self,
        points: int = 8,
        radius: float = 1.0,
        mapping: str = "u2",
        padding: str = "valid",
        binning: str = "soft",
        temperature: float = 0.02,
        learn_temperature: bool = False,
        *,
        interpolation: str = "bilinear",
    ) -> None:
        super().__init__(binning, temperature, learn_temperature)
        self._operator = operator = BinaryOperator(points, radius, mapping, interpolation)
        self.points, self.radius = operator.points, operator.radius
        self.bins = checks.descriptor_length(operator.bins, f"points={points} and mapping={mapping!r}")
        self.mapping, self.interpolation = mapping, interpolation
        self.padding = checks.choice("padding", padding, PADDINGS)
