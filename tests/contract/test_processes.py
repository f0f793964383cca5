"""Threads, workers, ranks and unfriendly machines."""

import multiprocessing
import re
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
import torch
from torch.utils.data import DataLoader, Dataset

import torchdesc as td
from tests.common import ROOT, photo, python, torchrun
from tests.contract.layers import LAYERS, assert_same, batch, every_layer
from tests.features import needs_torchrun
from torchdesc._backends.cpu.shared.teamwork import as_a_team, next_jobs
from torchdesc._dispatch import choice, threads
from torchdesc._dispatch.threads import in_parallel


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


class Described(Dataset):
    """Every layer's output, and SIFT on an image large enough to be shared out among threads."""

    def __init__(self):
        self.jobs = [(make(), batch()) for make in LAYERS.values()] + [(td.SIFT(50), photo("camera", 300))]

    def __len__(self):
        return len(self.jobs)

    @torch.no_grad()
    def __getitem__(self, index):
        result = self.jobs[index][0](self.jobs[index][1])
        return result.descriptors if isinstance(result, td.Features) else result


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_workers_after_the_parent_has_used_the_kernels(method, set_threads):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {method}")
    set_threads(2)
    dataset = Described()
    expected = [dataset[index] for index in range(len(dataset))]
    results = list(DataLoader(dataset, None, num_workers=2, multiprocessing_context=method, timeout=300))
    assert len(results) == len(expected)
    for pair in zip(results, expected):
        assert_same(*pair, 1e-5)


@every_layer
def test_calls_from_several_threads(name):
    layer, batches = LAYERS[name](), [batch(2, first) for first in range(8)]
    with ThreadPoolExecutor(4) as pool:
        for result, images in zip(list(pool.map(layer, batches)), batches):
            assert_same(result, layer(images), 1e-6)


def test_results_do_not_depend_on_the_number_of_threads(set_threads):
    def work(image):
        image = image.clone().requires_grad_()
        outputs = td.SIFT(300)(image).descriptors, td.LBPHistogram()(image.detach())
        return *outputs, torch.autograd.grad(outputs[0].sum(), image)[0]

    set_threads(1)
    expected = work(photo())
    set_threads(3)
    with ThreadPoolExecutor(3) as pool:
        for results in [work(photo()), *pool.map(work, [photo()] * 3)]:
            for pair in zip(results, expected):
                assert_same(*pair, 1e-6)


@pytest.mark.parametrize("count", [1, 3])
def test_set_num_threads_is_obeyed(count, set_threads):
    set_threads(count)
    assert len(set(in_parallel(lambda *_: time.sleep(0.1) or threading.get_ident(), 100, 10**6))) == count


def test_use_kernels_holds_for_its_own_thread_and_block():
    def uses_kernels():
        node, _ = td.GaussianPyramid()(batch().requires_grad_()).data.grad_fn.next_functions[0]
        return "torchdesc" in type(node).__name__.lower()

    with td.use_kernels(False), ThreadPoolExecutor(1) as pool:
        assert not uses_kernels() and pool.submit(uses_kernels).result()
    assert uses_kernels()


def test_a_plain_pool_runs_each_task_once_and_nests_no_threads(set_threads, monkeypatch):
    set_threads(4)
    monkeypatch.setattr(threads, "_find_openmp", lambda: None)
    ranges = []
    in_parallel(lambda *work: ranges.append(range(*work)), 100, 10**6)
    assert sorted(item for items in ranges for item in items) == list(range(100)) and len(ranges) == 16
    # Each job may start PyTorch's whole team, so none may run beside another.
    assert set(threads.side_by_side([lambda: time.sleep(0.02) or threading.get_ident()] * 8)) == {threading.get_ident()}


@pytest.mark.parametrize("job", ["compile", "export"])
def test_another_thread_s_compiler_changes_nothing_here(job):
    started, done = threading.Event(), threading.Event()

    def stall(graph=None, *_):
        started.set()
        done.wait(120)
        return graph

    class Stalling(torch.nn.Module):
        def forward(self, values):
            return stall() or values + 1

    def work():
        if job == "compile":
            return torch.compile(lambda values: values + 1, backend=stall)(torch.ones(2))
        return torch.export.export(Stalling(), (torch.ones(2),), strict=False)

    torch.compiler.reset()
    descriptors = torch.randint(0, 256, (20, 128), dtype=torch.uint8)
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(work)
        try:
            assert started.wait(120)
            assert td.match(descriptors, descriptors.float()).valid.all()
            assert choice.backend_for("gaussian_pyramid", batch()) == "numba" and choice.may_inspect(batch())
        finally:
            done.set()
        other.result()


def test_without_numba_there_is_one_warning():
    code = """
import sys, torch, torchdesc as td
sys.modules["numba"] = None
print(td.SIFT(4)(torch.rand(1, 64, 64)).valid.all().item(), td.LocalBinaryPattern()(torch.ones(1, 3, 3)).item())
"""
    result = python("-W", "always", "-c", code)
    assert result.stdout.split() == ["True", "57"] and result.stderr.count("Numba cannot be imported") == 1


def test_importing_loads_only_torch_and_numpy():
    code = """
import sys, numpy, torch
before = set(sys.modules)
import torchdesc
print(*{name.partition(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
"""
    assert set(python("-c", code).stdout.split()) <= {"torchdesc", "torch", "numpy"}


@needs_torchrun
def test_two_ranks_learn_the_temperature_that_one_process_does():
    script = ROOT / "tests/contract/train_temperature.py"
    # Gloo prints lines of its own.
    printed = [re.findall(r"temperature (\d[\d.e-]*)", launch(script).stdout) for launch in (python, torchrun)]
    alone, together = [list(map(float, values)) for values in printed]
    assert together == pytest.approx(alone, rel=1e-4)
    assert len(alone) == 3 and all(abs(value / 0.02 - 1) > 0.05 for value in alone)


@pytest.mark.skipif(sys.platform != "linux", reason="needs timers and affinities")
@pytest.mark.parametrize(
    ("error", "pool"), [("KeyboardInterrupt", False), ("RuntimeError", False), ("RuntimeError", True)]
)
def test_no_exception_of_a_signal_s_handler_is_lost(error, pool):
    """The threads share one core, as on a busy machine."""
    code = f"""
import os, random, signal, torch, torchdesc as td
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
torch.set_num_threads(2)
if {pool}:
    td._dispatch.threads._find_openmp = lambda: None
image, layers, fired, lost = torch.rand(1, 1, 320, 400), [td.HOG(), td.GaussianPyramid()], [], 0
[layer(image) for layer in layers]
def handler(*_):
    fired.append(1)
    raise {error}
signal.signal(signal.SIGALRM, handler)
for turn in range(300):
    fired.clear()
    try:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(0.0005, 0.005))
        while not fired:
            layers[turn % 2](image)
        lost += 1
    except {error}:
        pass
print(lost)
"""
    assert python("-c", code).stdout.split() == ["0"]


def test_threads_that_give_up_waiting_come_back_and_change_no_result(set_threads):
    def pyramid_and_gradient():
        image = photo().requires_grad_()
        data = td.GaussianPyramid()(image).data
        return data.detach(), torch.autograd.grad(data, image, data.detach())[0]

    expected = pyramid_and_gradient()
    set_threads(48)
    for _ in range(3):
        torch.testing.assert_close(pyramid_and_gradient(), expected, rtol=0, atol=0)


def test_a_thread_stops_waiting_for_a_job_that_nobody_finishes():
    def work(progress):
        if not entries:  # As if a thread without a core had claimed the only job.
            progress.claimed[0] = 1
        elif len(entries) == 2:
            progress.finished[0] = 1
        entries.append(ask(progress))

    ask, entries = numba.njit(lambda progress: next_jobs(progress, 0, 1, 1, 0)), []
    as_a_team(work, steps=1, cost=0)
    assert entries == [(1, 1)] * 3
