import contextlib
import gc
import os
from pathlib import Path

import hypothesis
import pytest
import torch
from torch.utils import _pytree as pytree

import torchdesc as td
from tests.devices import ACCELERATORS, TRITON_DEVICE, needs_card, needs_triton, triton_machine
from tests.reference import vlfeat as vlfeat_library

os.environ["MPLBACKEND"] = "Agg"
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    # The processes that tests start have several threads, which would spin while another worker needs their cores.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")


def pytest_collection_finish():
    """The compilers make millions of objects, and at its usual pace the garbage collector would keep visiting them."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def machine(request):
    with triton_machine() if request.node.get_closest_marker("triton") else contextlib.nullcontext() as running:
        yield running


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def pytest_generate_tests(metafunc):
    """The PTX machine is slow, so it takes only the tests that are marked as small enough."""
    if "run" not in metafunc.fixturenames:
        return
    marked = metafunc.definition.get_closest_marker
    paths = ["kernels", "tensors", *ACCELERATORS]
    if marked("simulated_too") and TRITON_DEVICE == "cpu":
        paths.append("triton")
    if reference := marked("against"):
        paths.remove(*reference.args)
    if marked("one_cpu_path"):
        paths.remove("tensors")
    marks = {"triton": needs_triton, "cuda": needs_card}
    metafunc.parametrize("run", [pytest.param(path, marks=marks.get(path, ())) for path in paths], indirect=True)


class Runner:
    """Calls a module or function on one path, or on a GPU. Tensors come and go on the CPU.

    A module is moved to ``device``. One that is called from inside a function has to be moved by the test.
    """

    def __init__(self, path):
        self.device = path if path in ACCELERATORS else "cpu"
        self.kernels = "triton" if path in ("triton", "cuda") and TRITON_DEVICE else path == "kernels"

    def __call__(self, function, *arguments):
        with td.use_kernels(self.kernels):
            function = function.to(self.device) if isinstance(function, torch.nn.Module) else function
            return self._moved(function(*self._moved(arguments, self.device)), "cpu")

    def gradcheck(self, function, inputs, **options):
        """A GPU's atomic sums differ in their last bits from one backward pass to the next."""
        return torch.autograd.gradcheck(function, inputs, nondet_tol=0 if self.device == "cpu" else 1e-10, **options)

    @staticmethod
    def _moved(tree, device):
        if device == "mps" and any(getattr(leaf, "dtype", None) == torch.float64 for leaf in pytree.tree_leaves(tree)):
            pytest.skip("MPS has no float64")
        return pytree.tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), tree)


@pytest.fixture
def run(request):
    return Runner(request.param)


@pytest.fixture(scope="session")
def vlfeat():
    try:
        vlfeat_library.library()
    except OSError:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("VLFeat is missing: apt-get install libvlfeat1")
    return vlfeat_library


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("TORCHDESC_DATA"):
        pytest.skip("TORCHDESC_DATA names no folder of data sets")
    return Path(os.environ["TORCHDESC_DATA"])
