"""The lines of a manuscript's table of ratios, and of its subgroup analysis."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv.data.formula.terms import term_label
from jaxsurv.data.formula.variables import Variable
from jaxsurv.errors import DataError, require_choice
from jaxsurv.fitting.ratios.contrasts import (
    QUARTILES,
    Contrasts,
    Grid,
    Moment,
    Pair,
    combinations,
    spelt,
)
from jaxsurv.fitting.ratios.hazard_ratio import checked_step
from jaxsurv.results.evidence import Evidence
from jaxsurv.results.labels import Labels
from jaxsurv.results.ratio_table import Line, RatioTable, p_statement

_NEEDS_ROWS = "Use `hazard_ratio` with stated values, or refit from a table."


def _read_labels(model: Contrasts, labels: object) -> Labels:
    variables = model.variables
    known = {*variables.design.variables, *(variable.name for variable in variables.all)}
    return Labels.of(labels, known)


def _with_steps(model: Contrasts, per: object) -> dict[Variable, float | None]:
    """List the variables. A step may be in the column behind one, as in `log(x)`."""
    if not isinstance(per, Mapping | None):
        raise DataError(f'`per` maps variables to steps, as in {{"age": 10}}; got {per!r}.')
    steps = {(v := model.variables.find(n)): checked_step(s, v) for n, s in (per or {}).items()}
    listed: dict[Variable, float | None] = {}
    for variable in model.variables.all:
        named = [v for v in steps if set(v.factors) & set(variable.factors)]
        if named or not model.variables.is_stratum(variable):
            listed |= {v: steps.get(v) for v in named or [variable]}
    return listed


def _comparisons(
    model: Contrasts, variable: Variable, step: float | None, grid: Grid, labels: Labels
) -> tuple[list[Pair], list[str], bool]:
    """Give the rows of one variable, what to call them, and whether they are its levels."""
    if step is None and (levels := model.levels(variable)) is not None:
        reference = model.reference_level(variable, levels, grid)
        names = [_level(variable, level, levels, labels) for level in levels]
        return [Pair(level, reference) for level in levels], names, True
    if model.is_linear(variable, grid):
        origin = model.origin(variable, _NEEDS_ROWS)
        return [Pair(origin + (step or 1), origin)], [f"per {spelt(step or 1)}"], False
    low, median, high = model.quantiles(variable, QUARTILES, _NEEDS_ROWS)
    values = {low, median, high} if step is None else {median - step, median, median + step}
    if len(values) == 1:
        values |= {*model.quantiles(variable, [0, 1], _NEEDS_ROWS)}
    pairs = [Pair(value, median) for value in sorted(values)]
    return pairs, [f"at {spelt(pair.value)}" for pair in pairs], False


def _level(variable: Variable, level: Any, levels: Sequence[Any], labels: Labels) -> str:
    flag = variable.levels is None and list(levels) == [0, 1]
    return labels.level(variable.name, level, ("no", "yes")[int(level)] if flag else spelt(level))


def _counts(model: Contrasts, where: Mapping[Variable, Any], moment: Moment) -> dict[str, Any]:
    """Over several imputations, these are averages."""
    found = []
    for rows in model.copies:
        chosen = np.ones(len(rows.sample.stop), bool)
        for variable, value in where.items():
            chosen &= rows.equal_to(variable.source, value)
        found.append(rows.count(chosen, moment.period))
    totals = np.rint(np.mean(found, axis=0)).astype(int).tolist() if found else ()
    return dict(zip(("patients", "events"), totals, strict=False))


def _moments(model: Contrasts, variable: Variable) -> list[Moment]:
    def quartiles() -> np.ndarray:
        return np.unique(np.quantile(model.event_times, QUARTILES, method="inverted_cdf"))

    return model.moments(variable, quartiles)


def _lines(
    model: Contrasts,
    variable: Variable,
    step: float | None,
    columns: Mapping[str, Evidence],
    labels: Labels,
    level: float,
    notes: list[str],
) -> Iterator[Line]:
    modifiers = model.variables.modifiers(variable)
    grid, moments = model.held(modifiers), _moments(model, variable)
    pairs, names, by_level = _comparisons(model, variable, step, grid, labels)
    contrast = model.matrix(variable, pairs, grid, moments)
    figures = {
        prefix: iter(model.ratios(contrast, level, evidence).to_dict("records"))
        for prefix, evidence in columns.items()
    }
    for group in combinations(grid):
        within = {m: value for m, value in group.items() if model.levels(m) is not None}
        parts = [f"{labels[m.name]} = {_level(m, v, grid[m], labels)}" for m, v in group.items()]
        for moment in moments:
            heading = ", ".join(filter(None, [labels[variable.name], *parts, moment.label]))
            for pair, name in zip(pairs, names, strict=True):
                counted = by_level or len(pairs) == 1
                where = within | ({variable: pair.value} if by_level else {})
                yield Line(
                    variable.name,
                    heading,
                    name,
                    {prefix: next(own) for prefix, own in figures.items()},
                    reference=pair.value == pair.reference,
                    **(_counts(model, where, moment) if counted else {}),
                )
    for modifier in modifiers:
        mine, theirs = labels[variable.name], labels[modifier.name]
        if not any(note.startswith(f"Interaction of {theirs} with {mine}:") for note in notes):
            test = model.interaction(variable, pairs, grid, [modifier], moments)
            notes.append(f"Interaction of {mine} with {theirs}: {p_statement(test.p)}.")
    if not by_level and len(pairs) > 1:
        notes.append(f"{labels[variable.name]} has a curved effect, shown against its median.")


def _held_if_crude(model: Contrasts, variable: Variable) -> np.ndarray:
    """Keep the variable's own terms, and those of what it interacts with."""
    own = {f for v in (variable, *model.variables.modifiers(variable)) for f in v.factors}
    others = [term_label(term) for term in model.variables.terms if not set(term) <= own]
    return model.parameters_of(others)


def _table(model: Contrasts, lines: list[Line], level: float, notes: list[str]) -> RatioTable:
    notes = [*model.notes, *notes]
    if not model.copies:
        notes.append("A saved or scanned fit has no counts by level.")
        return RatioTable(lines, model.ratio, level, notes, model.alerts)
    sample, total = model.copies[0].sample, _counts(model, {}, Moment())
    by_row = sample.subject is None and (sample.start is not None or sample.grouped is not None)
    unit = "rows" if by_row else "patients"
    facts = [f"Based on {total['patients']:,} {unit} with {total['events']:,} events."]
    if sample.n_dropped:
        facts.append(f"Rows left out for missing values: {sample.n_dropped:,}.")
    if sample.strata is not None:
        names = ", ".join(map(str, sample.strata.levels.names))
        facts.append(f"All ratios are within strata of {names}.")
    if sample.cluster is not None:
        facts.append(f"Limits allow for {len(sample.cluster.levels):,} clusters.")
    if sample.weights is not None:
        facts.append("Ratios are weighted; counts are not.")
    if len(model.copies) > 1:
        facts.append(f"Pooled over {len(model.copies)} imputations; counts are their averages.")
    return RatioTable(lines, model.ratio, level, [" ".join(facts), *notes], model.alerts, unit)


def report(model: Contrasts, crude: bool, labels: object, per: object, level: float) -> RatioTable:
    require_choice("crude", crude, (True, False))
    named, lines, notes = _read_labels(model, labels), list[Line](), list[str]()
    steps = _with_steps(model, per)
    alone = model.without([_held_if_crude(model, variable) for variable in steps]) if crude else []
    for at, (variable, step) in enumerate(steps.items()):
        columns = {"crude_": alone[at]} if crude else {}
        lines += _lines(model, variable, step, columns | {"": model.evidence}, named, level, notes)
    if crude:
        partners = ", with any that it interacts with" * any(
            len(t) > 1 for t in model.variables.terms
        )
        notes.insert(
            0, f"Crude ratios take one variable at a time{partners}, in the same patients."
        )
    named.warn_of_unused_levels()
    return _table(model, lines, level, notes)


def subgroups(model: Contrasts, name: str, labels: object, per: object, level: float) -> RatioTable:
    variables, named = model.variables, _read_labels(model, labels)
    variable = variables.find(name)
    step = None if per is None else checked_step(per, variable)
    modifiers, own = variables.modifiers(variable), variables.terms_of(variable)
    if not modifiers or not all((factor,) in own for factor in variable.factors):
        raise DataError(
            f"Subgroups come from the model's interactions. Refit with `{name} * (sex + ...)`, "
            "naming each factor that makes subgroups."
        )
    grid = model.held(modifiers)
    pairs, names, by_level = _comparisons(model, variable, step, grid, named)
    shown = [(p, text) for p, text in zip(pairs, names, strict=True) if p.value != p.reference]
    base = next((text for p, text in zip(pairs, names, strict=True) if p.value == p.reference), "")
    pairs, moments, lines = [pair for pair, _ in shown], _moments(model, variable), []

    def held(modifier: Variable | None) -> np.ndarray:
        allowed = {*variable.factors, *(() if modifier is None else modifier.factors)}
        return model.parameters_of([term_label(term) for term in own if not set(term) <= allowed])

    each = (None, *modifiers)
    for modifier, evidence in zip(each, model.without([*map(held, each)]), strict=True):
        values, p = [None], None
        one = {other: levels[:1] for other, levels in grid.items()}
        if modifier is not None:
            if (levels := model.levels(modifier, as_groups=True)) is None:
                raise DataError(
                    f"`{modifier.name}` makes no subgroups. Band it with `cut` or, for a saved "
                    f"fit, refit it. `hazard_ratio({name!r}, by=...)` takes a number as it is."
                )
            one[modifier] = values = levels
            p = model.interaction(variable, pairs, one, [modifier], moments, evidence).p
        contrast = model.matrix(variable, pairs, one, moments)
        figures = iter(model.ratios(contrast, level, evidence).to_dict("records"))
        for value in values:
            where = {} if modifier is None else {modifier: value}
            group = "" if modifier is None else _level(modifier, value, values, named)
            key = "" if modifier is None else modifier.name
            heading = named[key] if key else "All patients"
            for moment in moments:
                for pair, text in shown:
                    label = ", ".join(filter(None, [group, moment.label, text * (len(shown) > 1)]))
                    counts = _counts(model, where, moment)
                    if by_level and len(shown) > 1:  # only two of the arms are compared
                        arms = [_counts(model, where | {variable: arm}, moment) for arm in pair]
                        counts = {key: arms[0][key] + arms[1][key] for key in counts}
                    lines.append(
                        Line(key, heading, label, {"": next(figures)}, **counts, interaction=p)
                    )
    what = ", ".join(text for _, text in shown) + f" vs {base}" * bool(base)
    note = (
        f"{named[variable.name]}: {what}. Each factor's subgroups come from a model with that "
        "interaction alone."
    )
    named.warn_of_unused_levels()
    note += " Counts are of the two levels compared." * (by_level and len(shown) > 1)
    return replace(_table(model, lines, level, [note]), _contrast=f"{named[variable.name]}: {what}")
