"""Build the design matrix, and repeat its encoding on new rows."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.columns import (
    Cells,
    Columns,
    categories,
    kind_of,
    known_finite,
    numbers,
    refuse_stray_text,
)
from jaxsurv.data.formula import Term, special_kind, term_label
from jaxsurv.data.kinds import for_arithmetic
from jaxsurv.data.row_by_row import first_dependent, refuse_dependent
from jaxsurv.errors import DataError, listing, refuse_rows

MOST_COLUMNS = 5_000
MOST_CELLS = 4_000_000_000


@dataclass(frozen=True)
class Design:
    """How the columns were made. It holds no rows, and never includes an intercept."""

    names: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]]  # the positions of each term's columns
    variables: Mapping[Any, pd.Index | None]  # the columns read, with their levels if labels
    spec: Any = None  # formulaic's ModelSpec; None when the variables are the columns
    context: Mapping[str, Any] = field(default_factory=dict)
    source: str = ""  # the terms as formulaic was given them
    unportable: str | None = None  # an expression that depends on the other rows
    kinds: Mapping[str, str] = field(default_factory=dict)  # of the columns inside expressions

    def require_portable(self) -> None:
        refuse_dependent(self.unportable)

    def encode(self, frame: pd.DataFrame, labels: pd.Index) -> np.ndarray:
        """Encode complete new rows as the fitted ones were: ``[rows, columns]``."""
        return self.columns(frame, labels)[:]

    def columns(self, frame: pd.DataFrame, labels: pd.Index) -> Columns:
        """Do as `encode`, but copy no column that is already what the design needs."""
        self.require_portable()
        columns: dict[Any, Any] = {name: frame[name] for name in self.variables}
        finite = known_finite(columns)
        for name, levels in self.variables.items():
            if levels is not None:
                codes = level_codes(columns[name], levels, name, labels)
                columns[name] = pd.Categorical.from_codes(codes, levels, ordered=True)
            elif name in finite:
                columns[name] = columns[name].to_numpy()
            elif kind_of(columns[name]) != "time" or self.spec is None:
                columns[name] = _numeric(columns[name], name, labels)
        if self.spec is None:
            return _checked(columns, list(columns), labels, finite)
        encoded = _materialise(self.spec, _frame(columns, len(frame)), self.context)[0]
        return _checked(encoded, self.names, labels)


def level_codes(values: Any, levels: pd.Index, name: str, labels: pd.Index) -> np.ndarray:
    """Look up fitted levels, and refuse any others."""
    codes = levels.get_indexer(values)
    if (unseen := codes < 0).any():
        new = listing(map(repr, pd.Index(values)[unseen].unique()))
        remedy = f"Use one of {listing(map(repr, levels), 10)}, or refit with it."
        refuse_rows(unseen, f"`{name}` has a level unseen in the fit ({new})", remedy, labels)
    return codes


def plain_design(names: Sequence[Any]) -> Design:
    shown = tuple(map(str, names))
    check_size(len(shown), 0, "The design")
    return Design(shown, {name: (at,) for at, name in enumerate(shown)}, dict.fromkeys(names))


def check_size(columns: int, rows: int, what: str) -> None:
    if columns > MOST_COLUMNS or columns * rows > MOST_CELLS:
        raise DataError(
            f"{what} would have {columns:,} columns; the limits are {MOST_COLUMNS:,} columns and "
            f"{MOST_CELLS:,} cells. Pool levels, or move a large factor into `strata(...)`."
        )


def build_design(
    terms: Sequence[Term],
    frame: pd.DataFrame | Cells,
    context: Mapping[str, Any],
    labels: pd.Index,
    counts: np.ndarray | None = None,
    state: Mapping[str, Any] | None = None,
    finite: Mapping[str, np.ndarray] | None = None,
) -> tuple[Design, Columns]:
    """Encode complete rows, and remember how.

    `state` is what transforms have already learnt, and `finite` has columns that need no check.
    """
    factors = [factor for term in terms for factor in term]
    direct = {factor.column_name for factor in factors}
    columns: dict[Any, Any] = {}
    for name in dict.fromkeys(n for factor in factors for n in factor.names()[0] if n in frame):
        if finite and name in finite:
            columns[name] = finite[name]
            continue
        kind = kind_of(values := frame[name])
        if kind == "label":
            columns[name] = categories(values, name).as_ordered()
            if name in direct and not isinstance(values.dtype, pd.CategoricalDtype):
                _refuse_numbers_as_text(columns[name], name, labels)
        elif kind == "time" and name not in direct:
            columns[name] = values
        else:
            columns[name] = _numeric(values, name, labels)
    variables = {name: getattr(values, "categories", None) for name, values in columns.items()}
    linear = all(len(term) == 1 for term in terms) and None not in direct
    if linear and all(levels is None for levels in variables.values()):
        return plain_design(list(columns)), Columns(list(columns.values()), len(labels))

    prepared = _frame(columns, len(frame))
    _check_width(terms, prepared)
    if counts is not None and any(factor.learns(context) for factor in factors):
        from jaxsurv.data.counted_transforms import with_counts

        state = _materialise(_source(terms), prepared, with_counts(context, counts))[
            1
        ].transform_state
    try:
        encoded, spec = _materialise(_source(terms), prepared, context, state)
    except DataError:
        for name in columns:
            refuse_stray_text(frame[name], name, labels)
        raise
    unportable = first_dependent(factors, prepared, context)
    design = _describe(
        terms, spec, Design((), {}, variables, spec, context, _source(terms), unportable)
    )
    return design, _checked(encoded, design.names, labels)


def _numeric(values: pd.Series, name: Any, labels: pd.Index) -> np.ndarray:
    """Keep whole numbers whole, so that `C(grade)` names its levels 1 and 2, not 1.0 and 2.0."""
    values = for_arithmetic(values)
    if values.dtype.kind in "ib":
        return values.to_numpy(bool if values.dtype.kind == "b" else np.int64)
    return numbers(values, name, labels)


def _frame(columns: Mapping[Any, Any], rows: int) -> pd.DataFrame:
    return pd.DataFrame(dict(columns), index=pd.RangeIndex(rows), copy=False)


def _refuse_numbers_as_text(values: pd.Categorical, name: str, labels: pd.Index) -> None:
    levels = values.categories
    is_text = ~np.asarray(
        levels.astype(str).str.fullmatch(r"\s*[-+]?[\d.,]*\d[.,]?([eE][-+]?\d+)?\s*"), bool
    )
    if (is_text.any() and is_text[values.codes].mean() < 0.2) or (
        len(levels) > 20 and is_text.mean() < 0.5
    ):
        remedy = f"Correct it and convert it to numbers, or write `C({name})` if it is a factor."
        problem = f"`{name}` looks numeric but holds {listing(map(repr, levels[is_text]), 3)}"
        refuse_rows(is_text[values.codes], problem, remedy, labels)
        raise DataError(f"`{name}` holds numbers stored as text. {remedy}")


def _check_width(terms: Sequence[Term], frame: pd.DataFrame) -> None:
    """Estimate the number of columns from the levels alone, before any is allocated."""
    total = 0
    for term in terms:
        sizes = []
        for factor in term:
            call, name = factor.call(), factor.column_name
            if call is not None and call[0] in ("C", "factor", "strata") and call[1]:
                name = call[1][0].column_name
            elif name is not None and kind_of(frame[name]) != "label":
                name = None
            sizes.append(1 if name is None else frame[name].nunique())
        total += math.prod(sizes)
        check_size(total, len(frame), f"With `{term_label(term)}`, the design")


def _source(terms: Sequence[Term]) -> str:
    """Write the terms for formulaic. The intercept, and strata, decide how factors are coded."""

    def spell(term: Term) -> str:
        return ":".join(f.text if f.column_name else f"{{{f.text}}}" for f in term)

    strata = [(factor,) for term in terms for factor in term if special_kind(factor)]
    return " + ".join(["1", *map(spell, dict.fromkeys([*strata, *terms]))])


def _materialise(
    spec: Any,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    state: Mapping[str, Any] | None = None,
) -> tuple[Any, Any]:
    import formulaic

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
        try:
            model = formulaic.ModelSpec.from_spec(
                spec, na_action="ignore", **({"transform_state": dict(state)} if state else {})
            )
            matrix: Any = model.get_model_matrix(frame, context=dict(context))
        except formulaic.errors.DataMismatchWarning as warning:
            found = str(warning).partition("): ")[2].partition(". They")[0]
            raise DataError(
                f"A factor has levels that were neither seen in the fit nor listed: {found}. "
                "Use the known levels, or refit with these."
            ) from None
        except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
            raise DataError(f"Cannot build the design. {error}") from error
    return matrix.__wrapped__, matrix.model_spec


def _describe(terms: Sequence[Term], spec: Any, design: Design) -> Design:
    made = {
        frozenset(factor.expr for factor in entry.term.factors): entry.columns
        for entry in spec.structure
    }
    names: list[str] = []
    positions = {}
    for term in terms:
        columns = made[frozenset(factor.label for factor in term)]
        if not columns:
            raise DataError(
                f"`{term_label(term)}` has only one level in the rows used. "
                "Remove it from the model."
            )
        positions[term_label(term)] = tuple(range(len(names), len(names) + len(columns)))
        names += columns
    return replace(design, names=tuple(names), terms=positions)


def _checked(
    columns: Any, names: Sequence[Any], labels: pd.Index, finite: Collection[Any] = ()
) -> Columns:
    """Require finite numbers in all but the columns known to be `finite`."""
    checked = []
    for name in names:
        try:
            values = np.asarray(columns[name])
            checked.append(values if values.dtype.kind in "biu" else np.asarray(values, float))
        except (ValueError, TypeError):
            raise DataError(
                f"`{name}` is not numeric. Wrap it in `C(...)` if it is a factor."
            ) from None
        if name not in finite and checked[-1].dtype.kind == "f":
            problem = f"`{name}` is infinite or undefined"
            remedy = "Correct or drop these rows, or change the transform."
            refuse_rows(~np.isfinite(checked[-1]), problem, remedy, labels)
    return Columns(checked, len(labels))
