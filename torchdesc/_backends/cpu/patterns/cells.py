"""The cells of a grid as images of their own, for the kernels that count over whole images."""

import numpy as np
import torch

from torchdesc._backends.cpu.shared.runtime import Array
from torchdesc._primitives.patterns.cells import Grid, cells_as_images, cut_cells


def split(images: Array, weights: Array | None, grid: Grid, margin: int) -> tuple[Array, Array]:
    """The cells, and their weights, which are empty where every pixel counts once."""
    if grid.cells() > 1:
        cells, votes = cells_as_images(
            torch.from_numpy(images), None if weights is None else torch.from_numpy(weights), grid, margin
        )
        images = cells.contiguous().numpy()
        weights = None if votes is None else votes.contiguous().numpy()
    return images, np.zeros((0, 0, 0), images.dtype) if weights is None else weights


def merge_gradients(d_cells: Array, images: Array, grid: Grid, margin: int) -> Array:
    """The adjoint of :func:`split`."""
    if grid.cells() == 1:
        return d_cells
    count, height, width = images.shape
    pixels = cut_cells(torch.arange(height * width, device="cpu").view(1, height, width), grid, margin).flatten()
    values = torch.from_numpy(d_cells).view(count, len(pixels))
    return values.new_zeros(count, height * width).index_add_(1, pixels, values).view(images.shape).numpy()
