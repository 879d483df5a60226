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
from jaxsurv.errors import DataError, without_ids
from jaxsurv.results.writing import replacing

VERSION = 2
_FORMAT = "jaxsurv model"
_MOST_BYTES = 8 << 30


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Write what JSON lacks as ``{"$": kind, "value": ...}``."""

    def tagged(kind: str, content: object) -> dict[str, Any]:
        return {"$": kind, "value": _encode(content, arrays)}

    if isinstance(value, pd.Index):
        return tagged("index", [list(value.names), value.tolist()])
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "biuf":
        arrays.append(np.asarray(value))
        return tagged("array", len(arrays) - 1)
    if isinstance(value, float) and not np.isfinite(value):
        return tagged("float", repr(value))
    if isinstance(value, str):
        return without_ids(value)
    if value is None or isinstance(value, bool | int | float):
        return value
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key != "$" for key in value):
            return {key: _encode(item, arrays) for key, item in value.items()}
        return tagged("pairs", [list(pair) for pair in value.items()])
    if type(value) in (list, tuple, range, np.ndarray):
        items = [_encode(item, arrays) for item in value]
        return {"$": "tuple", "value": items} if isinstance(value, tuple) else items
    if isinstance(value, pd.Interval):
        return tagged("interval", [value.left, value.right, value.closed])
    if isinstance(value, datetime.date):
        return tagged(
            "timestamp" if isinstance(value, datetime.datetime) else "date", value.isoformat()
        )
    raise DataError(
        f"A saved model cannot hold a {type(value).__name__} ({value!r}). Use numbers or text."
    )


def _index(content: list[Any]) -> pd.Index:
    names, values = content
    if len(names) == 1:
        return pd.Index(values, name=names[0])
    return pd.MultiIndex.from_tuples(values, names=names)


_DECODERS: dict[str, Any] = {
    "float": float,
    "pairs": dict,
    "tuple": tuple,
    "index": _index,
    "interval": lambda parts: pd.Interval(*parts),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
}


def write(path: str | os.PathLike[str], model: Mapping[str, Any]) -> None:
    arrays: list[np.ndarray] = []
    manifest = {
        "format": _FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "model": _encode(model, arrays),
    }
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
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

            def decode(item: dict[str, Any]) -> Any:
                if item.get("$") == "array":
                    return np.load(
                        io.BytesIO(archive.read(f"{item['value']}.npy")), allow_pickle=False
                    )
                return _DECODERS[item["$"]](item["value"]) if "$" in item else item

            return json.loads(text, object_hook=decode)["model"]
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
