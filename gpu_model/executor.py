"""The library that executes PTX. ``executor.cpp`` declares the same enumerations and structures."""

import ctypes
import functools
from pathlib import Path

import numpy as np

from gpu_model.cache import cached, output_of

PLAIN, COLLECTIVE, BRANCH, BARRIER, EXIT = range(5)
SPECIAL = ("%tid.x", "%laneid", "%ctaid.x", "%ctaid.y", "%ctaid.z", "%nctaid.x", "%nctaid.y", "%nctaid.z")
INSTRUCTION = np.dtype(
    [
        ("handler", "u8"),
        ("offset", "i8"),
        *((name, "i4") for name in ("kind", "guard", "negated", "latency", "slots", "outputs", "inputs")),
        ("out", "i4", 4),
        ("in", "i4", 5),
    ]
)
COUNTS = ("ptx", "load_sectors", "store_sectors", "atomic_sectors", "atomic_lanes", "collisions", "l1", "l2")
TOTALS = ("distinct_sectors", "hottest_sector", "longest_block", "block_clocks")
_COMPILER = """g++ -std=c++20 -shared -fPIC -O2 -march=native -ftree-vectorize -fwrapv -ffp-contract=off
    -fno-math-errno -fno-trapping-math -fno-strict-aliasing"""


class Job(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("code", "literals", "buffers", "counts")),
        *((name, ctypes.c_int64) for name in ("literal_count", "rows", "buffer_count", "grid_x", "grid_y", "grid_z")),
        *((name, ctypes.c_int64) for name in ("warps", "shared_bytes", "reverse", "ulps", "miss_clocks")),
        *((name, ctypes.c_int64) for name in (*TOTALS, "failed_at")),
        ("failure", ctypes.c_char * 256),
    )


@functools.cache
def executor() -> ctypes.CDLL:
    source = Path(__file__).with_suffix(".cpp")
    compiler = _COMPILER.split()
    key = source.read_text() + output_of(*compiler, "-Q", "--help=target")
    library = ctypes.CDLL(str(cached(key, ".so", lambda path: output_of(*compiler, source, "-o", path))))
    library.find_handler.restype, library.run.restype = ctypes.c_void_p, ctypes.c_bool
    return library
