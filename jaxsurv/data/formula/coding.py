"""Turn evaluated factors into columns. formulaic chooses the contrasts and multiplies them out."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula.evaluation import one_column
from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.formula.factors import Factor
from jaxsurv.data.formula.terms import Term, special_kind, term_label
from jaxsurv.data.tables.columns import StoredAsText, categories, kind_of, numbers
from jaxsurv.data.tables.kinds import without_mask
from jaxsurv.data.tables.sparse import entries_at
from jaxsurv.errors import DataError, listing, refuse_rows
from jaxsurv.memory import require_memory

MOST_COLUMNS = 5_000
_MOST_SPARSE, _MANY_LEVELS = 200_000, 100
MOST_CELLS = 4_000_000_000
# The indicators, their coding, and the model's own copy.
_BYTES_A_CELL = 24


def check_size(columns: int, rows: int, what: str) -> None:
    if columns > MOST_COLUMNS or columns * rows > MOST_CELLS:
        raise DataError(
            f"{what} would have {columns:,} columns; the limits are {MOST_COLUMNS:,} columns and "
            f"{MOST_CELLS:,} cells. Use fewer, or move a factor of many levels into `strata(...)`. "
            "`cox` takes more with a ridge `penalty` and fewer rows, and `cox_path` any number."
        )


def shaped(values: Any, factor: Expression, labels: pd.Index) -> Any:
    """Check a factor's value: one column, as a Series of numbers or labels, or several columns."""
    if factor.column_name is None:
        if getattr(getattr(values, "__formulaic_metadata__", None), "encoder", None):
            return values  # a function of the caller's has said how to code it
        if isinstance(values, Mapping) or np.ndim(values) == 2:
            return values
        if np.shape(values) == (len(labels),) and getattr(values, "dtype", None) == np.float64:
            require_finite(np.asarray(values), factor.label, labels)
        values = one_column(getattr(values, "__wrapped__", values), factor, labels)
    if kind_of(values) == "label":
        return values
    values = without_mask(values)
    # Whole numbers stay whole until they are multiplied, and flags take less room.
    if values.dtype.kind in "ib":
        return values
    return pd.Series(numbers(values, factor.label, labels), copy=False)


def require_finite(values: np.ndarray, name: object, labels: pd.Index) -> None:
    remedy = "Correct or drop these rows, or change the transform."
    refuse_rows(~np.isfinite(values), f"`{name}` is infinite or undefined", remedy, labels)


def is_labels(values: object) -> bool:
    return type(values) in (pd.Series, Factor) and kind_of(values) == "label"


def levels_of(values: pd.Series, name: str) -> pd.Index:
    if isinstance(values, Factor) and values.listed:
        return values.cat.categories
    return categories(values, name).categories


def level_codes(values: object, levels: pd.Index, name: str, labels: pd.Index) -> np.ndarray:
    """Look up fitted levels, and refuse any others."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        given = pd.Categorical(values)
        codes = given.codes
        if not given.categories.equals(levels):
            codes = np.append(levels.get_indexer(given.categories), -1)[codes]
    else:
        codes = levels.get_indexer(values)
    if (unseen := codes < 0).any():
        new = listing(map(repr, pd.Index(values)[unseen].unique()))
        remedy = f"Use one of {listing(map(repr, levels), 10)}, or refit with it."
        refuse_rows(unseen, f"`{name}` has a level unseen in the fit ({new})", remedy, labels)
    return codes


def refuse_numbers_as_text(
    values: pd.Categorical, name: str, labels: pd.Index | None, counts: np.ndarray | None
) -> None:
    """One stray word must not make a factor of a measurement. Without `labels`, name no rows."""
    levels = values.categories
    is_text = ~np.asarray(
        levels.astype(str).str.fullmatch(r"\s*[-+]?[\d.,]*\d[.,]?([eE][-+]?\d+)?\s*"), bool
    )
    if (is_text.any() and np.average(is_text[values.codes], weights=counts) < 0.2) or (
        len(levels) > 20 and is_text.mean() < 0.5
    ):
        remedy = f"Correct it and convert it to numbers, or write `C({name})` if it is a factor."
        problem = f"`{name}` looks numeric but holds {listing(map(repr, levels[is_text]), 3)}"
        if labels is not None:
            refuse_rows(is_text[values.codes], problem, remedy, labels)
        raise StoredAsText(f"`{name}` holds numbers stored as text. {remedy}", name)


def check_width(
    terms: Sequence[Term],
    values: Mapping[Expression, Any],
    levels: Mapping[str, pd.Index],
    rows: int,
    subjects: float,
    wide: bool,
) -> None:
    """Count the columns before any is allocated, and recognise an identifier used as a factor."""

    def width(factor: Expression) -> int:
        if factor.label in levels:
            return len(levels[factor.label])
        found = values[factor]
        return len(found) if isinstance(found, Mapping) else math.prod(np.shape(found)[1:])

    total, cells, sparse = 0, 0, _has_many_levels(values, levels)
    for term in terms:
        total += math.prod(map(width, term))
        filled = (width(own) for own in term if not (sparse and own.label in levels))
        cells += math.prod(filled) * rows * (not _is_sparse(values[term[0]]))
        what = f"With `{term_label(term)}`, the design"
        for factor in (factor for factor in term if factor.label in levels):
            _check_identifier(factor.label, width(factor), subjects)
        if not wide or total > _MOST_SPARSE:
            check_size(total, rows, what)
        needed = _BYTES_A_CELL * (cells if wide else total * rows)
        require_memory(needed, what, "Use fewer columns, or a `scan`.")


def _is_sparse(values: object) -> bool:
    return isinstance(values, pd.arrays.SparseArray)


def _has_many_levels(values: Mapping[Expression, Any], levels: Mapping[str, pd.Index]) -> bool:
    """Say whether to code the factors sparsely. Contrasts other than the usual ones fill in."""
    if max(map(len, levels.values()), default=0) < _MANY_LEVELS:
        return False
    own = [values[factor] for factor in values if factor.label in levels]
    kinds = {
        type(getattr(found, "contrasts", None)).__name__ for found in own if type(found) is Factor
    }
    usual = kinds <= {"NoneType", "TreatmentContrasts"}
    return usual and all(type(found) in (pd.Series, Factor) for found in own)


def _check_identifier(name: str, levels: int, subjects: float) -> None:
    if (levels > 1000 and levels >= subjects / 2) or (levels > 50 and levels > 0.9 * subjects):
        raise DataError(
            f"`{name}` has {levels:,} levels in {subjects:,.0f} rows, so it looks like an "
            f"identifier. As a term it would make {levels:,} columns. Leave it out, or use it in "
            "`cluster(...)` or `strata(...)`."
        )


def multiply_out(
    terms: Sequence[Term],
    values: Mapping[Expression, object],
    levels: Mapping[str, pd.Index],
    labels: pd.Index,
) -> dict[Term, dict[str, Any]]:
    """Give each term's columns by name. The intercept, and strata, decide how factors are coded."""
    if _are_main_effects(terms, values, levels):
        return {term: _main_effect(term[0], values[term[0]], levels, labels) for term in terms}
    import formulaic
    from formulaic.parser import types

    plain = {term: values[term[0]] for term in terms if _is_sparse(values[term[0]])}
    given = {
        factor.label: _for_formulaic(found, factor.label, levels, labels)
        for factor, found in values.items()
        if not _is_sparse(found)
    }
    strata = [(factor,) for term in terms for factor in term if special_kind(factor)]
    spelt = {
        term: types.Term([types.Factor(factor.label, eval_method="lookup") for factor in term])
        for term in (*strata, *terms)
        if term not in plain
    }
    intercept = types.Term([types.Factor("1", eval_method="literal")])
    known = {
        name: (types.Factor.Kind.CATEGORICAL, {"categories": list(levels[name])})
        for name, found in given.items()
        if name in levels and not isinstance(found, pd.Series)
    }
    formula = formulaic.SimpleFormula([intercept, *spelt.values()])
    output = "sparse" if _has_many_levels(values, levels) else "pandas"
    model = formulaic.ModelSpec(formula, na_action="ignore", encoder_state=known, output=output)
    try:
        with np.errstate(all="ignore"):
            matrix = model.get_model_matrix(pd.DataFrame(index=range(len(labels))), context=given)
    except (formulaic.errors.FormulaicError, ValueError, TypeError, AttributeError) as error:
        raise DataError(f"Cannot build the design. {error}") from error
    made, frame = {e.term: e.columns for e in matrix.model_spec.structure}, matrix.__wrapped__
    if output == "sparse":
        names = enumerate(matrix.model_spec.column_names)
        frame = {name: entries_at(matrix.__wrapped__, at) for at, name in names}
    return {
        term: {term[0].label: plain[term]}
        if term in plain
        else {name: frame[name] for name in made[spelt[term]]}
        for term in terms
    }


def _are_main_effects(
    terms: Sequence[Term], values: Mapping[Expression, object], levels: Mapping[str, pd.Index]
) -> bool:
    """Say whether there is nothing to multiply out, and no contrast to choose."""
    alone = all(len(term) == 1 and term[0].column_name is not None for term in terms)
    plain = all(type(found) in (pd.Series, np.ndarray) for found in values.values())
    return alone and plain and not _has_many_levels(values, levels)


def _main_effect(
    factor: Expression, values: Any, levels: Mapping[str, pd.Index], labels: pd.Index
) -> dict[str, Any]:
    """Keep a number as it is, and compare each level of a factor with its first."""
    name = factor.label
    if name not in levels:
        return {name: _for_formulaic(values, name, levels, labels)}
    codes = level_codes(values, levels[name], name, labels)
    return {f"{name}[T.{level}]": codes == at for at, level in enumerate(levels[name]) if at}


def _for_formulaic(values: Any, name: str, levels: Mapping[str, pd.Index], labels: pd.Index) -> Any:
    if name not in levels or type(values) not in (pd.Series, Factor):
        if is_labels(values):
            numbers(values, name, labels)  # it was a number in the fit
        whole = type(values) is pd.Series and values.dtype.kind == "i"
        return values.astype(float) if whole else values  # products of integers would wrap round
    from formulaic.transforms import C

    codes = level_codes(values, levels[name], name, labels)
    coded = pd.Series(pd.Categorical.from_codes(codes, levels[name]))
    if not isinstance(values, Factor):
        return coded
    return C(coded, values.contrasts, spans_intercept=values.spans_intercept)
