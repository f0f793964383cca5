"""Classify turned and relit textures from a few labels: a soft LBP head, average pooling, and plain LBP."""

import torch
import torch.nn.functional as F
from common import photograph, random_crops, relight, save, start
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchdesc as td

TEXTURES = ("brick", "grass", "gravel", "moon", "text", "page", "immunohistochemistry", "hubble_deep_field")
CHANNELS = 8


def examples(half: int, count: int) -> tuple[Tensor, Tensor]:
    """Crops and labels from the left or the right half of each texture, so that the two sets share no pixels."""
    crops = [random_crops(photograph(name).chunk(2, dim=3)[half], count, 32) for name in TEXTURES]
    return relight(torch.cat(crops)), torch.arange(len(TEXTURES)).repeat_interleave(count)


def cnn() -> list[nn.Module]:
    first = nn.Conv2d(1, CHANNELS, 3), nn.BatchNorm2d(CHANNELS), nn.ReLU()
    return [nn.InstanceNorm2d(1), *first, nn.Conv2d(CHANNELS, CHANNELS, 3), nn.BatchNorm2d(CHANNELS)]


def lbp_head() -> nn.Module:
    return td.LBPHistogram(8, 2, "riu2", binning="soft", temperature=0.1)


MODELS = {
    "CNN, soft LBP head": lambda: [*cnn(), lbp_head()],
    "Untrained CNN, LBP head": lambda: [nn.Sequential(*cnn()).requires_grad_(False), lbp_head()],
    "CNN, average pooling": lambda: [*cnn(), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten()],
    "Plain LBP": lambda: [td.LBPHistogram(8, (1, 2, 3), "riu2")],
}


def accuracy(name: str, train: tuple[Tensor, Tensor], test: tuple[Tensor, Tensor], steps: int) -> float:
    model = nn.Sequential(*MODELS[name](), nn.LazyBatchNorm1d(), nn.LazyLinear(len(TEXTURES)))
    model(train[0])
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        images = train[0].rot90(step, (2, 3))
        optimizer.zero_grad()
        F.cross_entropy(model(images.flip(3) if step % 8 < 4 else images), train[1]).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        return (model.eval()(test[0]).argmax(1) == test[1]).float().mean().item()


def main() -> None:
    options = start(__doc__)
    sizes, trials, steps = ([5], 2, 40) if options.quick else ([2, 5, 12], 3, 120)
    test = examples(half=1, count=100)
    sets = [[examples(half=0, count=size) for _ in range(trials)] for size in sizes]
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    print(f"Accuracy with {sizes} labels for each of {len(TEXTURES)} classes: mean and deviation of {trials} draws")
    for name in MODELS:
        torch.manual_seed(0)  # Every CNN starts from the same weights.
        results = torch.tensor([[accuracy(name, train, test, steps) for train in draws] for draws in sets])
        print(f"{name:>24}", *(f"  {row.mean():.1%} ± {row.std():.1%}" for row in results))
        ax.errorbar(sizes, results.mean(1).tolist(), results.std(1).tolist(), marker="o", capsize=3, label=name)
    ax.set(xlabel="labels for each class", ylabel="accuracy", xticks=sizes)
    ax.legend()
    save(figure, options.plot)


if __name__ == "__main__":
    main()
