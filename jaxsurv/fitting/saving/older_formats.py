"""Read the baselines of formats 1 and 2, and the two forms of covariance that only they have."""

from dataclasses import dataclass, replace

import numpy as np

from jaxsurv.errors import warn
from jaxsurv.estimators.baseline import Baseline, RiskTable
from jaxsurv.estimators.covariance import Covariance, Factored, ModelBased, Unknown
from jaxsurv.estimators.readout import Totals
from jaxsurv.estimators.totals import earlier_totals, totals_within
from jaxsurv.fitting.saving.formulas import Saved

_FORMAT_1 = "A robust fit saved in format 1 lacks what they need. Refit it, and save it again."
_TOO_MANY = (
    "They need covariances between event times that this older file lacks. Refit the model, and "
    "save it again."
)


@dataclass(frozen=True, eq=False)
class Chained(Covariance):
    """For independent rows without late entry: times k < l have ``earlier[k] * later[l]``."""

    stratum: np.ndarray
    variance: np.ndarray
    earlier: np.ndarray
    later: np.ndarray

    def _from_earlier(self, weights: np.ndarray) -> np.ndarray:
        totals = totals_within(self.earlier[:, None] * weights, self.stratum)
        return self.later[:, None] * earlier_totals(totals, self.stratum)

    def apply(self, weights: np.ndarray) -> np.ndarray:
        mirror = Chained(
            *(v[::-1] for v in (self.stratum, self.variance, self.later, self.earlier))
        )
        from_later = mirror._from_earlier(weights[::-1])[::-1]
        return self.variance[:, None] * weights + self._from_earlier(weights) + from_later

    def running(self, weights: np.ndarray) -> np.ndarray:
        with_earlier = self._from_earlier(weights[:, None])[:, 0]
        return totals_within(weights * (weights * self.variance + 2 * with_earlier), self.stratum)

    def among(self, cells: np.ndarray) -> Covariance:
        if np.diff(self.stratum[cells]).any():
            return super().among(cells)
        return Chained(*(v[cells] for v in (self.stratum, self.variance, self.earlier, self.later)))


@dataclass(frozen=True, eq=False)
class FromOrigin(Covariance):
    """Knows only the variances of patients' cumulative hazards from the origin.

    Within a period of constant effects, all patients' increments are in proportion. `relative` is
    the covariance of a period's total so far with that period's and each earlier one's, over their
    product.
    """

    stratum: np.ndarray
    period: np.ndarray
    relative: np.ndarray  # [cells, periods]
    increment: np.ndarray
    unit: np.ndarray  # the weights of a typical patient
    lacking: str = _TOO_MANY

    def apply(self, weights: np.ndarray) -> np.ndarray:
        return Unknown(self.stratum, self.lacking).apply(weights)

    def running(self, weights: np.ndarray) -> np.ndarray:
        periods = np.arange(self.relative.shape[1])
        group, risk = self.stratum * len(periods) + self.period, weights / self.unit
        if not np.allclose(risk, risk[np.searchsorted(group, group)], 1e-8, 0):
            warn(f"These limits are NaN. {self.lacking}")
            return np.full(len(weights), np.nan)
        hazard = weights * self.increment
        totals = totals_within(hazard[:, None] * (self.period[:, None] == periods), self.stratum)
        twice = 2 - (self.period[:, None] == periods)
        within = totals_within(hazard, group) * np.sum(twice * self.relative * totals, axis=1)
        closes = np.r_[group[1:] != group[:-1], True][: len(group)]
        return within + earlier_totals(totals_within(within * closes, self.stratum), self.stratum)

    def of_totals(self, weights: np.ndarray, readout: Totals) -> np.ndarray:
        running = np.column_stack([np.r_[0, self.running(curve)] for curve in weights.T])
        return np.where(readout.share[:, None] == 0, running[readout.passed], np.nan)

    def among(self, cells: np.ndarray) -> Covariance:
        opening = np.searchsorted(self.stratum, self.stratum[cells[:1]])
        if np.diff(self.stratum[cells]).any() or (cells != opening + np.arange(len(cells))).any():
            return Unknown(np.zeros(len(cells), int), self.lacking)
        parts = (self.stratum, self.period, self.relative, self.increment, self.unit)
        return FromOrigin(*(part[cells] for part in parts))  # type: ignore[arg-type]


def upgraded_table(saved: Saved, shared: bool = False) -> RiskTable:
    """A file to share had the same times in every stratum, and no first entry."""
    table = RiskTable(**saved)
    return replace(table, pieces=table.events.astype(float)) if shared else table


def upgraded_baseline(table: RiskTable, increments: list[np.ndarray]) -> Baseline:
    hazard, variance, moment = increments
    return Baseline(table, hazard, -moment, ModelBased(table.stratum, variance))


def upgraded_baselines(saved: Saved) -> tuple[RiskTable, np.ndarray | None, dict[str, Baseline]]:
    table = upgraded_table(saved["table"], "times" in saved)
    held = saved["baselines"]
    by_method = {}
    for name, increments in held.items():
        influence, estimate = saved.get("influences", {}).get(name), None
        if name == "kalbfleisch_prentice":
            estimate = increments
            increments = held["efron" if saved["ties"] == "efron" else "breslow"]
        baseline = upgraded_baseline(table, (influence and influence["increments"]) or increments)
        if influence is not None:
            baseline = replace(
                baseline, noise=_robust_noise(baseline, influence), cross=influence["cross"]
            )
        elif saved["robust"]:
            baseline = replace(baseline, noise=Unknown(table.stratum, _FORMAT_1))
        by_method[name.replace("_", "-")] = replace(baseline, estimate=estimate)
    return table, saved["mean"], by_method


def _robust_noise(baseline: Baseline, saved: Saved) -> Covariance:
    table = baseline.table
    if saved["chained"] is not None:
        return Chained(table.stratum, *saved["chained"][:3])
    if saved["factored"] is not None:
        root, by_stratum = saved["factored"]
        # A file to share did not say whether clusters link its strata.
        linked = by_stratum and (saved["links_strata"] or table.pooled) and len(table.end) > 1
        return Factored(table.stratum, root, by_stratum, _TOO_MANY if linked else "")
    if saved["from_origin"] is not None:
        period, relative = saved["from_origin"]
        return FromOrigin(table.stratum, period, relative, baseline.increment, table.unit)
    return Unknown(table.stratum, _TOO_MANY)
