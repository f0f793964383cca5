"""The launches and the memory traffic that a GPU would get: our kernels, the tensor path and kornia."""

import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import kornia
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

import torchdesc as td
from benchmarks import peers
from benchmarks.common import Options, photographs, print_table, to_tensor
from torchdesc._dispatch import chunks


class Ceiling(NamedTuple):
    """The most launches, and the most bytes as a multiple of input and output. The tests hold them."""

    launches: int
    multiple: int


class Case(NamedTuple):
    """``shape`` is the input's."""

    ours: Callable[[], Any]
    peer: Callable[[], Any] | None
    shape: tuple[int, int, int]
    backward: bool
    ceiling: Ceiling | None = None


class Count(NamedTuple):
    launches: int
    bytes: int
    multiple: float

    def __str__(self) -> str:
        return f"{self.launches:,}; {self.bytes / 1e6:,.1f} MB, {self.multiple:,.0f}×"


def _kornia_sift(count: int) -> Callable[[], Any]:
    return lambda: peers.kornia_sift("pyramid", count=count)


_SMALL, _FULL, _PATCHES, _TEXTURE = (1, 160, 200), (1, 640, 800), (16, 41, 41), (1, 96, 128)
CASES = {
    "`SIFT(128)`, 200×160": Case(lambda: td.SIFT(128), _kornia_sift(128), _SMALL, False, Ceiling(350, 210)),
    "`SIFT(128)`, 200×160, with backward": Case(
        lambda: td.SIFT(128), _kornia_sift(128), _SMALL, True, Ceiling(850, 650)
    ),
    "`DSPSIFT(128)`, 200×160": Case(lambda: td.DSPSIFT(128), None, _SMALL, False),
    "Patch SIFT, with backward": Case(
        td.SIFTDescriptor, kornia.feature.SIFTDescriptor, _PATCHES, True, Ceiling(100, 15)
    ),
    "`DenseSIFT`, with backward": Case(
        td.DenseSIFT, kornia.feature.DenseSIFTDescriptor, (1, 48, 64), True, Ceiling(100, 15)
    ),
    "Hard LIOP": Case(td.LIOPDescriptor, None, _PATCHES, False, Ceiling(50, 15)),
    "Soft LIOP, with backward": Case(lambda: td.LIOPDescriptor(binning="soft"), None, _PATCHES, True, Ceiling(150, 60)),
    "LBP (16,2), 4×4 cells": Case(lambda: td.LBPHistogram(16, 2, grid=4), None, _SMALL, False, Ceiling(35, 10)),
    "Soft LBP, with backward": Case(lambda: td.LBPHistogram(binning="soft"), None, _TEXTURE, True, Ceiling(60, 20)),
    "`SIFT`, full size": Case(td.SIFT, _kornia_sift(2048), _FULL, False),
    "`SIFT`, full size, with backward": Case(td.SIFT, _kornia_sift(2048), _FULL, True),
}


def count(model: Callable[[Tensor], Any], images: Tensor, backward: bool, kernels: bool | str) -> Count:
    from benchmarks.gpu_counter import Work

    def run(images: Tensor) -> list[Tensor]:
        outputs = tree_leaves(model(images.detach().requires_grad_(backward)))
        if backward:
            outputs[-1].backward(torch.ones_like(outputs[-1]))
        return outputs

    with td.use_kernels(kernels), mock.patch.object(chunks, "HOST_BUDGET", chunks.DEVICE_BUDGET):
        if kernels:  # The first call checks the kernels.
            run(images[:1, :, :41, :41])
        with Work() as work:
            outputs = run(images)
    if work.faults:
        raise RuntimeError(f"the kernels have faults: {work.faults}")
    return Count(work.launches, work.bytes, work.bytes / (4 * sum(value.numel() for value in (images, *outputs))))


def input_for(case: Case, options: Options) -> Tensor:
    images, (number, height, width) = to_tensor(photographs(options)), case.shape
    return torch.cat([images[..., 30 * index : 30 * index + height, :width] for index in range(number)])


def run(options: Options) -> None:
    """The full size takes many minutes, so it runs only with ``--only "full size"``."""
    if os.environ.get("TRITON_INTERPRET") != "1":
        given = [f"--{name}={value}" for name, value in (("data", options.data), ("only", options.only)) if value]
        command = [sys.executable, "-m", "benchmarks", "gpu-work", "--no-heading", *given]
        subprocess.run(command, env=os.environ | {"TRITON_INTERPRET": "1"}, check=True)
        return
    from benchmarks.gpu_counter import quick_interpreter

    def row(name: str) -> list[Any]:
        case, images = CASES[name], input_for(CASES[name], options)
        ours = [count(case.ours(), images, case.backward, kernels) for kernels in ("triton", False)]
        return [name, *ours, count(case.peer(), images, case.backward, False) if case.peer else ""]

    names = [name for name in CASES if (options.only in name if options.only else "full size" not in name)]
    with quick_interpreter():
        print_table(["Work", "Triton: launches; bytes", "Tensor path", "kornia"], map(row, names))
