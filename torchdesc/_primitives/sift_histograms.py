"""Trilinear histograms of gradients, on frames and on patches."""

import torch
from torch import Tensor

from torchdesc._primitives.chunks import map_items, map_keypoints
from torchdesc._primitives.dispatch import Primitive
from torchdesc._primitives.windows import image_gradients, polar, share, sum_by_bin, window_gradients


def _trilinear(gx: Tensor, gy: Tensor, u: Tensor, v: Tensor, cells: int, bins: int, window: float) -> Tensor:
    """``(..., cells, cells, bins)`` from gradients ``(...,h,w)`` at positions ``u``, ``v``, measured in cells."""
    norm, direction, turn = polar(gx, gy, bins)
    weight = norm * torch.exp(((u * u + v * v) * (-0.5 / window**2)).clamp(min=-40))
    # A ring of cells around the grid takes the votes of everything outside it.
    u, v = (u + (cells + 1) / 2).clamp(0, cells + 1), (v + (cells + 1) / 2).clamp(0, cells + 1)
    column, row = u.detach().floor().clamp(max=cells), v.detach().floor().clamp(max=cells)
    votes = share(share(share([weight], v - row), u - column), turn)
    sums = sum_by_bin(votes, (row * (cells + 1) + column) * bins + direction, (cells + 1) ** 2 * bins)
    corners = torch.stack(sums, -1).unflatten(-2, (cells + 1, cells + 1, bins))
    corners = corners[..., 0::2] + corners[..., 1::2].roll(1, -2)
    corners = corners[..., 1:, :, 0::2] + corners[..., :-1, :, 1::2]
    return corners[..., 1:, :, :, 0] + corners[..., :-1, :, :, 1]


def _frame_histograms(
    data: Tensor, planes: Tensor, geometry: Tensor, size: list[int], cells: int, bins: int, window: float
) -> Tensor:
    """``(B,K,C,cells,cells,bins)`` from ``(B,C,N)`` data, summed over the pixels of the levels ``planes``.

    ``geometry`` is ``(B,K,10)``: the centre, the matrix from pixel offsets to cells, and the matrix that turns
    gradients into the frame. ``size`` is the height and width of a window that holds every frame's support.
    """

    def histograms(data: Tensor, planes: Tensor, geometry: Tensor) -> Tensor:
        gx, gy, dx, dy = window_gradients(data, planes, geometry[..., 0], geometry[..., 1], size, margin=1)
        ux, uy, vx, vy, a, b, c, d = geometry[..., None, None, None, 2:].unbind(-1)
        return _trilinear(a * gx + b * gy, c * gx + d * gy, ux * dx + uy * dy, vx * dx + vy * dy, cells, bins, window)

    cost = data.shape[1] * max(size[0] * size[1], 8 * (cells + 1) ** 2 * bins)
    return map_keypoints(histograms, data, planes, geometry, cost=cost)


def _patch_histograms(patches: Tensor, cells: int, bins: int, window: float) -> Tensor:
    """``(N,cells,cells,bins)`` from ``(N,P,P)`` patches that the cells span."""
    side = patches.shape[-1]

    def histograms(patches: Tensor) -> Tensor:
        u = (torch.arange(side, dtype=patches.dtype, device=patches.device) - (side - 1) / 2) * (cells / side)
        return _trilinear(*image_gradients(patches), u, u[:, None], cells, bins, window)

    return map_items(histograms, patches, cost=max(side * side, 8 * (cells + 1) ** 2 * bins))


frame_histograms = Primitive(
    _frame_histograms,
    lambda data, planes, geometry, size, cells, bins, window: data.new_empty(
        *planes.shape[:2], data.shape[1], cells, cells, bins
    ),
    differentiable=(0, 2),
)
patch_histograms = Primitive(
    _patch_histograms,
    lambda patches, cells, bins, window: patches.new_empty(patches.shape[0], cells, cells, bins),
    differentiable=(0,),
)
