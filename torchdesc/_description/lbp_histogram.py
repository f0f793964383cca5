"""Histograms of local binary patterns."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdesc._description.lbp import BinaryOperator, LocalBinaryPattern
from torchdesc._description.pooling import RING_ARGUMENTS, PatternHistogram
from torchdesc._description.support import least_on_rings
from torchdesc._dispatch.chunks import join
from torchdesc._primitives.shared.products import matrix_product
from torchdesc._settings.help import documented
from torchdesc._types import checks
from torchdesc._types.numerics import TAU, l2_norm
from torchdesc._types.tables import constant


def _per_scale(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]


def _fourier_magnitudes(histograms: Tensor, points: int) -> Tensor:
    """LBP-HF. Turning the image shifts each row of ``u2`` bins in a circle, which leaves these unchanged."""
    phases = [[TAU * turn * frequency / points for frequency in range(points // 2 + 1)] for turn in range(points)]
    basis = constant(tuple([(*map(math.cos, row), *map(math.sin, row)) for row in phases]), histograms)
    rows = histograms[..., 1:-2].unflatten(-1, (points - 1, points))
    spectra = matrix_product(rows.flatten(0, 2)[None], basis[None])
    magnitudes = l2_norm(spectra.reshape(*rows.shape[:-1], 2, points // 2 + 1).transpose(-1, -2))
    # A magnitude made of rounding error has a gradient of full size, in an arbitrary direction.
    magnitudes = magnitudes * (magnitudes > 4 * torch.finfo(rows.dtype).eps * rows.sum(-1, keepdim=True))
    return torch.cat([histograms[..., :1], magnitudes.flatten(-2), histograms[..., -2:]], dim=-1)


@documented(LocalBinaryPattern, RING_ARGUMENTS)
class LBPHistogram(PatternHistogram):
    """Images or patches ``(...,C,H,W)`` to histograms of local binary patterns, ``(..., C·cells·bins)``.

    The bin varies fastest, then the cell (row by row), the scale and the channel. ``length`` is the length for one
    channel. A soft bit is ``sigmoid((sample - centre) / temperature)``, so it is one half at a tie.

    Args:
        points: the number of samples on the circle, from 2 to 32; or a sequence with one number for each scale.
        radius: the circle's radius in pixels; or a sequence with one for each scale.
        fourier: whether to return the Fourier magnitudes of the normalised ``u2`` histogram (LBP-HF), which are
            invariant to rotation.

    >>> import torch, torchdesc as td
    >>> td.LBPHistogram(grid=(2, 2))(torch.rand(5, 1, 32, 32)).shape
    torch.Size([5, 236])
    >>> td.LBPHistogram(points=(8, 16, 24), radius=(1, 2, 3), mapping="riu2").length
    54
    """

    _counts_every_pixel = True

    def __init__(
        self,
        points: int | Sequence[int] = 8,
        radius: float | Sequence[float] = 1.0,
        mapping: str = "u2",
        padding: str = "valid",
        grid: int | tuple[int, int] = (1, 1),
        normalize: str | None = "l1",
        binning: str = "hard",
        temperature: float = 0.02,
        learn_temperature: bool = False,
        *,
        interpolation: str = "bilinear",
        fourier: bool = False,
    ) -> None:
        super().__init__(padding, grid, normalize, binning, temperature, learn_temperature)
        counts, radii = _per_scale(points), _per_scale(radius)
        scales = max(len(counts), len(radii))
        if not {len(counts), len(radii)} <= {1, scales} or scales == 0:
            raise ValueError(
                f"points and radius must be numbers or sequences of one length, got {points!r} and {radius!r}"
            )
        pairs = zip(counts * (scales // len(counts)), radii * (scales // len(radii)))
        self._operators = [BinaryOperator(*pair, mapping, interpolation) for pair in pairs]
        # A list could be changed in place, past the checks.
        self.points = tuple(points) if isinstance(points, Sequence) else points
        self.radius = tuple(radius) if isinstance(radius, Sequence) else radius
        self.mapping, self.interpolation = mapping, interpolation
        self.fourier = checks.flag("fourier", fourier)
        if fourier and mapping != "u2":
            raise ValueError(f"mapping must be 'u2' with fourier=True, got {mapping!r}")
        bins = sum((op.points - 1) * (op.points // 2 + 1) + 3 if fourier else op.bins for op in self._operators)
        settings = f"points={points}, mapping={mapping!r} and grid={grid}"
        self.length = checks.descriptor_length(bins * math.prod(self.grid), settings)

    def forward(self, images: Tensor, mask: Tensor | None = None) -> Tensor:
        """Count each pixel with its weight in ``mask``, ``(...,1,H,W)``, ``(...,C,H,W)`` or ``(H,W)``, if given."""
        return self._output(self._histograms(images, mask), images)

    def _histograms(self, images: Tensor, mask: Tensor | None) -> Tensor:
        """``(N,length)`` for the images' ``N`` channels."""
        scales = []
        for operator in self._operators:
            histograms = self._pool(images, mask, operator.ring.margin, operator.histograms, operator.soft_histograms)
            scales.append((_fourier_magnitudes(histograms, operator.points) if self.fourier else histograms).flatten(1))
        return join(scales, dim=1)

    def least_over_support(self, mask: Tensor) -> Tensor:
        """For :class:`DescriptorLoss`: the least of ``mask``, ``(B,1,H,W)``, over what each pixel's patterns read."""
        return least_on_rings(mask, [operator.ring for operator in self._operators], self._padding_of_masks)
