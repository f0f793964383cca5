import pytest
import torch

from tests.common import python
from tests.devices import TRITON_DEVICE
from torchdesc._cli import doctor
from torchdesc._cli.main import main
from torchdesc._dispatch import choice
from torchdesc._dispatch.choice import load_backend
from torchdesc._dispatch.primitive import PRIMITIVES


@pytest.mark.slow
def test_it_reports_every_primitive_on_each_back_end():
    report = python("-m", "torchdesc", "doctor").stdout
    assert "torch 2." in report and report.endswith("0 of the kernels fail or differ from their definitions\n")
    served = {tuple(line.split()[:3]) for line in report.splitlines()}
    assert {(name, "forward", "triton") for name in PRIMITIVES if TRITON_DEVICE} <= served
    assert "x the definition's speed" in report


@pytest.mark.parametrize(("fault", "shown"), [(lambda result: result + 1, "DIFFERS"), (lambda _: 1 / 0, "FAILS: Zero")])
def test_a_fault_is_named_and_fails_the_command(fault, shown, monkeypatch, capsys):
    kernel = load_backend("numba").kernels["binary_labels"]
    monkeypatch.setattr(kernel, "forward", lambda right=kernel.forward, **arguments: fault(right(**arguments)))
    monkeypatch.setattr(doctor, "PRIMITIVES", {"binary_labels": PRIMITIVES["binary_labels"]})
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
    monkeypatch.setattr(doctor, "PRIMITIVES", {"binary_labels": primitive})
    assert main(["doctor", "--device", "cpu"]) == 0
    assert "the definition runs out of memory" in capsys.readouterr().out
