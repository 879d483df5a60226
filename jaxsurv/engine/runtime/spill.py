"""Keep a scan's encoded blocks in a temporary file, so that its source is decoded only once.

The file has no name and is the user's alone, so the system removes it however the process ends.
"""

import mmap
import os
import shutil
import tempfile
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from jaxsurv.binning import ALIGNMENT

_LEFT_FREE = 256 << 20  # bytes of disk, for other programs
_spills: ContextVar[dict[Hashable, "Spill"] | None] = ContextVar("spills", default=None)


class _Place(NamedTuple):
    offset: int  # within its record
    shape: tuple[int, ...]
    dtype: np.dtype


def _is_in_memory(folder: str) -> bool:
    with suppress(OSError, ValueError):
        mounts = [line.split()[1:3] for line in Path("/proc/mounts").read_text().splitlines()]
        above = [mount for mount in mounts if Path(folder).resolve().is_relative_to(mount[0])]
        return max(reversed(above), key=lambda mount: len(mount[0]))[1] in ("tmpfs", "ramfs")
    return False


def _folder() -> str:
    """A file on a RAM disk would make memory grow with the rows."""
    usual = tempfile.gettempdir()
    for folder in (usual, "/var/tmp") if usual == "/tmp" else (usual,):
        if not _is_in_memory(folder):
            return folder
    raise OSError("The temporary folder is in memory.")


class Spill:
    """Records of arrays. If one cannot be written, all are given up and `failed` is set."""

    def __init__(self) -> None:
        self.failed = False
        self.outline: tuple | None = None  # its owner's notes on the records, once all are written
        self._file: IO[bytes] | None = None
        self._records: list[tuple[int, int, list[_Place]]] = []

    def add(self, arrays: Sequence[np.ndarray]) -> None:
        try:
            self._write(arrays)
        except OSError:
            self.close()

    def _write(self, arrays: Sequence[np.ndarray]) -> None:
        if self._file is None:
            self._where = _folder()
            self._file = tempfile.TemporaryFile(prefix="jaxsurv-", dir=self._where)  # noqa: SIM115
        if shutil.disk_usage(self._where).free < _LEFT_FREE + sum(a.nbytes for a in arrays):
            raise OSError("The disk is nearly full.")
        file, places = self._file, {}
        begin = file.seek(0, os.SEEK_END)
        for array in arrays:
            if id(array) not in places:  # blocks share their zeros and ones
                places[id(array)] = _Place(file.tell() - begin, array.shape, array.dtype)
                file.write(np.ascontiguousarray(array).data)
                file.write(bytes(-file.tell() % ALIGNMENT))
        file.write(bytes(-file.tell() % mmap.ALLOCATIONGRANULARITY))
        file.flush()
        self._records.append((begin, file.tell() - begin, [places[id(a)] for a in arrays]))

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, record: int) -> list[np.ndarray]:
        """Map one record. It leaves the process's memory when its arrays are dropped."""
        assert self._file is not None
        begin, length, places = self._records[record]
        mapped = mmap.mmap(self._file.fileno(), length, offset=begin, access=mmap.ACCESS_READ)
        return [np.ndarray(shape, dtype, mapped, offset) for offset, shape, dtype in places]

    def close(self) -> None:
        self.failed = True
        if self._file is not None:
            with suppress(OSError):  # what could not be written is tried once more
                self._file.close()


@contextmanager
def spilling() -> Iterator[None]:
    """Let scans spill until the end of this block."""
    spills: dict[Hashable, Spill] = {}
    token = _spills.set(spills)
    try:
        yield
    finally:
        _spills.reset(token)
        for spill in spills.values():
            spill.close()


def spill_of(owner: Hashable) -> Spill | None:
    """Give the owner's spill, unless it has failed or nothing may spill now."""
    if (spills := _spills.get()) is None:
        return None
    spill = spills.setdefault(owner, Spill())
    return None if spill.failed else spill
