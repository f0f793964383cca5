"""Whatever befalls the cache of CPU kernels costs a compilation, and never a result."""

import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numba
import pytest
import torch

import torchdesc as td
from tests.common import ROOT, python
from torchdesc._backends.cpu.keypoints import dominant_angles as kernels
from torchdesc._backends.cpu.shared.runtime import kernel
from torchdesc._dispatch import choice
from torchdesc._primitives.keypoints.dominant_angles import dominant_angles

# A histogram whose second peak is 0.7 times its first. The kernel for it is among the quickest to compile.
COUNT_PEAKS = """
import torch, torchdesc
from torchdesc._primitives.keypoints.dominant_angles import dominant_angles
for dtype in {types}:
    histograms = torch.zeros(1, 1, 36, dtype=dtype)
    histograms[..., 3], histograms[..., 20] = 1, 0.7
    print("peaks", int(dominant_angles(histograms, 4).exists.sum()))
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20 * 512, 20 * 512))"


def count_peaks(folder, before="", types="[torch.float32]", **environment):
    """What the kernel counts, and whether it had to be compiled."""
    environment = {"NUMBA_CACHE_DIR": str(folder / "cache"), "NUMBA_DEBUG_CACHE": "1"} | environment
    code = before + COUNT_PEAKS.format(types=types)
    lines = python("-B", "-W", "error::UserWarning", "-c", code, cwd=folder, **environment).stdout.splitlines()
    (count,) = {int(line.split()[1]) for line in lines if line.startswith("peaks")}
    return count, not any("data loaded" in line for line in lines)


@pytest.fixture
def package(tmp_path):
    """A copy, which a process started in ``tmp_path`` imports."""
    return shutil.copytree(ROOT / "torchdesc", tmp_path / "torchdesc", ignore=shutil.ignore_patterns("__pycache__"))


def test_a_full_disk_after_an_upgrade_does_not_bring_back_the_old_code(tmp_path, package):
    pytest.importorskip("resource", reason="this system cannot limit the size of files")
    assert count_peaks(tmp_path) == (1, True)
    constants = package / "_primitives/keypoints/dominant_angles.py"
    constants.write_text(constants.read_text().replace("PEAK_SHARE = 0.8", "PEAK_SHARE = 0.6"))
    assert count_peaks(tmp_path, FULL_DISK) == (2, True) and not list(tmp_path.glob("cache/*/*"))
    assert [count_peaks(tmp_path), count_peaks(tmp_path)] == [(2, True), (2, False)]


def test_an_upgrade_during_a_run_does_not_store_old_code_as_new(tmp_path, package):
    upgrade = """
import pathlib, time, torchdesc
time.sleep(0.1)
path = pathlib.Path("torchdesc/_primitives/keypoints/dominant_angles.py")
path.write_text(path.read_text().replace("PEAK_SHARE = 0.8", "PEAK_SHARE = 0.6"))
"""
    assert [count_peaks(tmp_path, upgrade), count_peaks(tmp_path)] == [(1, True), (2, True)]


def test_writers_at_once_and_files_that_are_mixed_up_or_emptied(tmp_path):
    both, reverse = "[torch.float32, torch.float64]", "[torch.float64, torch.float32]"
    with ThreadPoolExecutor(2) as pool:
        assert [count for count, _ in pool.map(lambda types: count_peaks(tmp_path, types=types), [both, reverse])] == [
            1,
            1,
        ]
    assert count_peaks(tmp_path, types=both) == (1, False)
    first, *others = tmp_path.glob("cache/*/*")
    assert others
    for other in others:
        other.write_bytes(first.read_bytes())
    first.write_bytes(b"")
    assert [count_peaks(tmp_path, types=both), count_peaks(tmp_path, types=both)] == [(1, True), (1, False)]


def test_no_cache_folder_can_be_written(tmp_path, package):
    # Permissions do not stop root, but a file in the way of each folder does.
    blocked = package / "_backends/cpu/keypoints/__pycache__"
    blocked.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked / "cache"))
    assert count_peaks(tmp_path, **homes) == (1, True)


def test_a_cache_that_cannot_be_written_is_still_read(tmp_path, package):
    # Permissions do not stop root, so the test of a folder is made to fail instead.
    read_only = "import tempfile; tempfile.TemporaryFile = lambda dir: open('/absent/file', 'w')"
    assert [count_peaks(tmp_path), count_peaks(tmp_path, read_only)] == [(1, True), (1, False)]


def test_processors_of_different_widths_share_generic_code(tmp_path):
    code = """
import sys, numba, torch, torchdesc as td
from llvmlite import binding
features = binding.get_host_cpu_features()
features["avx512f"] = sys.argv[1] == "wide"
binding.get_host_cpu_features = lambda: features
first = torch.rand(500, 128, generator=torch.Generator().manual_seed(0))
print(int((td.match(first, first + 0.01).indices == torch.arange(500)).sum()))
"""
    for width in ("narrow", "wide"):
        assert python("-c", code, width, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path)).stdout.split() == [
            "500"
        ]


def test_a_kernel_that_cannot_be_compiled_warns_once_and_is_tried_once(monkeypatch, recwarn):
    broken, attempts, original = kernel(lambda *arrays: object()), [], numba.core.dispatcher.Dispatcher.compile
    monkeypatch.setattr(type(broken), "compile", lambda *given: attempts.append(1) or original(*given))
    monkeypatch.setattr(kernels, "_angles", broken)
    monkeypatch.setattr(choice, "_warned", set())
    histograms = torch.rand(2, 3, 36)
    for _ in range(3):
        torch.testing.assert_close(dominant_angles(histograms, 2), dominant_angles.definition(histograms, 2))
    assert ["Numba cannot run dominant_angles" in str(warning.message) for warning in recwarn] == [True]
    with td.use_kernels("numba"), pytest.raises(numba.TypingError):
        dominant_angles(histograms, 2)
    assert attempts == [1]


def test_kernels_are_cached_when_the_clock_is_behind_the_files(tmp_path):
    behind = "import time; time.time, time.time_ns = lambda: 1e9, lambda: 10**18"
    assert [count_peaks(tmp_path, behind), count_peaks(tmp_path, behind)] == [(1, True), (1, False)]


class TimeIsUp(Exception):
    pass


def raise_own_class(*_, **__):
    raise TimeIsUp


def raise_from_a_signal_handler(*_, **__):
    def handler(*_):
        raise RuntimeError("time is up")

    before = signal.signal(signal.SIGINT, handler)
    try:
        signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("place", ["numba.core.compiler.compile_extra", "pathlib.Path.read_bytes"])
@pytest.mark.parametrize(
    ("strike", "error"), [(raise_own_class, TimeIsUp), (raise_from_a_signal_handler, RuntimeError)]
)
def test_the_caller_s_exception_passes_and_the_kernel_compiles_later(place, strike, error, monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    fresh, histograms = kernel(kernels._angles.py_func), torch.rand(2, 3, 36)
    monkeypatch.setattr(kernels, "_angles", fresh)
    with mock.patch(place, strike), pytest.raises(error):
        dominant_angles(histograms, 2)
    with td.use_kernels("numba"):
        torch.testing.assert_close(dominant_angles(histograms, 2), dominant_angles.definition(histograms, 2))
    assert fresh.signatures


def test_the_caller_s_exception_during_the_import_of_a_back_end_passes(monkeypatch):
    monkeypatch.setattr(choice, "_loaded", {})
    with mock.patch.object(choice.importlib, "import_module", raise_own_class), pytest.raises(TimeIsUp):
        choice.load_backend("numba")
    assert choice.load_backend("numba").kernels
