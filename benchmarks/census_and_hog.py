"""The census loss and HOG beside the forms that people paste, and beside scikit-image."""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from skimage.feature import hog
from torch import Tensor

import torchdesc as td
from benchmarks.common import Job, Options, on_each, photographs, print_table, ratio, timings, to_tensor


def pasted_census(images: Tensor, targets: Tensor, radius: int = 3) -> Tensor:
    """``(B,1,H,W)`` from grey images, by a convolution that makes a channel of each neighbour. The border stays."""
    side = 2 * radius + 1
    shifts = torch.eye(side * side, dtype=images.dtype, device=images.device).view(-1, 1, side, side)

    def signs(grey: Tensor) -> Tensor:
        differences = F.conv2d(grey, shifts, padding=radius) - grey
        return differences / torch.sqrt((0.9 / 255) ** 2 + differences**2)

    squared = (signs(images) - signs(targets)) ** 2
    return (squared / (0.1 + squared)).mean(1, keepdim=True)


def pasted_census_loss(images: Tensor, targets: Tensor) -> Tensor:
    return pasted_census(images, targets)[..., 3:-3, 3:-3].mean()


def scattered_hog(images: Tensor) -> Tensor:
    """``HOG(block_size=1, block_norm="L2")`` in plain PyTorch, for sides that are multiples of eight."""
    count, channels, height, width = images.shape
    gx = F.pad(images[..., 2:] - images[..., :-2], (1, 1))
    gy = F.pad(images[..., 2:, :] - images[..., :-2, :], (0, 0, 1, 1))
    bins = (torch.atan2(gy, gx) * (9 / torch.pi)).floor().long() % 9
    rows, columns = [torch.arange(side, device=images.device) // 8 for side in (height, width)]
    index = bins * (height * width // 64) + (rows[:, None] * (width // 8) + columns)
    cells = images.new_zeros(count, channels, 9 * height * width // 64)
    cells = (
        cells.scatter_add(2, index.flatten(2), torch.hypot(gx, gy).flatten(2)).unflatten(2, (9, height // 8, -1)) / 64
    )
    return (cells / (cells.square().sum(2, keepdim=True) + 1e-10).sqrt()).flatten(1, 2)


def _training_step(loss: Callable[[Tensor, Tensor], Tensor], images: Tensor, targets: Tensor) -> Job:
    return lambda _: loss(images.detach().requires_grad_(), targets.detach().requires_grad_()).backward()


def run(options: Options) -> None:
    pictures = photographs(options, 8)
    images = to_tensor(pictures, options.device)
    first, second = images[:4, :, :256, :448].contiguous(), images[4:, :, :256, :448].contiguous()
    colour = images[:, 0, :448, :672].unfold(1, 224, 224).unfold(2, 224, 224).reshape(16, 3, 224, 224)
    floats = list(pictures.astype(np.float32) / 255)
    census = _training_step(td.CensusLoss(), first, second)
    plain, target = td.HOG(), td.HOG(block_size=1, block_norm="L2")
    cases = [
        (
            "`CensusLoss()`, with backward, 4×1×256×448",
            census,
            "the pasted form",
            _training_step(pasted_census_loss, first, second),
        ),
        ("The same", census, "its `torch.compile`", _training_step(torch.compile(pasted_census_loss), first, second)),
        ("`HOG()`, 800×640", on_each(plain, images), "scikit-image", on_each(hog, floats)),
        (
            '`HOG(block_size=1, block_norm="L2")`, 16×3×224×224',
            on_each(target, [colour]),
            "`scatter_add`",
            on_each(scattered_hog, [colour]),
        ),
    ]

    def row(name: str, ours: Job, peer: str, theirs: Job) -> list[str]:
        own, other = timings([ours, theirs], options)
        return [name, f"{np.median(own):.1f}", peer, f"{np.median(other):.0f}", ratio(other, own, 0)]

    print_table(["Job", "ms", "Peer", "ms", "Speed"], (row(*case) for case in cases))
