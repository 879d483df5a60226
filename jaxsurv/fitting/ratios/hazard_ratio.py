"""One variable's ratios: per unit, along a curve, within groups, and over time."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula.variables import Variable
from jaxsurv.errors import DataError
from jaxsurv.fitting.ratios.contrasts import (
    QUARTILES,
    Contrasts,
    Grid,
    Moment,
    Pair,
    combinations,
    spelt,
)
from jaxsurv.results.curves import read_times
from jaxsurv.results.ratio_table import FIGURES, Line, RatioTable, is_ratio, ratio_name
from jaxsurv.results.report import Report, Reported
from jaxsurv.results.testing import Test

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 60
_MOST_PRINTED = 30
_TAKEN = ("value", "reference", "per", "time", "period", "status", *FIGURES)


def checked_step(per: object, variable: Variable) -> float:
    if variable.levels is not None:
        raise DataError(f"`per` is for numbers, and `{variable.name}` is a factor. Leave it out.")
    if isinstance(per, bool) or not isinstance(per, Real) or not 0 < abs(float(per)) < np.inf:
        raise DataError(f"`per` must be a finite number other than zero; got {per!r}.")
    return float(per)


def _grid(model: Contrasts, variable: Variable, by: Any) -> tuple[Grid, list[Variable]]:
    """Give the values of every modifier, and those among them that were asked for."""
    modifiers, grid = model.variables.modifiers(variable), {}
    names = [] if by is None else by if pd.api.types.is_list_like(by) else [by]
    for name in names:
        given = by[name] if isinstance(by, Mapping) else None
        found = model.variables.find(name)
        modifier = next((m for m in modifiers if set(m.factors) & set(found.factors)), None)
        if modifier is None:
            raise DataError(
                f"In this model the effect of `{variable.name}` does not depend on `{name}`. "
                f"Refit it with `{variable.name} * {name}`."
            )
        if found.source.column_name and found.factors == modifier.factors and found.levels is None:
            modifiers[modifiers.index(modifier)] = modifier = found
        if given is None:
            remedy = f"Pass them, as in `by={{{name!r}: [0, 1]}}`."
            given = model.levels(modifier, True) or model.quantiles(modifier, QUARTILES, remedy)
        grid[modifier] = list(dict.fromkeys(model.checked(modifier, given, "by")))
    return grid | model.held([m for m in modifiers if m not in grid]), list(grid) or modifiers


def _pairs(
    model: Contrasts, variable: Variable, grid: Grid, values: Any, reference: Any, per: Any
) -> tuple[list[Pair], float | None]:
    """Give what to compare, and the step if the ratio is the same from any value."""
    remedy = "Pass `values` and a `reference`."
    values = None if values is None else model.checked(variable, values, "values")
    if np.ndim(reference):
        raise DataError(f"`reference` must be one value; got {reference!r}.")
    reference = None if reference is None else model.checked(variable, reference, "reference")[0]
    levels = model.levels(variable) if per is None else None
    step = 1.0 if per is None else checked_step(per, variable)
    if levels is None and values is reference is None and model.is_linear(variable, grid):
        origin = model.origin(variable, remedy)
        return [Pair(origin + step, origin)], step
    if per is not None and values is not None:
        if reference is not None:
            raise DataError(
                "With `per`, each of `values` is the reference for a step from it. Leave out "
                "`reference` or `per`."
            )
        return [Pair(value + step, value) for value in values], None
    if reference is None and levels is not None:
        reference = model.reference_level(variable, levels, grid)
    elif reference is None:
        reference = model.quantiles(variable, [0.5], remedy)[0]
    if per is not None:
        values = [reference + step]
    elif values is None and levels is not None:
        values = [level for level in levels if level != reference]
    elif values is None:
        ends = model.quantiles(variable, [0.01, 0.99], remedy)
        values = np.union1d(np.linspace(ends[0], ends[1], _CURVE_POINTS), [reference]).tolist()
    return [Pair(value, reference) for value in values], None


def _beyond(model: Contrasts, variable: Variable, pairs: list[Pair]) -> list[str]:
    low, high = model.quantiles(variable, [0, 1], "") if model.copies else (-np.inf, np.inf)
    outside = not low <= np.min(pairs) <= np.max(pairs) <= high
    return [f"Some values lie outside those fitted ({spelt(low)} to {spelt(high)})."] * outside


def hazard_ratio(
    model: Contrasts,
    name: str,
    values: Any,
    reference: Any,
    per: Any,
    by: Any,
    times: Any,
    level: float,
) -> "HazardRatios":
    given = [
        v for own in (values, reference) if own is not None for v in np.ravel(np.array(own, object))
    ]
    variable = model.variables.find(name, given)
    if model.variables.is_stratum(variable):
        raise DataError(f"`{name}` makes strata, which have no ratio. Pass it as `by`.")
    grid, tested = _grid(model, variable, by)
    pairs, step = _pairs(model, variable, grid, values, reference, per)
    span = model.event_times.min(), model.event_times.max()
    moments = model.moments(variable, lambda: np.linspace(*span, _CURVE_POINTS))
    interaction = model.interaction(variable, pairs, grid, tested, moments) if tested else None
    if times is not None:
        if not len(times := read_times(times, 1)) or np.isinf(times).any():
            raise DataError("`times` must be one or more finite times.")
        moments = [Moment(time) for time in times.tolist()]
    keys = pd.DataFrame(
        {f"by {m.name}" if m.name in _TAKEN else m.name: value for m, value in group.items()}
        | ({"period": at.label} if at.period else {} if at.time is None else {"time": at.time})
        | (pair._asdict() if step is None else {"per": step})
        for group in combinations(grid)
        for at in moments
        for pair in pairs
    )
    figures = model.ratios(model.matrix(variable, pairs, grid, moments), level)
    numeric = step is None and model.levels(variable) is None
    about = (variable.name, model.ratio, level, numeric, model.alerts)
    beyond = _beyond(model, variable, pairs) if numeric else []
    return HazardRatios(interaction, keys, figures, *about, [*model.notes, *beyond])


@dataclass(frozen=True, repr=False, eq=False)
class HazardRatios(Reported):
    """What `hazard_ratio` returns.

    Attributes:
        interaction: the Wald `Test` that the effect is the same for all values of `by`; None
            without an interaction, or for several causes at once.
    """

    interaction: Test | None
    _keys: pd.DataFrame
    _figures: pd.DataFrame
    _name: str
    _ratio: str
    _level: float
    _numeric: bool  # whether the values lie on a scale
    _alerts: tuple[str, ...]
    _notes: list[str]

    def to_frame(self) -> pd.DataFrame:
        """Give a row for each ratio.

        Returns:
            Any columns of `by`; any ``time`` or ``period``; ``value`` and ``reference``, or
            ``per``; and ``estimate``, ``lower``, ``upper`` and ``p``. If a ratio is aliased,
            infinite or unconverged, a ``status`` column says so.
        """
        ordinary = (self._figures["status"] == "ok").all()
        return self._keys.join(self._figures.drop(columns=["status"] * int(ordinary)))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw curves, given over five values or times, or else a forest plot. Returns the axes."""
        from jaxsurv.results.ratio_plots import plot_ratio_curves

        keys = self._keys
        scales = ["time"] * ("time" in keys) + ["value"] * self._numeric
        along = max(scales, key=lambda name: keys[name].nunique(), default=None)
        if along is None or keys[along].nunique() <= 5:
            return self._table().plot(ax)
        fixed = "reference" not in keys or keys["reference"].nunique() == 1
        rest = keys.drop(columns=["value", "reference"] if along == "value" else ["time"])
        parts = self._figures.assign(x=keys[along if fixed or along == "time" else "reference"])
        curves = dict(list(parts.groupby(np.array(self._labels(rest)), sort=False)))
        title = ratio_name(self._ratio)
        if along == "value":
            step = spelt(keys["value"].iloc[0] - keys["reference"].iloc[0])
            title += f" against {spelt(keys['reference'].iloc[0])}" if fixed else f" per {step}"
        elif len(curves) == 1:
            title += f", {self._name} {next(iter(curves))}"
        axis = "Time" if along == "time" else self._name
        title += f" ({100 * self._level:g}% CI)"
        return plot_ratio_curves(curves, axis, title, ax, is_ratio(self._ratio))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table, in a format that `RatioTable.save` knows by its suffix."""
        self._table().save(path)

    def _labels(self, keys: pd.DataFrame) -> list[str]:
        def label(row: dict[Any, Any]) -> str:
            own = [row.pop("period")] if "period" in row else []
            own += [f"t = {spelt(row.pop('time'))}"] if "time" in row else []
            if "per" in row:
                own.append(f"per {spelt(row.pop('per'))}")
            elif "value" in row:
                own.append(f"{spelt(row.pop('value'))} vs {spelt(row.pop('reference'))}")
            return ", ".join([*(f"{name} = {spelt(value)}" for name, value in row.items()), *own])

        return [label(row) for row in keys.to_dict("index").values()]

    def _table(self) -> RatioTable:
        rows = zip(self._labels(self._keys), self._figures.to_dict("records"), strict=True)
        lines = [Line(self._name, self._name, label, {"": figures}) for label, figures in rows]
        notes = list(self._notes)
        if (test := self.interaction) is not None:
            notes.append(_stated(test))
        return RatioTable(lines, self._ratio, self._level, notes, self._alerts)

    def _report(self) -> Report:
        report = self._table()._report()
        assert report.table is not None
        more = ["... `to_frame()` gives all rows."] * (len(report.table) > _MOST_PRINTED)
        return report._replace(table=report.table.head(_MOST_PRINTED), footer=more)


def stack_ratios(parts: Mapping[Any, HazardRatios], noun: str) -> HazardRatios:
    """Put several models' ratios together, with a first column that tells them apart."""
    first = next(iter(parts.values()))
    if len({tuple(own._keys) for own in parts.values()}) > 1:
        raise DataError(f"`{first._name}` enters these models differently. Choose one `{noun}`.")
    keys = [own._keys.rename(columns={noun: f"by {noun}"}) for own in parts.values()]
    for key, own in zip(parts, keys, strict=True):
        own.insert(0, noun, key)
    tests = {
        key: own.interaction for key, own in parts.items() if own.interaction and len(parts) > 1
    }
    return replace(
        first,
        interaction=first.interaction if len(parts) == 1 else None,
        _keys=pd.concat(keys, ignore_index=True),
        _figures=pd.concat([own._figures for own in parts.values()], ignore_index=True),
        _alerts=tuple(dict.fromkeys(alert for own in parts.values() for alert in own._alerts)),
        _notes=first._notes + [f"{key}: {_stated(test)}" for key, test in tests.items()],
    )


def _stated(test: Test) -> str:
    return f"{test.name}: chi-squared = {test._line()}."
