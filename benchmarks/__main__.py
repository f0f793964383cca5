"""Run benchmarks and print their tables as Markdown."""

import argparse
import dataclasses
import functools
import os
import pkgutil
import platform
import subprocess
import sys
from pathlib import Path

import cv2
import torch

from benchmarks.common import Options

# Each is imported when its turn comes, so that a missing peer stops only the sections that need it.
SECTIONS = {
    "speed": "speed:run",
    "layers": "layers:run",
    "census-and-hog": "census_and_hog:run",
    "stages": "speed:run_stages",
    "overhead": "overhead:run",
    "startup": "resources:run_startup",
    "memory": "resources:run_memory",
    "growth": "resources:run_growth",
    "gpu-work": "gpu_work:run",
    "card": "card:run",
    "matching": "matching:run",
    "patches": "patches:run",
    "matchers": "matchers:run",
    "matcher-speed": "matchers:run_speed",
    "steep": "matchers:run_steep",
    "codebooks": "codebooks:run",
    "textures": "textures:run",
    "protocols": "protocols:run",
    "colmap": "colmap:run",
}

# Fresh pages are dear, and we keep our large buffers between calls. With these, glibc keeps every peer's as well.
_KEEPING_MEMORY = {"MALLOC_MMAP_THRESHOLD_": "1000000000", "MALLOC_TRIM_THRESHOLD_": "2000000000"}
_TIMED = ("speed", "layers", "census-and-hog", "stages", "overhead", "matching", "matcher-speed", "patches")


def _run_keeping_memory(section: str, arguments: argparse.Namespace) -> int:
    """The allocator reads its settings when a process starts."""
    given = {name: getattr(arguments, name) for name in ("data", "device", "threads", "repeats", "only")}
    options = [f"--{name}={value}" for name, value in given.items() if value is not None]
    command = [sys.executable, "-m", "benchmarks", section, "--no-heading", *options]
    return subprocess.run(command, env=os.environ | _KEEPING_MEMORY).returncode


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHDESC_DATA"), help="folder of the data sets")
    parser.add_argument("--classes", type=Path, help="for protocols: a folder with a subfolder for each class")
    parser.add_argument("--device", default="cpu", help="for torchdesc and kornia; the other peers use the CPU")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads(), help="for PyTorch and OpenCV")
    parser.add_argument("--repeats", type=int, default=8, help="turns that each timed job takes")
    parser.add_argument("--only", help="measure only the rows that contain this text")
    parser.add_argument("--output", type=Path, default=Options.output, help="for card: the folder for its report")
    parser.add_argument("--no-heading", action="store_true", help="print only the tables")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"sections must be among {', '.join(SECTIONS)}, got {', '.join(unknown)}")
    torch.set_num_threads(arguments.threads)
    cv2.setNumThreads(arguments.threads)
    heading = (lambda text: None) if arguments.no_heading else functools.partial(print, end="\n\n", flush=True)
    machine = f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, {arguments.threads} threads"
    heading(f"{machine}, device {arguments.device}, torch {torch.__version__}, OpenCV {cv2.__version__}")
    options = Options(**{field.name: getattr(arguments, field.name) for field in dataclasses.fields(Options)})
    for name in arguments.sections or SECTIONS:
        heading(f"## {name}")
        if name in _TIMED and not _KEEPING_MEMORY.items() <= os.environ.items():
            if _run_keeping_memory(name, arguments) and arguments.sections:
                return 1
            continue
        try:
            pkgutil.resolve_name(f"benchmarks.{SECTIONS[name]}")(options)
        except (FileNotFoundError, ModuleNotFoundError) as error:
            print(f"Not run: {error}\n", file=sys.stderr)
            if arguments.sections:
                return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
