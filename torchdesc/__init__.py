"""SIFT, LIOP and LBP as batched, differentiable PyTorch modules."""

from torchdesc._base.types import Features, Keypoints, Matches, ScaleSpace
from torchdesc._base.version import __version__
from torchdesc._description.dense_sift import DenseSIFT
from torchdesc._description.patches import PatchExtractor
from torchdesc._description.sift import SIFTDescriptor
from torchdesc._detection.detector import DoGDetector
from torchdesc._detection.pyramid import GaussianPyramid
from torchdesc._pipelines.local_features import SIFT, LocalFeatures
from torchdesc._pipelines.matching import Matcher, match
from torchdesc._primitives.dispatch import use_kernels
