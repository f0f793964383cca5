"""A kernel that fails on some device costs speed, and never a result."""

import pytest
import torch

import torchdesc as td
from tests.common import python, weighted_sum
from tests.contract.layers import assert_same, batch
from tests.devices import TRITON_DEVICE, needs_triton
from torchdesc._dispatch import choice

pytestmark = needs_triton


@pytest.fixture
def backend(monkeypatch):
    """As on a device's first use."""
    backend = choice.load_backend("triton")
    monkeypatch.setattr(backend, "faults", {})
    monkeypatch.setattr(choice, "_warned", set())
    monkeypatch.setitem(choice.BY_DEVICE, TRITON_DEVICE, "triton")
    return backend


def describe(kernels):
    images = batch().to(TRITON_DEVICE).requires_grad_()
    with td.use_kernels(kernels):
        result = td.SIFTDescriptor()(images)
    return result, torch.autograd.grad(weighted_sum(result), images)[0]


def no_compiler(*_, **__):
    raise RuntimeError("no C compiler")


def doubled(right):
    def wrong(*grads, **arguments):
        found = right(*grads, **arguments)
        return {name: 2 * value for name, value in found.items()} if grads else 2 * found

    return wrong


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize(("spoil", "cause"), [(lambda _: no_compiler, "no C compiler"), (doubled, "differs from its")])
def test_one_warning_names_the_cause_unless_the_user_insists(direction, spoil, cause, backend, monkeypatch, recwarn):
    kernel = backend.kernels["patch_histograms"]
    monkeypatch.setattr(kernel, direction, spoil(getattr(kernel, direction)))
    for _ in range(2):
        for pair in zip(describe(True), describe(False)):
            assert_same(*pair)
    assert [f"patch_histograms {direction}" in str(w.message) and cause in str(w.message) for w in recwarn] == [True]
    assert backend.faults["normalize_sift", direction, batch().to(TRITON_DEVICE).device] is None
    with pytest.raises(RuntimeError, match=cause):
        describe("triton")


def test_a_failure_after_the_check_falls_back_too(backend, monkeypatch):
    expected = describe(True)
    monkeypatch.setattr(backend.kernels["patch_histograms"], "forward", no_compiler)
    with pytest.warns(UserWarning, match="no C compiler"):
        assert_same(describe(True)[0], expected[0])


def test_deterministic_mode_avoids_atomic_sums(backend, monkeypatch):
    expected = describe(False)[1]
    monkeypatch.setattr(backend.kernels["patch_histograms"], "backward", no_compiler)
    torch.use_deterministic_algorithms(True)
    try:
        assert_same(describe("triton")[1], expected)
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize(
    ("setup", "cause"), [("sys.modules['triton'] = None", "Triton cannot be imported"), ("", "set TRITON_INTERPRET=1")]
)
def test_insisting_on_what_cannot_serve_raises(setup, cause):
    code = f"""
import sys
{setup}
import torch, torchdesc as td
print(td.LocalBinaryPattern()(torch.ones(1, 3, 3)).item())
with td.use_kernels("triton"):
    td.LocalBinaryPattern()(torch.ones(1, 3, 3))
"""
    result = python("-c", code, check=False, TRITON_INTERPRET="0")
    assert result.stdout.split() == ["57"] and "RuntimeError: use_kernels('triton')" in result.stderr
    assert cause in result.stderr
