"""Every kernel becomes machine code for each family of GPUs, without one."""

import json
import re

import pytest

from tests.common import ROOT, python
from tests.devices import needs_machine, needs_triton

pytestmark = [*needs_triton, needs_machine, pytest.mark.exhaustive]

KERNELS = {
    ".".join([*path.relative_to(ROOT).with_suffix("").parts, name])
    for path in (ROOT / "torchdesc/_backends/gpu").rglob("*.py")
    for name in re.findall(r"@kernel.*\ndef (\w+)", path.read_text())
}
# What the smallest of these devices gives a program.
SHARED_BYTES = 64 * 1024


@pytest.mark.parametrize("target", ["cuda 75", "cuda 80", "cuda 90", "cuda 120", "hip gfx942"])
def test_every_kernel_compiles_once_for_all_sizes(target):
    options = [*target.split(), *["--unusual"] * (target == "cuda 80")]
    report = json.loads(python("-m", "tests.backends.compile_kernels", *options, TRITON_INTERPRET="0").stdout)
    assert {kernel["name"] for kernel in report["defaults"]} == KERNELS
    assert report["other sizes"] == []
    for kernel in report["defaults"] + report["other settings"]:
        assert kernel["bytes"] > 0 and kernel["shared"] <= SHARED_BYTES and not kernel.get("coarse_or_slow"), kernel
    if target == "cuda 80":
        assert [kernel for kernel in report["defaults"] if kernel["stack"] or kernel["local"]] == []
