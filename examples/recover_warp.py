"""Recover an affine warp under a change of lighting, by descending a dense SIFT loss or a pixel loss."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from common import photograph, random_crops, relight, save, start, uniform
from matplotlib.figure import Figure
from torch import Tensor

import torchdesc as td

SIDE = 64
LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "Dense SIFT": td.DescriptorLoss(td.DenseSIFT(bin_size=6, stride=6, norm_floor=0.001)),
    "Pixels": F.mse_loss,
    "Standardised pixels": lambda first, second: F.mse_loss(F.instance_norm(first), F.instance_norm(second)),
}


def view(scenes: Tensor, warps: Tensor) -> Tensor:
    """The middle of each scene, moved by ``warps``, ``(B,2,3)``, which are in half sides and zero for no change."""
    grid = F.affine_grid((torch.eye(2, 3) + warps) / 2, [len(scenes), 1, SIDE, SIDE], align_corners=False)
    return F.grid_sample(scenes, grid, padding_mode="border", align_corners=False)


def corner_errors(difference: Tensor) -> Tensor:
    corners = torch.tensor([[-1.0, 1, -1, 1], [-1, -1, 1, 1], [1, 1, 1, 1]])
    return (difference @ corners).norm(dim=1).mean(1) * SIDE / 2


def descend(name: str, scenes: Tensor, targets: Tensor, steps: int) -> Tensor:
    """The warps after each step."""
    warps, history = torch.zeros(len(scenes), 2, 3, requires_grad=True), []
    optimizer = torch.optim.Adam([warps], lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        history.append(warps.detach().clone())
        optimizer.zero_grad()
        LOSSES[name](view(scenes, warps), targets).backward()
        optimizer.step()
        schedule.step()
    return torch.stack(history)


def main() -> None:
    options = start(__doc__)
    count, steps = (1, 30) if options.quick else (8, 120)
    photographs = [F.avg_pool2d(photograph(name), 2) for name in ("astronaut", "camera", "coffee")]
    scenes = torch.cat([random_crops(image, count, 2 * SIDE) for image in photographs])
    truth = uniform(-0.15, 0.15, len(scenes), 2, 3)
    conditions = {"Same lighting": view(scenes, truth), "Changed lighting": relight(view(scenes, truth))}
    print(f"{len(scenes)} warps; the corners start {corner_errors(truth).median():.1f} px off in the median")

    figure = Figure(figsize=(10, 4), layout="constrained")
    for ax, (condition, targets) in zip(figure.subplots(1, 2, sharey=True), conditions.items()):
        targets = targets + 0.005 * torch.randn_like(targets)
        print(condition)
        for name in LOSSES:
            errors = torch.stack([corner_errors(warps - truth) for warps in descend(name, scenes, targets, steps)])
            print(f"{name:>22}: median error {errors[-1].median():.2f} px, {(errors[-1] < 1).sum()} within 1 px")
            ax.semilogy(errors.median(1).values.tolist(), label=name)
        ax.set(title=condition, xlabel="step", ylabel="median error at the corners, in pixels")
        ax.legend()
    save(figure, options.plot)


if __name__ == "__main__":
    main()
