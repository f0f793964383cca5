"""Start-up time, peak memory and growth. Each measurement runs in a process of its own."""

import ctypes
import functools
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch

import torchdesc as td
from benchmarks import peers
from benchmarks.common import Options, photographs, print_table, to_tensor, with_backward
from torchdesc._dispatch import chunks

_MMAP_THRESHOLD = -3  # The number of that option in glibc.
_FIRST_CALL = """
import time, torch
images = torch.rand(1, 1, {size}, device={device!r}, requires_grad={backward})
start = time.perf_counter()
import torchdesc as td
result = td.{model}(images)
result = getattr(result, "descriptors", result).sum()
result.backward() if {backward} else result.item()
print(time.perf_counter() - start)
"""


def run_startup(options: Options) -> None:
    """Seconds from after ``import torch`` to the first result."""

    def row(model: str, size: str, backward: bool) -> list[str]:
        code = _FIRST_CALL.format(model=model, size=size, backward=backward, device=options.device)
        with tempfile.TemporaryDirectory() as cache:
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            cold, *warm = (
                float(subprocess.check_output([sys.executable, "-c", code], env=environment)) for _ in range(4)
            )
        return [f"`{model}`" + ", with backward" * backward, f"{cold:.1f}", f"{statistics.median(warm):.2f}"]

    cases = [("SIFT()", "640, 800", False), ("SIFT()", "640, 800", True), ("LIOP()", "640, 800", False)]
    cases += [
        ("DSPSIFT(affine=True)", "640, 800", True),
        ("DenseSIFT()", "64, 64", True),
        ("LBPHistogram()", "640, 800", False),
        ("LIOPDescriptor(binning='soft')", "41, 41", True),
    ]
    rows = (row(model, size, backward) for model, size, backward in cases if model.startswith(options.only or ""))
    print_table(["First call", "Cold cache, s", "Warm cache, s"], rows)


def _pictures(kind: str, count: int, height: int, width: int, options: Options) -> np.ndarray:
    """The photograph is tiled, so that its density of keypoints stays the same."""
    if kind == "noise":
        return np.random.default_rng(0).integers(0, 256, (count, height, width), np.uint8)
    tile = (
        photographs(options)[0] if kind == "photograph" else np.kron(255 * np.eye(2), np.ones((6, 6))).astype(np.uint8)
    )
    return np.tile(tile, (count, -(-height // tile.shape[0]), -(-width // tile.shape[1])))[:, :height, :width].copy()


def _ours(method: str, keypoints: int) -> td.SIFT:
    return td.DSPSIFT(keypoints) if "DSPSIFT" in method else td.SIFT(keypoints, spread="spread" in method)


def _job(method: str, pictures: np.ndarray, keypoints: int, device: str) -> Callable[[], Any]:
    if method == "OpenCV":
        return lambda: cv2.SIFT_create(keypoints).detectAndCompute(pictures[0], None)
    if "chunks" in method:
        chunks.HOST_BUDGET = chunks.DEVICE_BUDGET
        # Freed chunks leave the process, so that the peak is that of the live tensors, as a device reports it.
        ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, 2**20)
    images = to_tensor(pictures, device)
    model = peers.kornia_sift("pyramid", device) if "kornia" in method else _ours(method, keypoints)

    def describe(images: torch.Tensor) -> torch.Tensor:
        with td.use_kernels("tensor path" not in method):
            return model(images)[-1]

    return functools.partial(with_backward(describe) if "backward" in method else describe, images)


def _resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def _measure(method: str, kind: str, shape: tuple[int, int, int], keypoints: int, options: Options) -> list[float]:
    """Milliseconds; and in MB the peak above what was in use before the call, and the whole process's peak."""
    _job(method, _pictures("photograph", 1, 96, 96, options), 16, options.device)()
    job, times = _job(method, _pictures(kind, *shape, options), keypoints, options.device), []
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, on_gpu = _resident_bytes(), options.device.startswith("cuda") and method != "OpenCV"
    while len(times) < options.repeats and sum(times) < 5:
        start = time.perf_counter()
        job()
        if on_gpu:
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            peak = 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    added = torch.cuda.max_memory_allocated() if on_gpu else peak - before
    return [1000 * statistics.median(times), added / 1e6, peak / 1e6]


def _in_new_process(*arguments: Any) -> list[float]:
    if sys.platform != "linux":
        raise FileNotFoundError(f"this reads /proc, so it needs Linux, got {sys.platform}")
    context, threads = multiprocessing.get_context("spawn"), (torch.get_num_threads(),)
    with ProcessPoolExecutor(1, context, torch.set_num_threads, threads) as pool:
        return pool.submit(_measure, *arguments).result()


def run_memory(options: Options) -> None:
    small, large = (1, 640, 800), (1, 4000, 6000)
    cases = [(method, small) for method in ("`SIFT`", "`SIFT`, tensor path", "OpenCV", "kornia")]
    cases += [(f"{method}, with backward", small) for method in ("`SIFT`", "`SIFT`, tensor path", "kornia")]
    cases += [
        ("`SIFT`, tensor path, a GPU's chunks", (1, 480, 640)),
        *[(method, (1, 2400, 3540)) for method in ("`SIFT`", "`SIFT(spread=True)`", "`DSPSIFT`")],
        *[(method, large) for method in ("`SIFT`", "OpenCV")],
    ]

    def row(method: str, shape: tuple[int, int, int]) -> list[str]:
        figures = _in_new_process(method, "photograph", shape, 2048, options)
        return [method, f"{shape[2]}×{shape[1]}", *(f"{figure:,.0f}" for figure in figures)]

    rows = (row(method, shape) for method, shape in cases if (options.only or "") in f"{method} {shape[2]}×{shape[1]}")
    print_table(["Method", "Image", "ms", "Added MB", "Whole process, MB"], rows)


def run_growth(options: Options) -> None:
    """By what factor time and added memory grow, from one image of 800×640 with 2,048 keypoints."""

    def row(kind: str) -> list[str]:
        measure = functools.partial(_in_new_process, "`SIFT`", kind)
        cases = [((1, 640, 800), 2048), ((1, 2024, 2530), 2048), ((10, 640, 800), 2048), ((1, 640, 800), 20480)]
        base, *grown = (measure(*case, options) for case in cases)
        factors = [f"{figures[0] / base[0]:.1f}×, {figures[1] / base[1]:.1f}×" for figures in grown]
        return [kind, f"{base[0]:.0f} ms, {base[1]:.0f} MB", *factors]

    header = ["Image", "Time, memory", "10× the pixels", "10× the batch", "10× the keypoints"]
    print_table(header, map(row, ("photograph", "checkerboard", "noise")))
