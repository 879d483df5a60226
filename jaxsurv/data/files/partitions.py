"""Columns that are kept in the names of folders, as in Hive's ``sex=male/year=2020/``."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.data.files.cells import Cells, from_arrow
from jaxsurv.data.files.folders import Found
from jaxsurv.data.files.spellings import merged_pair
from jaxsurv.data.wire import exchanged

_NULL = ("", "__HIVE_DEFAULT_PARTITION__")


@exchanged
class Keys(NamedTuple):
    """What one file's path says."""

    values: Mapping[str, str]
    inner: Collection[str]  # the keys below the folder that was named
    types: Mapping[str, str]  # as pandas recorded them, if it wrote the file


def keys_of(found: Found, types: Mapping[str, str]) -> Keys:
    folders = Path(os.path.abspath(found.path)).parent.parts
    values, inner = {}, set()
    for at, folder in enumerate(folders):
        key, equals, value = folder.partition("=")
        if key and equals:
            values[unquote(key)] = unquote(value)
            if at >= len(folders) - found.depth or unquote(key) in types:
                inner.add(unquote(key))
    return Keys(values, inner, types)


def key_names(files: Sequence[Keys]) -> list[str]:
    """A folder above those named is a partition only if it tells the files apart."""
    inner = {key for file in files for key in file.inner}
    return [
        key
        for key in dict.fromkeys(key for file in files for key in file.values)
        if key in inner
        or (
            all(key in file.values for file in files)
            and len({file.values[key] for file in files}) > 1
        )
    ]


def key_values(key: str, files: Sequence[Keys], as_text: bool) -> pd.Series:
    """Give each file's value, in one type for all."""
    spelt = pa.array([file.values.get(key, "") for file in files], pa.string())
    cells = Cells(spelt, _NULL)
    labels = from_arrow(cells.convert("text"))
    recorded = next((file.types[key] for file in files if key in file.types), "")
    if as_text or recorded in ("unicode", "str", "string"):
        return labels
    if recorded.startswith("date"):
        return pd.to_datetime(labels, format="ISO8601", utc=recorded == "datetimetz")
    evidence = cells.examine()
    values = labels
    if (evidence.whole or evidence.point) and not _are_codes(spelt):
        values = from_arrow(cells.convert("whole" if evidence.whole else "."))
    elif evidence.boolean:
        values = from_arrow(cells.convert("boolean"))
    return values.astype("category") if recorded == "categorical" else values


def _are_codes(spelt: pa.Array) -> bool:
    """No program that writes partitions groups a number's digits, or spells it in two ways."""
    grouped = pc.any(pc.match_substring_regex(spelt, r"\d[^\d.eE]\d")).as_py()
    return grouped or merged_pair(pc.unique(spelt), ".") is not None
