"""Replace a file's content, and nothing else about it."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from jaxsurv.errors import DataError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Write beside the target and then rename, so that a failure leaves any older file whole.

    Links to the file keep leading to it, and it keeps its mode and owner.
    """
    named = Path(path).expanduser()
    target = Path(os.path.realpath(named))
    scratch = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        old = named.stat() if named.exists() or target.is_symlink() else None
        if old is not None and not stat.S_ISREG(old.st_mode):  # a pipe or a device, or an error
            with named.open("wb") as file:
                yield file
            return
        if old is not None and not os.access(target, os.W_OK):
            raise PermissionError("it is read-only")
        mode = 0o666 if old is None else 0o600  # private until it has the old file's mode
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None and old.st_nlink > 1:  # a rename would leave its other names behind
            _overwrite(target, scratch.read_bytes())
            return
        if old is not None:
            _copy_access(target, old, scratch)
        scratch.replace(target)
    except OSError as error:
        raise DataError(
            f"Cannot write {named}: {error.strerror or error}. Check the folder."
        ) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def _copy_access(source: Path, status: os.stat_result, target: Path) -> None:
    """Only some users and systems may set an owner, a group or an access list."""
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError, AttributeError):
            os.chown(target, owner, group)
    os.chmod(target, stat.S_IMODE(status.st_mode))
    with suppress(OSError, AttributeError):
        for name in os.listxattr(source):
            os.setxattr(target, name, os.getxattr(source, name))


def _overwrite(target: Path, content: bytes) -> None:
    """Append what is beyond the old length first: that is the part which a full disk refuses."""
    with target.open("r+b", buffering=0) as file:
        length = file.seek(0, os.SEEK_END)
        try:
            _write_all(file, content[length:])
        except OSError:
            file.truncate(length)
            raise
        file.seek(0)
        _write_all(file, content[:length])
        file.truncate(len(content))


def _write_all(file: IO[bytes], content: bytes) -> None:
    rest = memoryview(content)
    while rest:
        rest = rest[file.write(rest) :]
