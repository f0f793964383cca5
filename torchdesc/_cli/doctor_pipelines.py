"""Whole pipelines on a device, for ``torchdesc doctor``: their results, times and memory, and CUDA graphs."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdesc._cli.doctor_timing import best_time, time_once
from torchdesc._compat.failures import describe
from torchdesc._description.dense_sift import DenseSIFT
from torchdesc._description.lbp_histogram import LBPHistogram
from torchdesc._dispatch.choice import use_kernels
from torchdesc._extractors.dsp_sift import DSPSIFT
from torchdesc._extractors.sift_and_liop import LIOP, SIFT
from torchdesc._types.results import Features, one_image

PIPELINES: dict[str, Callable[[], nn.Module]] = {
    "SIFT": SIFT,
    "DSPSIFT": DSPSIFT,
    "LIOP, soft": functools.partial(LIOP, binning="soft"),
    "DenseSIFT, stride 4": functools.partial(DenseSIFT, stride=4),
    "LBPHistogram, soft": functools.partial(LBPHistogram, binning="soft", grid=4),
}
_BATCHES = 1, 8
# Rounding may exchange a few keypoints whose scores nearly tie.
_LEAST_AGREEMENT = 0.98


class Differs(Exception):
    """A result is not what it should be."""


def noise_images(count: int, size: tuple[int, int], device: torch.device | str) -> Tensor:
    """Seeded noise of many scales, which has keypoints in every octave as a photograph does."""
    generator = torch.Generator().manual_seed(0)
    shapes = [(count, 1, size[0] // step + 2, size[1] // step + 2) for step in (2, 5, 13, 34)]
    coarse = [torch.rand(shape, generator=generator) for shape in shapes]
    return torch.stack([F.interpolate(noise, size, mode="bicubic") for noise in coarse]).mean(0).to(device)


def _descriptors(result: Any) -> Tensor:
    return result if isinstance(result, Tensor) else result[-1]


def _agreement(result: Any, expected: Any) -> str:
    """The share of the last image's keypoints that were found with their descriptors, or of all the values."""
    if isinstance(expected, Features):
        ours, theirs = [one_image("result", features.unbind()[-1]) for features in (result, expected)]
        nearest = torch.cdist(theirs.frames.double(), ours.frames.double()).argmin(1)
        agrees = (ours.descriptors[nearest] - theirs.descriptors).norm(dim=1) < 0.01
    else:
        agrees = torch.isclose(result, expected.to(result.device), rtol=1e-2, atol=1e-4)
    share = float(agrees.count_nonzero() / agrees.numel())
    if not share >= _LEAST_AGREEMENT:
        raise Differs(f"only {share:.1%} agree")
    return f"{share:.1%} agree"


def _step(model: Callable[[Tensor], Any], images: Tensor, backward: bool) -> None:
    images = images.detach().requires_grad_(backward)
    descriptors = _descriptors(model(images))
    if backward:
        torch.autograd.grad(descriptors, images, torch.ones_like(descriptors))


def _first_call(model: nn.Module, images: Tensor) -> str:
    timing = time_once(lambda: _step(model, images, backward=True), images.device)
    return f"{timing.total:.1f} s with backward, compiling or loading"


def _against_the_cpu(model: nn.Module, images: Tensor) -> str:
    """A CPU is held to the tensor path."""
    with use_kernels(images.device.type != "cpu"):
        expected = model(images.cpu())
    return _agreement(model(images), expected)


def cost(model: Callable[[Tensor], Any], images: Tensor, backward: bool, turns: int | None = None) -> str:
    device = images.device
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    timing = best_time(lambda: _step(model, images, backward), device, turns)
    if device.type != "cuda":
        return f"{1000 * timing.total:.2f} ms"
    peak = torch.cuda.max_memory_allocated(device)
    return f"{1000 * timing.total:.2f} ms, host {1000 * timing.host:.2f} ms, peak {peak / 1e6:.0f} MB"


def as_cuda_graph(model: Callable[[Tensor], Any], images: Tensor, turns: int | None = None) -> str:
    """A replay leaves the host out, so this is the device's own time. It runs on other pixels than the capture did."""
    expected, static, graph = model(images), images.flip(-1), torch.cuda.CUDAGraph()
    with torch.cuda.device(images.device), torch.cuda.graph(graph):
        result = model(static)
    static.copy_(images)
    timing = best_time(graph.replay, images.device, turns)
    return f"{1000 * timing.total:.2f} ms on the device alone; {_agreement(result, expected)}"


def _with_reduced_overhead(model: nn.Module, images: Tensor) -> str:
    """The image has a new size, so that its tables are first needed inside the compiled call."""
    images = images[..., :-2].contiguous()
    compiled = torch.compile(model, mode="reduce-overhead", fullgraph=True, dynamic=False)
    with torch.no_grad():
        first = time_once(lambda: compiled(images), images.device)
        timing = best_time(lambda: compiled(images), images.device)
        agreement = _agreement(compiled(images), model(images))
    return f"{1000 * timing.total:.2f} ms after {first.total:.0f} s of compiling; {agreement}"


def _kornia_sift(device: torch.device) -> nn.Module:
    return importlib.import_module("kornia.feature").SIFTFeatureScaleSpace(2048, rootsift=True).to(device)


def report_line(label: str, measure: Callable[[], str], is_ours: bool = True) -> bool:
    """Prints one finding, and returns whether it is a fault."""
    is_fault = False
    try:
        finding = measure()
    except (MemoryError, torch.OutOfMemoryError):
        finding = "out of memory"
    except Exception as failure:  # The report goes on, whatever a compiler or a driver raises.
        finding, is_fault = f"{'FAILS' if is_ours else 'cannot be run'}: {describe(failure)}", is_ours
    print(f"  {label:30}{finding}", flush=True)
    return is_fault


def _report_costs(model: Callable[[Tensor], Any], size: tuple[int, int], device: torch.device, is_ours: bool) -> int:
    faults = 0
    for count in _BATCHES:
        for backward in (False, True):
            measure = functools.partial(cost, model, noise_images(count, size, device), backward)
            faults += report_line(f"batch of {count}{', with backward' * backward}", measure, is_ours)
    return faults


def report_pipelines(size: tuple[int, int], device: torch.device) -> int:
    """Prints a block for each pipeline, and returns the number of faults."""
    faults, image = 0, noise_images(1, size, device)
    for name, make in PIPELINES.items():
        print(f"\n{name}, at {size[1]}x{size[0]}")
        model = make()
        faults += report_line("first call", functools.partial(_first_call, model, image))
        faults += report_line("against the CPU", functools.partial(_against_the_cpu, model, image))
        faults += _report_costs(model, size, device, is_ours=True)
        if device.type == "cuda":
            faults += report_line("as a CUDA graph", functools.partial(as_cuda_graph, model, image))
            faults += report_line("with reduce-overhead", functools.partial(_with_reduced_overhead, model, image))
    if importlib.util.find_spec("kornia"):
        print(f"\nkornia's SIFTFeatureScaleSpace(2048) with its other defaults, at {size[1]}x{size[0]}")
        peer = functools.cache(_kornia_sift)
        _report_costs(lambda images: peer(device)(images), size, device, is_ours=False)
    return faults
