"""Refuse work that cannot fit, before memory runs out."""

import contextlib
import math
import os
from pathlib import Path

from sparsemc.core.errors import ModelError

#: Requests below this many bytes are granted without asking the system.
_TRIFLE = 2**26


def available_bytes() -> float:
    """The memory that this process can still get, or infinity where that is unknown."""
    free = math.inf
    with contextlib.suppress(AttributeError, OSError, ValueError):
        free = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(OSError, IndexError, ValueError):
        free = 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    with contextlib.suppress(OSError, IndexError, ValueError):  # A container's limit.
        group = Path("/sys/fs/cgroup")
        used = int((group / "memory.stat").read_text().split("anon ")[1].split()[0])
        free = min(free, int((group / "memory.max").read_text()) - used)
    return free


def fits(size: float) -> bool:
    """Whether ``size`` more bytes can be had."""
    return size < _TRIFLE or size < available_bytes()


def require(size: float, what: str, fix: str) -> None:
    """Raise a ``ModelError`` unless ``size`` more bytes can be had for ``what``."""
    if not fits(size):
        free = available_bytes()
        raise ModelError(f"{what} needs {size / 1e9:,.1f} GB; {free / 1e9:,.1f} GB are free. {fix}")
