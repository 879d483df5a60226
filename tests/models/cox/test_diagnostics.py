"""Residuals and concordance, where R has no answer to compare with."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import (
    close,
    random_frame,
)

FULL = "Surv(s, t, e) ~ x + z + strata(g)"


def test_residuals_keep_input_order_labels_and_dropped_rows():
    d = random_frame(1).set_axis(pd.Index([f"p{i // 2}" for i in range(60)], name="patient"))
    d.iloc[4, d.columns.get_loc("x")] = np.nan
    order = np.random.default_rng(0).permutation(60)
    fit, shuffled = (js.cox(FULL, frame, weights="w") for frame in (d, d.iloc[order]))
    for kind in ("martingale", "dfbeta"):
        assert shuffled.residuals(kind).index.equals(d.index[order])
        close(shuffled.residuals(kind), fit.residuals(kind).iloc[order], 1e-7, 1e-10)
    assert np.flatnonzero(fit.residuals().isna()).tolist() == [4]
    events = d.iloc[order].dropna().query("e == 1")
    close(events.w.to_numpy() @ shuffled.residuals("schoenfeld").to_numpy(), [0, 0], atol=1e-9)


def test_concordance_depends_only_on_the_order_of_huge_risks():
    d = random_frame(1)
    plain, huge = (js.metrics.concordance(js.Surv(d.t, d.e), r) for r in (d.x, np.exp(200 * d.x)))
    close(huge, plain)


@pytest.mark.parametrize("digits", [0, 1, 8])
def test_concordance_in_chunks_equals_a_count_of_all_pairs(digits, monkeypatch):
    monkeypatch.setattr("jaxsurv.models.counting.concordance._CHUNK", 1)
    rng = np.random.default_rng(digits)
    start, event, w = rng.integers(0, 4, 300), rng.random(300) < 0.6, rng.uniform(0.5, 2, 300)
    stop, risk = start + rng.integers(1, 6, 300), rng.normal(size=300).round(digits)
    t = stop[:, None]
    pairs = np.outer(w * event, w) * ((start < t) & ((stop > t) | (stop == t) & ~event))
    earned = pairs * (np.sign(risk[:, None] - risk) + 1) / 2
    estimate = earned.sum() / pairs.sum()
    excess = (earned - estimate * pairs) / pairs.sum()
    found = js.metrics.concordance(js.Surv(start, stop, event), risk, weights=w)
    close(found[:2], [estimate, np.linalg.norm(excess.sum(axis=0) + excess.sum(axis=1))])
    close(found.tied_risk, pairs[risk[:, None] == risk].sum())
    for constant in (np.zeros(300), event * 1.0):
        assert js.metrics.concordance(js.Surv(start, stop, event), constant, weights=w).min() >= 0
