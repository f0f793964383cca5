"""Inside a ready-made pipeline the kernels share one gradient of the scale space. Nobody may notice."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import torchdesc as td
from tests.common import photo, weighted_sum
from torchdesc._backends.backend import Backend

MODELS = {
    "SIFT": lambda: td.SIFT(12),
    "upright": lambda: td.DSPSIFT(12, upright=True, blur=0.5),
    "affine": lambda: td.SIFT(12, affine=True),
    "LIOP": lambda: td.LIOP(12, binning="soft"),
}


def images():
    return torch.cat([photo(name, 48) for name in ("gravel", "astronaut")]).double().requires_grad_()


def loss(features, fields=("frames", "scores", "descriptors")):
    return sum(weighted_sum(getattr(features, field)) for field in fields)


def by_definition(use, model):
    with td.use_kernels(False):
        return use(model, images())


def once(fields):
    return lambda model, given: torch.autograd.grad(loss(model(given), fields), given)


def twice(model, given):
    features = model(given)
    loss(features, ["descriptors"]).backward(retain_graph=True)
    loss(features).backward()
    return given.grad


def after_a_pass_that_stopped_at_the_frames(model, given):
    features = model(given)
    torch.autograd.grad(loss(features), features.frames, retain_graph=True)
    return torch.autograd.grad(loss(features, ["scores"]), given)


def after_a_pass_that_failed(model, given):
    features = model(given)
    handle = features.frames.register_hook(lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        loss(features).backward(retain_graph=True)
    handle.remove()
    return torch.autograd.grad(loss(features), given)


def second_order(model, given):
    (first,) = torch.autograd.grad(loss(model(given)), given, create_graph=True)
    return torch.autograd.grad(first.square().sum(), given)


def checkpointed(is_reentrant):
    def use(model, given):
        checkpoint(lambda own: loss(model(own)), given, use_reentrant=is_reentrant).backward()
        return given.grad

    return use


def with_hooks(everywhere):
    def use(model, given):
        seen = []

        def watch(module, inputs):
            if module is model.detector:
                inputs[0].data.register_hook(lambda grad: seen.append(grad.clone()))

        register = torch.nn.modules.module.register_module_forward_pre_hook
        with (register if everywhere else model.detector.register_forward_pre_hook)(watch):
            return torch.autograd.grad(loss(model(given)), given), seen

    return use


def under_a_mode(model, given):
    with FlopCounterMode(display=False):
        return twice(model, given)


USES = {
    "mode": under_a_mode,
    "frames alone": once(["frames"]),
    "descriptors alone": once(["descriptors"]),
    "twice": twice,
    "stopped": after_a_pass_that_stopped_at_the_frames,
    "failed": after_a_pass_that_failed,
    "second order": second_order,
    "checkpoint": checkpointed(False),
    "reentrant": checkpointed(True),
    "hook": with_hooks(False),
    "global hook": with_hooks(True),
}


@pytest.mark.parametrize(
    ("name", "use"), [*(("SIFT", use) for use in USES), *((name, "twice") for name in [*MODELS][1:])]
)
def test_the_gradient_is_the_definitions(name, use):
    assert_close(USES[use](MODELS[name](), images()), by_definition(USES[use], MODELS[name]()), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_later_kernels_get_the_gradient_of_the_first(name, monkeypatch):
    given = []

    def run_backward(self, primitive, grads, arguments, insist, d_data=None, real=Backend.run_backward):
        if len(arguments.get("data", [])) == len(images()):
            given.append(d_data is not None)
        return real(self, primitive, grads, arguments, insist, d_data)

    monkeypatch.setattr(Backend, "run_backward", run_backward)
    loss(MODELS[name]()(images())).backward()
    assert len(given) > 1 and given == [False] + [True] * (len(given) - 1)
