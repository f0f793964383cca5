"""Private names that pickles of earlier releases hold, and what they mean today."""

import sys
import types

import torch

from torchdesc._base.scale_space import ScaleSpace
from torchdesc._pipelines.extractors import LIOP, SIFT


class _Derived:
    """Stands for a table that a module derived from its settings. Loading the module builds today's instead."""

    def __new__(cls, *fields: object) -> "_Derived":
        return super().__new__(cls)


_MOVED: dict[str, dict[str, type]] = {
    "torchdesc._base.circle": {"Ring": _Derived},
    "torchdesc._base.orders": {"OrderTable": _Derived},
    "torchdesc._base.types": {"ScaleSpace": ScaleSpace},
    "torchdesc._pipelines.local_features": {"LIOP": LIOP, "SIFT": SIFT},
}


def register() -> None:
    """Unpickling imports the package before it looks for one of its modules, and so finds these."""
    for path, names in _MOVED.items():
        vars(sys.modules.setdefault(path, types.ModuleType(path))).update(names)
    torch.serialization.add_safe_globals([(ScaleSpace, "torchdesc._base.types.ScaleSpace")])
