"""Handcrafted baselines for a folder of classes: a linear classifier on LBP, and on SIFT and LIOP with each encoder."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
import torch.nn.functional as F
from common import photograph, random_crops, relight, save, start
from matplotlib.figure import Figure
from torch import Tensor
from torchvision.datasets import ImageFolder
from tqdm import tqdm

import torchdesc as td

TEXTURES = "brick", "grass", "gravel", "moon", "page", "coins"
LONGEST_SIDE, KEYPOINTS, BATCH = 320, 300, 32
# The codebooks are fitted to at most this many training images.
CODEBOOK_IMAGES = 400
Load = Callable[[int], Tensor]


def from_folder(folder: Path) -> tuple[Load, Tensor, Tensor]:
    """A loader of images, their labels, and which are for training: a seeded half of each class."""
    dataset = ImageFolder(folder)
    labels, is_training = torch.tensor(dataset.targets), torch.zeros(len(dataset), dtype=torch.bool)
    for label in labels.unique():
        members = (labels == label).nonzero()[:, 0]
        is_training[members[torch.randperm(len(members))[::2]]] = True
    if is_training.all() or len(dataset.classes) < 2:
        raise SystemExit(f"FOLDER must hold at least two classes, and two images of one of them; got {folder}")

    def load(index: int) -> Tensor:
        image = td.io.read_image(dataset.samples[index][0])
        # The widest ring of LBP needs seven pixels.
        size = [max(round(side * min(LONGEST_SIDE / max(image.shape[1:]), 1)), 8) for side in image.shape[1:]]
        return F.interpolate(image[None], size, mode="bilinear", antialias=True)[0]

    return load, labels, is_training


def from_textures(count: int) -> tuple[Load, Tensor, Tensor]:
    """Turned and relit crops. Training crops come from the left half of each texture, and test crops from the right."""
    crops = [relight(random_crops(half, count, 64)) for name in TEXTURES for half in photograph(name).chunk(2, -1)]
    group = torch.arange(len(crops)).repeat_interleave(count)
    return torch.cat(crops).__getitem__, group // 2, group % 2 == 0


def batches(load: Load, indices: Tensor, title: str) -> Iterator[list[Tensor]]:
    for batch in tqdm(indices.split(BATCH), title, leave=False, delay=2):
        yield [load(int(index)) for index in batch]


def describe(load: Load, is_training: Tensor, words: int) -> dict[str, Tensor]:
    """For each method, one vector for each image. Only training images reach the codebooks."""
    everything, training = torch.arange(len(is_training)), is_training.nonzero()[:, 0]
    lbp = td.LBPHistogram((8, 16, 24), (1, 2, 3), "riu2")
    vectors = {"LBP": torch.stack([lbp(image) for batch in batches(load, everything, "LBP") for image in batch]).sqrt()}
    for name, extract, length in (("SIFT", td.SIFT(KEYPOINTS), 128), ("LIOP", td.LIOP(KEYPOINTS), 144)):
        sample = training[torch.randperm(len(training))[:CODEBOOK_IMAGES]]
        features = [extract(batch) for batch in batches(load, sample, f"{name} codebooks")]
        bag = td.BagOfWords(words, length).fit(features)
        vlad = td.VLAD(words // 8, length, root=True, normalize_words=True).fit(features)
        encoded = [(bag(found).sqrt(), vlad(found)) for found in map(extract, batches(load, everything, name))]
        vectors[f"{name}, bag of words"], vectors[f"{name}, VLAD"] = map(torch.cat, zip(*encoded))
    return vectors


def accuracy(vectors: Tensor, labels: Tensor, is_training: Tensor) -> float:
    """Of ridge regression to one-hot labels. Its penalty is chosen by leaving out one training image at a time."""
    vectors = (vectors - vectors[is_training].mean(0)).double()
    targets = F.one_hot(labels).double()[is_training]
    targets = targets - targets.mean(0)
    left, values, right = torch.linalg.svd(vectors[is_training], full_matrices=False)

    def left_out_error(penalty: Tensor) -> float:
        kept = values**2 / (values**2 + penalty)
        leverage = (left**2 @ kept + 1 / len(targets)).clamp(max=1 - 1e-9)
        return float(((targets - left * kept @ (left.T @ targets)) / (1 - leverage[:, None])).square().sum())

    penalty = min(values[0] ** 2 * torch.logspace(-5, 0, 11) + 1e-30, key=left_out_error)
    scores = vectors[~is_training] @ right.T * (values / (values**2 + penalty)) @ (left.T @ targets)
    priors = F.one_hot(labels).double()[is_training].mean(0)
    return float(((scores + priors).argmax(1) == labels[~is_training]).double().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="with a subfolder for each class (default: six textures)")
    options = start(parser)
    try:
        load, labels, is_training = (
            from_folder(options.folder) if options.folder else from_textures(8 if options.quick else 40)
        )
        vectors = describe(load, is_training, words=32 if options.quick else 128)
    except (OSError, ValueError) as error:
        raise SystemExit(f"baselines.py: {error}") from None
    results = {name: accuracy(values, labels, is_training) for name, values in vectors.items()}
    training = int(is_training.sum())
    print(f"{training} training and {len(labels) - training} test images of {len(labels.unique())} classes")
    for name, share in results.items():
        print(f"{name:20}{share:6.1%}")

    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(results), [100 * share for share in results.values()]), fmt="%.1f", padding=3)
    axes.set(xlabel="Accuracy of a linear classifier on the test images, %", xlim=(0, 110))
    axes.invert_yaxis()
    save(figure, options.plot)


if __name__ == "__main__":
    main()
