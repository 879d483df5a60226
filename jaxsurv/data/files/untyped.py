"""Make a table of columns of text cells, as a text file or a spreadsheet gives them."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from jaxsurv.data.files import cells
from jaxsurv.data.files.options import TextOptions
from jaxsurv.data.files.spellings import Spellings


def typed_table(
    names: list[str],
    columns: list[Any],
    delimiter: str,
    options: TextOptions,
    as_text: Collection[str],
) -> pd.DataFrame:
    missing, as_text = options.blanks(), options.text_among(names).union(as_text)
    keys = [
        name if names.count(name) == 1 else f"{name} ({at + 1})" for at, name in enumerate(names)
    ]
    found = {
        key: cells.examine(column, missing)
        for name, key, column in zip(names, keys, columns, strict=True)
        if name not in as_text
    }
    examined = [cells.Examined("", delimiter, found)]
    kinds = [cells.decide(k, examined, options.decimal) if k in found else "text" for k in keys]
    series = []
    for key, kind, column in zip(keys, kinds, columns, strict=True):
        Spellings(key, kind, options).check(column)
        series.append(cells.convert(column, kind, missing))
    frame = pd.concat(series, axis=1).set_axis(names, axis=1)
    unused = frame.columns.str.startswith("unnamed_") & frame.isna().all().to_numpy()
    return frame.loc[:, ~unused]
