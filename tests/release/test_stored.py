"""What the releases (commits 54e9818, 66b7595, 73797c5 and 3e786af) stored opens, and gives what it gave then."""

import copy
import io
import pickle
import zipfile

import pytest
import torch
from torch.testing import assert_close

import torchdesc as td
from tests.common import ROOT, python

TOLERANCE = {"atol": 1e-4, "rtol": 1e-4}


@pytest.fixture(params=["first-form.pt", "second-form.pt", "third-form.pt", "fourth-form.pt"])
def path(request):
    return ROOT / "tests/release" / request.param


@pytest.fixture
def stored(path):
    return torch.load(path, weights_only=False)


def test_modules_give_their_stored_outputs_also_when_pickled_again(stored):
    for name, module in stored["modules"].items():
        for form in (module, pickle.loads(pickle.dumps(module))):
            assert_close(form(stored["images"]), stored["outputs"][name], **TOLERANCE)
    for name, module in stored["pairwise"].items():
        assert_close(module(stored["images"], stored["images"].flip(-2)), stored["pairwise outputs"][name], **TOLERANCE)


def test_states_load(stored):
    for name, module in stored["modules"].items():
        twin = copy.deepcopy(module)
        for parameter in twin.parameters():
            torch.nn.init.zeros_(parameter)
        twin.load_state_dict(stored["states"][name])
        assert_close(twin(stored["images"]), stored["outputs"][name], **TOLERANCE)


def test_a_stored_learned_temperature_can_be_reset(stored):
    learners = [
        stage for model in stored["modules"].values() for stage in model.modules() if hasattr(stage, "log_temperature")
    ]
    assert learners
    for module in learners:
        torch.nn.init.constant_(module.log_temperature, torch.nan)
        module.reset_parameters()
        assert 0 < module.temperature < torch.inf


def test_results_can_be_worked_on(stored):
    assert stored["keypoints"].valid.any() and stored["keypoints"].space.octaves[0].shape == (1, 1, 5, 24, 24)
    assert_close(td.SIFTDescriptor()(stored["keypoints"]), stored["descriptors"], **TOLERANCE)
    assert_close(stored["feature file"].features, stored["outputs"]["SIFT"].unbind()[0])


def test_a_process_that_has_not_imported_the_package_opens_them(path, stored):
    code = f"import torch; print(len(torch.load({str(path)!r}, weights_only=False)['modules']))"
    assert python("-c", code).stdout.split() == [str(len(stored["modules"]))]


def test_an_assignment_that_the_release_ignored_takes_effect(stored):
    images, sift, lbp = stored["images"], stored["assigned"]["SIFT"], stored["assigned"]["LBPHistogram"]
    assert_close(sift(images), td.SIFT(5)(images))
    assert_close(lbp(images), td.LBPHistogram(radius=2)(images))


def test_an_invalid_value_that_the_release_let_through_gets_the_default():
    lbp = td.LBPHistogram(4, mapping="riu2")
    vars(lbp)["normalize"] = "L2"
    with pytest.warns(match="gets defaults for.*normalize"):
        assert repr(pickle.loads(pickle.dumps(lbp))) == repr(td.LBPHistogram(4, mapping="riu2"))


def test_what_is_pickled_again_names_nothing_private(stored):
    assert b"torchdesc._" not in (pickled := pickle.dumps(stored)) and b"torchdesc.io._" not in pickled


@pytest.mark.parametrize("place", [b"_base.types", b"_base.scale_space"])
def test_stored_keypoints_open_with_weights_only(place):
    keypoints = td.DoGDetector(5)(td.GaussianPyramid()(torch.rand(1, 1, 24, 24)))
    new, old = io.BytesIO(), io.BytesIO()
    torch.save(keypoints, new)
    with zipfile.ZipFile(new) as source, zipfile.ZipFile(old, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"\nScaleSpace", b"." + place + b"\nScaleSpace"))
    assert place in old.getvalue()
    assert torch.equal(torch.load(io.BytesIO(old.getvalue()), weights_only=True).space.data, keypoints.space.data)
