"""Metrics at the very time at which everyone who is still at risk is censored."""

import jax
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import metrics
from tests.support import close, cohort, jackknife

HORIZON = 20
D = cohort().assign(
    cause=lambda d: d.event * (d.time <= HORIZON) * (1 + (d.family % 3 == 0)),
    # Follow-up that goes on a little longer, with no more events, says the same of the horizon.
    longer=lambda d: np.where((d.time >= HORIZON) & (d.cause == 0), HORIZON + 1, d.time),
    time=lambda d: np.minimum(d.time, HORIZON),
)
RISK = 1 - np.exp(-np.exp(0.03 * (D.age.to_numpy() - 60)) / 2)
CLOSED, LONGER = (js.Surv(D[name], D.cause, censored=0) for name in ("time", "longer"))


def figures(outcome, **options):
    gap = metrics.difference(outcome, RISK, RISK**2, HORIZON, 1, metric="brier_score", **options)
    return np.r_[metrics.auc(outcome, RISK, HORIZON, 1, **options).iloc[0], gap.iloc[0]]


def test_those_censored_at_the_horizon_are_event_free_through_it():
    assert ((D.time == HORIZON) & (D.cause > 0)).any()
    close(figures(CLOSED, weights=D.w), figures(LONGER, weights=D.w))
    for outcome, training in ((CLOSED, CLOSED), (CLOSED, LONGER), (LONGER, CLOSED)):
        close(figures(outcome, training=training), figures(LONGER, training=LONGER))
    tables = (metrics.calibration(y, RISK, HORIZON, 1, bins=3).to_frame() for y in (CLOSED, LONGER))
    close(*tables)
    with pytest.raises(js.DataError, match="Everyone is censored by time 20"):
        metrics.auc(CLOSED, RISK, HORIZON + 0.01, 1)


def test_the_weighted_share_of_events_is_the_incidence_and_the_error_the_jackknifes():
    incidence = js.cumulative_incidence("Surv(time, cause, censored=0) ~ 1", D)
    close(
        metrics.brier_score(CLOSED, 0 * RISK, HORIZON, cause=1),
        incidence.incidence(1, [HORIZON]).estimate[0],
    )
    units = D.family % 8

    def auc(weights):
        return metrics.auc(CLOSED, RISK, HORIZON, 1, weights=weights, cluster=units)

    close(auc(D.w).se, jackknife(lambda w: auc(w).estimate.to_numpy(), D.w, units), 1e-6)


def test_round_off_in_time_since_the_landmark_changes_nothing():
    landmark = np.linspace(100, 200, len(D))
    since = js.Surv((landmark + D.time) - landmark, D.cause, censored=0)
    close(figures(since), figures(CLOSED))
    close(*(metrics.calibration(y, RISK, HORIZON, 1, bins=3).ratio for y in (since, CLOSED)))


def test_the_traceable_brier_score_agrees():
    times, event = [10, HORIZON, HORIZON + 0.01], (D.cause > 0).to_numpy()
    survival = np.column_stack([1 - RISK] * 3)
    expected = metrics.brier_score(js.Surv(D.time, event), survival[:, :2], times[:2], weights=D.w)
    found = jax.jit(js.traceable.brier_score)(
        D.time.to_numpy(), event, survival, np.array(times), D.w.to_numpy()
    )
    close(found, [*expected, np.nan], 1e-5)
