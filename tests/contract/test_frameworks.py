"""Results and modules in the real training frameworks, and the manual's advice for them."""

import re

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchdesc as td
from tests.common import ROOT, python, torchrun
from tests.contract.layers import batch
from tests.features import needs_jit_trace


def detector():
    return nn.Sequential(td.GaussianPyramid(), td.DoGDetector(6))


def results():
    keypoints, features = detector()(batch()), td.SIFT(6)(batch())
    custom = td.Keypoints.from_frames(keypoints.space, keypoints.frames)
    return [keypoints, custom, keypoints.space, features, td.match(features, features)]


def tensors_of(result):
    return [leaf for leaf in torch.utils._pytree.tree_leaves(result) if leaf is not None]


@pytest.mark.parametrize("library", ["lightning", "accelerate"])
def test_every_result_is_moved_whole(library):
    if library == "lightning":
        move = pytest.importorskip("pytorch_lightning.utilities").move_data_to_device
    else:
        move = pytest.importorskip("accelerate.utils").send_to_device
    for result in results():
        moved = move({"result": [result]}, torch.device("meta"))["result"][0]
        assert type(moved) is type(result) and all(tensor.is_meta for tensor in tensors_of(moved))
        assert not any(tensor.is_meta for tensor in tensors_of(result))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_trainer_predicts_keypoints_and_fabric_trains_through_them(precision):
    lightning_fabric, pytorch_lightning = map(pytest.importorskip, ("lightning_fabric", "pytorch_lightning"))

    class Predictor(pytorch_lightning.LightningModule):
        def forward(self, images):
            return detector()(images)

    settings = {"accelerator": "cpu", "precision": precision}
    trainer = pytorch_lightning.Trainer(logger=False, enable_progress_bar=False, **settings)
    (predicted,) = trainer.predict(Predictor(), torch.utils.data.DataLoader(batch(), 2))
    assert_close(td.SIFTDescriptor()(predicted), td.SIFTDescriptor()(detector()(batch())))

    fabric, model = lightning_fabric.Fabric(**settings), nn.Sequential(nn.Conv2d(1, 1, 1), detector())
    keypoints = fabric.setup(model)(batch())
    fabric.backward(keypoints.scores.sum())
    assert keypoints.frames.dtype == keypoints.space.data.dtype == torch.float32 and model[0].weight.grad != 0


def test_accelerate_trains_through_keypoints_in_mixed_precision():
    accelerate = pytest.importorskip("accelerate")
    accelerator, model = (
        accelerate.Accelerator(cpu=True, mixed_precision="bf16"),
        nn.Sequential(nn.Conv2d(1, 1, 1), detector()),
    )
    keypoints = accelerator.prepare(model)(batch())
    accelerator.backward(td.SIFTDescriptor()(keypoints).sum() + keypoints.scores.sum())
    assert keypoints.frames.dtype == torch.float32 and model[0].weight.grad != 0


def test_to_changes_only_float_fields_and_detach_only_the_history():
    for result in results():
        for before, after in zip(tensors_of(result), tensors_of(result.to("cpu", torch.float64).cpu())):
            assert after.dtype == (torch.float64 if before.is_floating_point() else before.dtype)
            assert torch.equal(before, after.to(before.dtype))
        with pytest.raises(TypeError, match="dtype must be a float type"):
            result.to(torch.int64)
    keypoints = detector()(batch().requires_grad_())
    assert not any(tensor.requires_grad for tensor in tensors_of(keypoints.detach())) and keypoints.frames.requires_grad
    assert td.SIFTDescriptor()(keypoints.to(dtype=torch.float16)).dtype == torch.float16


@pytest.mark.slow
@pytest.mark.cuda
def test_the_manual_s_program_for_fsdp2_gives_two_ranks_one_temperature(tmp_path):
    (program,) = re.findall(
        r"```python title=train.py\n(.*?)```", (ROOT / "docs/frameworks.md").read_text("utf-8"), re.S
    )
    # Gloo's threads sometimes abort the interpreter's shutdown.
    (tmp_path / "train.py").write_text(program + "import os, sys; sys.stdout.flush(); os._exit(0)")
    first, second = re.findall(r"temperature (\d\.\d+)", torchrun(tmp_path / "train.py").stdout)
    assert first == second and abs(float(first) - 0.1) > 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@needs_jit_trace
def test_a_saved_trace_needs_the_package_unless_it_took_the_tensor_path(tmp_path):
    for kernels in (True, False):
        with td.use_kernels(kernels):
            torch.jit.trace(td.DenseSIFT(), batch()).save(tmp_path / f"{kernels}.pt")
    load = "import sys, torch; print(torch.jit.load(sys.argv[1])(torch.rand(2, 1, 24, 24)).shape[1])"
    assert python("-c", load, tmp_path / "False.pt").stdout.split() == ["128"]
    assert "torchdesc::" in python("-c", load, tmp_path / "True.pt", check=False).stderr
    assert python("-c", f"import torchdesc; {load}", tmp_path / "True.pt").stdout.split() == ["128"]
