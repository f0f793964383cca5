"""Recover the disparity of a stereo pair under a change of lighting, by descending a census, SIFT or pixel loss."""

from collections.abc import Callable

import numpy as np
import skimage.color
import skimage.data
import torch
import torch.nn.functional as F
from common import save, start
from matplotlib.figure import Figure
from torch import Tensor

import torchdesc as td

LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "Census": td.CensusLoss(),
    "Dense SIFT": td.DescriptorLoss(td.DenseSIFT(bin_size=2, stride=2, spatial_bins=3, norm_floor=0.003)),
    "L1": F.l1_loss,
}
# The losses differ in size, so each gets the best of these weights for the disparity's smoothness.
SMOOTHNESS = 0.003, 0.01, 0.03, 0.1, 0.3, 1.0


def warped(right: Tensor, disparity: Tensor) -> Tensor:
    """The right view as the left camera would see it. The disparity is in the images' pixels."""
    grid = F.affine_grid(torch.eye(2, 3)[None], list(right.shape), align_corners=False)
    shift = F.pad(2 * disparity[:, 0, ..., None] / right.shape[-1], (0, 1))
    return F.grid_sample(right, grid - shift, padding_mode="border", align_corners=False)


def descend(name: str, left: Tensor, right: Tensor, smoothness: float, zooms: tuple[int, ...], steps: int) -> Tensor:
    """From coarse to fine, starting at one disparity for the whole image. The result is in full pixels."""
    disparity = torch.full((1, 1, 1, 1), 30.0)
    for zoom in zooms:
        target, source = [F.avg_pool2d(view, zoom) for view in (left, right)]
        own = (F.interpolate(disparity, target.shape[2:], mode="bilinear") / zoom).requires_grad_()
        optimizer = torch.optim.Adam([own], lr=0.15)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        for _ in range(steps):
            roughness = own.diff(dim=2).abs().mean() + own.diff(dim=3).abs().mean()
            optimizer.zero_grad()
            (LOSSES[name](warped(source, own), target) + smoothness * roughness).backward()
            optimizer.step()
            schedule.step()
        disparity = own.detach() * zoom
    return F.interpolate(disparity, left.shape[2:], mode="bilinear")[0, 0]


def main() -> None:
    options = start(__doc__)
    *views, truth = [values[:480, :736] for values in skimage.data.stereo_motorcycle()]
    left, right = [torch.from_numpy(skimage.color.rgb2gray(view)).float()[None, None] for view in views]
    is_known = np.isfinite(truth)
    gain = torch.linspace(1, 0.5, right.shape[-1])
    conditions = {"Same lighting": right, "Changed lighting": gain * right**1.6}
    zooms, steps, weights = ((32, 16, 8), 30, (0.3,)) if options.quick else ((32, 16, 8, 4, 2), 40, SMOOTHNESS)

    def errors(disparity: Tensor) -> np.ndarray:
        return np.abs(disparity.numpy() - truth)[is_known]

    figure = Figure(figsize=(12, 5.5), layout="constrained")
    for axes, (condition, view) in zip(figure.subplots(2, 3), conditions.items()):
        print(condition)
        for ax, name in zip(axes, LOSSES):
            found = {weight: descend(name, left, view, weight, zooms, steps) for weight in weights}
            weight = min(found, key=lambda weight: errors(found[weight]).mean())
            error = errors(found[weight])
            print(
                f"{name:>12}: mean error {error.mean():.2f} px, {(error > 3).mean():.0%} over 3 px, smoothness {weight}"
            )
            ax.imshow(found[weight].numpy(), vmin=5, vmax=60)
            ax.set(title=f"{name}, {condition.lower()}", xticks=[], yticks=[])
    save(figure, options.plot)


if __name__ == "__main__":
    main()
