"""SIFT, LIOP and LBP as batched, differentiable PyTorch modules."""

import importlib as _importlib
import sys as _sys
import typing as _typing

from torchdesc import convert, distances, io, permutations
from torchdesc._description.bare_patches import PatchLBP, PatchLIOP, PatchSIFT
from torchdesc._description.dense_sift import DenseSIFT
from torchdesc._description.hog import HOG
from torchdesc._description.lbp import LBPLabelMap, LocalBinaryPattern
from torchdesc._description.lbp_histogram import LBPHistogram
from torchdesc._description.liop import LIOPDescriptor
from torchdesc._description.order_histogram import OrderPatternHistogram
from torchdesc._description.order_pattern import OrderPattern, OrderPatternMap
from torchdesc._description.patch_network import PatchNetwork
from torchdesc._description.patches import PatchExtractor
from torchdesc._description.sift import SIFTDescriptor
from torchdesc._description.variance import LocalVariance
from torchdesc._detection.affine_shape import AffineShape
from torchdesc._detection.detector import DoGDetector
from torchdesc._detection.keypoint_map import DoGKeypointMap
from torchdesc._detection.orientation import OrientationEstimator
from torchdesc._detection.pyramid import GaussianPyramid
from torchdesc._dispatch import sources as _sources  # noqa: F401  # It notes the files as they are at this import.
from torchdesc._dispatch.choice import use_kernels
from torchdesc._encoding.encoders import VLAD, BagOfWords
from torchdesc._encoding.whitening import Whitening
from torchdesc._extractors.dsp_sift import DSPSIFT
from torchdesc._extractors.local_features import LocalFeatures
from torchdesc._extractors.sift_and_liop import LIOP, SIFT
from torchdesc._losses.census_loss import CensusLoss
from torchdesc._losses.descriptor_loss import DescriptorLoss
from torchdesc._losses.keypoint_loss import KeypointLoss
from torchdesc._matching.guided import GuidedMatcher, match_guided
from torchdesc._matching.nearest import Matcher, match
from torchdesc._matching.refinement import refine_matches
from torchdesc._types.results import Features, Keypoints, Matches
from torchdesc._types.scale_space import ScaleSpace
from torchdesc._version import __version__
from torchdesc.io import _stored_names

__all__ = [
    "DSPSIFT",
    "HOG",
    "LIOP",
    "SIFT",
    "VLAD",
    "AffineShape",
    "BagOfWords",
    "CensusLoss",
    "DenseSIFT",
    "DescriptorLoss",
    "DoGDetector",
    "DoGKeypointMap",
    "Features",
    "GaussianPyramid",
    "GuidedMatcher",
    "KeypointLoss",
    "Keypoints",
    "LBPHistogram",
    "LBPLabelMap",
    "LIOPDescriptor",
    "LocalBinaryPattern",
    "LocalFeatures",
    "LocalVariance",
    "Matcher",
    "Matches",
    "OrderPattern",
    "OrderPatternHistogram",
    "OrderPatternMap",
    "OrientationEstimator",
    "PatchExtractor",
    "PatchLBP",
    "PatchLIOP",
    "PatchNetwork",
    "PatchSIFT",
    "SIFTDescriptor",
    "ScaleSpace",
    "Whitening",
    "__version__",
    "convert",
    "distances",
    "io",
    "match",
    "match_guided",
    "permutations",
    "refine_matches",
    "use_kernels",
]

_stored_names.register(_sys.modules[__name__], io)


def __getattr__(name: str) -> _typing.Any:
    if name == "plot":  # It needs Matplotlib, which is optional.
        return _importlib.import_module("torchdesc.plot")
    raise AttributeError(f"module 'torchdesc' has no attribute {name!r}")
