"""Refuse work that cannot fit in memory, before any of it is allocated."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from jaxsurv.errors import DataError

# Asking the system costs more than a small fit does.
_ALWAYS_FITS = 1 << 27
_ROOT = Path("/")
# By the controller's name, which version 2 of Linux's control groups leaves empty: where the groups
# are, the file with a group's limit, and the line of `memory.stat` with what it cannot give back.
_CONTROL_GROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "anon"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
}


def available() -> float:
    """Give the bytes that this process may still take: the least that any limit on it leaves."""
    import psutil

    room = [psutil.virtual_memory().available, *_room_in_control_groups()]
    if hasattr(psutil, "RLIMIT_AS"):  # `ulimit -v`
        process = psutil.Process()
        if (allowed := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            room.append(allowed - process.memory_info().vms)
    return max(min(room), 0)


def _room_in_control_groups() -> Iterator[int]:
    """A scheduler or a container may limit the process's own group, or any group above it."""
    for line in _lines(_ROOT / "proc/self/cgroup"):
        _, controllers, name = line.split(":", 2)
        group = PurePosixPath(name.lstrip("/"))
        for controller in _CONTROL_GROUPS.keys() & controllers.split(","):
            mount, limit, held = _CONTROL_GROUPS[controller]
            for folder in (_ROOT / mount / level for level in (group, *group.parents)):
                with suppress(OSError, ValueError):  # out of a container's sight, or "max"
                    allowed = int((folder / limit).read_text())
                    usage = dict(map(str.split, _lines(folder / "memory.stat")))
                    yield allowed - int(usage.get(held, 0))


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []


def require_memory(needed: float, what: str, remedy: str, room: float | None = None) -> None:
    """Raise unless `needed` bytes, the peak of the work called `what`, are available.

    `room` is what is available, if that is not the host's memory.
    """
    if room is None:
        room = available() if needed > _ALWAYS_FITS else needed
    if needed > room:
        raise DataError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB "
            f"is available. {remedy}"
        )
