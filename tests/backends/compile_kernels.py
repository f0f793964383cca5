"""Compiles the kernels to machine code for one target, without a GPU, and prints what each needs as JSON.

Triton's own launcher chooses the signatures, so these are the kernels that a device would get.
"""

import json
import re
import subprocess
import sys
import tempfile
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

import torchdesc as td
from tests.primitives.calls import calls_by_name, record
from torchdesc._backends.self_check import some_gradients
from torchdesc._dispatch.choice import load_backend
from torchdesc._dispatch.primitive import PRIMITIVES
from torchdesc._primitives.shared.examples import Examples

BACKEND, compiled = load_backend("triton"), {}


def compile_calls(calls):
    """The kernels that are new."""
    before, run = set(compiled), triton.JITFunction.run

    def compile_only(function, *args, warmup, **kwargs):
        kernel = run(function, *args, warmup=True, **kwargs)
        compiled[kernel.hash] = f"{function.fn.__module__}.{function.fn.__name__}", kernel

    for name, arguments in calls:
        primitive, takes_all = PRIMITIVES[name], getattr(arguments.get("search"), "slots", 0) < 0
        if name in BACKEND.kernels and BACKEND.serves(primitive, arguments) and not takes_all:
            with mock.patch.object(triton.JITFunction, "run", compile_only):
                results = BACKEND.call_forward(primitive, arguments)
                if BACKEND.kernels[name].backward:
                    BACKEND.call_backward(primitive, some_gradients(results), arguments)
    return [describe(*compiled[key]) for key in compiled if key not in before]


def describe(name, kernel):
    found = {"name": name, "shared": kernel.metadata.shared, "bytes": len(kernel.kernel)}
    if "ptx" in kernel.asm:
        with tempfile.NamedTemporaryFile() as file:
            file.write(kernel.kernel)
            file.flush()
            usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
        found |= {key.lower(): int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
        found["coarse_or_slow"] = sorted(set(re.findall(r"\.(tf32|f64)\b", kernel.asm["ptx"])))
    return found


def with_defaults(count, height, width):
    def work():
        images = torch.rand(count, 1, height, width)
        patches = torch.rand(count, 1, 41, 41, requires_grad=True)
        for module in (td.SIFT(count), td.LIOP(count), td.DenseSIFT(), td.LBPHistogram(), td.LocalBinaryPattern()):
            module(images)
        for module in (td.LBPHistogram(binning="soft"), td.LBPLabelMap(), td.OrderPatternHistogram()):
            module(images)
        td.SIFTDescriptor()(patches), td.LIOPDescriptor(binning="soft")(patches)
        td.DoGKeypointMap()(td.GaussianPyramid()(images))
        td.OrderPattern()(images), td.DSPSIFT(count)(images), td.DSPSIFT(count, affine=True)(images)
        td.match(images[:, 0], images[:, 0])

    return record(work)


def main(kind, architecture, *, unusual):
    target = GPUTarget(kind, int(architecture), 32) if kind == "cuda" else GPUTarget(kind, architecture, 64)
    triton.runtime.driver.set_active(mock.Mock(get_current_target=lambda: target, get_current_device=lambda: 0))
    defaults = [*with_defaults(2, 35, 49), *((name, Examples().arguments(name)) for name in BACKEND.kernels)]
    report = {"defaults": compile_calls(defaults)}
    report["other sizes"] = compile_calls([*with_defaults(1, 64, 32), *with_defaults(16, 17, 17)])
    others = (
        [(name, given) for name, calls in calls_by_name(torch.float32).items() for _, given in calls] if unusual else []
    )
    print(json.dumps(report | {"other settings": compile_calls(others)}))


if __name__ == "__main__":
    main(*sys.argv[1:3], unusual="--unusual" in sys.argv)
