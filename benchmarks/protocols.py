"""Section 6.4 of Lahdenoja, Poikonen and Laiho (2013), on any folder with a subfolder for each class.

Each image gets the class of its nearest neighbour among all the others.
"""

from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

import torchdesc as td
from benchmarks.common import Options, print_table

BLOCKS = 7


def _descriptors(for_faces: bool) -> dict[str, nn.Module]:
    """Faces get block histograms, and textures rotation-invariant bins."""
    grid = BLOCKS if for_faces else 1

    def orders(points: int, radius: int, patterns: str, ties: str = "rising") -> nn.Module:
        return td.OrderPatternHistogram(points, radius, patterns, not for_faces, grid, ties=ties)

    lbp = td.LBPHistogram(8, 2, "u2", grid=grid) if for_faces else td.LBPHistogram(8, 1, "riu2")
    return {
        "LBP: `u2` (8,2) in blocks, `riu2` (8,1) otherwise": lbp,
        **{f"All orders (6,{radius})": orders(6, radius, "all") for radius in (2, 6)},
        **{f"Two runs (6,{radius})": orders(6, radius, "runs2") for radius in (2, 6)},
        **{f"Two runs (6,{radius}), without ties": orders(6, radius, "runs2", "drop") for radius in (2, 6)},
        "Two runs (8,2)": orders(8, 2, "runs2"),
        "Two runs (8,2) after a 3×3 mean": nn.Sequential(nn.AvgPool2d(3, 1), orders(8, 2, "runs2")),
    }


def read_classes(folder: Path) -> tuple[list[Tensor], Tensor]:
    """The images, and the number of each one's class."""
    classes = sorted(path for path in folder.iterdir() if path.is_dir() and not path.name.startswith("."))
    files = [(path, index) for index, own in enumerate(classes) for path in sorted(own.glob("[!.]*")) if path.is_file()]
    if len(classes) < 2:
        raise FileNotFoundError(
            f"this needs a subfolder for each of at least two classes, got {len(classes)} in {folder}"
        )
    return [td.io.read_image(path) for path, _ in files], torch.tensor([index for _, index in files])


def accuracy(histograms: Tensor, labels: Tensor, distance: Callable[..., Tensor]) -> float:
    distances = distance(histograms, histograms, all_pairs=True).cpu().fill_diagonal_(torch.inf)
    return (labels[distances.argmin(1)] == labels).float().mean().item()


def run(options: Options) -> None:
    images, labels = read_classes(options.classes or options.folder("kth-tips"))

    def cell(descriptor: nn.Module, distance: Callable[..., Tensor]) -> str:
        histograms = torch.stack([descriptor(image.to(options.device)) for image in images])
        return f"{accuracy(histograms, labels, distance):.1%} ({histograms.shape[1]:,})"

    blocks, invariant = _descriptors(for_faces=True), _descriptors(for_faces=False)
    rows = (
        [name, cell(blocks[name], td.distances.chi_square), cell(invariant[name], td.distances.log_likelihood)]
        for name in blocks
    )
    print_table(["Descriptor", f"{BLOCKS}×{BLOCKS} blocks, chi-square", "Rotation-invariant, log-likelihood"], rows)
