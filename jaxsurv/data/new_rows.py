"""Encode rows to predict for, exactly as the fitted rows were encoded."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.formula.coding import level_codes
from jaxsurv.data.formula.context import Context
from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.formula.evaluation import evaluate
from jaxsurv.data.formula.expressions import Expression, from_tree
from jaxsurv.data.formula.functions import elapsed
from jaxsurv.data.formula.meanings import callee, learning_calls
from jaxsurv.data.formula.missing import complete_rows, find_gaps
from jaxsurv.data.formula.terms import columns_alone
from jaxsurv.data.formula.variables import Variables
from jaxsurv.data.given import Column
from jaxsurv.data.row_labels import row_labels
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.columns import (
    Cells,
    Columns,
    Table,
    as_series,
    cells_of,
    is_table,
    known_finite,
    numbers,
    shared_index,
)
from jaxsurv.data.tables.groups import level_labels
from jaxsurv.data.tables.matrices import as_covariates, as_matrix, columns_in_doubt
from jaxsurv.data.tables.sparse import SparseColumns
from jaxsurv.errors import DataError
from jaxsurv.memory import require_memory

_WIDE = 100


class NewRows(NamedTuple):
    """Rows with a missing value keep their place, with NaN in `offset`."""

    x: Any  # [rows, p]: an array, or `Columns` from `Encoder.encode_lazily`
    offset: np.ndarray  # [rows]
    stratum: np.ndarray  # [rows] codes
    labels: pd.Index


class Sampling(NamedTuple):
    """How the fitted rows stand for people, so that a population can be read in the same way."""

    # The columns behind the outcome and any weights, counts, cluster and subject. None stands
    # for an array or an expression.
    columns: Mapping[str, list[str] | None]
    # For a file too old to say whether rows had counts: how many subjects were fitted.
    unexplained_n: int | None = None

    @classmethod
    def of(cls, sample: Sample) -> "Sampling":
        columns: dict[str, list[str] | None] = {}
        for key in ("weights", "counts", "cluster", "subject", "start", "time", "event"):
            if sources := sample.sources.get(key):
                names = [source.column_name for source in sources if source is not None]
                plain = [name for name in names if name is not None]
                columns[key] = plain if len(plain) == len(sources) else None
        return cls(columns)


@dataclass(frozen=True)
class Encoder:
    design: DesignSpec
    strata: pd.Index | None  # the fitted levels
    sources: Mapping[str, list[Expression | None]]  # None where the fit was given an array
    context: Context
    sampling: Sampling

    @classmethod
    def of(cls, design: DesignSpec, sample: Sample) -> "Encoder":
        levels = None if sample.strata is None else sample.strata.levels
        needed = ("strata", "offset", "start", "time")
        sources = {key: value for key, value in sample.sources.items() if key in needed}
        return cls(design, levels, sources, sample.context, Sampling.of(sample))

    @property
    def variables(self) -> Variables:
        read = self.context.columns_of
        offsets = [source for source in self.sources.get("offset", []) if source is not None]
        tied = tuple(source for source in offsets if self.design.variables.keys() & read([source]))
        return Variables(self.design, tied, self.context)

    def columns(self, beside: bool = False) -> list[str]:
        """Name the columns that a prediction reads, or only those `beside` the design."""
        written = [s for key in ("strata", "offset") for s in self.sources.get(key, []) if s]
        return self.context.columns_of(written if beside else [*self.design.factors, *written])

    @property
    def width(self) -> int:
        return len(self.design.names)

    def text_columns(self) -> set[str]:
        """Name the columns that held text in the fit."""
        levels = dict(self.design.variables)
        for at, source in enumerate(self.sources.get("strata", [])):
            if self.strata is not None and source is not None and source.column_name is not None:
                levels[source.column_name] = self.strata.get_level_values(at)
        direct = {
            n for n, own in levels.items() if own is not None and own.inferred_type == "string"
        }
        return direct | {name for name, kind in self.context.kinds.items() if kind == "label"}

    def table(self, newdata: Any) -> Table:
        """Accept a table, one row as a Series, or an array of the design's variables."""
        variables = [str(name) for name in self.design.variables]
        if isinstance(newdata, pd.Series):
            is_row = len(variables) != 1 or variables[0] in newdata.index
            row = pd.DataFrame([newdata.to_dict()], [0 if newdata.name is None else newdata.name])
            newdata = row if is_row else newdata.to_frame(variables[0])
        elif not is_table(newdata):
            matrix = as_matrix(newdata)
            matrix = matrix.T if np.ndim(newdata) == 1 and len(variables) > 1 else matrix
            if matrix.shape[1] != len(variables) or self.design.formula:
                raise DataError(f"`newdata` must be a table with the columns {variables}.")
            newdata = pd.DataFrame(matrix, columns=variables, copy=False)
        return Table(newdata)

    def encode(self, *arguments: Any, **options: Any) -> NewRows:
        rows = self.encode_lazily(*arguments, **options)
        return rows._replace(x=rows.x[:])

    def encode_lazily(
        self,
        newdata: object,
        strata: object = None,
        offset: object = None,
        needs: Any = ("strata", "offset"),
    ) -> NewRows:
        """Leave the design in its columns, for callers that take a few rows at a time."""
        given = {"strata": strata, "offset": offset}
        if newdata is None:
            return self._one_per_stratum(given)
        sources = {key: self.sources.get(key, []) for key in needs}
        beside = [source for listed in sources.values() for source in listed if source]
        ready = None if beside else self._as_it_stands(newdata)
        table = self.table(newdata if ready is None else pd.DataFrame(index=range(len(ready))))
        labels = row_labels(newdata, len(table), table.index)
        for key, value in given.items():
            if key in needs and (value is None) == (None in sources[key]):
                raise DataError(
                    f"The fit was given `{key}` as an array, so pass `{key}=` for the new rows too."
                    if value is None
                    else f"`{key}=` is only for fits given an array. Put its columns in `newdata`."
                )
        if self.sampling.unexplained_n not in (None, len(table)):
            self._refuse_to_learn_again(beside)
        factors = self.design.factors if ready is None else []
        written, terms = [*factors, *beside], self.design.formula or [(own,) for own in factors]
        raw = table.read(self.context.columns_of(written), columns_alone(terms, beside))
        for key in (key for key in needs if given[key] is not None):
            raw[f"{key}="] = per_row(given[key], key, labels)
            written.append(Expression.column(f"{key}="))
        cells = Cells({name: cells_of(values) for name, values in raw.items()}, labels)
        gaps = find_gaps(written, cells, self.context, known_finite(raw)) if len(cells) else {}
        complete = complete_rows(gaps, len(cells))
        pick = slice(None) if complete.all() else complete
        kept = cells.take(pick)
        named = kept.labels

        def columns(key: str) -> list[pd.Series]:
            return [
                kept[f"{key}="] if source is None else evaluate(source, kept, self.context, named)
                for source in sources.get(key, [])
            ]

        x: Any = ready
        if x is None:
            x = self.design.columns(kept, named) if len(kept) else Columns([], 0)
        if ready is None and not (len(kept) and complete.all()):
            what = f"The design of {len(table):,} rows, some of them incomplete,"
            require_memory(8.0 * len(table) * self.width, what, "Drop those, or pass fewer.")
            present, x = x, np.zeros((len(table), len(self.design.names)), order="F")
            for at, column in enumerate(present.T):
                x[complete, at] = column
        rows = NewRows(x, np.where(complete, 0.0, np.nan), np.zeros(len(table), np.int64), labels)
        if not len(kept):
            return rows
        for values in columns("offset"):
            rows.offset[pick] += numbers(values, "offset", named)
        if self.strata is not None and (parts := columns("strata")):
            keys = parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)
            name = ", ".join(map(str, self.strata.names))
            rows.stratum[pick] = level_codes(keys, self.strata, name, named)
        return rows

    def _refuse_to_learn_again(self, sources: list[Expression]) -> None:
        """Format 1 did not keep what an offset or a stratum learnt from the fitted rows."""
        for call in (call for s in sources for call in learning_calls(s.tree, self.context)):
            text = from_tree(call).text
            if text not in self.context.state and callee(call, self.context) is not elapsed:
                raise DataError(
                    f"This fit's file has no record of what `{text}` learnt, so it can predict "
                    "only for all of the fitted rows at once. Refit it."
                )

    def _as_it_stands(self, newdata: Any) -> Any:
        """A wide array without gaps is the design itself, and is spared a table's checks."""
        if self.design.formula or is_table(newdata) or len(getattr(newdata, "shape", ())) != 2:
            return None
        x = as_covariates(newdata)
        usable = x.shape[1] == self.width >= _WIDE and len(x) and not len(columns_in_doubt(x))
        return None if not usable else x if isinstance(x, SparseColumns) else Columns(x.T, len(x))

    def strata_in_terms(self) -> dict[int, Expression]:
        """Find, by position, the parts of the strata that terms read too, as in `x:strata(g)`."""
        crossed = "".join(term for term in self.design.terms if "strata(" in term)
        return {
            at: source
            for at, source in enumerate(self.sources.get("strata", []))
            if source is not None
            and set(source.names()[0]) & self.design.variables.keys()
            and (source.column_name is not None or source.text in crossed)
        }

    def in_each_stratum(self, row: Any, offset: Column) -> NewRows:
        """Encode one row for every stratum, given `strata_in_terms`.

        The strata's columns may be left out. Strata that contradict those given have NaN.
        """
        assert self.strata is not None
        table, levels = self.table(row), self.strata.to_frame(index=False)
        if len(table) != 1:
            raise DataError("The reference must be one complete row of covariates.")
        copies = np.zeros(len(levels), int)
        frame = pd.DataFrame({name: table[name].array[copies] for name in table.names})
        sources = self.strata_in_terms()
        for at, source in sources.items():
            if source.column_name is not None and source.column_name not in frame:
                frame[source.column_name] = levels.iloc[:, at]
        rows = self.encode(frame, offset=offset, needs=["offset"])
        for at, source in sources.items():
            if not np.isnan(rows.offset).all():
                found = evaluate(source, frame, self.context, frame.index)
                rows.offset[found.to_numpy(object) != levels.iloc[:, at].to_numpy(object)] = np.nan
        if np.isnan(rows.offset).all():
            raise DataError("The reference must be a complete row, in a stratum of the fit.")
        return rows._replace(stratum=np.arange(len(levels)), labels=level_labels(self.strata))

    def _one_per_stratum(self, given: Mapping[str, object]) -> NewRows:
        if (
            self.design.names
            or "offset" in self.sources
            or any(v is not None for v in given.values())
        ):
            raise DataError(
                "Pass `newdata`: a table with the covariates of the rows to predict for."
            )
        labels = pd.Index(["all"]) if self.strata is None else level_labels(self.strata)
        return NewRows(
            np.zeros((len(labels), 0)), np.zeros(len(labels)), np.arange(len(labels)), labels
        )


def per_row(values: Any, name: str, labels: pd.Index) -> pd.Series:
    """Accept one value for all rows, or one for each."""
    rows = len(labels)
    series = as_series([values] * rows if np.ndim(values) == 0 else values, name)
    if len(series) != rows:
        raise DataError(
            f"`{name}` has {len(series):,} values for {rows:,} rows. Pass one or one each."
        )
    if isinstance(values, pd.Series):
        shared_index({"newdata": pd.DataFrame(index=labels), name: series})
    return series
