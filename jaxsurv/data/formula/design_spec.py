"""Build the design matrix, and repeat its encoding on new rows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula import coding
from jaxsurv.data.formula.context import Context
from jaxsurv.data.formula.evaluation import first_dependent, values_of
from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.formula.meanings import read_as_labels
from jaxsurv.data.formula.row_by_row import refuse_dependent
from jaxsurv.data.formula.smooths import Smooth, smooths_among, smooths_of_term
from jaxsurv.data.formula.terms import Term, term_label
from jaxsurv.data.tables.columns import Cells, Columns, categories, kind_of, known_finite, numbers
from jaxsurv.data.tables.sparse import Entries, side_by_side
from jaxsurv.errors import DataError


@dataclass(frozen=True)
class DesignSpec:
    """How the columns were made. It holds no rows, and never includes an intercept."""

    names: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]]  # the positions of each term's columns
    variables: Mapping[Any, pd.Index | None]  # the columns read, with their levels if labels
    formula: tuple[Term, ...] = ()  # empty when the variables are the columns
    context: Context = field(default_factory=Context)
    levels: Mapping[str, pd.Index] = field(default_factory=dict)  # by the label of a factor
    unportable: str | None = None  # an expression that depends on the other rows
    smooths: Mapping[str, Smooth] = field(default_factory=dict)  # which only a fit needs

    @property
    def factors(self) -> list[Expression]:
        if not self.formula:
            return [Expression.column(str(name)) for name in self.variables]
        return factors_of(self.formula)

    def smooths_among(self, names: Sequence[str], columns: Sequence[int]) -> dict[str, Smooth]:
        """Find the smooths among a model's parameters, which multiply these `columns`, or -1."""
        return smooths_among(self.smooths, self.names, names, columns)

    def require_portable(self) -> None:
        refuse_dependent(self.unportable)

    def encode(self, table: pd.DataFrame | Cells, labels: pd.Index) -> np.ndarray:
        """Encode complete new rows as the fitted ones were: ``[rows, columns]``."""
        return self.columns(table, labels)[:]

    def columns(self, table: pd.DataFrame | Cells, labels: pd.Index) -> Columns:
        """Do as `encode`, but copy no column that is already what the design needs."""
        self.require_portable()
        cells = Cells.of(table, labels)
        finite = known_finite({name: cells[name] for name in self.variables})
        for name, levels in self.variables.items():
            if levels is not None and name not in self.levels:
                present = cells[name].notna().to_numpy()
                given = self.context.as_stored(cells[name][present], labels[present])
                coding.level_codes(given, levels, name, labels[present])
        values = _evaluated(self.factors, cells, self.context, None, finite, self.levels)
        if self.formula:
            return _joined(coding.multiply_out(self.formula, values, self.levels, labels), labels)
        for factor in (factor for factor, found in values.items() if coding.is_labels(found)):
            numbers(values[factor], factor.label, labels)
        return side_by_side([*values.values()], len(labels))


def factors_of(terms: Sequence[Term]) -> list[Expression]:
    return list(dict.fromkeys(factor for term in terms for factor in term))


def plain_design(names: Sequence[object]) -> DesignSpec:
    shown = tuple(map(str, names))
    return DesignSpec(shown, {name: (at,) for at, name in enumerate(shown)}, dict.fromkeys(shown))


def build_design(
    terms: Sequence[Term],
    cells: Cells,
    context: Context,
    counts: np.ndarray | None = None,
    finite: Collection[str] = (),
    whole: tuple[Mapping[str, pd.Index], float] | None = None,
    wide: bool = False,
) -> tuple[DesignSpec, Columns]:
    """Encode complete rows, and remember how. The columns in `finite` need no check.

    If the rows are only examples from a scan, `whole` has its levels and its number of subjects.
    With `wide`, the model judges for itself how many columns it can take.
    """
    factors, labels = factors_of(terms), cells.labels
    values = _evaluated(factors, cells, context, counts, finite)
    levels = dict(whole[0]) if whole else {}
    for factor, found in values.items():
        if coding.is_labels(found) and (not whole or getattr(found, "listed", False) is True):
            if factor.column_name is not None and not isinstance(found.dtype, pd.CategoricalDtype):
                found = values[factor] = pd.Series(categories(found, factor.label))
                coding.refuse_numbers_as_text(found.array, factor.label, labels, counts)
            levels[factor.label] = coding.levels_of(found, factor.label)
    if not levels and all(len(term) == 1 and term[0].column_name is not None for term in terms):
        coding.check_size(len(factors) * (not wide), 0, "The design")
        plain = plain_design([factor.label for factor in factors])
        return plain, side_by_side([*values.values()], len(labels))

    subjects = whole[1] if whole else len(cells) if counts is None else counts.sum()
    coding.check_width(terms, values, levels, len(cells), subjects, wide)
    made = coding.multiply_out(terms, values, levels, labels)
    names: list[str] = []
    positions = {}
    smooths: dict[str, Smooth] = {}
    for term, own in made.items():
        if not own:
            raise DataError(
                f"`{term_label(term)}` has only one level in the rows used. "
                "Remove it from the model."
            )
        positions[term_label(term)] = tuple(range(len(names), len(names) + len(own)))
        columns = dict(zip(own, positions[term_label(term)], strict=True))
        smooths |= smooths_of_term(term, values, columns)
        names += own
    for name in read_as_labels(factors, context) if context.learning else ():
        if kind_of(cells[name]) == "label":
            context.levels[name] = categories(cells[name].dropna(), name).categories
    variables = {n: levels.get(n, context.levels.get(n)) for n in context.columns_of(factors)}
    fitted = context.fitted()
    unportable = first_dependent(factors, cells, fitted)
    design = DesignSpec(
        tuple(names), positions, variables, tuple(terms), fitted, levels, unportable, smooths
    )
    return design, _joined(made, labels)


def _evaluated(
    factors: Sequence[Expression],
    cells: Cells,
    context: Context,
    counts: np.ndarray | None,
    finite: Collection[str],
    coded: Collection[str] = (),
) -> dict[Expression, Any]:
    """A column that is `coded` by fitted levels is looked up as it stands."""
    values = {}
    for factor in factors:
        name = factor.column_name
        if name is not None and name in coded:
            values[factor] = cells[name]
        elif name is not None and name in finite:
            values[factor] = cells.array(name)
        else:
            found = values_of(factor, cells, context, counts)
            values[factor] = coding.shaped(found, factor, cells.labels)
    return values


def _joined(made: Mapping[Term, Mapping[str, object]], labels: pd.Index) -> Columns:
    """Require finite numbers."""
    checked: list[Any] = []
    for name, column in (pair for own in made.values() for pair in own.items()):
        if isinstance(column, Entries | pd.arrays.SparseArray):
            checked.append(own := Entries.of(column))
            if not np.isfinite(own.values).all():
                coding.require_finite(own.values, name, labels[own.rows])
            continue
        try:
            values = np.asarray(column)
            checked.append(values if values.dtype.kind in "biu" else np.asarray(values, float))
        except (ValueError, TypeError):
            raise DataError(
                f"`{name}` is not numeric. Wrap it in `C(...)` if it is a factor."
            ) from None
        if checked[-1].dtype.kind == "f":
            coding.require_finite(checked[-1], name, labels)
    return side_by_side(checked, len(labels))
