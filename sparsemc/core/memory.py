"""Refuse work that cannot fit, before memory runs out."""

import contextlib
import math
import os
import sys
from pathlib import Path

from sparsemc.errors import ModelError
from sparsemc.kernels.runtime import cgroups

#: Requests below this many bytes are granted without asking the system.
_TRIFLE = 2**26


def available_bytes() -> float:
    """The memory that this process can still get, or infinity where that is unknown.

    It is the least that the machine, the control groups and the resource limits allow.
    """
    free = math.inf
    with contextlib.suppress(AttributeError, OSError, ValueError):
        free = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(OSError, IndexError, ValueError):
        free = _listed_bytes("/proc/meminfo", "MemAvailable:")
    return min(free, cgroups.free_memory(), _below_resource_limits())


def _below_resource_limits() -> float:
    """The bytes that ``ulimit -v`` and ``ulimit -d`` leave."""
    if sys.platform == "win32":
        return math.inf
    import resource

    free = math.inf
    for kind, field in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError, IndexError, ValueError):
                limit -= _listed_bytes("/proc/self/status", field)
            free = min(free, max(limit, 0))
    return free


def _listed_bytes(path: str, field: str) -> int:
    return 1024 * int(Path(path).read_text().split(field)[1].split()[0])


def fits(size: float) -> bool:
    """Whether ``size`` more bytes can be had."""
    return size < _TRIFLE or size < available_bytes()


def require(size: float, what: str, fix: str) -> None:
    """Raise a ``ModelError`` unless ``size`` more bytes can be had for ``what``."""
    if not fits(size):
        needed, free = _gigabytes(size), _gigabytes(available_bytes())
        raise ModelError(f"{what} needs {needed} GB; {free} GB are free. {fix}")


def _gigabytes(size: float) -> str:
    amount = min(size, sys.float_info.max) / 1e9  # An integer can be too large to divide.
    return f"{amount:,.1f}" if 0.1 <= amount < 1e15 else f"{amount:.2g}"
