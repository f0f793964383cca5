import copy
import io
import pickle

import pytest
import torch

import torchdesc as td
from tests.contract.layers import BINNED, LAYERS, assert_same, batch, every_layer, traits


@every_layer
def test_pickle_and_deepcopy(name):
    layer = LAYERS[name]()
    expected = layer(batch())
    assert b"torchdesc._" not in pickle.dumps([layer, expected])
    for twin in (pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        assert_same(twin(batch()), expected, 0)


@every_layer
def test_the_state_holds_only_learned_values(name):
    keys = [key.rpartition(".")[2] for key in LAYERS[name]().state_dict()]
    assert keys == ["log_temperature"] * name.endswith("-soft") + list(traits(name).fitted_state)


@every_layer
def test_repr_is_code_that_builds_the_same_module(name):
    leaves = [module for module in LAYERS[name]().modules() if not list(module.children())]
    for module in (leaf for leaf in leaves if type(leaf).__name__ in td.__all__):
        assert "=" in repr(module) and repr(eval(repr(module), vars(td))) == repr(module)


@pytest.mark.parametrize("name", BINNED)
def test_a_learned_temperature_gets_a_gradient_and_stays_positive(name):
    layer = BINNED[name](binning="soft", learn_temperature=True)
    (parameter,) = layer.parameters()
    layer(batch()).square().sum().backward()
    assert parameter.grad.isfinite() and parameter.grad != 0
    torch.nn.init.constant_(parameter, -1e4)
    assert all(module.temperature > 0 for module in layer.modules() if hasattr(module, "temperature"))
    assert layer(batch()).isfinite().all()


def owner_of_temperature(layer):
    return next(module for module in layer.modules() if hasattr(module, "temperature"))


@pytest.mark.parametrize("name", BINNED)
def test_reset_parameters_gives_the_constructor_s_temperature_also_in_a_copy(name):
    with torch.device("meta"):
        layer = copy.deepcopy(BINNED[name](binning="soft", temperature=0.05, learn_temperature=True))
    torch.nn.init.constant_(next(layer.to_empty(device="cpu").parameters()), 3.0)
    owner_of_temperature(layer).reset_parameters()
    assert owner_of_temperature(layer).temperature.item() == pytest.approx(0.05)


@pytest.mark.parametrize("name", BINNED)
def test_a_temperature_can_be_assigned_a_tensor_unless_a_gradient_would_be_lost(name):
    owner = owner_of_temperature(BINNED[name](binning="soft", temperature=0.1, learn_temperature=True))
    parameter = next(owner.parameters())
    owner.temperature *= 0.5
    assert owner.temperature.item() == pytest.approx(0.05) and next(owner.parameters()) is parameter
    owner.configure(learn_temperature=False, temperature=torch.tensor(0.25))
    assert owner.temperature == 0.25
    with pytest.raises(TypeError, match=r"temperature must be .* lose its gradient"):
        owner.temperature = torch.nn.Parameter(torch.tensor(0.1))


@pytest.mark.parametrize("name", BINNED)
def test_straight_through_has_the_hard_value_and_the_soft_gradient(name, run):
    images = batch().requires_grad_()
    through, soft = (run(BINNED[name](binning=binning), images) for binning in ("straight_through", "soft"))
    assert torch.equal(through, run(BINNED[name](binning="hard"), batch()))
    if not traits(name).transforms_bins:
        assert_same(*(torch.autograd.grad(y, images, soft.detach())[0] for y in (through, soft)), 1e-5)


@pytest.mark.parametrize("name", BINNED)
def test_hard_binning_warns_once_of_the_lost_gradient(name, recwarn):
    layer = BINNED[name](binning="hard")
    layer(batch())
    assert not recwarn
    for _ in range(2):
        layer(batch().requires_grad_())
    assert ['binning="soft"' in str(warning.message) for warning in recwarn] == [True]


def test_the_first_release_s_state_loads():
    model = td.LIOP(binning="soft", learn_temperature=True)
    model.load_state_dict({"descriptor.log_temperature": torch.tensor(-2.0)})
    assert model.descriptor.temperature.item() == pytest.approx(0.1353353)


def test_features_load_with_weights_only():
    features, file = td.SIFT(8)(batch()), io.BytesIO()
    torch.save(features, file)
    file.seek(0)
    assert torch.equal(torch.load(file, weights_only=True).descriptors, features.descriptors)
