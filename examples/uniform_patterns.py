"""Photographs hold far more uniform patterns and two-run permutations than chance gives (Lahdenoja et al., 2013).

Samples are the nearest pixels, because interpolation alone makes patterns more uniform.
"""

import math

import torch
from common import photograph, save, start
from matplotlib.figure import Figure
from torch import Tensor

import torchdesc as td


def uniform_share(image: Tensor, points: int) -> float:
    return 1 - td.LBPHistogram(points, 3, "riu2", interpolation="nearest")(image)[0, -1].item()


def two_run_share(image: Tensor, points: int) -> float:
    # A tie has no order, so such pixels are left out.
    histogram = td.OrderPatternHistogram(points, 3, ties="drop", interpolation="nearest")(image)[0]
    return histogram[td.permutations.circular_runs(td.permutations.all_permutations(points)) == 2].sum().item()


def two_run_probability(points: int) -> float:
    return points * 2 ** (points - 2) / math.factorial(points)


def main() -> None:
    options = start(__doc__)
    images = {name: photograph(name) for name in ("astronaut", "coffee", "brick", "gravel")}
    images["noise"] = torch.rand(1, 1, 512, 512)
    panels = [
        ("Uniform patterns", [4, 6, 8, 12, 16], td.permutations.uniform_probability, uniform_share),
        ("Permutations with two circular runs", [4, 5, 6, 7, 8], two_run_probability, two_run_share),
    ]
    figure = Figure(figsize=(11, 4), layout="constrained")
    for ax, (title, counts, probability, share) in zip(figure.subplots(1, 2), panels):
        curves = {name: [share(image, points) for points in counts] for name, image in images.items()}
        curves["a priori"] = [probability(points) for points in counts]
        print(f"{title}, for {counts} points")
        for name, shares in curves.items():
            print(f"{name:>12}", *(f"{value:7.1%}" for value in shares))
            ax.plot(counts, shares, "k--" if name == "a priori" else "o-", label=name)
        ax.set(title=title, xlabel="points on a circle of radius 3", ylabel="share", xticks=counts, ylim=(0, 1))
        ax.legend()
    save(figure, options.plot)


if __name__ == "__main__":
    main()
