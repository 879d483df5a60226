"""Gather every per-row input, and drop incomplete rows by one positional mask."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula.absent_labels import describe_absent, values_seen
from jaxsurv.data.formula.context import Context, is_callers_own, resolve
from jaxsurv.data.formula.design_spec import factors_of
from jaxsurv.data.formula.evaluation import Evaluation, evaluate, refuse_misread
from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.formula.frailty_term import FrailtyOptions
from jaxsurv.data.formula.missing import complete_rows, find_gaps, warn_of_gaps, which_rows
from jaxsurv.data.formula.terms import (
    Formula,
    Term,
    columns_alone,
    is_frailty,
    parse,
    separate_frailty,
    separate_time,
)
from jaxsurv.data.outcome.between import Between, BetweenOutcome
from jaxsurv.data.outcome.causes import means_blank, several_for_one
from jaxsurv.data.outcome.intervals import GroupedOutcome, Intervals
from jaxsurv.data.outcome.surv import Outcome, Surv
from jaxsurv.data.tables.columns import (
    Cells,
    Table,
    as_series,
    cells_of,
    is_table,
    known_finite,
    numbers,
    shared_index,
)
from jaxsurv.data.tables.matrices import Covariates, as_covariates, columns_in_doubt, some_rows
from jaxsurv.errors import DataError, listing, quoted, refuse_rows, warn


@dataclass
class Selection:
    """The complete rows of everything given, in input order. No transform has seen them yet."""

    cells: Cells  # the columns that expressions read
    all_cells: Cells  # the same, before any row was dropped
    matrix: Covariates | None  # covariates that came as an array
    arrays: dict[str, pd.Series]  # keywords that came as arrays
    counts: np.ndarray | None
    formula: Formula | None
    terms: list[Term]
    own_terms: int  # how many of them the formula itself has
    timed: dict[Term, list[Term]]
    sources: dict[str, list[Expression | None]]  # by keyword: what makes it up; None for an array
    expressions: list[Expression]
    context: Context
    index: pd.Index  # labels of all input rows
    kept: np.ndarray  # [input rows] bool
    gaps: dict[str, np.ndarray]  # the incomplete input rows, by cause
    n_incomplete: int
    finite: dict[str, np.ndarray]  # the columns of `cells` that are known to be finite floats
    value_labels: Mapping[str, Mapping[Any, str]]
    censored: tuple[object, ...]  # a formula's code for no event, if it has one
    frailties: list[FrailtyOptions]  # a formula's

    @property
    def frame(self) -> pd.DataFrame:
        return self.cells.frame

    @property
    def labels(self) -> pd.Index:
        return self.cells.labels

    @property
    def missing(self) -> dict[str, int]:
        return {name: int(gap.sum()) for name, gap in self.gaps.items()}

    def column(self, source: Expression) -> pd.Series:
        return evaluate(source, self.cells, self.context, self.labels, self.counts)


@dataclass
class Inputs(Selection):
    """With the outcome and the keywords evaluated."""

    outcome: Outcome
    extras: dict[str, dict[str, pd.Series]]  # by keyword: the columns that make it up
    doubts: list[str]  # what may explain an outcome without events

    def doubt(self, doubts: list[str]) -> None:
        """Warn now or, without events, leave it to the message that says so."""
        self.doubts = doubts
        for doubt in doubts if doubts and self.outcome.event.any() else ():
            warn(doubt)

    def require_intercept(self) -> None:
        if self.formula is not None and not self.formula.intercept:
            raise DataError("This model always has an intercept. Remove the `0` or `- 1`.")


def gather(
    outcome: Any,
    data: Any,
    keywords: Mapping[str, Any],
    grouped: bool = False,
    in_time: bool = False,
    several: bool = False,
    among: np.ndarray | None = None,
    frailty: bool = False,
    between: bool = False,
    also: Sequence[Term] = (),
    check: Callable[[Formula | None], None] = lambda _: None,
) -> Inputs:
    """Read ``(formula, table)`` or ``(Surv, covariates)``, with per-row keywords.

    With `grouped`, the outcome may be `Intervals`. With `in_time`, `t` on the right means time.
    Only with `several` may the events be of several kinds, or with `frailty` the terms have one.
    Rows not `among` those marked are incomplete too. With `between`, the outcome may be a
    `Between`. The terms in `also`, of a model's other formulas, follow the formula's own.
    `check` may refuse the formula before anything else is made of the rows.
    """
    chosen = select(outcome, data, keywords, grouped, in_time, among=among, also=also)
    check(chosen.formula)
    if not between and (chosen.formula.between if chosen.formula else isinstance(outcome, Between)):
        raise DataError(
            "`Between` goes with `parametric`, `flexible`, `hazard_model` and `turnbull`. For "
            "hazard ratios with a baseline of any shape, use `flexible`."
        )
    if chosen.frailties and not frailty:
        raise DataError("Only a regression takes `frailty(...)`. Leave it out here.")
    if not len(chosen.cells):
        cause = "none has a positive weight" if len(chosen.index) else "the data is empty"
        cause = f"values are missing in {quoted(chosen.gaps)}" if chosen.gaps else cause
        raise DataError(f"There are no rows to analyse: {cause}.")
    if chosen.formula is None:
        written = [Expression.column(str(name)) for name in outcome._outcome.names.values()]
    else:
        written = list(chosen.formula.outcome.values())
    where = {str(name): which_rows(gap, chosen.index) for name, gap in chosen.gaps.items()}
    codes = outcome._outcome.censored if chosen.formula is None else chosen.censored
    warn_of_gaps(where, written, chosen.expressions, bool(codes))
    context = chosen.context
    for name in context.columns_of(e for e in chosen.expressions if e.column_name is None):
        context.note_storage(name, chosen.cells[name])
    rows = evaluated(chosen, outcome)
    if (found := rows.outcome.causes_met()) is not None and len(found.levels) > 1 and not several:
        names = [str(rows.outcome.names[r]) for r in ("start", "time") if r in rows.outcome.names]
        event = Expression.column(str(rows.outcome.names["event"]))
        event = event if chosen.formula is None else chosen.formula.outcome["event"]
        raise several_for_one(found.levels, ", ".join(names), event.text)
    rows.doubt(describe_absent(values_seen(rows.expressions, rows.all_cells, context), context))
    return rows


def select(
    outcome: Any,
    data: Any,
    keywords: Mapping[str, Any],
    grouped: bool = False,
    in_time: bool = False,
    context: Context | None = None,
    among: np.ndarray | None = None,
    also: Sequence[Term] = (),
) -> Selection:
    """Do the first half of `gather`: find the inputs, and keep their complete rows, if any.

    A scan's `context` stands in for the caller's variables, and for learning from these rows.
    """
    given = {key: value for key, value in keywords.items() if value is not None}
    if type(data).__name__ == "Scan":
        raise DataError(
            "This function needs all rows at once, so not a scan. Load them with `read`."
        )
    if isinstance(data, pd.Series):
        data = data.to_frame("x0" if data.name is None else data.name)
    table = Table(data) if isinstance(outcome, str) or is_table(data) else None
    columns = [] if table is None else table.names
    named = {key: names for key, value in given.items() if (names := _column_names(value, table))}
    arrays = {key: value for key, value in given.items() if key not in named}
    reserved = [name for names in named.values() for name in names]
    sources: dict[str, list[Expression | None]] = {
        key: [Expression.column(name) for name in names] for key, names in named.items()
    }

    formula, matrix = None, None
    whole: dict[str, Any] = {}
    timed: dict[Term, list[Term]] = {}
    if isinstance(outcome, str):
        formula = read_formula(outcome, columns, reserved)
        if in_time:
            formula, timed = separate_time(formula)
        terms, expressions = formula.terms, formula.expressions()
        for key, arguments in formula.specials.items():
            if arguments:
                sources[key] = list(dict.fromkeys([*arguments, *sources.get(key, [])]))
    elif isinstance(outcome, Surv | Intervals | Between):
        whole = {"Surv": outcome._outcome}
        terms = [(Expression.column(name),) for name in columns if name not in reserved]
        expressions = [term[0] for term in terms]
        if table is None and data is not None:
            matrix = as_covariates(data)
    else:
        raise DataError(
            'Pass a formula such as "Surv(time, event) ~ age" and then a table, or `Surv(time, '
            f"event)` and then covariates; got {type(outcome).__name__} first."
        )
    if (isinstance(outcome, Intervals) if formula is None else formula.grouped) and not grouped:
        raise DataError("`Intervals` go with `life_table` or `discrete_hazard`. Use `Surv` here.")
    if also and matrix is not None:
        raise DataError("Terms for `cure` or `ancillary` name columns, so pass a table.")
    own_terms, added = len(terms), {frozenset(term): term for term in also}
    terms = terms + [own for key, own in added.items() if key not in map(frozenset, terms)]
    expressions = expressions + factors_of(also)
    covariates = table if table is not None else matrix
    whole |= {} if covariates is None else {"data": covariates}
    index = shared_index(whole | arrays)
    size = len(next(iter(whole.values())))
    index = pd.RangeIndex(size) if index is None else index

    expressions = [*expressions, *map(Expression.column, reserved)]
    for expression in (part for part in expressions if part.column_name is None):
        refuse_misread(expression)
    context = resolve(expressions, dict.fromkeys(columns), size) if context is None else context
    beside = [own for listed in sources.values() for own in listed if own]
    beside += [] if formula is None else [*formula.outcome.values(), *factors_of([*timed])]
    alone = columns_alone(terms, beside)
    raw = {} if table is None else table.read(context.columns_of(expressions), alone)
    extra = {key: as_series(values, key) for key, values in arrays.items()}
    finite = known_finite(raw)
    cells = Cells({name: cells_of(values) for name, values in raw.items()}, index)
    censored, needed = _censoring_codes(formula), list(expressions)
    if formula is not None and censored and means_blank(censored[0]):
        if formula.outcome["event"].column_name is None:
            raise DataError("With `censored=NA`, the cause must be a column as it stands.")
        needed.remove(formula.outcome["event"])
    limits = (
        [formula.outcome[end] for end in ("left", "right")] if formula and formula.between else []
    )
    for limit in limits:
        needed.remove(limit)
    gaps = find_gaps(needed, cells, context, finite)
    ends = (complete_rows(find_gaps([own], cells, context), size) for own in limits)
    if limits and not (either := np.logical_or(*ends)).all():
        gaps[limits[1].label] = ~either | gaps.get(limits[1].label, False)
    if among is not None and not among.all():
        gaps["other terms"] = ~among & complete_rows(gaps, size)
        gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    others = {f"{key}=" if key in raw else key: pd.isna(cells_of(v)) for key, v in extra.items()}
    others |= {} if formula is not None else outcome._outcome.missing()
    for at in () if matrix is None else columns_in_doubt(matrix):
        others[f"x{at}"] = np.isnan(numbers(pd.Series(matrix.T[at]), f"x{at}", index))  # type: ignore[union-attr]
    gaps |= {name: gap | gaps.get(name, False) for name, gap in others.items() if gap.any()}
    kept = complete_rows(gaps, size)
    n_incomplete = size - int(np.count_nonzero(kept))
    multipliers = {}
    for key in (key for key in ("weights", "counts") if key in given):
        name = named[key][0] if key in named else key
        multipliers[key] = _multipliers(key, extra[key] if key in extra else raw[name], name, index)
        kept &= multipliers[key] > 0

    pick = slice(None) if kept.all() else kept
    all_cells, cells = cells, cells if isinstance(pick, slice) else cells.take(pick)
    for key in extra:
        sources.setdefault(key, []).append(None)
    return Selection(
        cells=cells,
        all_cells=all_cells,
        matrix=matrix if matrix is None or kept.all() else some_rows(matrix, kept),
        arrays={key: pd.Series(values.array[pick], copy=False) for key, values in extra.items()},
        counts=multipliers["counts"][pick] if "counts" in multipliers else None,
        formula=formula,
        terms=terms,
        own_terms=own_terms,
        timed=timed,
        sources=sources,
        expressions=expressions,
        context=context,
        index=index,
        kept=kept,
        gaps=gaps,
        n_incomplete=n_incomplete,
        finite={name: cells.array(name) for name in finite},
        value_labels={} if table is None else table.value_labels,
        censored=censored,
        frailties=[] if formula is None else list(map(_frailty_options, formula.frailties)),
    )


def read_formula(text: str, columns: Sequence[str], reserved: Sequence[str]) -> Formula:
    """A function of the caller's that is named `frailty` stays an ordinary transform."""
    formula = parse(text, tuple(columns), tuple(reserved))
    if "frailty" not in text:
        return formula
    calls = [factor for term in formula.terms for factor in term if is_frailty(factor)]
    return formula if any(map(is_callers_own, calls)) else separate_frailty(formula)


def _constant(option: str, written: Expression, example: str) -> Any:
    try:
        context = resolve([Expression(f"[{written.text}]")], [], -1)
    except DataError:
        raise DataError(
            f"`{option}` takes a value, not `{written.text}`. Text goes in quotes, as in {example}."
        ) from None
    return Evaluation(written.text, Cells({}, pd.RangeIndex(0)), context).whole(written.tree)


def _censoring_codes(formula: Formula | None) -> tuple[object, ...]:
    if formula is None or formula.censored is None:
        return ()
    return (_constant("censored", formula.censored, "`censored='alive'`"),)


def _frailty_options(term: Expression) -> FrailtyOptions:
    _, given, named = term.call() or ("", [], {})
    options = dict(zip(FrailtyOptions._fields, given[1:], strict=False)) | named
    example = "`distribution='gaussian'`"
    return FrailtyOptions.of({name: _constant(name, own, example) for name, own in options.items()})


def evaluated(chosen: Selection, given: Any = None) -> Inputs:
    """Do the second half of `gather`. Without a formula, `given` is the `Surv`."""
    extras = {
        key: {s.label if s else key: chosen.column(s) if s else chosen.arrays[key] for s in listed}
        for key, listed in chosen.sources.items()
    }
    if (formula := chosen.formula) is None:
        outcome = given._outcome.take(slice(None) if chosen.kept.all() else chosen.kept)
    else:
        parts = {role: chosen.column(source) for role, source in formula.outcome.items()}
        names = {role: source.label for role, source in formula.outcome.items()}
        if formula.grouped or formula.between:
            outcome = (BetweenOutcome if formula.between else GroupedOutcome)(
                parts, names, chosen.labels
            )
        else:
            outcome = Outcome(
                parts, names, chosen.labels, formula.outcome.get("event"), chosen.censored
            )
    return Inputs(**vars(chosen), outcome=outcome, extras=extras, doubts=[])


def labelled_code_notes(rows: Selection) -> tuple[str, ...]:
    """Point out a code of Stata's or SPSS's that a term takes as a quantity."""
    notes = []
    factors = (factor for term in rows.terms for factor in term if rows.value_labels)
    for name in dict.fromkeys(filter(None, (factor.column_name for factor in factors))):
        if name in rows.value_labels and rows.cells[name].dtype.kind in "iuf":
            codes, named = np.unique(rows.cells[name]).tolist(), rows.value_labels[name]
            meanings = [f"{code:g} = {named[code]}" for code in codes if code in named]
            if meanings and not set(codes) <= {0, 1}:
                notes.append(
                    f"`{name}` has value labels ({listing(meanings, 4)}), but is fitted as a "
                    f"number. If it is a factor, write `C({Expression.column(name).text})`."
                )
    return tuple(notes)


def _column_names(value: object, table: Table | None) -> list[str]:
    """Tell a column name, or a list of them, from an array of labels."""
    if isinstance(value, str):
        if table is None:
            raise DataError(f"There is no table in which to find `{value}`. Pass an array instead.")
        return [value]
    if table is None or not isinstance(value, list | tuple) or len(value) == len(table):
        return []
    return list(value) if all(isinstance(name, str) for name in value) and len(value) < 20 else []


def _multipliers(key: str, values: pd.Series, name: str, labels: pd.Index) -> np.ndarray:
    result = numbers(values, name, labels)
    refuse_rows(result < 0, f"`{name}` is negative", f"`{key}` must be zero or more.", labels)
    if key == "counts":
        remedy = "`counts` repeat rows; pass sampling weights as `weights`."
        refuse_rows(result % 1 > 0, f"`{name}` is not a whole number", remedy, labels)
    return result
