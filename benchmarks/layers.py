"""The layers beside a convolution, forward and backward on the same feature maps."""

import numpy as np
import torch
from torch import nn

import torchdesc as td
from benchmarks.common import Job, Options, print_table, ratio, timings

_SHAPE = 16, 32, 56, 56
LAYERS = (
    'LBPLabelMap(mapping="riu2")',
    "OrderPatternMap(4, 1)",
    'OrderPatternHistogram(4, 1, binning="soft")',
    "LocalVariance()",
    'LBPHistogram(binning="soft")',
    'LBPHistogram(binning="soft", mapping="none")',
    'LBPHistogram(binning="soft", mapping="ri")',
)


def _step(layer: nn.Module, maps: torch.Tensor, backward: bool = True) -> Job:
    grad = torch.randn_like(layer(maps))

    def run(_: int) -> None:
        result = layer(maps.detach().requires_grad_(backward))
        if backward:
            result.backward(grad)

    return run


def run(options: Options) -> None:
    maps = torch.randn(_SHAPE, generator=torch.Generator().manual_seed(0)).to(options.device)
    convolution = _step(nn.Conv2d(32, 32, 3).to(options.device), maps)

    def row(name: str) -> list[str]:
        layer = eval(name, vars(td))
        ours, theirs = timings([_step(layer, maps), convolution], options)
        cells = [f"`{name}`", f"{np.median(ours):.1f}", ratio(ours, theirs)]
        if not hasattr(layer, "binning"):
            return [*cells, ""]
        forms = [eval(name, vars(td)) for _ in range(2)]
        forms[0].binning, forms[1].binning = "straight_through", "hard"
        both, hard, soft = timings([_step(forms[0], maps), _step(forms[1], maps, False), _step(layer, maps)], options)
        return [*cells, ratio(both, hard + soft, 2)]

    header = ["Layer", "ms", "Times the convolution", "Straight-through, times hard plus soft"]
    print_table(header, (row(name) for name in LAYERS if (options.only or "") in name))
