"""A kernel that fails on some device costs speed, and never a result."""

import sys
from unittest import mock

import pytest
import torch

import torchdesc as td
from tests.common import python, weighted_sum
from tests.contract.layers import assert_same, batch
from tests.devices import TRITON_DEVICE, needs_machine, needs_triton, triton_machine
from torchdesc._cli.main import main
from torchdesc._dispatch import choice
from torchdesc._primitives.shared.examples import Examples

pytestmark = needs_triton


@pytest.fixture
def backend(monkeypatch):
    """As on a device's first use."""
    backend = choice.load_backend("triton")
    monkeypatch.setattr(backend, "faults", {})
    monkeypatch.setattr(backend, "unequipped", {})
    monkeypatch.setattr(choice, "_warned", set())
    monkeypatch.setitem(choice.BY_DEVICE, TRITON_DEVICE, "triton")
    return backend


def describe(kernels):
    images = batch().to(TRITON_DEVICE).requires_grad_()
    with td.use_kernels(kernels):
        result = td.SIFTDescriptor()(images)
    return result, torch.autograd.grad(weighted_sum(result), images)[0]


def faults_of(backend, name, direction):
    return [fault for key, fault in backend.faults.items() if (key.primitive, key.direction) == (name, direction)]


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
    assert faults_of(backend, "normalize_sift", direction) == [None]
    with pytest.raises(RuntimeError, match=cause):
        describe("triton")


def test_a_failure_after_the_check_falls_back_too(backend, monkeypatch):
    expected = describe(True)
    monkeypatch.setattr(backend.kernels["patch_histograms"], "forward", no_compiler)
    with pytest.warns(UserWarning, match="no C compiler"):
        assert_same(describe(True)[0], expected[0])


def counting(error, calls):
    def fail(*_, **__):
        calls.append(error)
        raise error

    return fail


@pytest.mark.parametrize("lasts", [False, True])
def test_only_a_failure_to_compile_or_to_fit_is_remembered(lasts, backend, monkeypatch):
    from triton.runtime.errors import OutOfResources

    error, calls = OutOfResources(2, 1, "shared memory") if lasts else RuntimeError("stream is capturing"), []
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="patch_histograms forward"):
        patch.setattr(backend.kernels["patch_histograms"], "forward", counting(error, calls))
        describe(True)
    assert len(calls) == 1
    describe(True)
    assert (faults_of(backend, "patch_histograms", "forward") != [None]) == lasts


def test_a_variant_that_does_not_fit_is_tried_once_and_spares_the_others(backend, monkeypatch):
    from triton.runtime.errors import OutOfResources

    from torchdesc._backends.gpu.shared import runtime

    describe(True)  # The checks on first use pass.
    unusual, patches, calls = td.SIFTDescriptor(spatial_bins=2, orientation_bins=3), batch().to(TRITON_DEVICE), []
    monkeypatch.setattr(runtime, "_unusable", {})
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="out of resource"):
        patch.setattr(runtime, "_launch", counting(OutOfResources(2, 1, "shared memory"), calls))
        unusual(patches)
        attempts = len(calls)
        unusual(patches)
    assert 0 < attempts == len(calls)
    assert_same(describe("triton")[0], describe(False)[0])


def test_a_variant_that_gives_wrong_values_is_caught_and_spares_the_others(backend, monkeypatch):
    kernel, unusual = backend.kernels["patch_histograms"], td.SIFTDescriptor(1, 2)

    def wrong_for_one_cell(right=kernel.forward, **arguments):
        return right(**arguments) + (arguments["bins"].cells == 1)

    monkeypatch.setattr(kernel, "forward", wrong_for_one_cell)
    describe("triton")
    with td.use_kernels(False):
        expected = unusual(batch())
    with pytest.warns(UserWarning, match="differs from its definition"):
        assert_same(unusual(batch().to(TRITON_DEVICE)).cpu(), expected)
    describe("triton")


@pytest.mark.parametrize("missing", ["a C compiler", "Python.h"])
def test_a_missing_tool_costs_one_attempt_and_one_warning(missing, backend, monkeypatch, recwarn, tmp_path):
    from torchdesc._backends.gpu.shared import toolchain

    if missing == "Python.h":
        monkeypatch.setattr(toolchain.sysconfig, "get_paths", lambda *_, **__: {"include": str(tmp_path)})
    else:
        monkeypatch.setenv("CC", str(tmp_path / "absent"))
    monkeypatch.setattr(backend, "missing_tools", toolchain.missing_tools)
    calls = []
    for kernel in backend.kernels.values():
        monkeypatch.setattr(kernel, "forward", counting(RuntimeError("the build failed"), calls))
    for pair in zip(describe(True), describe(False)):
        assert_same(*pair)
    assert len(calls) == 1 and [missing in str(warning.message) for warning in recwarn] == [True]


def test_a_thread_that_outlives_the_main_one_may_make_the_first_call():
    code = f"""
import threading, torch, torchdesc as td
from tests.devices import triton_machine
triton_machine().__enter__()
with td.use_kernels("triton"):  # Modules cannot all be imported once Python has begun to end.
    td.LocalBinaryPattern()(torch.ones(1, 3, 3, device="{TRITON_DEVICE}"))

def work():
    threading.main_thread().join()
    with td.use_kernels("triton"):
        print(td.SIFTDescriptor()(torch.rand(1, 1, 16, 16, device="{TRITON_DEVICE}")).shape[-1])

threading.Thread(target=work).start()
"""
    result = python("-c", code)
    assert result.stdout.split() == ["128"], result.stderr


def test_what_no_kernel_serves_takes_the_tensor_path_even_if_the_user_insists():
    layer, images = td.LBPHistogram(binning="soft"), batch().to(TRITON_DEVICE)
    with td.use_kernels("triton"):
        expected = layer(images)
        assert_same(layer(images.double()).float(), expected)
        assert_same(torch.func.vmap(layer)(images), expected)
        assert layer(images[:0]).shape == (0, layer.length)


def test_an_old_triton_costs_one_warning_that_names_the_release_needed(backend, monkeypatch, recwarn, capsys):
    monkeypatch.delattr("triton.knobs")
    monkeypatch.delitem(sys.modules, "torchdesc._backends.gpu")
    monkeypatch.delitem(choice._loaded, "triton")
    for _ in range(2):
        for pair in zip(describe(True), describe(False)):
            assert_same(*pair)
    assert ["torch 2.8" in str(warning.message) for warning in recwarn] == [True]
    assert main(["doctor", "--device", TRITON_DEVICE]) == 1 and "torch 2.8" in capsys.readouterr().out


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


@pytest.fixture
def new_card(backend, monkeypatch, tmp_path):
    """A card of some capability, for which nothing has been compiled."""
    from gpu_model.cards import A100
    from torchdesc._backends.gpu.shared import runtime

    monkeypatch.setattr(runtime, "_unusable", {})
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    return lambda capability: triton_machine(card=A100._replace(capability=capability))


@needs_machine
def test_a_failed_compiler_pass_is_not_run_again(new_card):
    from triton.backends.nvidia.compiler import CUDABackend

    failing = mock.Mock(side_effect=RuntimeError("PassManager::run failed"))
    with new_card(86), mock.patch.object(CUDABackend, "make_llir", failing), pytest.warns(match="PassManager"):
        for _ in range(3):
            td.LocalVariance()(batch())
    assert failing.call_count == 1


@needs_machine
def test_the_assembler_s_complaint_is_named_and_its_input_is_not_printed(new_card, capsys):
    with new_card(61), pytest.warns(match="sm_70"):
        td.match(batch()[0], batch()[0])
    assert not capsys.readouterr().out


def test_the_examples_for_the_checks_need_no_cpu_kernel(backend):
    with mock.patch.object(choice, "load_backend", side_effect=AssertionError("a back end was asked for")):
        assert all(Examples().arguments(name) for name in backend.kernels)
