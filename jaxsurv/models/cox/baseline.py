"""Baseline hazards. They are held as logarithms, for a row at the centre of the covariates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.data.tables.groups import level_labels
from jaxsurv.errors import warn
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.state import RiskSums

METHODS = ("breslow", "efron", "kalbfleisch-prentice", "product-limit")


class Increments(NamedTuple):
    """Per time, in units of 1/n′ (or its square), where n′ is the effective number at risk."""

    hazard: np.ndarray  # [times]
    variance: np.ndarray  # [times], with the coefficients held fixed
    moment: np.ndarray  # [times, p]: minus the hazard's derivative in the coefficients


@dataclass(frozen=True)
class RiskTable:
    """The event times of all strata, in (stratum, time) order."""

    time: np.ndarray
    edges: np.ndarray  # [strata + 1]: where each stratum's times begin
    at_risk: np.ndarray
    events: np.ndarray
    event_weight: np.ndarray
    log_effective: np.ndarray  # log n′
    begin: np.ndarray  # [strata]: the first entry
    end: np.ndarray  # [strata]: the last exit

    @classmethod
    def of(cls, problem: Problem, sums: RiskSums) -> "RiskTable":
        sample, bins, times = problem.sample, problem.bins, len(problem.bins.time)
        begin, end = sample.spans(sample.strata)
        return cls(
            bins.time,
            np.searchsorted(bins.stratum, np.arange(len(end) + 1)),
            sample.at_risk(bins),
            problem.event_count[:times],
            problem.event_weight[:times],
            sums.log_at_risk,
            begin,
            end,
        )

    @property
    def stratum(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.end)), np.diff(self.edges))

    def part(self, stratum: int) -> slice:
        return slice(self.edges[stratum], self.edges[stratum + 1])


def baseline_name(method: str | None, ties: str) -> str:
    return (method or ("efron" if ties == "efron" else "breslow")).replace("-", "_")


def breslow_increments(table: RiskTable, sums: RiskSums) -> Increments:
    return Increments(
        table.event_weight, table.event_weight, table.event_weight[:, None] * sums.mean
    )


def efron_increments(table: RiskTable, sums: RiskSums, problem: Problem) -> Increments:
    """The increment is the log denominator's slope in n′; its curvature gives the errors."""
    if sums.failing is None:
        return breslow_increments(table, sums)
    slopes, curvature = sums.efron_terms(problem)
    weight, second = table.event_weight, -curvature[0] * table.event_weight
    moment = second[0][:, None] * sums.mean + second[1][:, None] * sums.failing[1]
    return Increments(weight * slopes[0], second[0], moment)


def kalbfleisch_prentice(
    table: RiskTable, problem: Problem, event_scores: np.ndarray
) -> np.ndarray:
    """Give -log α in units of 1/n′, where Σ w r / (1 - α^r) = n′ over each time's events."""
    sample = problem.sample
    when, weight = problem.bins.last[sample.event], sample.mass[sample.event]
    share = np.maximum(np.exp(event_scores - table.log_effective[when]), 1e-200)
    surviving = 1 - np.bincount(when, weight * share)
    finite = (table.at_risk > table.events) & (surviving > 0)
    # Solve Σ w s / (exp(s h) - 1) = surviving. The log of the left side is convex and falling,
    # so Newton's method rises to the root from Breslow's h, which is below it.
    hazard = table.event_weight.copy()
    unsettled = finite
    for _ in range(200):
        if not (open_rows := unsettled[when]).any():
            break
        if not open_rows.all():
            when, share, weight = when[open_rows], share[open_rows], weight[open_rows]
        total, slope = np.zeros((2, len(hazard)))
        for part in slices(len(when), 8):
            time, s = when[part], share[part]
            odds = s / np.expm1(np.minimum(s * hazard[time], 700))
            np.add.at(total, time, weight[part] * odds)
            np.add.at(slope, time, weight[part] * odds * (odds + s))
        live = slope > 0
        step = np.zeros(len(hazard))
        step[live] = np.log(total[live] / surviving[live]) * total[live] / slope[live]
        hazard += step
        unsettled = np.abs(step) > 1e-13 * hazard
    return np.where(finite, hazard, np.inf)


def baseline_frame(
    table: RiskTable, hazard: np.ndarray, score: np.ndarray, method: str, strata: pd.Index | None
) -> pd.DataFrame:
    """Tabulate the baseline for a row whose score, at each time, is `score`."""
    log_effective = table.log_effective - score
    if np.any(np.abs(log_effective) > 700):
        warn(
            "The baseline overflows or underflows because these covariate values lie far from the "
            'data. Pass `at="mean"` or realistic values; predictions are not affected.'
        )
    with np.errstate(all="ignore"):
        effective = np.exp(log_effective)
        increment = np.exp(np.log(hazard) - log_effective)
        loss = increment
        if method == "product-limit":
            if np.any(increment > 1 + 1e-12):
                warn(
                    "The events outnumber the effective risk set at time "
                    f"{table.time[np.argmax(increment > 1 + 1e-12)]:g}, so the product-limit "
                    'baseline is zero from there on. "kalbfleisch-prentice" has no such limit.'
                )
            increment = np.where(increment > 1 - 1e-12, 1, increment)
            loss = -np.log1p(-increment)
        elif method == "kalbfleisch-prentice":
            increment = -np.expm1(-loss)
    stratum = table.stratum
    # pandas' compensated running sum turns infinity into NaN, so infinite steps go separately.
    steps = pd.DataFrame({"loss": np.where(np.isinf(loss), 0, loss), "over": np.isinf(loss)})
    totals = steps.groupby(stratum).cumsum()
    cumulative = np.where(totals["over"] > 0, np.inf, totals["loss"])
    columns = {} if strata is None else {"stratum": level_labels(strata)[stratum]}
    columns |= {
        "time": table.time,
        "at_risk": table.at_risk.astype(np.int64),
        "effective_at_risk": effective,
        "events": table.events.astype(np.int64),
    }
    if not np.array_equal(table.events, table.event_weight):
        columns["weighted_events"] = table.event_weight
    survival = np.exp(-cumulative)
    curves = {"increment": increment, "cumulative_hazard": cumulative, "survival": survival}
    return pd.DataFrame(columns | curves)
