"""Typical jobs for the survey."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchdesc as td


class Job(NamedTuple):
    layer: Callable[..., Any]
    inputs: tuple[Any, ...]
    backward: bool = False


def _crops(image: Tensor) -> Tensor:
    """``(4,1,256,448)``."""
    return image[0, 0].unfold(0, 256, 384).unfold(1, 448, 352).reshape(4, 1, 256, 448)


def jobs(first: Tensor, second: Tensor) -> dict[str, Job]:
    """From two views of 800 by 640 pixels. Noise removes the ties, at which a gradient has two sides."""
    generator = torch.Generator().manual_seed(0)
    untied = first + torch.rand(first.shape, generator=generator) / 256
    patches = untied[0, 0].unfold(0, 41, 18).unfold(1, 41, 23)[:32, :32].reshape(1024, 1, 41, 41)
    maps = torch.randn(16, 32, 28, 28, generator=generator)
    return {
        "sift": Job(td.SIFT(2048), (first,)),
        "sift-backward": Job(td.SIFT(2048), (first,), True),
        "dsp-sift": Job(td.DSPSIFT(2048), (first,)),
        "patch-sift-backward": Job(td.SIFTDescriptor(), (patches,), True),
        "dense-sift-backward": Job(td.DenseSIFT(), (untied,), True),
        "hard-liop": Job(td.LIOPDescriptor(), (patches,)),
        "soft-liop-backward": Job(td.LIOPDescriptor(binning="soft"), (patches,), True),
        "hard-lbp": Job(td.LBPHistogram(), (first,)),
        "soft-lbp-backward": Job(td.LBPHistogram(binning="soft"), (first,), True),
        "match": Job(td.match, tuple(td.SIFT(2048)(image).descriptors for image in (first, second))),
        "match-guided": Job(td.match_guided, tuple(td.DSPSIFT(2048)(image) for image in (first, second))),
        "lbp-map-backward": Job(td.LBPLabelMap(mapping="riu2"), (maps,), True),
        "order-map-backward": Job(td.OrderPatternMap(4, 1), (maps,), True),
        "order-histogram-backward": Job(td.OrderPatternHistogram(4, 1, binning="soft"), (maps,), True),
        "variance-backward": Job(td.LocalVariance(), (maps,), True),
        "census-backward": Job(td.CensusLoss(), (_crops(first), _crops(second)), True),
        "hog": Job(td.HOG(), (first,)),
        "hog-batch": Job(td.HOG(), (torch.cat([first, second] * 4),)),
    }


def host_jobs() -> dict[str, Job]:
    """The image has as many octaves as one of 800 by 640."""
    image = torch.rand(1, 1, 32, 40, generator=torch.Generator().manual_seed(0))
    return {
        "sift": Job(td.SIFT(16, num_octaves=7), (image,)),
        "sift-backward": Job(td.SIFT(16, num_octaves=7), (image,), True),
        "dsp-sift": Job(td.DSPSIFT(16, num_octaves=7), (image,)),
        "match-guided": Job(td.match_guided, tuple(td.DSPSIFT(16)(view) for view in (image, image.roll(1, -1)))),
    }


def run(job: Job, kernels: str, grads: dict[torch.Size, Tensor]) -> list[Tensor]:
    """``grads`` keeps the random gradient of the last output, so that only the first run draws it."""
    inputs = [value.detach().requires_grad_() if job.backward else value for value in job.inputs]
    with td.use_kernels(kernels):
        result = job.layer(*inputs)
        results = [result] if torch.is_tensor(result) else list(result)
        if job.backward:
            if results[-1].shape not in grads:
                grads[results[-1].shape] = torch.randn(results[-1].shape, generator=torch.Generator().manual_seed(0))
            results += torch.autograd.grad(results[-1], inputs[0], grads[results[-1].shape])
    return [value.detach() for value in results]
