"""Options, images, timing and tables."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import skimage.data
import torch
from PIL import Image
from torch import Tensor


@dataclass(frozen=True)
class Options:
    data: Path | None
    device: str
    repeats: int
    only: str | None = None

    def folder(self, name: str) -> Path:
        if self.data is None or not (self.data / name).is_dir():
            raise FileNotFoundError(f"this needs the folder {name}/ under --data or TORCHDESC_DATA, got {self.data}")
        return self.data / name


def read_grey(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.array(image.convert("L"))


def photographs(options: Options, count: int = 1) -> np.ndarray:
    """``(count,640,800)`` bytes: the Oxford graffiti, or without data a photograph of scikit-image's."""
    if options.data is not None and (options.data / "oxford").is_dir():
        pictures = [read_grey(options.data / "oxford" / "graf" / f"img{index}.png") for index in range(1, 7)]
    else:
        pictures = [np.array(Image.fromarray(skimage.data.stereo_motorcycle()[0]).convert("L").resize((800, 640)))]
    return np.stack([pictures[index % len(pictures)] for index in range(count)])


def to_tensor(pictures: np.ndarray, device: str = "cpu") -> Tensor:
    return (torch.from_numpy(pictures).reshape(-1, 1, *pictures.shape[-2:]) / 255).to(device)


def medians(jobs: Sequence[Callable[[], Any]], options: Options) -> list[float]:
    """Milliseconds for each job, warm. The jobs take turns, so that a busy machine slows them alike."""

    def once(job: Callable[[], Any]) -> float:
        start = time.perf_counter()
        job()
        if options.device.startswith("cuda"):
            torch.cuda.synchronize()
        return 1000 * (time.perf_counter() - start)

    for job in jobs:
        job()
    # A quick job runs several times in each turn: its first run pays for the caches that the other one emptied.
    runs = [min(max(round(100 / once(job)), 1), 20) for job in jobs]
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(options.repeats):
        for job, count, record in zip(jobs, runs, times):
            record.extend(once(job) for _ in range(count))
    return [statistics.median(record) for record in times]


def with_backward(describe: Callable[[Tensor], Tensor], images: Tensor) -> Callable[[], None]:
    def job() -> None:
        descriptors = describe(images.detach().requires_grad_())
        (descriptors * torch.linspace(0, 1, descriptors.shape[-1], device=images.device)).sum().backward()

    return job


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(row) + " |")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
