"""``torchdesc compile``, and the notice that tells of it."""

import gc
import logging
import sys
from unittest import mock

import numpy as np
import pytest

from tests.common import python
from torchdesc._backends.cpu.shared import runtime
from torchdesc._dispatch import compile_notice

# Counting signatures, and not files, gives the same answer whether or not the cache was already warm.
AFTER_COMPILING = """
import gc, numba, skimage.data, torch, torchdesc as td
from torchdesc._cli.main import main
def compiled():
    kernels = [own for own in gc.get_objects() if type(own) is numba.core.registry.CPUDispatcher]
    return {(own.py_func.__module__, own.py_func.__name__, str(types)) for own in kernels for types in own.signatures}
assert main(["compile"]) == 0
before = compiled()
photograph = torch.from_numpy(skimage.data.camera())[None, None]
for images in (photograph, (photograph / 255).expand(2, 1, -1, -1).clone().requires_grad_()):
    for model in (td.SIFT(), td.DSPSIFT(), td.LIOP()):
        features = model(images)
        td.refine_matches(td.match_guided(features, features), features, features, images, images)
    layers = td.LBPHistogram(), td.LBPHistogram(binning="soft", grid=4), td.HOG(), td.DenseSIFT()
    for result in (features.descriptors, td.CensusLoss()(images, images.flip(-1)), *[own(images) for own in layers]):
        if result.requires_grad:
            result.sum().backward()
print("new:", sorted(compiled() - before), "of", len(before) > 30)
"""


@pytest.mark.slow
@pytest.mark.exhaustive
def test_nothing_is_left_to_compile_for_the_usual_calls():
    assert "new: [] of True" in python("-c", AFTER_COMPILING).stdout


def compile_for(notice, *spans):
    """Each span is the start and the end of one compilation."""
    with mock.patch("time.monotonic", side_effect=[moment for span in spans for moment in span]):
        for _ in spans:
            with notice.compiling():
                pass


@pytest.mark.parametrize("place", ["terminal", "notebook", "pipe"])
def test_two_seconds_of_compiling_are_mentioned_once(place, capsys, caplog, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", mock.Mock())
    caplog.set_level(logging.INFO, "torchdesc")
    notice = compile_notice.CompileNotice()
    compile_for(notice, (0, 1), (100, 100.5))
    assert (capsys.readouterr().err, caplog.text) == ("", "")
    compile_for(notice, (200, 201), (300, 310))
    printed, logged = capsys.readouterr().err.count("is compiling"), caplog.text.count("is compiling")
    assert (printed, logged) == ((0, 1) if place == "pipe" else (1, 0))


def test_only_our_own_compilations_count(monkeypatch):
    def own(values):
        values[0] = 1

    notice = compile_notice.CompileNotice(is_due=False)
    monkeypatch.setattr(runtime, "NOTICE", notice)
    runtime.numba.njit(own)(np.zeros(1))
    assert notice.seconds == 0
    own.__module__ = runtime.__name__
    runtime.numba.njit(own)(np.zeros(1))
    assert notice.seconds > 0 and notice.running == 0


@pytest.mark.parametrize("was_collecting", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was_even_if_it_fails(was_collecting):
    def refused(values):
        values[0] = object()

    (gc.enable if was_collecting else gc.disable)()
    try:
        with pytest.raises(runtime.NumbaError):
            runtime.kernel(refused)(np.zeros(1))
        assert gc.isenabled() == was_collecting
    finally:
        gc.enable()


def test_it_fails_if_a_kernel_cannot_be_stored(tmp_path):
    pytest.importorskip("resource", reason="this system cannot limit the size of files")
    code = """
import resource, torch
from torchdesc._cli import compile, main
from torchdesc._primitives.keypoints.dominant_angles import dominant_angles
compile._run_each_kernel = lambda *_: dominant_angles(torch.rand(1, 1, 36), 4)
compile._run_usual_modules = lambda _: None
resource.setrlimit(resource.RLIMIT_FSIZE, (1024, 1024))
exit(main.main(["compile"]))
"""
    done = python("-B", "-c", code, check=False, NUMBA_CACHE_DIR=str(tmp_path))
    assert done.returncode == 1 and "File too large" in done.stderr and "Done" not in done.stdout
