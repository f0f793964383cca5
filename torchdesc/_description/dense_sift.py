"""SIFT descriptors at every pixel."""

import math

import torch
from torch import Tensor

from torchdesc._base import checks, tensors
from torchdesc._description.pooling import PADDINGS
from torchdesc._description.sift import GradientDescriptor
from torchdesc._primitives.dense_histograms import dense_descriptors, grid_length
from torchdesc._primitives.shared.filters import blur, repeat_edges

_NOMINAL_SIGMA = 0.5


class DenseSIFT(GradientDescriptor):
    """VLFeat's dense SIFT: images ``(B,C,H,W)`` or ``(C,H,W)`` to upright descriptors ``(B,128·C,H',W')``.

    ``H' = (H - 1 - (spatial_bins - 1)·bin_size) // stride + 1``, and likewise ``W'``; :meth:`frames` gives the
    centres. Arguments not listed are those of :class:`SIFTDescriptor`.

    Args:
        bin_size: a cell's side in pixels.
        stride: pixels between descriptors.
        magnification: if given, first blur the image to ``sigma = bin_size / magnification``, as the scale space
            would for a keypoint with such cells. None describes the image as it is.
        padding: ``"same"`` repeats the edge pixels, so that at stride 1 the map has the input's size.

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
        self.padding = checks.choice("padding", padding, PADDINGS)

    def forward(self, images: Tensor) -> Tensor:
        tensors.images("images", images)
        grid = self._grid(*tensors.image_size(images))
        tensors.elements("the dense descriptors", math.prod(images.shape[:-2]) * self.length * grid[0] * grid[1])
        channels = tensors.to_float(images).flatten(0, -3)
        if self.magnification is not None:
            channels = blur(channels, math.sqrt(max((self.bin_size / self.magnification) ** 2 - _NOMINAL_SIGMA**2, 0)))
        for dim in (-1, -2) if self._added else ():  # Of an odd number, the extra pixel goes after the image.
            padded = repeat_edges(channels, (self._added + 1) // 2, dim)
            channels = padded.narrow(dim, self._added % 2, channels.shape[dim] + self._added)
        normalization = self._normalization(self.bin_size**2)
        descriptors = dense_descriptors(channels, self.bin_size, self.stride, self._bins, normalization)
        descriptors = descriptors.reshape(*images.shape[:-3], images.shape[-3] * self.length, *grid)
        return self._output(descriptors, tensors.output_dtype(images))

    def frames(self, height: int, width: int) -> Tensor:
        """``(H',W',4)``: the frames for which :class:`SIFTDescriptor` has the same cells, on an image of this size."""
        first = (self.spatial_bins - 1) * self.bin_size / 2 - self._added // 2
        dtype = torch.promote_types(torch.get_default_dtype(), torch.float32)
        axes = [first + self.stride * torch.arange(count, dtype=dtype) for count in self._grid(height, width)]
        y, x = torch.meshgrid(*axes, indexing="ij")
        sigma = torch.full_like(x, self.bin_size / (self.magnification or 3.0))
        return torch.stack([x, y, sigma, torch.zeros_like(x)], dim=-1)

    @property
    def _added(self) -> int:
        """The pixels of padding along each axis."""
        return (self.spatial_bins - 1) * self.bin_size * (self.padding == "same")

    def _grid(self, height: int, width: int) -> list[int]:
        least = (self.spatial_bins - 1) * self.bin_size + 1 - self._added
        if height < least or width < least:
            raise ValueError(
                f"images must be at least {least}×{least} for bin_size={self.bin_size} and "
                f"spatial_bins={self.spatial_bins}, got {height}×{width}{tensors.channels_last_hint(width)}"
            )
        return [
            grid_length(side + self._added, self.bin_size, self.spatial_bins, self.stride) for side in (height, width)
        ]
