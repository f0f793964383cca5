"""What a GPU would be asked to do, and what that would cost by the model."""

from unittest import mock

import pytest
import torch

import torchdesc as td
from gpu_model.jobs import jobs
from gpu_model.operations import Operations
from tests.common import photo, python
from tests.contract.layers import DIFFERENTIABLE, LAYERS, batch, every_layer
from tests.devices import needs_machine, needs_triton

pytestmark = needs_triton

# At 800 by 640 pixels.
MOST_LAUNCHES = {
    "sift": 30,
    "sift-backward": 60,
    "match-guided": 60,
    "soft-liop-backward": 20,
    "dsp-sift": 70,
    "match": 15,
    "census-backward": 12,
    "hog": 8,
}


@needs_machine
def test_the_machine_passes_its_own_test():
    from gpu_model.self_test import self_test

    self_test()


@needs_machine
@pytest.mark.parametrize("name", MOST_LAUNCHES)
def test_whole_jobs_equal_the_cpu_s_in_few_launches(name):
    from gpu_model.survey import measure

    views = [
        torch.nn.functional.interpolate(photo("astronaut", 320, 400, top=top), (640, 800), mode="bicubic")
        for top in (0, 9)
    ]
    cost = measure(jobs(*views)[name])
    assert cost.launches <= MOST_LAUNCHES[name]
    assert cost.error < 2e-3


@needs_machine
def test_launches_do_not_grow_with_the_batch_or_the_keypoints(machine):
    def launches(size):
        images, before = batch(size).requires_grad_(), len(machine.kernels)
        with td.use_kernels("triton"), Operations() as others:
            td.SIFT(4 * size)(images).descriptors.sum().backward()
        return len(machine.kernels) - before + others.launches

    launches(2)  # The first call copies the tables.
    assert launches(2) == launches(5)


@needs_machine
@pytest.mark.exhaustive
def test_triton_s_interpreter_runs_every_kernel():
    code = """
import torch
from torchdesc._cli.doctor_kernels import report_kernels
from torchdesc._dispatch.choice import load_backend
print(report_kernels(load_backend("triton"), None, torch.device("cpu")))
"""
    report = python("-c", code, TRITON_INTERPRET="1").stdout
    assert report.split()[-1] == "0" and report.count("interpreted") > 40, report


@needs_machine
@every_layer
def test_a_warm_call_neither_copies_from_the_host_nor_waits_nor_uses_float64(name, machine):
    layer, images = LAYERS[name](), batch(1).requires_grad_(name in DIFFERENTIABLE)

    def call():
        with td.use_kernels("triton"):
            result = layer(images)
        return torch.autograd.grad(result.sum(), images) if images.requires_grad else result

    call()
    before = len(machine.kernels)
    with Operations() as work, mock.patch.object(torch, "as_tensor", side_effect=AssertionError("a table is copied")):
        call()
    assert len(machine.kernels) > before or name == "PatchNetwork"  # That one has no kernel of its own.
    assert torch.float64 not in work.dtypes
    assert not work.names & {"lift_fresh", "_local_scalar_dense", "nonzero", "masked_select", "is_nonzero", "equal"}


@needs_machine
def test_a_second_pass_over_many_image_sizes_copies_no_table(monkeypatch):
    monkeypatch.setattr("torchdesc._backends.gpu.shared.runtime._launch", lambda *_: None)
    monkeypatch.setattr("torchdesc._backends.gpu.BACKEND.checks_itself", False)
    sift, images = td.SIFT(8), [torch.zeros(1, 1, 40 + index % 25, 40 + index // 25) for index in range(500)]
    with td.use_kernels("triton"):
        for image in images:
            sift(image)
        monkeypatch.setattr("torchdesc._types.tables._lasting", mock.Mock(side_effect=AssertionError("a copy")))
        assert all(sift(image).valid.shape == (1, 8) for image in images)
