"""What the examples share: options, scikit-image's photographs, and random views of them."""

import argparse
import math
import sys
from pathlib import Path

import numpy as np
import skimage.data
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor


def start(about: argparse.ArgumentParser | str | None) -> argparse.Namespace:
    """``about`` is the example's description, or its parser if it has arguments of its own."""
    parser = about if isinstance(about, argparse.ArgumentParser) else argparse.ArgumentParser(description=about)
    default = Path("out", f"{Path(sys.argv[0]).stem}.png")
    parser.add_argument("--plot", type=Path, default=default, help="where the picture goes (default: %(default)s)")
    parser.add_argument("--quick", action="store_true", help="a short run, which only shows that the code works")
    torch.manual_seed(0)
    return parser.parse_args()


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100, bbox_inches="tight")
    print(f"Saved {path}")


def photograph(name: str) -> Tensor:
    """``(1,1,H,W)`` from 0 to 1."""
    return torch.from_numpy(np.array(Image.fromarray(getattr(skimage.data, name)()).convert("L")))[None, None] / 255


def uniform(low: float, high: float, *shape: int) -> Tensor:
    return low + (high - low) * torch.rand(shape)


def random_crops(image: Tensor, count: int, side: int, *, turned: bool = True) -> Tensor:
    """``(count,1,side,side)`` from wholly inside ``(1,1,H,W)``, at any angle if ``turned``."""
    size, reach = torch.tensor(image.shape[:1:-1]), side / math.sqrt(2)
    centres = reach + torch.rand(count, 1, 1, 2) * (size - 1 - 2 * reach)
    steps = torch.arange(side) - (side - 1) / 2
    offsets = torch.complex(*torch.meshgrid(steps, steps, indexing="xy"))
    offsets = torch.view_as_real(offsets * torch.exp(1j * turned * uniform(0, 2 * math.pi, count, 1, 1)))
    grid = 2 * (centres + offsets) / (size - 1) - 1
    return F.grid_sample(image.expand(count, -1, -1, -1), grid, "bicubic", "border", align_corners=True).clamp(0, 1)


def relight(images: Tensor) -> Tensor:
    """Each image with a gamma of its own, and a gain that varies smoothly across it."""
    gain = F.interpolate(uniform(0.4, 1, len(images), 1, 2, 2), images.shape[2:], mode="bilinear", align_corners=True)
    return gain * images ** (2 ** uniform(-1, 1, len(images), 1, 1, 1))
