"""Stores what a user of a release may have kept. Run with that release's package: ``make_files.py FILE``."""

import sys

import torch
from torch import nn

import torchdesc as td


def later_modules(pyramid, detector, learned):
    """The classes and settings that came with the second release."""
    small = {"num_octaves": 2, "base_sigma": 1.2, "spatial_bins": 2}
    edited = td.DSPSIFT(5, blur=0.3, **small)
    edited.detector.affine = True
    return {
        "DSPSIFT": td.DSPSIFT(6, blur=0.4, spread=True, **small),
        "DSPSIFT affine": td.DSPSIFT(4, affine=True, **small),
        "DSPSIFT with an edited stage": edited,
        "shape chain": nn.Sequential(
            pyramid, detector, td.AffineShape(2), td.OrientationEstimator(2), td.SIFTDescriptor(2, even_blur=True)
        ),
        "DenseSIFT same": td.DenseSIFT(2, 8, 2, padding="same", norm_floor=0.01),
        "LocalVariance": td.LocalVariance(6, 8.5),
        "OrderPattern": td.OrderPattern(4, 8, "runs2", ties="drop"),
        "OrderPatternMap": td.OrderPatternMap(3, 9, **learned),
    }


def third_modules(pyramid, detector, learned, images):
    """The classes that came with the third release."""
    torch.manual_seed(0)
    sift, network = td.SIFT(12, spatial_bins=2), nn.Sequential(nn.Conv2d(1, 4, 8), nn.Flatten())
    as_bytes = td.SIFT(12, spatial_bins=2, as_bytes=True)
    return {
        "BagOfWords": nn.Sequential(sift, td.BagOfWords(3, 32, **learned).fit(sift(images.flip(-1)))),
        "BagOfWords of bytes": nn.Sequential(as_bytes, td.BagOfWords(3, 32).fit(as_bytes(images.flip(-1)))),
        "VLAD": nn.Sequential(
            sift, td.VLAD(2, 32, learn_centres=True, normalize_words=True).fit(sift(images.flip(-1)))
        ),
        "PatchNetwork": td.LocalFeatures(pyramid, detector, td.PatchNetwork(network, 8)),
    }


def main(path):
    generator = torch.Generator().manual_seed(0)
    images = nn.functional.interpolate(torch.rand(1, 1, 9, 9, generator=generator), size=24, mode="bicubic")
    images = images + 0.02 * torch.rand(images.shape, generator=generator)
    pyramid, detector = td.GaussianPyramid(2, 2, 0, 1.2, 0.4), td.DoGDetector(6, 1e-3, 12.0, 2)
    learned = {"binning": "soft", "temperature": 0.05, "learn_temperature": True}
    modules = {
        "SIFT": td.SIFT(6, spatial_bins=3, root=False),
        "LIOP": td.LIOP(4, patch_size=11, radius=2, patch_radius=4, neighbors=3, **learned),
        "LocalFeatures": td.LocalFeatures(pyramid, detector, td.LBPHistogram(4)),
        "patch chain": nn.Sequential(pyramid, detector, td.PatchExtractor(9, 5, smoothing=0.5), td.SIFTDescriptor(2)),
        "DoGKeypointMap": nn.Sequential(pyramid, td.DoGKeypointMap(0.01, 5.0, **learned)),
        "DenseSIFT": td.DenseSIFT(3, 6, magnification=2.0, root=True),
        "LIOPDescriptor": td.LIOPDescriptor(24, 5, 3, 7.5, patterns="runs2", binning="straight_through"),
        "LocalBinaryPattern": td.LocalBinaryPattern(6, 1.5, "ri", "same"),
        "LBPLabelMap": td.LBPLabelMap(4, 8, "riu2", **learned),
        "LBPHistogram": td.LBPHistogram([4, 6], (1, 2), grid=(2, 1), fourier=True, temperature=0.1),
        "OrderPatternHistogram": td.OrderPatternHistogram(4, 2, "runs2", True, ties="drop", **learned),
    }
    if hasattr(td, "DSPSIFT"):
        modules |= later_modules(pyramid, detector, learned)
    if hasattr(td, "VLAD"):
        modules |= third_modules(pyramid, detector, learned, images)
    pairwise = {"DescriptorLoss": td.DescriptorLoss(td.DenseSIFT(3), "l1", "sum"), "Matcher": td.Matcher(0.9, False)}
    if hasattr(td, "HOG"):
        modules |= {"HOG": td.HOG(6, 4, **learned), "hard HOG": td.HOG(block_norm="L1")}
        pairwise |= {"CensusLoss": td.CensusLoss()}
    # The first release kept these assignments without acting on them.
    assigned = {"SIFT": td.SIFT(), "LBPHistogram": td.LBPHistogram()}
    assigned["SIFT"].max_keypoints, assigned["LBPHistogram"].radius = 5, 2
    with torch.no_grad():
        keypoints, features = detector(pyramid(images)), modules["SIFT"](images)
        stored = {
            "images": images,
            "modules": modules,
            "states": {name: module.state_dict() for name, module in modules.items()},
            "outputs": {name: module(images) for name, module in modules.items()},
            "pairwise": pairwise,
            "pairwise outputs": {name: module(images, images.flip(-2)) for name, module in pairwise.items()},
            "assigned": assigned,
            "keypoints": keypoints,
            "descriptors": td.SIFTDescriptor()(keypoints),
            "feature file": td.io.FeatureFile(features.unbind()[0], (24, 24), {"descriptor": "sift"}, {}),
        }
    torch.save(stored, path)


if __name__ == "__main__":
    main(sys.argv[1])
