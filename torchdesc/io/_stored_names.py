"""The names that pickles hold. New ones name only what is public, so any private file is free to move."""

import sys
import types
from typing import Any

import torch

from torchdesc._compat.fx_leaves import own_forward

# Every private path that a release's pickles can hold, below `torchdesc.`. Nothing is ever added to this table.
_RELEASED = {
    "_base.circle": "Ring",
    "_base.fx_leaves": "own_forward",
    "_base.orders": "OrderTable",
    "_base.scale_space": "ScaleSpace",
    "_base.tables": "Tables",
    "_base.types": "Features Keypoints Matches ScaleSpace",
    "_description.dense_sift": "DenseSIFT",
    "_description.hog": "HOG",
    "_description.lbp": "BinaryOperator LBPLabelMap LocalBinaryPattern",
    "_description.lbp_histogram": "LBPHistogram",
    "_description.liop": "LIOPDescriptor",
    "_description.order_histogram": "OrderPatternHistogram",
    "_description.order_pattern": "OrderOperator OrderPattern OrderPatternMap",
    "_description.patch_network": "PatchNetwork",
    "_description.patches": "PatchExtractor",
    "_description.sift": "SIFTDescriptor",
    "_description.variance": "LocalVariance",
    "_detection.affine_shape": "AffineShape",
    "_detection.detector": "DoGDetector",
    "_detection.keypoint_map": "DoGKeypointMap",
    "_detection.orientation": "OrientationEstimator",
    "_detection.pyramid": "GaussianPyramid",
    "_encoding.encoders": "BagOfWords VLAD",
    "_patterns.circle": "Ring",
    "_patterns.orders": "OrderTable",
    "_pipelines.census_loss": "CensusLoss",
    "_pipelines.dsp_sift": "DSPSIFT",
    "_pipelines.extractors": "LIOP SIFT",
    "_pipelines.guided_matching": "GuidedMatcher match_guided",
    "_pipelines.local_features": "LIOP LocalFeatures SIFT",
    "_pipelines.loss": "DescriptorLoss",
    "_pipelines.matching": "Matcher match",
    "_pipelines.refinement": "refine_matches",
    "_primitives.shared.orders": "DeviceOrders",
    "io._feature_files": "FeatureFile",
}


class _Derived:
    """Stands for a table that a module derived from its settings. Loading the module builds today's instead."""

    def __new__(cls, *fields: object) -> "_Derived":
        return super().__new__(cls)


def register(*packages: types.ModuleType) -> None:
    """Gives the packages' public names their public paths, and makes the released private ones lead to them."""
    today: dict[str, Any] = {"own_forward": own_forward}
    for package in packages:
        for name in package.__all__:
            if callable(value := getattr(package, name)):
                today[name], value.__module__ = value, package.__name__
    # Unpickling imports the package before it looks for one of its modules, and so finds these.
    for path, names in {"_base": "", "_patterns": "", "_pipelines": "", **_RELEASED}.items():
        module = sys.modules.setdefault(f"torchdesc.{path}", types.ModuleType(f"torchdesc.{path}"))
        for name in names.split():
            vars(module).setdefault(name, today.get(name, _Derived))
    earlier = [(today["ScaleSpace"], f"torchdesc.{path}.ScaleSpace") for path in ("_base.types", "_base.scale_space")]
    results = [today[name] for name in ("Keypoints", "Features", "Matches", "ScaleSpace")]
    torch.serialization.add_safe_globals([*results, *earlier])
