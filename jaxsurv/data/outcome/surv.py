"""The outcome: follow-up times and how each ended."""

from collections.abc import Mapping
from copy import copy
from typing import Self

import numpy as np
import pandas as pd

from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.formula.roles import by_role
from jaxsurv.data.outcome.causes import declared_causes, read_causes
from jaxsurv.data.outcome.events import read_events
from jaxsurv.data.tables.columns import as_series, numbers, shared_index
from jaxsurv.data.tables.comparisons import as_list
from jaxsurv.data.tables.groups import Groups
from jaxsurv.errors import listing, printable, refuse_rows


class Surv:
    """Follow-up: ``Surv(time, event)``, or ``Surv(start, stop, event)`` for (start, stop].

    Each argument has one value per row, and may be given by name. The event is boolean, 0/1, or
    yes/no, Y/N or true/false text; ``Surv(time)`` means that nobody is censored. Times are
    numbers in any one unit, and may be negative only when there is a start.

    With several kinds of event, write ``Surv(time, cause, censored=0)``. The causes are numbers,
    text or categories, and `censored` is the one that means no event, or a list of them. With
    None (in a formula, NA) a blank means that.

    Example:
        >>> from_arrays = js.cox(js.Surv(trial.days, trial.event), x)

    Reference:
        Therneau and Grambsch (2000), Modeling Survival Data, section 3.7.
    """

    def __init__(self, *columns: object, **named: object) -> None:
        censored = (named.pop("censored"),) if "censored" in named else ()
        parts = by_role(columns, named, bool(censored))
        names = {role: getattr(values, "name", None) or role for role, values in parts.items()}
        if len(set(names.values())) < len(names):  # derived Series inherit their parent's name
            names = {role: role for role in parts}
        self._outcome = Outcome(parts, names, censored=censored)

    def __len__(self) -> int:
        return len(self._outcome)

    def __repr__(self) -> str:
        events = np.count_nonzero(self._outcome.event == 1)
        kind = "right-censored" if self._outcome.start is None else "(start, stop]"
        causes = self._outcome.causes
        kinds = "" if causes is None else f" ({listing(causes)})"
        return f"<Surv: {len(self):,} {kind} rows, {events:,} events{printable(kinds)}>"


class Outcome:
    """Checked float64 columns, with NaN where a value is missing. Events may be boolean."""

    # If there is a code for censoring, `event` is any of the `causes`.
    causes: pd.Index | None = None
    cause: np.ndarray | None = None  # [rows]: among them, or below zero
    censored: tuple[object, ...] = ()  # that code, or those codes
    declared: tuple[object, ...] = ()  # a categorical's causes, also those that no row has

    def __init__(
        self,
        parts: Mapping[str, object],
        names: Mapping[str, str],
        labels: pd.Index | None = None,
        written: Expression | None = None,
        censored: tuple[object, ...] = (),
    ) -> None:
        self.names = names
        self.index = shared_index({names[role]: values for role, values in parts.items()})
        labels = self.index if labels is None else labels
        series = {role: as_series(values, names[role]) for role, values in parts.items()}
        self.time = _times(series["time"], names["time"], labels)
        self.start = _times(series["start"], names["start"], labels) if "start" in parts else None
        if censored:
            self.cause, self.causes = read_causes(series["event"], censored[0], names["event"])
            self.event = np.where(self.cause < -1, np.nan, self.cause >= 0)
            self.declared = declared_causes(series["event"], censored[0])
            self.censored = tuple(as_list(censored[0]))
        elif "event" in parts:
            text = (written or Expression.column(str(names["event"]))).text
            self.event = read_events(series["event"], names["event"], text, labels)
        else:
            self.event = np.ones(len(self.time))
        if self.start is None:
            remedy = "Correct them, or write `Surv(start, stop, event)` for a scale below zero."
            refuse_rows(self.time < 0, f"`{names['time']}` is negative", remedy, labels)
        else:
            refuse_empty_intervals(self.start, self.time, names, labels)

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: np.ndarray | slice) -> Self:
        part = copy(self)
        for role in {*self.names, "event", *["cause"] * (self.cause is not None)}:
            setattr(part, role, getattr(self, role)[rows])
        return part

    def causes_met(self) -> Groups | None:
        """Code the causes that these rows have, with -1 for censoring."""
        if self.cause is None or self.causes is None:
            return None
        met = np.bincount(self.cause + 2, minlength=len(self.causes) + 2)[2:] > 0
        if met.all():
            return Groups(self.cause, self.causes)
        return Groups(np.r_[np.cumsum(met) - 1, -1].astype(np.int8)[self.cause], self.causes[met])

    def missing(self) -> dict[str, np.ndarray]:
        return {name: pd.isna(getattr(self, role)) for role, name in self.names.items()}


def refuse_empty_intervals(
    start: np.ndarray, stop: np.ndarray, names: Mapping[str, str], labels: pd.Index | None
) -> None:
    refuse_rows(
        start >= stop,
        f"`{names['start']}` is not before `{names['time']}` (beyond round-off)",
        "A row is at risk on (start, stop]: drop these rows, or give them a positive length.",
        labels,
    )


def _times(values: pd.Series, name: str, labels: pd.Index | None) -> np.ndarray:
    times = numbers(values, name, labels)
    if values.dtype.kind in "iu":
        refuse_rows(
            np.abs(times) >= 2**53,
            f"`{name}` is too large to be held exactly",
            "Subtract an origin or use a coarser unit.",
            labels,
        )
    return times.copy()
