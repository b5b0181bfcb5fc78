"""The limits that Linux's control groups, of version 1 or 2, put on this process.

A container, a batch job or a service runs in a group, and the limit of each ancestor of that
group binds too. Whatever cannot be read counts as no limit.
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

#: Where the system describes this process.
PROCESS = Path("/proc/self")
#: Version 1 writes "no limit" as a number just below 2**63.
_UNLIMITED = 2**62


def free_memory() -> float:
    """The bytes that the tightest group has left. Cached files give way, so they count as free."""
    free = math.inf
    for version, folders in _hierarchies("memory"):
        limit_file, usage_file, private, shared = (
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_rss", "total_shmem")
            if version == 1
            else ("memory.max", "memory.current", "anon", "shmem")
        )
        for folder in folders:
            limit = _limit(_read(folder / limit_file))
            if version == 1 and folder == folders[0]:  # This covers ancestors out of sight.
                limit = min(limit, _statistics(folder).get("hierarchical_memory_limit", limit))
            if limit < _UNLIMITED:
                held = _statistics(folder)
                if private in held:
                    limit -= held[private] + held.get(shared, 0)
                elif (usage := _read(folder / usage_file)).isdecimal():
                    limit -= int(usage)
                free = min(free, max(limit, 0))
    return free


def cpu_quota() -> float:
    """The cores' worth of time that the tightest group allows."""
    cores = math.inf
    for version, folders in _hierarchies("cpu"):
        for folder in folders:
            if version == 1:
                quota, period = (_read(folder / f"cpu.cfs_{x}_us") for x in ("quota", "period"))
            else:
                quota, _, period = _read(folder / "cpu.max").partition(" ")
            if 0 < _limit(period) < math.inf:
                cores = min(cores, _limit(quota) / _limit(period))
    return cores


def _hierarchies(controller: str) -> Iterator[tuple[int, list[Path]]]:
    """The version of each mount for ``controller``, and our group there with its ancestors."""
    for number, controllers, path in re.findall(
        r"(?m)^(\d+):(.*?):(.*)", _read(PROCESS / "cgroup")
    ):
        version, group = 2 if number == "0" else 1, PurePosixPath(path)
        if version == 1 and controller not in controllers.split(","):
            continue
        for root, point, kind, options in _mounts(PROCESS):
            if kind == "cgroup2" if version == 2 else controller in options.split(","):
                # A container may have just its own group mounted, under a path that it cannot see.
                inside = group.is_relative_to(root) and ".." not in group.parts
                own = group.relative_to(root) if inside else PurePosixPath()
                yield version, [Path(point, part) for part in (own, *own.parents)]


@functools.cache
def _mounts(process: Path) -> list[tuple[str, ...]]:
    """The group at the top, the place, the type and the options of each mount of groups."""
    line = r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .*? - (cgroup2?) \S* (\S+)$"
    return [tuple(map(_unescaped, m)) for m in re.findall(line, _read(process / "mountinfo"))]


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _statistics(folder: Path) -> dict[str, int]:
    pairs = re.findall(r"(?m)^(\w+) (\d+)$", _read(folder / "memory.stat"))
    return {name: int(number) for name, number in pairs}


def _limit(text: str) -> float:
    """A number, or infinity for "max", "-1" or nothing."""
    return int(text) if text.isdecimal() else math.inf


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""
