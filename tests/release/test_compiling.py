"""What PyTorch's releases have differed in: telling a compilation, which keeps the kernels, from an export."""

import pytest
import torch
from torch.utils import _pytree as pytree

import torchdesc as td
from tests.common import photo, weighted_sum
from tests.contract.layers import assert_same

SMALL = {"max_keypoints": 8, "num_octaves": 2}
MODULES = {
    "SIFT": lambda: td.SIFT(**SMALL),
    "LIOP": lambda: td.LIOP(**SMALL, binning="soft"),
    "LBP": lambda: td.LBPHistogram(grid=2, binning="straight_through"),
    "DenseSIFT": lambda: td.DenseSIFT(stride=4),
}


def operators_in(graph):
    return {str(node.target) for node in graph.graph.nodes if "torchdesc" in str(node.target)}


@pytest.mark.parametrize("name", MODULES)
def test_compiling_keeps_the_kernels_and_the_gradient(name):
    module, image, graphs = MODULES[name](), photo("astronaut", 48, 64).requires_grad_(), []
    torch.compiler.reset()
    compiled = torch.compile(module, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    results = [pytree.tree_leaves(form(image))[-1] for form in (compiled, module)]
    (graph,) = graphs
    assert operators_in(graph)
    assert_same(*results)
    assert_same(*[torch.autograd.grad(weighted_sum(result), image)[0] for result in results])


@pytest.mark.parametrize("strict", [False, True])
def test_export_takes_the_definition(strict):
    module, image = td.DenseSIFT(stride=4), photo("astronaut", 48, 64)
    program = torch.export.export(module, (image,), strict=strict)
    assert not operators_in(program.graph_module)
    assert_same(program.module()(image.flip(-1)), module(image.flip(-1)))
