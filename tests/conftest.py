import contextlib
import gc
import os
from pathlib import Path

import hypothesis
import matplotlib
import pytest
import torch
from torch.utils import _pytree as pytree

import torchdesc as td
from tests.devices import ACCELERATORS, TRITON_DEVICE, needs_triton, triton_machine
from tests.reference import vlfeat as vlfeat_library

PATHS = ["kernels", "tensors", *ACCELERATORS]

matplotlib.use("Agg")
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
    if "run" in metafunc.fixturenames:
        simulated = metafunc.definition.get_closest_marker("simulated_too") and TRITON_DEVICE == "cpu"
        paths = [*PATHS, *[pytest.param("triton", marks=needs_triton)] * bool(simulated)]
        if reference := metafunc.definition.get_closest_marker("against"):
            paths.remove(*reference.args)
        metafunc.parametrize("run", paths, indirect=True)


@pytest.fixture
def run(request):
    """Calls a module or function on one path, or on a GPU if there is one. Tensors come and go on the CPU."""
    device = request.param if request.param in ACCELERATORS else "cpu"
    kernels = {"kernels": True, "triton": "triton", "cuda": "triton" if TRITON_DEVICE else False}.get(
        request.param, False
    )

    def move(tree, device):
        if device == "mps" and any(getattr(leaf, "dtype", None) == torch.float64 for leaf in pytree.tree_leaves(tree)):
            pytest.skip("MPS has no float64")
        return pytree.tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), tree)

    def call(function, *arguments):
        with td.use_kernels(kernels):
            function = function.to(device) if isinstance(function, torch.nn.Module) else function
            return move(function(*move(arguments, device)), "cpu")

    return call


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
