"""Histograms of oriented gradients."""

import math

import torch.nn.functional as F
from torch import Tensor

from torchdesc._description.support import KnowsItsSupport, least_under_gradients
from torchdesc._primitives.gradients.hog_blocks import BLOCK_NORMS, hog_blocks
from torchdesc._primitives.gradients.hog_cells import Cells, hog_cells, soft_hog_cells
from torchdesc._primitives.gradients.normalization import fading
from torchdesc._settings.binning import BINNING_ARGUMENTS, Binned
from torchdesc._settings.help import documented
from torchdesc._types import checks, tensors
from torchdesc._types.divergence import showing_divergence


@documented(BINNING_ARGUMENTS)
class HOG(Binned, KnowsItsSupport):
    """scikit-image's HOG: images ``(B,C,H,W)`` or ``(C,H,W)`` to ``(B,C·block_size²·orientations,rows,columns)``.

    Each place is a block. ``rows = H // cell_size - block_size + 1``, and likewise ``columns``. The orientation varies
    fastest, then the cell's column, its row and the channel. A block that reads a pixel which is not finite is NaN.

    Args:
        orientations: the number of bins from 0° to 180°.
        cell_size: a cell's side, in pixels. Pixels beyond the last whole cell get none.
        block_size: a block's side, in cells. Blocks move by one cell.
        block_norm: ``"L1"``, ``"L1-sqrt"``, ``"L2"`` or ``"L2-Hys"``.
        temperature: the angle over which a vote passes from one bin to the next, in bins.
        strongest_channel: whether each pixel votes only with its channel of the largest gradient, as in scikit-image's
            colour form. The result then has the length of one channel.
        norm_floor: blocks fade smoothly to zero as their average gradient norm falls below this, in the image's values
            per pixel. A loss needs it on flat regions, where normalising would blow noise up.

    >>> import torch, torchdesc as td
    >>> td.HOG()(torch.rand(2, 1, 128, 64)).shape
    torch.Size([2, 81, 14, 6])
    """

    def __init__(
        self,
        orientations: int = 9,
        cell_size: int = 8,
        block_size: int = 3,
        block_norm: str = "L2-Hys",
        binning: str = "hard",
        temperature: float = 0.2,
        learn_temperature: bool = False,
        *,
        strongest_channel: bool = False,
        norm_floor: float = 0.0,
    ) -> None:
        super().__init__(binning, temperature, learn_temperature)
        self.orientations = checks.integer("orientations", orientations, 1, 180)
        self.cell_size = checks.integer("cell_size", cell_size, 1, 1024)
        self.block_size = checks.integer("block_size", block_size, 1, 16)
        self.block_norm = checks.choice("block_norm", block_norm, BLOCK_NORMS)
        self.strongest_channel = checks.flag("strongest_channel", strongest_channel)
        self.norm_floor = checks.number("norm_floor", norm_floor)

    @property
    def length(self) -> int:
        """A block's length for one channel."""
        return self.block_size**2 * self.orientations

    def forward(self, images: Tensor) -> Tensor:
        tensors.images("images", images)
        rows, columns = self._grid(*tensors.image_size(images))
        groups = 1 if self.strongest_channel else images.shape[-3]
        tensors.elements("the blocks", math.prod(images.shape[:-3]) * groups * self.length * rows * columns)
        values = tensors.to_float(images)
        values = values.reshape(-1, images.shape[-3] if self.strongest_channel else 1, *images.shape[-2:])
        cells = Cells(self.cell_size, self.orientations, tensors.integer_range(images))

        def hard(values: Tensor) -> Tensor:
            return self._blocks(hog_cells(values, cells))

        def soft(values: Tensor) -> Tensor:
            return self._blocks(soft_hog_cells(showing_divergence(values), self._sharpness(values), cells))

        blocks = self._bin(values, hard, soft).reshape(*images.shape[:-3], groups * self.length, rows, columns)
        return blocks.to(tensors.output_dtype(images))

    def _blocks(self, votes: Tensor) -> Tensor:
        blocks = hog_blocks(votes, self.block_size, self.block_norm)
        if not self.norm_floor:
            return blocks
        # A cell holds the mean norm of differences that span two pixels.
        gradient_norms = F.avg_pool2d(votes.sum(1, keepdim=True), self.block_size, stride=1) / 2
        return blocks * fading(gradient_norms, self.norm_floor)

    def least_over_support(self, mask: Tensor) -> Tensor:
        """For :class:`DescriptorLoss`: the least of ``mask``, ``(B,1,H,W)``, over what each block reads."""
        grid = self._grid(*tensors.image_size(mask))
        return least_under_gradients(mask, 0, self.block_size * self.cell_size, self.cell_size, grid)

    def _at_places(self, mask: Tensor) -> Tensor:
        """A ``(B,1,H,W)`` mask at each block's centre."""
        rows, columns = self._grid(*tensors.image_size(mask))
        centre = self.block_size * self.cell_size // 2
        return mask[..., centre :: self.cell_size, centre :: self.cell_size][..., :rows, :columns]

    def _sharpness(self, like: Tensor) -> Tensor:
        """The factor of the cosines in the softmax.

        It is chosen so that a gradient which lies ``d`` bins past an edge favours its own bin over the one before by
        about ``exp(d / temperature)``.
        """
        width = math.pi / max(self.orientations, 2)
        return 1 / (4 * width * math.sin(width) * self._temperature_like(like))

    def _grid(self, height: int, width: int) -> tuple[int, int]:
        settings = f"cell_size={self.cell_size} and block_size={self.block_size}"
        tensors.sides_at_least(self.block_size * self.cell_size, height, width, settings)
        return height // self.cell_size - self.block_size + 1, width // self.cell_size - self.block_size + 1
