"""``torchdesc doctor``: what is installed, and how the pipelines and each kernel fare on one device."""

import argparse
import importlib.metadata
import os
import platform
import shutil
import subprocess

import torch

from torchdesc._cli.doctor_kernels import report_kernels
from torchdesc._cli.doctor_pipelines import report_pipelines
from torchdesc._cli.options import present_device
from torchdesc._dispatch import choice
from torchdesc._primitives.shared.examples import Examples
from torchdesc._version import __version__

_PACKAGES = ("torch", "torchvision", "numpy", "numba", "triton", "triton-rocm", "pytorch-triton-rocm", "kornia")
TIMED_EXAMPLES = {"cpu": Examples(side=256, count=256, batch=1), "cuda": Examples(side=512, count=1024, batch=1)}
# For the pipelines, the height and the width of the images.
_REAL_SIZE, _SIZE_ON_A_CPU = (640, 800), (128, 160)


def _first_line_of(program: str, *arguments: str) -> str:
    try:
        lines = subprocess.run([program, *arguments], capture_output=True, text=True, timeout=20).stdout.splitlines()
    except (OSError, subprocess.TimeoutExpired):
        lines = []
    return lines[0].strip() if lines else f"not found (`{program}` gives no answer)"


def _driver() -> str:
    if torch.version.hip:
        return _first_line_of("modinfo", "--field=version", "amdgpu")
    return _first_line_of("nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader")


def versions(device: torch.device) -> list[str]:
    lines = [f"torchdesc {__version__}, Python {platform.python_version()}, {platform.platform()}"]
    for name in _PACKAGES:
        lines += [f"{name} {package.version}" for package in importlib.metadata.distributions(name=name)][:1]
    compiler = os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang") or "gcc"
    lines.append(f"C compiler, which only Triton needs: {_first_line_of(compiler, '--version')}")
    if device.type != "cuda":
        return [*lines, f"{device}: {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"]
    runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    card = torch.cuda.get_device_properties(device)
    capability, memory = f"capability {card.major}.{card.minor}", f"{card.total_memory / 1e9:.0f} GB"
    return [*lines, f"{device}: {card.name}, {capability}, {memory}, {runtime}", f"Driver: {_driver()}"]


def run(options: argparse.Namespace) -> int:
    device = present_device(options.device or ("cuda" if torch.cuda.is_available() else "cpu"))
    print(*versions(device), sep="\n")
    name = choice.BY_DEVICE.get(device.type)
    if name is not None and (obstacle := choice.obstacle(name, device.type)):
        print(f"\nNo kernel can run on {device}: {obstacle}")
        return 1
    # The pipelines come first, so that their first calls include the compiling.
    failed_checks = report_pipelines(_SIZE_ON_A_CPU if device.type == "cpu" else _REAL_SIZE, device)
    if name is None:
        print(f"\nNo kernels serve {device}")
        faults = report_kernels(None, None, device)
    else:
        faults = report_kernels(choice.load_backend(name), TIMED_EXAMPLES[device.type], device)
    if device.type == "cpu" and choice.obstacle("triton", "cpu") is None:
        faults += report_kernels(choice.load_backend("triton"), None, device)
    print(f"\n{failed_checks} of the pipelines' checks fail")
    print(f"{faults} of the kernels fail or differ from their definitions")
    return 1 if faults or failed_checks else 0
