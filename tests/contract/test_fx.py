"""``torch.fx`` takes each module as one node."""

import pickle

import pytest
import torch
from torch import fx, nn

import torchdesc as td
from tests.contract.layers import batch
from tests.settings.test_settings import KINDS, LOSSES, arguments_for, build


class Around(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, first, second=None):
        takes_two = isinstance(self.inner, (*LOSSES, td.Matcher, td.GuidedMatcher))
        return self.inner(first, second) if takes_two else self.inner(first)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_root", [False, True])
def test_every_module_is_traced_alone_and_in_a_model(kind, is_root):
    module = build(kind)
    arguments = arguments_for(module, batch())
    traced = fx.symbolic_trace(module if is_root else Around(module))
    assert [node.op for node in traced.graph.nodes if node.op.startswith("call")] == ["call_module"]
    torch.testing.assert_close(*[torch.utils._pytree.tree_leaves(form(*arguments)) for form in (traced, module)])


def test_torchvision_extracts_a_layer_and_what_follows_it():
    model = nn.Sequential(nn.Conv2d(1, 2, 3), td.LBPLabelMap(mapping="riu2"), nn.Conv2d(20, 4, 1))
    extraction = pytest.importorskip("torchvision.models.feature_extraction")
    found = extraction.create_feature_extractor(model, {"1": "patterns", "2": "last"})(batch())
    torch.testing.assert_close(found, {"patterns": model[:2](batch()), "last": model(batch())})


class Doubled(td.LocalVariance):
    def forward(self, images):
        return 2 * super().forward(images)


def test_a_subclass_s_steps_and_a_hook_run_once():
    model = nn.Sequential(Doubled(), td.LocalVariance())
    stored = pickle.loads(pickle.dumps(fx.symbolic_trace(model)))
    torch.testing.assert_close(stored(batch()), model(batch()), rtol=1e-5, atol=0)
    model[1].register_forward_hook(lambda _, __, result: 3 * result)
    torch.testing.assert_close(fx.symbolic_trace(model)(batch()), model(batch()), rtol=1e-5, atol=0)
