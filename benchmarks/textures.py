"""Nearest-neighbour classification of texture crops. Training crops are upright; test crops come from other pixels."""

from collections.abc import Callable

import torch
from torch import Tensor

import torchdesc as td
from benchmarks.common import Options, print_table
from examples.common import photograph, random_crops, relight

_SIDE, _CROPS = 48, 200


class _WithVariance:
    """The joint histogram of `riu2` and the variance, whose bins are equally full in the first crops that it sees."""

    def __init__(self, levels: int = 8) -> None:
        self._levels, self._lbp = levels, td.LBPHistogram(mapping="riu2", padding="same", normalize="pixels")
        self._borders: Tensor | None = None

    def __call__(self, crops: Tensor) -> Tensor:
        variances = td.LocalVariance(padding="same")(crops)
        if self._borders is None:
            self._borders = variances.quantile(torch.arange(1, self._levels).to(variances) / self._levels)
        levels = torch.bucketize(variances, self._borders)
        return torch.cat([self._lbp(crops, levels == level) for level in range(self._levels)], 1)


DESCRIPTORS: dict[str, Callable[[Tensor], Tensor]] = {
    **{f"LBP `{mapping}` (8,1)": td.LBPHistogram(mapping=mapping) for mapping in ("none", "u2", "ri", "riu2")},
    "Soft LBP `riu2` (8,1)": td.LBPHistogram(mapping="riu2", binning="soft"),
    "LBP `riu2` (8,1) with `LocalVariance`": _WithVariance(),
    "LBP `riu2` (8,1), (16,2), (24,3)": td.LBPHistogram((8, 16, 24), (1, 2, 3), "riu2"),
    "LBP-HF, the same scales": td.LBPHistogram((8, 16, 24), (1, 2, 3), fourier=True),
    "Order patterns (6,2)": td.OrderPatternHistogram(6, 2),
    "… rotation-invariant": td.OrderPatternHistogram(6, 2, rotation_invariant=True),
    "… and only two runs": td.OrderPatternHistogram(6, 2, "runs2", rotation_invariant=True),
    "LIOP": td.LIOPDescriptor(_SIDE, radius=3),
    "SIFT": td.SIFTDescriptor(),
}


def _classes(options: Options) -> list[list[Tensor]]:
    folders = sorted(path for path in options.folder("kth-tips").iterdir() if path.is_dir())
    classes = [[td.io.read_image(path)[None] for path in sorted(folder.iterdir())] for folder in folders]
    classes = [[image for image in images if min(image.shape[2:]) >= 3 * _SIDE] for images in classes]
    return classes + [[photograph(name)] for name in ("brick", "grass", "gravel")]


def _crops(classes: list[list[Tensor]], half: int, turned: bool) -> tuple[Tensor, Tensor]:
    """From the left or the right half of each image."""
    groups = [
        torch.cat(
            [random_crops(image.chunk(2, 3)[half], _CROPS // len(images), _SIDE, turned=turned) for image in images]
        )
        for images in classes
    ]
    return torch.cat(groups), torch.repeat_interleave(torch.tensor([len(group) for group in groups]))


def run(options: Options) -> None:
    torch.manual_seed(0)
    classes = _classes(options)
    (known, labels), (upright, truth), (turned, _) = (
        _crops(classes, *how) for how in ((0, False), (1, False), (1, True))
    )
    tests = upright, turned, relight(turned)

    def row(name: str) -> list[str]:
        models, *samples = (DESCRIPTORS[name](crops.to(options.device)) for crops in (known, *tests))
        nearest = [td.distances.chi_square(sample, models, all_pairs=True).argmin(1).cpu() for sample in samples]
        return [name, str(models.shape[1]), *(f"{(labels[index] == truth).float().mean():.1%}" for index in nearest)]

    print_table(["Descriptor", "Length", "Upright", "Turned", "Turned and relit"], map(row, DESCRIPTORS))
