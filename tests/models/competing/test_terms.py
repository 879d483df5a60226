"""Late entry, varying effects, penalties and scans with competing risks."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, competing_cohort, leaving, networks, r_answers, split_follow_up

R = r_answers("terms")
ROW = pd.DataFrame({"x": [1.0], "z": [1]})


def outcome(time="exact", entry=False):
    return f"Surv({'entry, ' * entry}{time}, cause, censored=0)"


@pytest.mark.parametrize("case", R["late"])
def test_late_entry_is_finegrays(case):
    formula = f"{outcome('time' if case == 'tied' else 'exact', True)} ~ x + z"
    fit, r = (
        js.fine_gray(formula + " + strata(site)" * (case == "strata"), networks(), cause=1),
        R["late"][case],
    )
    close(fit.coef, r["coef"], 1e-7)
    close(fit.se, r["se"], 0.02)  # R takes the weights as known
    if not fit._coarse:
        close(fit.incidence(ROW.assign(site=1), [10, 30]).estimate[0], r["incidence"], 1e-7)


def test_starts_at_zero_and_split_rows_change_nothing():
    data = competing_cohort().assign(zero=0)
    plain = js.fine_gray("Surv(time, cause, censored=0) ~ age", data, cause=1)
    pieces = split_follow_up(data, [5, 12.5], "zero", "time", "cause")
    formula = "Surv(zero, time, cause, censored=0) ~ age"
    for rows, options in ((data, {}), (pieces, {"subject": "subject"})):
        fit = js.fine_gray(formula, rows, cause=1, **options)
        close([*fit.coef, *fit.se], [*plain.coef, *plain.se], 1e-8)
        close(fit.incidence(data[:2], [9, 20]).se, plain.incidence(data[:2], [9, 20]).se, 1e-8)
    with pytest.raises(js.DataError, match="subject"):
        js.fine_gray(formula, pieces, cause=1)


def test_without_covariates_late_entry_gives_aalen_and_johansens_estimate():
    formula = f"{outcome(entry=True)} ~ 1"
    fit, times = js.fine_gray(formula, networks(), cause=1), [10, 30]
    expected = js.cumulative_incidence(formula, networks()).incidence(1, times)
    found = fit.incidence(times=times)
    close([found.estimate, found.se], [expected.estimate, expected.se], 0.005)


def test_an_empty_risk_set_after_an_event_is_refused():
    data = networks().assign(
        entry=lambda d: d.entry + 100 * d.z, exact=lambda d: d.exact + 100 * d.z
    )
    with pytest.raises(js.DataError, match="Nobody is at risk just before time 100"):
        js.fine_gray(f"{outcome(entry=True)} ~ x", data, cause=1)


@pytest.mark.parametrize(
    ("case", "how"), leaving([("step", [20]), ("log", "log(t)")], ("log", "log(t)"))
)
def test_a_varying_effect_is_crrs(case, how, tmp_path):
    fit = js.fine_gray(f"{outcome()} ~ x + z", networks(), cause=1, varying={"z": how})
    close(fit.coef, R["crr"][case]["coef"], 1e-6)
    close(fit.se, R["crr"][case]["se"], 1e-4)
    curves = fit.incidence(ROW, [10, 30])
    close(curves.estimate[0], R["crr"][case]["incidence"], 1e-6)
    fit.save(tmp_path / "fit.jsurv", exact=True)
    for copy in (js.load(tmp_path / "fit.jsurv"), pickle.loads(pickle.dumps(fit))):
        close(copy.incidence(ROW, [10, 30]).upper, curves.upper, 1e-8)


@pytest.mark.parametrize(
    ("entry", "options"),
    [
        (True, {}),
        (True, {"varying": {"z": [20]}, "strata": "site"}),
        (False, {"varying": {"z": [20]}}),
    ],
)
def test_influence_is_the_derivative_in_a_rows_weight(entry, options):
    data, row = networks()[:300], ROW.assign(site=1)

    def fit(weights):
        formula = f"{outcome('time', entry)} ~ x + z"
        return js.fine_gray(formula, data, cause=1, weights=weights, **options)

    whole = fit(np.ones(300))
    influence = np.c_[whole.influence(), whole.incidence(row, [15, 40]).influence()]
    kinds = data[data.site == 1].groupby(["cause", data.entry > 3]).head(1).index
    for at in kinds:
        moved = [fit(1 + step * (np.arange(300) == at)) for step in (1e-4, -1e-4)]
        values = [np.r_[own.coef, own.incidence(row, [15, 40]).estimate[0]] for own in moved]
        close(influence[at], (values[0] - values[1]) / 2e-4, 1e-5, 1e-8)


@pytest.mark.parametrize("robust", [False, True])
def test_each_causes_varying_effect_and_ridge_are_a_cox_models(robust, tmp_path):
    data, options = networks(), {"varying": {"z": [20]}, "penalty": 5.0, "robust": robust}
    fit = js.cause_specific(f"{outcome()} ~ x + z", data, **options)
    for cause in (1, 2):
        alone = js.cox(f"Surv(exact, cause == {cause}) ~ x + z", data, **options)
        own = fit.summary().filter(like=f"[{cause}]", axis=0)
        close(own[["coef", "se"]], alone.summary()[["coef", "se"]], 1e-7)
        close(fit.fits[cause].coef, alone.coef, 1e-7)
    curves = fit.incidence(ROW, 1, [10, 20, 40])
    fit.save(tmp_path / "fit.jsurv", exact=True)
    close(js.load(tmp_path / "fit.jsurv").incidence(ROW, 1, [10, 20, 40]).upper, curves.upper, 1e-8)
    fit.save(tmp_path / "safe.jsurv")
    found = js.load(tmp_path / "safe.jsurv").incidence(ROW, 1, [20])
    close([found.estimate, found.se], [curves.estimate[:, 1:2], curves.se[:, 1:2]], 0.02)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("time", ["exact", "decade"])
def test_risks_with_a_varying_effect_are_those_along_a_path_of_split_rows(robust, time):
    data = networks().assign(zero=0.0, decade=lambda d: 10 * np.ceil(d.time / 10))
    fit = js.cause_specific(f"{outcome(time)} ~ x + z", data, varying={"z": [20]}, robust=robust)
    pieces = split_follow_up(data, [20], "zero", time, "cause").eval("late = z * (zero >= 20)")
    formula = f"Surv(zero, {time}, cause, censored=0) ~ x + z + late"
    split = js.cause_specific(formula, pieces, subject="subject", robust=robust)
    close(fit.cov, split.cov, 1e-6, 1e-12)
    path = pd.DataFrame({"x": 1.0, "z": 1, "late": [0, 1], "zero": [0, 20], time: [20, 60]})
    found, expected = fit.incidence(ROW, 1, [10, 40]), split.incidence_along(path, 1, [10, 40])
    close([found.estimate, found.se], [expected.estimate, expected.se], 1e-6)


@pytest.mark.long
def test_transitions_share_a_varying_effect():
    data = networks().assign(id=range(900), zero=0.0)
    formula, options = "Surv(zero, exact, cause, censored=0) ~ x + z", {"subject": "id"}
    fit = js.multistate(formula, data, shared=["z"], varying={"z": "log(t)"}, **options)
    stacked = pd.concat(
        [data.assign(e=data.cause == k, k=k, other=data.x * (k == 2)) for k in (1, 2)]
    )
    expected = js.cox(
        "Surv(exact, e) ~ x + z + other + strata(k)", stacked, varying={"z": "log(t)"}
    )
    close(fit.coef.filter(like="[all]"), expected.coef.iloc[[1, 3]], 1e-6)
    close(fit.se.filter(like="[all]"), expected.se.iloc[[1, 3]], 1e-6)
