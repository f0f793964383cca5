"""Padding, cells and normalisation, for the histograms of patterns over an image."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchdesc._description.patches import PatchDescriptor
from torchdesc._description.support import padded
from torchdesc._primitives.patterns.cells import Grid, cell_areas
from torchdesc._primitives.shared.circle import Ring, make_ring
from torchdesc._settings.binning import BINNING_ARGUMENTS, Binned
from torchdesc._types import checks, tensors
from torchdesc._types.numerics import l1_normalize, l2_normalize

# What the modules of binary and order patterns share.
RING_ARGUMENTS = BINNING_ARGUMENTS | {
    "points": "the number of samples on the circle, from 2 to 32.",
    "radius": "the circle's radius, in pixels.",
    "padding": '``"valid"`` drops ``ceil(radius)`` pixels at each border. ``"same"`` repeats the edge pixels. '
    '``"zeros"`` reads zeros beyond them, as scikit-image does.',
    "interpolation": 'how samples between pixels are read: ``"bilinear"`` or ``"nearest"``.',
    "temperature": "the difference between two samples over which a soft comparison rises, in the input's values.",
    "grid": "the rows and columns of cells, each with its own histogram; or one number for both.",
    "normalize": 'what each cell\'s histogram is divided by: its ``"l1"`` or ``"l2"`` norm; all the cell\'s '
    '``"pixels"``, counted or not; or ``"none"``, which leaves the counts.',
}
PADDINGS = ("valid", "same", "zeros")
_NORMS = ("l1", "l2", "pixels", "none", None)
_MAX_RADIUS = 2**14


def checked_ring(points: int, radius: Any, interpolation: str) -> Ring:
    checks.choice("interpolation", interpolation, ("bilinear", "nearest"))
    return make_ring(points, checks.number("radius", radius, high=_MAX_RADIUS, positive=True), interpolation)


def padded_channels(images: Tensor, margin: int, padding: str, grid: tuple[int, int] = (1, 1)) -> Tensor:
    """``(N,H,W)`` floats whose interior has a pixel for each cell of ``grid``."""
    tensors.images("images", images, any_leading=True)
    height, width = tensors.image_size(images)
    border = 2 * margin if padding == "valid" else 0
    if height < grid[0] + border or width < grid[1] + border:
        fix = 'use a smaller radius or padding="same"' if min(height, width) <= border else "use a coarser grid"
        raise ValueError(
            f"images must be at least {grid[0] + border}×{grid[1] + border} for this radius and grid, "
            f"got {height}×{width}; {fix}{tensors.channels_last_hint(width)}"
        )
    channels = tensors.to_float(images).flatten(0, -3)
    if padding == "valid":
        return channels
    tensors.elements("the padded images", channels.shape[0] * (height + 2 * margin) * (width + 2 * margin))
    return padded(channels, margin, padding)


class PatternHistogram(Binned, PatchDescriptor):
    """Histograms over a grid of cells. ``length`` is the descriptor's length for one channel."""

    length: int
    # Whether each pixel has a bin, so that a hard histogram without a mask sums to its cell's area.
    _counts_every_pixel = False

    def __init__(
        self,
        padding: str,
        grid: int | tuple[int, int],
        normalize: str | None,
        binning: str,
        temperature: float,
        learn_temperature: bool,
    ) -> None:
        super().__init__(binning, temperature, learn_temperature)
        self.padding = checks.choice("padding", padding, PADDINGS)
        sides = grid if isinstance(grid, (tuple, list)) else (grid, grid)
        if len(sides) != 2:
            raise ValueError(f"grid must be (rows, columns) or one number for both, got {grid!r}")
        self.grid = checks.integer("grid", sides[0], 1), checks.integer("grid", sides[1], 1)
        self.normalize = checks.choice("normalize", normalize, _NORMS)

    @property
    def _padding_of_masks(self) -> str:
        """A histogram's mask has the images' size, whatever the padding."""
        return "same" if self.padding == "valid" else self.padding

    def _pool(
        self,
        images: Tensor,
        mask: Tensor | None,
        margin: int,
        hard: Callable[[Tensor, Tensor | None, Grid], Tensor],
        soft: Callable[[Tensor, Tensor | None, Grid], Tensor],
    ) -> Tensor:
        """``(N, cells, bins)``, normalised. ``soft`` gets the channels divided by the temperature."""
        channels = padded_channels(images, margin, self.padding, self.grid)
        tensors.elements("the histograms", channels.shape[0] * self.length)
        grid, height, width = Grid(*self.grid), channels.shape[1] - 2 * margin, channels.shape[2] - 2 * margin
        weights = None
        if mask is not None:
            weights = tensors.mask("mask", mask, images.shape, images.device).to(channels.dtype)
            top = margin if self.padding == "valid" else 0
            weights = weights.expand(images.shape)[..., top : top + height, top : top + width].flatten(0, -3)

        def exact(channels: Tensor) -> Tensor:
            counts = hard(channels, weights, grid)
            if self._counts_every_pixel and weights is None and grid.cells() == 1 and self.normalize == "l1":
                return counts / (height * width)  # Finding that sum would take a tenth of the whole call.
            return self._normalized(counts, height, width)

        def relaxed(channels: Tensor) -> Tensor:
            return self._normalized(soft(channels / self.temperature, weights, grid), height, width)

        return self._bin(channels, exact, relaxed)

    def _normalized(self, histograms: Tensor, height: int, width: int) -> Tensor:
        if self.normalize == "pixels":
            return histograms / cell_areas(height, width, Grid(*self.grid), histograms)[:, None]
        if self.normalize == "l1":
            return l1_normalize(histograms)
        return l2_normalize(histograms) if self.normalize == "l2" else histograms

    def _output(self, descriptors: Tensor, images: Tensor) -> Tensor:
        are_counts = self.normalize in ("none", None)
        dtype = tensors.precise_dtype(images) if are_counts else tensors.output_dtype(images)
        return descriptors.reshape(*images.shape[:-3], images.shape[-3] * self.length).to(dtype)
