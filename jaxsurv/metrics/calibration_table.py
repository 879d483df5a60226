"""Predicted risks beside observed ones."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.data.given import Column
from jaxsurv.data.outcome.surv import Surv
from jaxsurv.errors import DataError, require_count, warn
from jaxsurv.metrics.censoring_weights import closing_time, require_right_censored
from jaxsurv.metrics.judged import of_cause, read_outcome, read_predictions, require_same_rows
from jaxsurv.models.incidence.cumulative_incidence import cumulative_incidence
from jaxsurv.results.confidence import log_limits
from jaxsurv.results.report import Report, Reported

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Reported):
    """What `metrics.calibration` returns.

    Attributes:
        time: the horizon.
        level: the confidence level of the limits.
    """

    time: float
    level: float
    _table: pd.DataFrame
    _ratio: pd.Series

    @property
    def ratio(self) -> pd.Series:
        """Observed over predicted risk in all rows: ``estimate``, ``se``, ``lower``, ``upper``."""
        return self._ratio.copy()

    def to_frame(self) -> pd.DataFrame:
        """Give a row for each group: ``n``, ``events``, ``predicted``, ``observed``, limits."""
        return self._table.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw observed against predicted risks, with the diagonal, and return the axes."""
        from jaxsurv.results.plots import plot_calibration

        return plot_calibration(self._table, self.time, ax)

    def _report(self) -> Report:
        estimate, _, lower, upper = self._ratio
        limits = f"{100 * self.level:g}% limits {lower:.3f} to {upper:.3f}"
        footer = [f"Observed / predicted = {estimate:.3f} ({limits})"]
        return Report(f"Calibration at time {self.time:g}", [], self._table, footer, [])


def calibration(
    outcome: Surv,
    risk: object,
    time: float | None = None,
    cause: Any = None,
    *,
    bins: int = 10,
    weights: Column = None,
    cluster: Column = None,
    level: float = 0.95,
) -> Calibration:
    """Compare predicted with observed risk at a horizon, in groups of rising predicted risk.

    The observed risk is one minus Kaplan-Meier or, with competing risks, Aalen-Johansen's.

    Args:
        risk: ``[n]`` probabilities of the event by `time`; or the rows' `Curves`, of survival or
            of incidence.
        bins: how many groups, of about equal weight. Equal predictions stay together.
        outcome, cause, weights, cluster: as in `metrics.auc`.

    Example:
        >>> outcome = js.Surv(cohort.days, cohort.died)
        >>> axes = js.metrics.calibration(outcome, fit.survival(cohort, 730)).plot()

    Reference:
        van Geloven et al. (2022), BMJ 377, e069249.
    """
    require_count("bins", bins, 1)
    sample = read_outcome(outcome, several=True, weights=weights, cluster=cluster)
    require_right_censored(sample)
    require_same_rows(outcome, risk=risk, weights=weights, cluster=cluster)
    predicted = read_predictions(outcome, sample, risk, time, "risk", "risk", cause)
    if len(predicted.times) != 1:
        raise DataError("Pass one `time`, the horizon at which to compare.")
    chance, wanted, mass = predicted.risk(0), of_cause(sample, cause), sample.mass
    shares = np.arange(1, min(bins, len(chance))) / min(bins, len(chance))
    cuts = np.quantile(chance, shares, method="inverted_cdf", weights=mass) if len(shares) else []
    group = np.unique(np.searchsorted(cuts, chance), return_inverse=True)[1]
    ending = Surv(sample.stop, sample.event * (2 - wanted), censored=0)
    options: dict[str, Any] = {"weights": sample.weights, "cluster": sample.clustering[0]}
    horizon = closing_time(sample, predicted.times[0])
    by_group, overall = (
        cumulative_incidence(ending, by, **options, level=level).incidence(1, [horizon])
        for by in (pd.DataFrame({"group": group}), None)
    )
    table = pd.DataFrame(
        {
            "n": np.bincount(group),
            "events": np.bincount(group, wanted & (sample.stop <= predicted.times[0])).astype(int),
            "predicted": np.bincount(group, mass * chance) / np.bincount(group, mass),
            "observed": by_group.estimate[:, 0],
            **{name: getattr(by_group, name)[:, 0] for name in ("se", "lower", "upper")},
        },
        pd.RangeIndex(1, group.max() + 2, name="group"),
    )
    if lost := table["observed"].isna().sum():
        warn(f"Follow-up ends before `time` in {lost} of the groups. Choose an earlier one.")
    if table["upper"].iloc[-1] < table["lower"].iloc[0]:
        warn(
            "The observed risk falls as `risk` rises. Check its `cause`; if it is survival, pass "
            "1 minus it."
        )
    estimate, se = np.r_[overall.estimate[0], overall.se[0]] / np.average(chance, weights=mass)
    ratio = pd.Series(
        [estimate, se, *map(float, log_limits(estimate, se, level))], table.columns[3:]
    )
    return Calibration(predicted.times[0], level, table, ratio.rename({"observed": "estimate"}))
