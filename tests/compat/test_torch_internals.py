"""The package works on a PyTorch that lacks any of the private names that it uses."""

import re

import pytest
import torch

import torchdesc as td
from tests.common import ROOT, photo, python, weighted_sum
from tests.contract.layers import assert_same, batch
from torchdesc._compat import torch_internals
from torchdesc._dispatch.choice import load_backend


class Without:
    """A module as the package would see it without one name. PyTorch itself still needs that."""

    def __init__(self, module, path):
        self._module, self._path = module, path

    def __getattr__(self, name):
        first, _, rest = self._path.partition(".")
        if name == first and not rest:
            raise AttributeError(name)
        return Without(getattr(self._module, name), rest) if name == first else getattr(self._module, name)


def outcomes():
    images, sift = batch().requires_grad_(), td.DSPSIFT(4, affine=True)
    (gradient,) = torch.autograd.grad(weighted_sum(sift(images).descriptors), images)
    mapped = torch.func.vmap(td.DenseSIFT())(batch())
    return gradient, mapped, td.SIFT(4, first_octave=2)(photo().repeat(5, 1, 1, 1)).descriptors


@pytest.mark.parametrize(
    "path",
    [
        "_C._are_functorch_transforms_active",
        "autograd.forward_ad._current_level",
        "_C._len_torch_dispatch_stack",
        "_C._get_dispatch_mode",
        "_C._TorchDispatchModeKey",
        "_C._SetExcludeDispatchKeyGuard",
        "_C._functorch",
        "_C",
    ],
)
def test_results_stay_right_without(path, monkeypatch):
    expected = outcomes()
    monkeypatch.setattr(torch_internals, "torch", Without(torch, path))
    for kernel in load_backend("numba").kernels.values():  # The definitions' gradients then run inside operators.
        monkeypatch.setattr(kernel, "backward", None)
    for pair in zip(outcomes(), expected):
        assert_same(*pair, 5e-3)


def test_unknown_hooks_and_an_unknown_openmp_take_the_safe_side(monkeypatch):
    module = torch.nn.Identity()
    assert not torch_internals.has_forward_hooks(module)
    del module._forward_pre_hooks
    monkeypatch.setattr(torch_internals, "torch", Without(torch, "_C.__file__"))
    assert torch_internals.has_forward_hooks(module) and torch_internals.openmp_library() is None


@pytest.mark.slow
def test_without_the_registry_of_containers_and_the_compiler_s_mark():
    code = """
import torch, torch.utils._pytree as pytree
kept = {name: vars(pytree).pop(name) for name in ("_register_namedtuple", "register_pytree_node")}
import torchdesc as td
vars(pytree).update(kept)
del td._dispatch.choice._has_kernel._dynamo_marked_constant
images, dense = torch.rand(1, 1, 32, 32), td.DenseSIFT()
print(td.SIFT(2)(images).valid.all().item(), torch.equal(torch.compile(dense, backend="eager")(images), dense(images)))
"""
    assert python("-c", code).stdout.split() == ["True", "True"]


def test_private_names_stand_in_one_file():
    private = re.compile(r"\b(torch|nn)(\.\w+)*(\.| import )_[a-zA-Z]|\._(forward_\w*hooks|modules|parameters|dynamo)")
    users = [path.name for path in (ROOT / "torchdesc").rglob("*.py") if private.search(path.read_text("utf-8"))]
    assert users == ["torch_internals.py"]
