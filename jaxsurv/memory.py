"""Refuse work that cannot fit in memory, before any of it is allocated."""

import os
from contextlib import suppress
from pathlib import Path

from jaxsurv.errors import DataError

# Asking the system costs more than a small fit does.
_ALWAYS_FITS = 1 << 27
_CONTAINER_FILES = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)


def _field(path: str, name: str) -> int:
    rows = (line.split() for line in Path(path).read_text().splitlines())
    return next(int(row[1]) for row in rows if row and row[0].rstrip(":") == name)


def available() -> float:
    """Give the bytes that this process may still take: the least that any limit on it leaves."""
    room = [float("inf")]
    unknown = (OSError, ValueError, StopIteration, AttributeError, ImportError)
    with suppress(*unknown):
        room.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(*unknown):
        room.append(1024 * _field("/proc/meminfo", "MemAvailable"))
    for limit, usage, name in _CONTAINER_FILES:
        with suppress(*unknown):
            allowed = int(Path("/sys/fs/cgroup", limit).read_text())
            room.append(allowed - _field(f"/sys/fs/cgroup/{usage}", name))
    with suppress(*unknown):
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            room.append(allowed - 1024 * _field("/proc/self/status", "VmSize"))
    return max(min(room), 0)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise unless `needed` bytes, the peak of the work called `what`, are available."""
    if needed > _ALWAYS_FITS and needed > (room := available()):
        raise DataError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB "
            f"is available. {remedy}"
        )
