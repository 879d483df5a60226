"""Curves are judged only against their own rows and their own cause."""

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import metrics
from tests.support import close, competing_cohort, state_histories

D, TIMES = competing_cohort(), [5, 10]
RISKS = "Surv(time, cause, censored=0) ~ age"
JUDGES = [
    lambda y, curves, **named: metrics.auc(y, curves, **named),
    lambda y, curves, **named: metrics.brier_score(y, curves, **named),
    lambda y, curves, **named: metrics.integrated_brier_score(y, curves, **named),
    lambda y, curves, **named: metrics.calibration(y, curves, 5, **named),
    lambda y, curves, **named: metrics.difference(y, np.ones(len(y)), curves, TIMES, **named),
]


@pytest.mark.parametrize("model", [js.cox, js.parametric])
def test_curves_for_a_default_index_are_not_paired_with_sorted_outcomes(model):
    fit, rows = model("Surv(time, event) ~ age", D), D.sort_values("age")
    outcome, curves = js.Surv(rows["time"], rows["event"]), fit.survival(D, TIMES)
    for judge in [*JUDGES, lambda y, own: metrics.concordance(y, own, method="antolini")]:
        with pytest.raises(js.DataError, match="different indexes"):
            judge(outcome, curves)
    expected = metrics.auc(outcome, fit.survival(rows, TIMES))
    close(metrics.auc(outcome, fit.survival({"age": rows["age"].tolist()}, TIMES)), expected)
    close(metrics.auc(outcome, fit.survival(rows["age"].to_numpy(), TIMES)), expected)
    bare = js.Surv(rows["time"].to_numpy(), rows["event"].to_numpy())
    with pytest.raises(js.DataError, match="`second` and `first` have different indexes"):
        metrics.difference(bare, fit.survival(rows, TIMES), curves)
    with pytest.raises(js.DataError, match="different indexes"):
        metrics.auc(outcome, fit.survival({"age": D["age"]}, TIMES))


@pytest.mark.parametrize("model", [js.cause_specific, js.fine_gray, js.multistate])
def test_one_causes_curves_are_not_judged_as_anothers(model, tmp_path):
    fit = model(RISKS, D, **({"cause": 1} if model is js.fine_gray else {}))
    fit.save(tmp_path / "fit.jsurv")
    outcome = js.Surv(D["time"], D["cause"], censored=0)
    method, which = ("probability", "state") if model is js.multistate else ("incidence", "cause")
    for own in (fit, js.load(tmp_path / "fit.jsurv")):
        curves = getattr(own, method)(D, times=TIMES, **{which: 1})
        assert curves.cause == getattr(own.standardise(D, **{which: 1}), method)(TIMES).cause == 1
        close(
            metrics.auc(outcome, curves, cause=1), metrics.auc(outcome, curves.estimate, TIMES, 1)
        )
        for judge in JUDGES:
            with pytest.raises(js.DataError, match="curves of 1, but the cause judged is 2"):
                judge(outcome, curves, cause=2)
            with pytest.raises(js.DataError, match="among competing events"):
                judge(js.Surv(D["time"], D["cause"] == 2), curves)
        if model is js.cause_specific:
            with pytest.raises(js.DataError, match="curves of 1"):
                metrics.auc(outcome, own.fits[1].cumulative_hazard(D, TIMES), cause=2)


def test_only_a_final_states_probability_is_a_risk():
    data = state_histories()
    fit = js.multistate(
        "Surv(start, stop, to, censored='none') ~ x", data, subject="id", state="now"
    )
    first, last = (data.drop_duplicates("id", keep=k).set_index("id") for k in ("first", "last"))
    outcome = js.Surv(last["stop"], last["to"] == "dead")
    assert metrics.auc(outcome, fit.probability(first, "dead", TIMES))["lower"].iloc[1] > 0.5
    with pytest.raises(js.DataError, match="'well', a state that can be left"):
        metrics.auc(outcome, fit.probability(first, "well", TIMES))
