"""Keep compiled kernels on disk, so that a later process need not trace or compile them.

Loading one runs code, so the folder must be the user's alone. JAX's interface for this is
experimental: whatever goes wrong here, the kernel is compiled instead.
"""

import hashlib
import os
import pickle
import platform
import secrets
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxsurv import _IMPORTED_AT
from jaxsurv.engine import devices
from jaxsurv.engine.protocols import PyTree

MOST_BYTES = 256 << 20
_SUFFIXES = (".kernel", ".part")


class Stored:
    """A kernel from the store or, failing that, compiled and kept there.

    `compile_as` takes a suffix for the kernel's name. It may use up its first argument, if that is
    `donated`.
    """

    def __init__(
        self, description: str, compile_as: Callable[[str], Compiled], donated: bool
    ) -> None:
        self._donated = donated
        self._path, self._compile_as, self._tried = None, compile_as, False
        with suppress(Exception):
            self._path = _path_for(description)
            if self._path is not None:
                self.compiled = _load(self._path)
                return
        self._compile()

    def _compile(self) -> None:
        # What comes out of JAX's own cache cannot be saved again, so a new name keeps that away.
        self.compiled = self._compile_as("" if self._path is None else f"_{secrets.token_hex(4)}")
        self._tried = True
        if self._path is not None:
            with suppress(Exception):
                _save(self._path, self.compiled)
                _trim(self._path.parent)

    def __call__(self, first: PyTree, *rest: PyTree) -> PyTree:
        if not self._tried:
            # Some faults show only when the code runs.
            with suppress(Exception):
                copy = jax.device_get(first) if self._donated else first
                result = jax.block_until_ready(self.compiled(copy, *rest))
                self._tried = True
                return result
            self._compile()
        return self.compiled(first, *rest)


def _path_for(description: str) -> Path | None:
    if os.environ.get("JAXSURV_NO_CACHE", "0") not in ("", "0") or not source_digest():
        return None
    root = Path(os.environ.get("XDG_CACHE_HOME", ""))
    folder = (root if root.is_absolute() else Path.home() / ".cache") / "jaxsurv"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if not _is_private(folder.stat()):
        return None
    device = devices.current()
    surroundings = (
        (sys.version, jax.__version__, jaxlib.__version__, source_digest(), _processor()),
        (device.platform, device.id, device.device_kind, device.client.platform_version),
        (jax.enable_x64.value, jax.default_matmul_precision.value, os.environ.get("XLA_FLAGS")),
    )
    return folder / f"{hashlib.sha256(f'{surroundings}{description}'.encode()).hexdigest()}.kernel"


def _is_private(status: os.stat_result) -> bool:
    """On Windows, a profile's own access list does this."""
    return sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o077)


@cache
def source_digest() -> str:
    """Digest the package's code; empty if the files may no longer be those that were imported."""
    digest, changed = hashlib.sha256(), []
    for folder, _, names in sorted(os.walk(Path(__file__).parents[2])):
        for name in sorted(name for name in names if name.endswith(".py")):
            with open(os.path.join(folder, name), "rb", buffering=0) as file:
                digest.update(file.read())
                changed.append(os.fstat(file.fileno()).st_ctime)
    return digest.hexdigest() if changed and max(changed) <= _IMPORTED_AT else ""


@cache
def _processor() -> str:
    """Describe the instruction set. Where it cannot be read, the host's name stands in."""
    lines = []
    with suppress(OSError), open("/proc/cpuinfo") as listing:
        lines = list(iter(lambda: listing.readline().strip(), ""))  # the first core's
    features = [line for line in lines if line.startswith(("flags", "Features", "model name"))]
    return f"{platform.machine()} {features or platform.node()}"


def _seal(path: Path, content: bytes) -> bytes:
    """Tie the content to its name, so that neither damage nor another kernel's file can pass."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _load(path: Path) -> Compiled:
    if not stat.S_ISREG(path.lstat().st_mode):
        raise OSError("not a plain file")
    with path.open("rb") as file:
        private, seal, content = _is_private(os.fstat(file.fileno())), file.read(32), file.read()
    if not private or seal != _seal(path, content):
        raise OSError("damaged or foreign")
    (code, takes, gives), device = pickle.loads(content), devices.current()
    compiled = serialize_executable.deserialize_and_load(
        code, takes, gives, device.client, [device]
    )
    with suppress(OSError):
        os.utime(path)
    return compiled


def _save(path: Path, compiled: Compiled) -> None:
    """Write and then rename, so that other processes see all of a file or none of it."""
    content = pickle.dumps(serialize_executable.serialize(compiled))
    descriptor, scratch = tempfile.mkstemp(".part", dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(_seal(path, content) + content)
        os.replace(scratch, path)
    finally:
        Path(scratch).unlink(missing_ok=True)


def _trim(folder: Path) -> None:
    """Delete the kernels that have gone unused the longest."""
    entries, room = [], MOST_BYTES
    for entry in os.scandir(folder):
        with suppress(OSError):  # another process may have deleted it
            if entry.name.endswith(_SUFFIXES):
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            Path(path).unlink(missing_ok=True)
