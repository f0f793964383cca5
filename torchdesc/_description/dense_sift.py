"""SIFT descriptors at every pixel."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._description.sift import GradientDescriptor, SIFTDescriptor
from torchdesc._description.support import KnowsItsSupport, least_under_gradients
from torchdesc._primitives.gradients.dense_histograms import dense_descriptors, grid_length
from torchdesc._primitives.shared.filters import blur, gaussian_taps, repeat_edges
from torchdesc._settings.help import documented
from torchdesc._types import checks, tensors
from torchdesc._types.divergence import showing_divergence

_NOMINAL_SIGMA = 0.5


class _Padding(NamedTuple):
    """Along each axis: the pixels added before and after the image, and the descriptors dropped at the start."""

    before: int
    after: int
    skipped: int


@documented(SIFTDescriptor)
class DenseSIFT(GradientDescriptor, KnowsItsSupport):
    """VLFeat's dense SIFT: images ``(B,C,H,W)`` or ``(C,H,W)`` to upright descriptors ``(B,128·C,H',W')``.

    Without padding, ``H' = (H - 1 - (spatial_bins - 1)·bin_size) // stride + 1``, and likewise ``W'``. :meth:`frames`
    gives the descriptors' centres.

    Args:
        bin_size: a cell's side, in pixels.
        stride: the distance between descriptors, in pixels.
        magnification: if given, the image is first blurred to ``sigma = bin_size / magnification``, as the scale space
            would be for a keypoint with such cells. None describes the image as it is.
        padding: ``"valid"`` keeps the centres of all cells on the image. ``"same"`` repeats the edge pixels, so that at
            stride 1 the map has the input's size. ``"tiles"`` gives ``(H // stride, W // stride)`` descriptors, each
            within half a pixel of the centre of its tile.

    >>> import torch, torchdesc as td
    >>> td.DenseSIFT(bin_size=4, stride=2)(torch.rand(1, 1, 48, 64)).shape
    torch.Size([1, 128, 18, 26])
    """

    def __init__(
        self,
        bin_size: int = 4,
        stride: int = 1,
        spatial_bins: int = 4,
        orientation_bins: int = 8,
        magnification: float | None = None,
        window_size: float = 2.0,
        clip: float | None = 0.2,
        norm_threshold: float = 0.0,
        root: bool = False,
        *,
        as_bytes: bool = False,
        norm_floor: float = 0.0,
        padding: str = "valid",
    ) -> None:
        super().__init__(spatial_bins, orientation_bins, window_size, clip, norm_threshold, root, as_bytes, norm_floor)
        self.bin_size = checks.integer("bin_size", bin_size, 1, 1024)
        self.stride = checks.integer("stride", stride, 1)
        self.magnification = None if magnification is None else checks.number("magnification", magnification, low=0.1)
        self.padding = checks.choice("padding", padding, ("valid", "same", "tiles"))

    def forward(self, images: Tensor) -> Tensor:
        tensors.images("images", images)
        grid = self._grid(*tensors.image_size(images))
        tensors.elements("the dense descriptors", math.prod(images.shape[:-2]) * self.length * grid[0] * grid[1])
        channels = showing_divergence(tensors.to_float(images).flatten(0, -3))
        if self.magnification is not None:
            channels = blur(channels, self._blur)
        before, after, skipped = self._padding
        for dim in (-1, -2) if before or after else ():
            most = max(before, after)
            length = channels.shape[dim] + before + after
            channels = repeat_edges(channels, most, dim).narrow(dim, most - before, length)
        normalization = self._normalization(self.bin_size**2)
        descriptors = dense_descriptors(channels, self.bin_size, self.stride, self._bins, normalization)
        if self.padding == "tiles":
            descriptors = descriptors[..., skipped : skipped + grid[0], skipped : skipped + grid[1]]
        descriptors = descriptors.reshape(*images.shape[:-3], images.shape[-3] * self.length, *grid)
        return self._output(descriptors, tensors.output_dtype(images))

    def frames(self, height: int, width: int) -> Tensor:
        """``(H',W',4)``: the frames for which :class:`SIFTDescriptor` has the same cells.

        Args:
            height: the images' height, in pixels.
            width: their width.
        """
        first = self._first_centre
        dtype = torch.promote_types(torch.get_default_dtype(), torch.float32)
        axes = [first + self.stride * torch.arange(count, dtype=dtype) for count in self._grid(height, width)]
        y, x = torch.meshgrid(*axes, indexing="ij")
        sigma = torch.full_like(x, self.bin_size / (self.magnification or 3.0))
        return torch.stack([x, y, sigma, torch.zeros_like(x)], dim=-1)

    def least_over_support(self, mask: Tensor) -> Tensor:
        """For :class:`DescriptorLoss`: the least of ``mask``, ``(B,1,H,W)``, over what each descriptor reads."""
        grid = self._grid(*tensors.image_size(mask))
        first_cell = self._padding.skipped * self.stride - self._padding.before
        # An outer cell pools the pixels that are less than a cell from its centre, and the blur reads further.
        reach = self.bin_size - 1 + len(gaussian_taps(self._blur)) // 2
        return least_under_gradients(mask, first_cell - reach, self._span + 1 + 2 * reach, self.stride, grid)

    def _at_places(self, mask: Tensor) -> Tensor:
        """A ``(B,1,H,W)`` mask at each descriptor: its mean over the tile, or else its value at the centre."""
        if self.padding == "tiles":
            return F.avg_pool2d(mask, self.stride)
        first, (rows, columns) = int(self._first_centre), self._grid(*tensors.image_size(mask))
        return mask[..., first :: self.stride, first :: self.stride][..., :rows, :columns]

    @property
    def _blur(self) -> float:
        """What takes the image to the blur that ``magnification`` asks for."""
        if self.magnification is None:
            return 0.0
        return math.sqrt(max((self.bin_size / self.magnification) ** 2 - _NOMINAL_SIGMA**2, 0))

    @property
    def _span(self) -> int:
        """From the centre of a descriptor's first cell to that of its last, in pixels."""
        return (self.spatial_bins - 1) * self.bin_size

    @property
    def _padding(self) -> _Padding:
        if self.padding != "tiles":  # Of an odd number of pixels, the extra one goes after the image.
            added = self._span if self.padding == "same" else 0
            return _Padding(added // 2, added - added // 2, 0)
        # A descriptor that is smaller than its tile starts inside it. Cropping the image would cut its outer cells
        # short, so the grid starts a whole tile earlier instead.
        overhang = self._span + 1 - self.stride
        skipped = 1 if overhang < 0 else 0
        return _Padding(overhang // 2 + skipped * self.stride, max(overhang - overhang // 2, 0), skipped)

    @property
    def _first_centre(self) -> float:
        return self._span / 2 - self._padding.before + self._padding.skipped * self.stride

    def _grid(self, height: int, width: int) -> list[int]:
        if self.padding == "tiles":
            tensors.sides_at_least(self.stride, height, width, f"tiles of stride={self.stride}")
            return [height // self.stride, width // self.stride]
        added = self._padding.before + self._padding.after
        settings = f"bin_size={self.bin_size} and spatial_bins={self.spatial_bins}"
        tensors.sides_at_least(self._span + 1 - added, height, width, settings)
        return [grid_length(side + added, self.bin_size, self.spatial_bins, self.stride) for side in (height, width)]
