"""An outcome that is already grouped into intervals of time."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxsurv.data.formula.roles import INTERVAL_ROLES, interval_roles
from jaxsurv.data.outcome.surv import Outcome, refuse_empty_intervals
from jaxsurv.data.tables.columns import as_series, numbers, shared_index
from jaxsurv.errors import refuse_rows


class Intervals:
    """Grouped follow-up: a row for each interval of time (and pattern of covariates).

    Args:
        start, end: ``[n]`` limits of the intervals.
        events: ``[n]`` events within each.
        at_risk: ``[n]`` subjects entering each, for life tables and binomial hazards.
        withdrawn: ``[n]`` subjects censored within each. Without it, `life_table` infers them
            from the next `at_risk`, and `discrete_hazard` takes `at_risk` as the trials.
        exposure: ``[n]`` time at risk within each, for Poisson hazards.

    Example:
        >>> years = js.Intervals([0, 1], [1, 2], events=[12, 7], at_risk=[90, 70], withdrawn=[8, 5])

    Reference:
        Efron (1988), JASA 83, 414-425, tables 1 and 2.
    """

    def __init__(
        self,
        start: object,
        end: object,
        *,
        events: object,
        at_risk: object = None,
        withdrawn: object = None,
        exposure: object = None,
    ) -> None:
        given = dict(events=events, at_risk=at_risk, withdrawn=withdrawn, exposure=exposure)
        parts = interval_roles([start, end], {k: v for k, v in given.items() if v is not None})
        names = {
            role: next((k for k, v in INTERVAL_ROLES.items() if v == role), role) for role in parts
        }
        self._outcome = GroupedOutcome(parts, names)

    def __len__(self) -> int:
        return len(self._outcome)

    def __repr__(self) -> str:
        return f"<Intervals: {len(self):,} rows, {np.nansum(self._outcome.event):,.0f} events>"


class GroupedOutcome(Outcome):
    """Here `time` is an interval's end and `event` a count."""

    at_risk: np.ndarray | None = None
    withdrawn: np.ndarray | None = None
    exposure: np.ndarray | None = None

    def __init__(
        self, parts: Mapping[str, object], names: Mapping[str, str], labels: pd.Index | None = None
    ) -> None:
        self.names = names
        self.index = shared_index({names[role]: values for role, values in parts.items()})
        labels = self.index if labels is None else labels
        for role, given in parts.items():
            name, series = names[role], as_series(given, names[role])
            open_ended = (series == np.inf).fillna(False).to_numpy(bool) & (role == "time")
            values = np.where(open_ended, np.inf, numbers(series.mask(open_ended), name, labels))
            if role not in ("start", "time"):
                refuse_rows(values < 0, f"`{name}` is negative", "Correct these rows.", labels)
            if role in ("event", "withdrawn"):
                refuse_rows(
                    values % 1 > 0, f"`{name}` is not a whole number", "Pass counts.", labels
                )
            setattr(self, role, values)
        assert self.start is not None
        refuse_empty_intervals(self.start, self.time, names, labels)
        if self.at_risk is not None:
            leaving = self.event + (0 if self.withdrawn is None else self.withdrawn)
            problem = f"More subjects leave than `{names['at_risk']}` holds"
            refuse_rows(leaving > self.at_risk, problem, "Count everyone who enters.", labels)
        if self.exposure is not None:
            problem = f"There are events without any `{names['exposure']}`"
            refuse_rows((self.exposure == 0) & (self.event > 0), problem, "Correct them.", labels)
