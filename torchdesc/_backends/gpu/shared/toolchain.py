"""What Triton needs of the system: it builds its launcher from C, against Python's headers."""

import os
import shutil
import sysconfig
from pathlib import Path


def _has_compiler() -> bool:
    return any(map(shutil.which, [os.environ["CC"]] if "CC" in os.environ else ["gcc", "clang"]))


def _has_headers() -> bool:
    # Debian's own scheme points at /usr/local, where its headers are not.
    scheme = sysconfig.get_default_scheme().replace("posix_local", "posix_prefix")
    return Path(sysconfig.get_paths(scheme)["include"], "Python.h").exists()


def missing_tools() -> str | None:
    """What the user must install, if anything."""
    missing = []
    if not _has_compiler():
        missing.append("a C compiler (install gcc, or name one in CC)")
    if not _has_headers():
        missing.append("Python.h (install Python's headers, such as Debian's python3-dev)")
    return f"it needs {' and '.join(missing)}" if missing else None
