"""An outcome whose events are only known to lie in intervals."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxsurv.data.formula.roles import between_roles
from jaxsurv.data.outcome.surv import Outcome, refuse_empty_intervals
from jaxsurv.data.tables.columns import as_series, kind_of, numbers, shared_index
from jaxsurv.errors import refuse_rows


class Between:
    """Interval-censored follow-up: each event lies in (left, right].

    Args:
        left: ``[n]`` times last seen without the event. Zero or missing means left censoring.
        right: ``[n]`` times first seen with it. Missing or infinite means right censoring at
            `left`, and `left` itself an exact time. A row that lacks both is dropped.
        start: ``[n]`` times of late entry.

    Example:
        >>> outcome = js.Between([0, 2, 3, 5], [4, 2, np.inf, 9])

    Reference:
        Sun (2006), The Statistical Analysis of Interval-censored Failure Time Data, section 1.3.
    """

    def __init__(self, left: object, right: object, *, start: object = None) -> None:
        parts = between_roles([left, right], {} if start is None else {"start": start})
        self._outcome = BetweenOutcome(parts, {role: role for role in parts})

    def __len__(self) -> int:
        return len(self._outcome)

    def __repr__(self) -> str:
        return f"<Between: {len(self):,} rows, {np.nansum(self._outcome.event):,.0f} events>"


class BetweenOutcome(Outcome):
    """Here `time` is when a row ends at the latest. Unless it is an interval, that is `left`."""

    left: np.ndarray

    def __init__(
        self, parts: Mapping[str, object], names: Mapping[str, str], labels: pd.Index | None = None
    ) -> None:
        self.index = shared_index({names[role]: values for role, values in parts.items()})
        labels = self.index if labels is None else labels
        left, right = (
            _limit(parts[r], names[r], labels, sign) for r, sign in (("left", -1), ("right", 1))
        )
        low, high = f"`{names['left']}`", f"`{names['right']}`"
        refuse_rows(left > right, f"{low} is after {high}", "Correct or drop these rows.", labels)
        remedy = "Count time from an origin before them; a missing `left` is left censoring."
        refuse_rows(np.fmin(left, right) < 0, f"{low} or {high} is negative", remedy, labels)
        self.time = np.where(np.isnan(right), left, right)
        self.event, self.left = (
            np.where(np.isnan(self.time), np.nan, ~np.isnan(right)),
            np.nan_to_num(left),
        )
        self.names, self.start = {"time": names["right"], "left": names["left"]}, None
        if "start" in parts:
            self.names |= {"start": names["start"]}
            self.start = numbers(
                as_series(parts["start"], names["start"]), names["start"], labels
            ).copy()
            refuse_empty_intervals(self.start, self.time, self.names, labels)
            self.left = np.fmax(self.left, self.start)


def _limit(given: object, name: str, labels: pd.Index | None, sign: int) -> np.ndarray:
    """An open end becomes NaN."""
    series = as_series(given, name)
    if series.isna().all():
        return np.full(len(series), np.nan)
    if kind_of(series) == "number":
        series = series.mask((series == sign * np.inf).fillna(False).to_numpy(bool))
    return numbers(series, name, labels)
