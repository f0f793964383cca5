"""Train a denoiser through the whole SIFT chain, and count correct matches on photographs that it has not seen."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from common import photograph, random_crops, save, start
from matplotlib.figure import Figure
from torch import Tensor, nn
from torchvision.transforms import v2

import torchdesc as td

NOISE = 0.1
TRAINING, TESTING = ("astronaut", "gravel", "rocket", "immunohistochemistry"), ("camera", "coffee", "chelsea", "coins")


class Denoiser(nn.Module):
    def __init__(self, width: int = 16) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, dilation in ((1, 1), (width, 2), (width, 3)):
            layers += [nn.Conv2d(inputs, width, 3, padding=dilation, dilation=dilation), nn.ReLU()]
        self.noise = nn.Sequential(*layers, nn.Conv2d(width, 1, 3, padding=1))

    def forward(self, images: Tensor) -> Tensor:
        return images - 0.25 * self.noise(4 * images - 2)


def noisy(images: Tensor) -> Tensor:
    return images + NOISE * torch.randn_like(images)


def sift_loss(images: Tensor, clean: Tensor) -> Tensor:
    """Draws features to their matches in the clean image, and weakens those that have none."""
    sift = td.SIFT(48)
    ours, wanted = sift(images), sift(clean)
    matches = td.match(ours, wanted, ratio=None)
    shifts = (ours.frames - wanted.frames[torch.arange(len(clean))[:, None], matches.indices])[..., :2].norm(dim=2)
    correct = matches.valid & (shifts < 3)
    return (matches.distances + 0.1 * shifts)[correct].mean() - ours.scores[correct].sum() / ours.scores.sum()


def train(loss: Callable[[Tensor, Tensor], Tensor], steps: int) -> nn.Module:
    torch.manual_seed(0)
    model, images = Denoiser(), [photograph(name) for name in TRAINING]
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.005, steps)
    for _ in range(steps):
        clean = torch.cat([random_crops(image, 2, 64) for image in images])
        optimizer.zero_grad()
        loss(model(noisy(clean)), clean).backward()
        # A peak that is barely an extremum has a huge gradient.
        nn.utils.clip_grad_norm_(model.parameters(), 0.01)
        optimizer.step()
        schedule.step()
    return model


@torch.no_grad()
def correct_matches(model: nn.Module) -> int:
    """Between noisy copies of each test photograph, one of them turned by 30°."""
    torch.manual_seed(1)
    sift, total = td.SIFT(1024), 0
    for image in map(photograph, TESTING):
        turned = v2.functional.rotate(image, 30, v2.InterpolationMode.BILINEAR)
        first, second = (sift(model(noisy(view))) for view in (image, turned))
        matches, centre = td.match(first, second), (torch.tensor(image.shape[:1:-1]) - 1) / 2
        here, there = (torch.view_as_complex(features.frames[0, :, :2] - centre) for features in (first, second))
        errors = (here * torch.exp(-1j * torch.tensor(30.0).deg2rad()) - there[matches.indices[0]]).abs()
        total += int((matches.valid & (errors <= 3)).sum())
    return total


def main() -> None:
    options = start(__doc__)
    steps = 5 if options.quick else 500
    models = {
        "No denoiser": nn.Identity(),
        "Gaussian blur": v2.GaussianBlur(9, 1.0),
        "CNN, pixel loss": train(F.mse_loss, steps),
        "CNN, SIFT loss": train(sift_loss, steps),
    }
    figure, sample = Figure(figsize=(13, 3.6), layout="constrained"), noisy(photograph("camera")[..., 60:260, 150:350])
    for ax, (name, model) in zip(figure.subplots(1, len(models)), models.items()):
        title = f"{name}: {correct_matches(model)} correct matches"
        print(title)
        ax.imshow(model(sample)[0, 0].detach(), cmap="gray")
        ax.set_title(title, fontsize=10)
        ax.set_axis_off()
    save(figure, options.plot)


if __name__ == "__main__":
    main()
