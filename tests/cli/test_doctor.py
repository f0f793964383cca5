import importlib.util
from unittest import mock

import pytest
import torch

import torchdesc as td
from tests.common import python
from torchdesc._cli import doctor, doctor_kernels, doctor_pipelines
from torchdesc._cli.main import main
from torchdesc._dispatch import choice
from torchdesc._dispatch.choice import load_backend
from torchdesc._dispatch.primitive import PRIMITIVES


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_reports_the_pipelines_and_every_primitive():
    code = "from torchdesc._cli import doctor_timing, main; doctor_timing._TURNS = 1; exit(main.main(['doctor']))"
    report = python("-c", code).stdout
    assert "torch 2." in report and report.endswith("0 of the kernels fail or differ from their definitions\n")
    served = {tuple(line.split()[:3]) for line in report.splitlines()}
    assert {(name, "forward", "numba") for name in load_backend("numba").kernels} <= served or torch.cuda.is_available()
    assert {(name, "forward") for name in PRIMITIVES} <= {line[:2] for line in served}
    for finding in ("C compiler", "first call", "% agree", "batch of 8, with backward"):
        assert finding in report
    assert ("kornia's SIFT" in report) == bool(importlib.util.find_spec("kornia"))
    assert "cannot be run" not in report
    assert "x the definition's speed" in report


@pytest.mark.parametrize(("fault", "shown"), [(lambda result: result + 1, "DIFFERS"), (lambda _: 1 / 0, "FAILS: Zero")])
def test_a_fault_is_named_and_fails_the_command(fault, shown, monkeypatch, capsys):
    kernel = load_backend("numba").kernels["binary_labels"]
    monkeypatch.setattr(kernel, "forward", lambda right=kernel.forward, **arguments: fault(right(**arguments)))
    monkeypatch.setattr(doctor, "report_pipelines", lambda *_: 0)
    monkeypatch.setattr(doctor_kernels, "PRIMITIVES", {"binary_labels": PRIMITIVES["binary_labels"]})
    assert main(["doctor", "--device", "cpu"]) == 1
    assert shown in capsys.readouterr().out


def test_an_absent_device_is_a_usage_error(capsys):
    assert main(["doctor", "--device", "cuda:99"]) == 2 and "--device must be" in capsys.readouterr().err


def test_a_back_end_that_cannot_be_imported_fails_the_command(monkeypatch, capsys):
    monkeypatch.setitem(choice.BY_DEVICE, "cpu", "triton")
    monkeypatch.setitem(choice._loaded, "triton", "Triton cannot be imported")
    assert main(["doctor", "--device", "cpu"]) == 1
    report = capsys.readouterr().out
    assert "Triton cannot be imported" in report and "0 of the kernels" not in report


def test_a_kernel_is_not_blamed_when_its_definition_runs_out_of_memory(monkeypatch, capsys):
    primitive = PRIMITIVES["binary_labels"]

    def define(arguments, whole=primitive.define):
        if primitive.first_tensor(arguments).shape[-1] > 100:
            raise torch.OutOfMemoryError
        return whole(arguments)

    monkeypatch.setattr(primitive, "define", define)
    monkeypatch.setattr(doctor, "report_pipelines", lambda *_: 0)
    monkeypatch.setattr(doctor_kernels, "PRIMITIVES", {"binary_labels": primitive})
    assert main(["doctor", "--device", "cpu"]) == 0
    assert "the definition runs out of memory" in capsys.readouterr().out


@pytest.fixture
def one_pipeline(monkeypatch):
    monkeypatch.setattr(doctor_pipelines, "PIPELINES", {"SIFT": lambda: td.SIFT(32)})
    monkeypatch.setattr(doctor_pipelines.importlib.util, "find_spec", lambda _: None)


def test_a_pipeline_that_differs_from_the_cpu_s_is_a_fault(one_pipeline, monkeypatch, capsys):
    kernel = load_backend("numba").kernels["normalize_sift"]
    assert doctor_pipelines.report_pipelines((48, 64), torch.device("cpu")) == 0
    monkeypatch.setattr(kernel, "forward", lambda right=kernel.forward, **arguments: 1.1 * right(**arguments))
    assert doctor_pipelines.report_pipelines((48, 64), torch.device("cpu")) == 1
    assert "FAILS: Differs: only 0.0% agree" in capsys.readouterr().out


def test_a_cuda_graph_that_does_not_follow_its_input_is_a_fault(monkeypatch):
    """Capturing is mocked, so a replay changes nothing and the result stays that of the flipped image."""
    for name in ("CUDAGraph", "graph", "device"):
        monkeypatch.setattr(torch.cuda, name, mock.MagicMock())
    with pytest.raises(doctor_pipelines.Differs):
        doctor_pipelines.as_cuda_graph(td.SIFT(32), torch.rand(1, 1, 48, 64))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_check_of_reduce_overhead_runs():
    assert "100.0% agree" in doctor_pipelines._with_reduced_overhead(td.DenseSIFT(stride=4), torch.rand(1, 1, 48, 64))
