"""Options, images, timing and tables."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import skimage.data
import torch
from PIL import Image, ImageOps
from torch import Tensor

Job = Callable[[int], Any]


@dataclass(frozen=True)
class Options:
    data: Path | None
    device: str
    repeats: int
    only: str | None = None
    classes: Path | None = None
    output: Path = Path("out")

    def folder(self, name: str) -> Path:
        if self.data is None or not (self.data / name).is_dir():
            raise FileNotFoundError(f"this needs the folder {name}/ under --data or TORCHDESC_DATA, got {self.data}")
        return self.data / name


def read_grey(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.array(image.convert("L"))


def photographs(options: Options, count: int = 1) -> np.ndarray:
    """``(count,640,800)`` bytes: images of the Oxford sequences in turn, or without data scikit-image's photographs."""
    if options.data is not None and (options.data / "oxford").is_dir():
        scenes = "graf", "boat", "bikes", "leuven"
        pictures = [read_grey(options.data / "oxford" / scene / f"img{n}.png") for n in (1, 2) for scene in scenes]
    else:
        pictures = [skimage.data.stereo_motorcycle()[0], skimage.data.astronaut(), skimage.data.coffee()]
    fitted = [np.array(ImageOps.fit(Image.fromarray(picture).convert("L"), (800, 640))) for picture in pictures]
    return np.stack([fitted[index % len(fitted)] for index in range(count)])


def to_tensor(pictures: np.ndarray, device: str = "cpu") -> Tensor:
    return (torch.from_numpy(pictures).reshape(-1, 1, *pictures.shape[-2:]) / 255).to(device)


def timings(jobs: Sequence[Job], options: Options) -> np.ndarray:
    """``(jobs, turns)`` in milliseconds, warm. A job is called with the turn's number, and takes that photograph.

    The jobs take turns with one call each, so that caches and threads are equally cold for all.
    """

    def once(job: Job, turn: int) -> float:
        start = time.perf_counter()
        job(turn)
        if options.device.startswith("cuda"):
            torch.cuda.synchronize()
        return 1000 * (time.perf_counter() - start)

    return np.array([[once(job, turn) for job in jobs] for turn in range(options.repeats + 1)][1:]).T


def on_each(function: Callable[[Any], Any], inputs: Sequence[Any]) -> Job:
    return lambda turn: function(inputs[turn % len(inputs)])


def ratio(times: np.ndarray, to: np.ndarray, digits: int = 1) -> str:
    """The median over the turns, and the range."""
    ratios = times / to
    return f"{np.median(ratios):.{digits}f}× ({ratios.min():.{digits}f} to {ratios.max():.{digits}f})"


def with_backward(describe: Callable[[Tensor], Tensor]) -> Callable[[Tensor], None]:
    def run(images: Tensor) -> None:
        result = describe(images.detach().requires_grad_())
        results = result if isinstance(result, list) else [result]
        slopes = [torch.linspace(0, 1, part.shape[-1], device=images.device).expand_as(part) for part in results]
        torch.autograd.backward(results, slopes)

    return run


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(row) + " |")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
