"""Every constructor argument of every module can be read and assigned, is checked, and takes effect."""

import copy
import inspect
import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.utils import _pytree as pytree

import torchdesc as td
from tests.common import photo, weighted_sum
from tests.contract.layers import (
    BINNED,
    LAYERS,
    SIDE,
    assert_same,
    batch,
    every_differentiable_layer,
    fitted,
    with_centres,
)

# For each name, values to try in turn until the constructor accepts one that is not the present one.
OTHER_VALUES = {
    "base_sigma": [1.3],
    "bin_size": [2],
    "binning": ["soft", "hard"],
    "block_norm": ["L1"],
    "block_size": [2],
    "blur": [0.7],
    "cell_size": [6],
    "clip": [0.1],
    "descriptor": [td.LIOPDescriptor(11, radius=2), td.DenseSIFT(2)],
    "detector": [td.DoGDetector(3)],
    "dimensions": [5],
    "distance": ["l1"],
    "domain_sizes": [(0.8, 1.5)],
    "edge_threshold": [3.0],
    "even_blur": [True],
    "extractor": [td.LIOP(3, binning="soft")],
    "first_octave": [0],
    "grid": [(2, 1)],
    "interpolation": ["nearest"],
    "iterations": [1],
    "length": [20],
    "levels_per_octave": [2, 4],
    "magnification": [2.0],
    "mapping": ["riu2"],
    "mask_by": ["support"],
    "max_keypoints": [3],
    "max_orientations": [1, 2],
    "neighbors": [3],
    "network": [nn.Sequential(nn.Tanh(), nn.Flatten())],
    "nominal_sigma": [0.3],
    "norm_floor": [0.05],
    "norm_threshold": [0.05],
    "normalize": ["l2"],
    "num_octaves": [1],
    "orientation_bins": [5],
    "orientations": [5],
    "padding": ["same"],
    "patch_radius": [5.0],
    "patch_size": [17],
    "patches": [td.PatchExtractor(12)],
    "patterns": ["runs2"],
    "peak_threshold": [0.02],
    "points": [5],
    "pyramid": [td.GaussianPyramid(1)],
    "radius": [2],
    "ratio": [0.001],
    "reduction": ["sum"],
    "scale_power": [0.5],
    "size": [7],
    "smoothing": [2.0],
    "spatial_bins": [3],
    "strength": [0.8],
    "stride": [3],
    "temperature": [0.1],
    "threshold": [0.2],
    "ties": ["drop"],
    "tolerance": [0.1],
    "window": [2.0],
    "window_size": [1.0],
    "words": [4],
}
BARE_PATCHES = td.PatchSIFT, td.PatchLIOP, td.PatchLBP
LOSSES = td.DescriptorLoss, td.CensusLoss, td.KeypointLoss
REQUIRED = {
    **{kind: {"patch_size": SIDE} for kind in BARE_PATCHES},
    td.Whitening: {"length": SIDE},
    td.KeypointLoss: {"extractor": td.SIFT(5)},
    td.BagOfWords: {"words": 3, "length": SIDE},
    td.VLAD: {"words": 3, "length": SIDE},
    td.PatchNetwork: {"network": nn.Flatten(), "patch_size": SIDE},
    td.DescriptorLoss: {"descriptor": td.DenseSIFT(3)},
    td.LocalFeatures: {
        "pyramid": td.GaussianPyramid(),
        "detector": td.DoGDetector(5),
        "descriptor": td.SIFTDescriptor(),
    },
    td.LIOPDescriptor: {"patch_size": SIDE},
    td.OrderPatternHistogram: {"points": 4},
    td.OrderPatternMap: {"points": 4},
    td.SIFT: {"max_keypoints": 5},
    td.DSPSIFT: {"max_keypoints": 5},
    td.LIOP: {"max_keypoints": 5},
}
NEEDED = {
    "temperature": {"binning": "soft"},
    "interpolation": {"radius": 1.5},
    "max_orientations": {"upright": False, "max_keypoints": None},
    "edge_threshold": {"max_keypoints": None},
    "peak_threshold": {"max_keypoints": None},
    "drop_duplicates": {"max_keypoints": None},
    "spread": {"max_keypoints": 20},
}
KINDS = [value for value in vars(td).values() if isinstance(value, type) and issubclass(value, nn.Module)]
SETTINGS = [(kind, name) for kind in KINDS for name in inspect.signature(kind).parameters]
every_setting = pytest.mark.parametrize(("kind", "name"), SETTINGS, ids=lambda value: getattr(value, "__name__", value))


def build(kind, **changes):
    return kind(**REQUIRED.get(kind, {}) | changes)


def other_value(module, name):
    present = getattr(module, name)
    if isinstance(present, bool):
        return not present
    if name == "descriptor":
        return OTHER_VALUES[name][isinstance(module, td.DescriptorLoss)]
    if name in ("blur", "radius") and isinstance(module, BARE_PATCHES):  # These are shares of the side.
        return 0.15
    return next(value for value in OTHER_VALUES[name] if value != present)


def arguments_for(module, images):
    """What a module takes, made from images."""
    takes = next(iter(inspect.signature(module.forward).parameters))
    if isinstance(module, td.Matcher):
        arguments = images[:, 0], images[:, 0].flip(1) + 0.3 * images[:, 0]
    elif isinstance(module, td.GuidedMatcher):
        arguments = [td.SIFT(40)(view) for view in (images, images.rot90(1, (2, 3)) + 0.2 * images)]
    elif takes == "descriptors":
        arguments = (images[:, 0, :, : (fitted if isinstance(module, td.Whitening) else with_centres)(module).length],)
    elif isinstance(module, LOSSES):
        arguments = images, images.flip(-1)
    elif takes == "patches":
        arguments = (images[..., : module.patch_size, : module.patch_size],)
    elif takes == "images":
        arguments = (images,)
    else:
        space = td.GaussianPyramid()(images)
        arguments = (space if takes == "space" else td.DoGDetector(4)(space),)
    return arguments


def outputs(module, images):
    return pytree.tree_leaves(module(*arguments_for(module, images)))


@every_setting
def test_an_assigned_setting_acts_as_if_given_to_the_constructor(kind, name):
    module = build(kind)
    value = other_value(module, name)
    setattr(module, name, value)
    expected = build(kind, **{name: value})
    assert getattr(module, name) == value and repr(module) == repr(expected)
    assert repr(pickle.loads(pickle.dumps(module))) == repr(expected)
    torch.testing.assert_close(outputs(module, batch(1)), outputs(expected, batch(1)), rtol=0, atol=0)
    assert_no_hidden_state(module)


def revealing(kind, name):
    """Other settings, under which this one makes a difference."""
    needed = {} if (kind, name) == (td.PatchLBP, "interpolation") else NEEDED.get(name, {})
    return {key: value for key, value in needed.items() if key in inspect.signature(kind).parameters}


def observed(module):
    """The results on a photograph, with their gradient and the module's parameters."""
    images = torch.cat([photo("astronaut", 64), photo("gravel", 64)]).requires_grad_()
    if isinstance(module, td.HOG):
        images = images.transpose(0, 1)
    if isinstance(module, LOSSES):
        results = [module(images, images.flip(-1), torch.arange(64).expand(64, 64) < 30)]
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = outputs(module, images)
    floats = [weighted_sum(result) for result in results if result is not None and result.requires_grad]
    gradients = torch.autograd.grad(sum(floats), images, allow_unused=True) if floats else []
    return [value.detach() for value in (*results, *gradients, *module.parameters()) if value is not None]


@every_setting
def test_a_setting_changes_what_the_module_does(kind, name):
    module = build(kind, **revealing(kind, name))
    before = observed(module)
    setattr(module, name, other_value(module, name))
    after = observed(module)
    is_same = [a.shape == b.shape and a.dtype == b.dtype and torch.equal(a, b) for a, b in zip(before, after)]
    assert len(before) != len(after) or not all(is_same)


@every_setting
def test_a_bad_value_is_refused_by_name_and_changes_nothing(kind, name):
    module = build(kind)
    before = repr(module)
    with pytest.raises((TypeError, ValueError), match=f"^{name}.*must be .*got 'nonsense'"):
        setattr(module, name, "nonsense")
    assert repr(module) == before


def assert_no_hidden_state(module):
    """A copy, the module after an assignment that changes nothing, and one built from what it reports all agree."""
    reported = {name: getattr(module, name) for name in inspect.signature(type(module)).parameters}
    expected, touched = outputs(module, batch(1)), copy.deepcopy(module)
    touched.configure(**dict(list(reported.items())[:1]))
    for twin in (copy.deepcopy(module), touched, type(module)(**reported)):
        assert repr(twin) == repr(module)
        torch.testing.assert_close(outputs(twin, batch(1)), expected)


@pytest.mark.parametrize("kind", [td.SIFT, td.DSPSIFT, td.LIOP, td.LocalFeatures, td.DescriptorLoss])
def test_no_state_is_hidden_after_an_assignment_on_a_stage(kind):
    stages = {path: stage for path, stage in build(kind).named_children() if type(stage) in KINDS}
    for path, stage in stages.items():
        # A patch size that its two stages disagree on is refused at the next call.
        for name in inspect.signature(type(stage)).parameters.keys() - {"size", "patch_size"}:
            module = copy.deepcopy(build(kind))
            setattr(getattr(module, path), name, 8192 if name == "max_keypoints" else other_value(stage, name))
            if kind is td.DescriptorLoss and name == "as_bytes":  # Bytes have no gradient, so a loss refuses them.
                for form in (module, copy.deepcopy(module)):
                    with pytest.raises(TypeError, match="descriptor must return floats"):
                        outputs(form, batch(1))
            else:
                assert_no_hidden_state(module)


def test_a_tuned_patch_extractor_is_reported_and_kept():
    model = td.LocalFeatures(td.GaussianPyramid(), td.DoGDetector(3), td.LIOPDescriptor())
    model.patches.radius, model.descriptor = 9, td.LIOPDescriptor(neighbors=3)
    assert model.patches.radius == 9
    assert_no_hidden_state(model)


def test_settings_that_are_only_valid_together():
    lbp = td.LBPHistogram((8, 16), (1, 2))
    with pytest.raises(ValueError, match="sequences of one length"):
        lbp.points = (4, 6, 8)
    lbp.configure(points=(4, 6, 8), radius=(1, 2, 3))
    assert torch.equal(lbp(batch()), td.LBPHistogram((4, 6, 8), (1, 2, 3))(batch()))
    with pytest.raises(TypeError, match=r"has the settings points, .* got radii"):
        lbp.configure(radii=2)


def test_a_pipeline_and_its_stages_hold_one_value():
    sift = td.SIFT()
    sift.detector.max_keypoints = 7
    assert sift.max_keypoints == 7
    sift.detector = nn.Identity()
    with pytest.raises(TypeError, match="detector must have the setting max_keypoints, got a Identity"):
        sift.max_keypoints = 3


def test_assignments_keep_the_parameter_hooks_and_a_subclass_s_own_state():
    class Mine(td.LIOP):
        def __init__(self, gain):
            super().__init__(4, binning="soft", temperature=0.3, learn_temperature=True)
            self.gain = gain

    model, calls = Mine(2).eval(), []
    (parameter,) = model.parameters()
    model.descriptor.register_forward_hook(lambda *_: calls.append(1))
    model.patch_size = 21
    assert model(batch()).descriptors.any() and calls == [1] and model.gain == 2 and not model.descriptor.training
    assert next(model.parameters()) is parameter and model.temperature.item() == pytest.approx(0.3)
    model.learn_temperature = False
    assert not list(model.parameters()) and model.temperature == pytest.approx(0.3)


@every_differentiable_layer
def test_backward_uses_the_settings_and_the_path_of_its_forward(name, run):
    def gradient(disturbed):
        layer, images = LAYERS[name](), batch().requires_grad_()
        loss = weighted_sum(run(layer, images))
        for module in layer.modules() if disturbed else ():
            for setting in inspect.signature(type(module)).parameters if type(module) in KINDS else ():
                learned = setting == "temperature" and getattr(module, "learn_temperature", False)
                if setting in OTHER_VALUES and not learned and not list(module.children()):
                    try:
                        setattr(module, setting, other_value(module, setting))
                    except (ValueError, StopIteration):  # It conflicts with another setting, or has that value.
                        continue
        return torch.autograd.grad(loss, images)[0]

    assert_same(gradient(True), gradient(False), 1e-6)


@pytest.mark.parametrize("name", BINNED)
def test_annealing_between_forward_and_backward(name, run):
    def gradient(later):
        layer, images = BINNED[name](binning="soft", temperature=0.05), batch().requires_grad_()
        loss = weighted_sum(run(layer, images))
        next(module for module in layer.modules() if hasattr(module, "temperature")).temperature = later
        return torch.autograd.grad(loss, images)[0]

    assert_same(gradient(1e-3), gradient(0.05), 1e-6)
