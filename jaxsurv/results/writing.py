"""Replace a file's content, and nothing else about it."""

import glob
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from jaxsurv.errors import DataError


@contextmanager
def replacing(path: str | os.PathLike[str], private: bool = False) -> Iterator[IO[bytes]]:
    """Write beside the target and then rename, so that a failure leaves any older file whole.

    Links to the file keep leading to it, and it keeps its mode and owner. But a `private` file
    is for its owner alone, whatever the old one was.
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
        mode = 0o666 if old is None and not private else 0o600  # until it has the old file's
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None and not private:
                _copy_access(target, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None and old.st_nlink > 1:  # a rename would leave its other names behind
            content = scratch.read_bytes()
            scratch.unlink()  # which frees the room for it
            if private:
                target.chmod(0o600)
            target.write_bytes(content)
        else:
            scratch.replace(target)
    except OSError as error:
        raise DataError(
            f"Cannot write {named}: {error.strerror or error}. Check the folder."
        ) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def clear_unfinished(path: str | os.PathLike[str]) -> None:
    """Delete what `replacing` left beside a file, when a process that was writing it was killed."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    for scratch in target.parent.glob(f".{glob.escape(target.name[:100])}.{'[0-9a-f]' * 8}.part"):
        with suppress(OSError):
            scratch.unlink()


def _copy_access(source: Path, target: Path) -> None:
    """Only some users and systems may set a group or an owner."""
    status = source.stat()
    with suppress(OSError, AttributeError):
        os.chown(target, -1, status.st_gid)
        os.chown(target, status.st_uid, -1)
    shutil.copystat(source, target)
