"""The check at a kernel's first use. This is what runs under each supported Triton."""

import collections
import shutil

import pytest
import torch

from tests.common import ROOT, python
from tests.devices import TRITON_DEVICE, needs_machine, needs_triton
from torchdesc._backends.self_check import Variant, find_fault
from torchdesc._dispatch.choice import load_backend

pytestmark = needs_triton


@pytest.mark.parametrize("name", sorted(load_backend("triton").kernels) if TRITON_DEVICE else [])
def test_a_kernel_passes_its_self_check_in_several_programs(name, monkeypatch):
    from torchdesc._backends.gpu.shared import runtime

    backend, most_programs = load_backend("triton"), collections.Counter()

    def launch(function, programs, arguments, real=runtime._launch):
        most_programs[function.fn] = max(most_programs[function.fn], programs)
        real(function, programs, arguments)

    monkeypatch.setattr(runtime, "_launch", launch)
    for direction in ("forward", "backward") if backend.kernels[name].backward else ("forward",):
        assert find_fault(backend, Variant(name, direction, torch.device(TRITON_DEVICE), ())) is None
    assert min(most_programs.values()) > 1


# For a primitive of each family: a file, and a stride in it that is wrong only from the second tile or program on.
FAULTS = {
    "gaussian_pyramid": ("scale_space/pyramid.py", "tile % across * (SPAN - 2 * radius)", "tile % across * SPAN"),
    "without_duplicates": (
        "keypoints/duplicates.py",
        "range(0, peaks, _MOVED_PEAKS)",
        "range(0, peaks, _MOVED_PEAKS + 8)",
    ),
    "patch_histograms": (
        "gradients/sift_histograms.py",
        "range(0, side * side, LANES)",
        "range(0, side * side, LANES + 4)",
    ),
    "liop_histograms": (
        "liop/liop_histograms.py",
        "ranked_ptr + number * (regions + 1)",
        "ranked_ptr + number * regions",
    ),
    "binary_histograms": ("patterns/cells.py", "pixel = first + tl.arange", "pixel = first // 8 * 7 + tl.arange"),
    "nearest_neighbours": (
        "matching/neighbours.py",
        "range(part, column_blocks, parts)",
        "range(part, column_blocks, parts + 1)",
    ),
    "matrix_product": ("shared/products.py", "job % parts * stretch", "job % parts * (stretch - _SIDE)"),
}


@needs_machine
def test_the_self_check_catches_a_wrong_stride_in_each_family(tmp_path):
    shutil.copytree(ROOT / "torchdesc", tmp_path / "torchdesc", ignore=shutil.ignore_patterns("__pycache__"))
    for file, right, wrong in FAULTS.values():
        path = tmp_path / "torchdesc/_backends/gpu" / file
        assert right in path.read_text("utf-8"), file
        path.write_text(path.read_text("utf-8").replace(right, wrong), "utf-8")
    code = f"""
import torch
from gpu_model.machine import Machine
from torchdesc._backends.gpu import BACKEND
from torchdesc._backends.self_check import Variant, find_fault
with Machine(costs=False):
    for name in {list(FAULTS)}:
        print(name, find_fault(BACKEND, Variant(name, "forward", torch.device("cpu"), ())))
"""
    findings = python("-c", code, cwd=tmp_path).stdout.splitlines()
    assert [line.partition(" by ")[0] for line in findings] == [
        f"{name} it differs from its definition" for name in FAULTS
    ]
