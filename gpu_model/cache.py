"""Files that are built once, by running a tool."""

import hashlib
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import triton


def cached(key: str, suffix: str, build: Callable[[Path], object]) -> Path:
    """A file beside Triton's compiled kernels, which ``build(path)`` writes once."""
    path = Path(triton.knobs.cache.dir, "ptx_machine", hashlib.sha256(key.encode()).hexdigest()[:32] + suffix)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            build(Path(folder, path.name))
            Path(folder, path.name).replace(path)
    return path


def output_of(*command: Any) -> str:
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stderr}")
    return done.stdout
