"""The container of a saved model: a zip file of JSON and NumPy arrays, with no pickles."""

import datetime
import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import __version__
from jaxsurv.codec import Makers, Tagged, decode, encode
from jaxsurv.errors import DataError, without_ids
from jaxsurv.results.writing import replacing

VERSION = 5
_FORMAT = "jaxsurv model"
_MOST_BYTES = 8 << 30


def _simplified(value: Any) -> object:
    if isinstance(value, pd.Index):
        return Tagged("index", [list(value.names), value.tolist()])
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "biuf":
        return np.asarray(value)
    if isinstance(value, str):
        return without_ids(value)
    if value is None or isinstance(value, bool | int | float | Mapping) or type(value) is tuple:
        return value
    if type(value) in (list, range, np.ndarray):
        return list(value)
    if isinstance(value, pd.Interval):
        return Tagged("interval", [value.left, value.right, value.closed])
    if isinstance(value, datetime.date):
        kind = "timestamp" if isinstance(value, datetime.datetime) else "date"
        return Tagged(kind, value.isoformat())
    raise DataError(
        f"A saved model cannot hold a {type(value).__name__} ({value!r}). Use numbers or text."
    )


def _index(content: list[Any]) -> pd.Index:
    names, values = content
    if len(names) == 1:
        return pd.Index(values, name=names[0])
    return pd.MultiIndex.from_tuples(values, names=names)


_MAKERS: Makers = {
    "index": _index,
    "interval": lambda parts: pd.Interval(*parts),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
}


def write(path: str | os.PathLike[str], model: Mapping[str, Any], private: bool = False) -> None:
    """A `private` file can be read only by its owner."""
    arrays: list[np.ndarray] = []
    manifest = {
        "format": _FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "model": encode(model, _simplified, arrays),
    }
    with (
        replacing(path, private) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        archive.writestr("manifest.json", json.dumps(manifest))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise ValueError("it unpacks to more than 8 GB")
            text = archive.read("manifest.json")
            header = json.loads(text)
            if header["format"] != _FORMAT:
                raise ValueError("another program wrote it")
            if header["version"] > VERSION:
                raise DataError(
                    f"{path} has format {header['version']}, from jaxsurv "
                    f"{header['written_by']}; this "
                    f"release reads up to {VERSION}. Upgrade jaxsurv."
                )

            def array(number: int) -> np.ndarray:
                return np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)

            return decode(text, {**_MAKERS, "array": array})["model"]
    except DataError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    except (
        OSError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        RecursionError,
        MemoryError,
        NotImplementedError,
    ) as error:
        raise damaged(path, error) from None


def damaged(path: object, cause: Exception) -> DataError:
    return DataError(
        f"{path} is truncated, damaged, or not a jaxsurv model ({cause}). Save or copy it again."
    )
