"""Private names that pickles of earlier releases hold, and what they mean today."""

import sys
import types

from torchdesc._base.scale_space import ScaleSpace
from torchdesc._patterns.circle import Ring
from torchdesc._patterns.orders import OrderTable

_MOVED = {
    "torchdesc._base.circle": {"Ring": Ring},
    "torchdesc._base.orders": {"OrderTable": OrderTable},
    "torchdesc._base.types": {"ScaleSpace": ScaleSpace},
}


def register() -> None:
    """Unpickling imports the package before it looks for one of its modules, and so finds these."""
    for path, names in _MOVED.items():
        sys.modules[path] = module = types.ModuleType(path)
        vars(module).update(names)
