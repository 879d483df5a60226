import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.models.cox import nodes, varying
from tests.support import close, cohort, r_answers, random_frame, split_follow_up

ANSWERS = r_answers("cox_after")
FORMULA = "Surv(entry, time, event) ~ age + treated + strata(site)"


@pytest.mark.parametrize("case", ANSWERS["varying"], ids=lambda case: str(case["spec"]))
def test_equals_r_on_rows_split_at_every_time(case):
    fit = js.cox(FORMULA, cohort(), varying=case["spec"], weights="w", cluster="family")
    close(fit.coef, case["coef"], 1e-7)
    close(fit.cov, case["cov"], 1e-7)
    close([fit.loglik_null, fit.loglik], case["loglik"])
    curve = fit.survival(pd.DataFrame(ANSWERS["patients"][:1]), ANSWERS["times"])
    close(curve.estimate[0], case["survival"], 1e-7)
    close(fit.residuals()[::8], case["martingale"], 1e-7)
    assert fit.wald("treated:t").df == 2


@pytest.mark.long
def test_interpolation_between_nodes_equals_the_expanded_fit():
    d = random_frame(0, 400).assign(t=lambda d: (d.t + d.w) * np.exp(-0.4 * d.x), s=0.0)
    fit = js.cox(
        "Surv(t, e) ~ x + z", d, varying={"x": "log(t)", "z": "ns(t, knots=[4, 7], bounds=[1, 15])"}
    )
    assert d.t[d.e == 1].nunique() > 200  # too many for each to be a node
    terms = "x + z + I(x * log(t)) + z:ns(t, knots=[4, 7], bounds=[1, 15])"
    expanded = js.cox(f"Surv(s, t, e) ~ {terms}", split_follow_up(d, d.t[d.e == 1]))
    close(fit.coef, expanded.coef, 1e-7)
    close(fit.cov, expanded.cov, 1e-7, 1e-10)
    close(fit.tests, expanded.tests, 1e-7)
    times = np.unique(d.t[d.e == 1])[:100]
    path = pd.DataFrame({"s": np.r_[0, times[:-1]], "t": times, "x": 1.5, "z": 1})
    ours, along = fit.survival(path[:1], times), expanded.survival_along(path, times)
    close([ours.estimate, ours.se], [along.estimate, along.se], 1e-7)
    effect = fit.hazard_ratio("x", times=[2, 9]).to_frame()
    for at, time in enumerate([2, 9]):
        test = fit.wald({"x": 1, "x:log(t)": np.log(time)}).table
        log_ratio, log_upper = np.log(effect.loc[at, ["estimate", "upper"]].astype(float))
        close([log_ratio, (log_upper - log_ratio) / 1.959963984540054], test.iloc[0])
    assert js.compare(js.cox("Surv(t, e) ~ x + z", d), fit).df == 4


def test_an_empty_period_is_aliased_and_misuse_is_named():
    with pytest.warns(js.ConvergenceWarning, match=r"Aliased.*`treated:t\(500, inf\)`"):
        fit = js.cox(
            FORMULA, cohort(), varying={"treated": [8, 500]}, weights="w", cluster="family"
        )
    with pytest.raises(js.DataError, match="constant in time"):
        fit.concordance()
    for spec, message in (({"agee": [3]}, "Did you mean"), ({"age": [3, 2]}, "increasing")):
        with pytest.raises(js.DataError, match=message):
            js.cox(FORMULA, cohort(), varying=spec)


def test_round_off_takes_no_event_past_a_cut():
    d = random_frame(2).assign(tenths=lambda d: d.t * 0.1)
    assert d.tenths[(d.t == 3) & (d.e == 1)].min() > 0.3
    whole = js.cox("Surv(t, e) ~ x", d, varying={"x": [3]})
    fit = js.cox("Surv(tenths, e) ~ x", d, varying={"x": [0.3]})
    close(fit.coef, whole.coef)
    assert fit.coef.index[1] == "x:t(0.3, inf)"
    exact = js.cox("Surv(tenths, e) ~ x", d, varying={"x": [0.3]}, merge_times=False)
    close(exact.coef, js.cox("Surv(t, e) ~ x", d, varying={"x": [2]}).coef)


@pytest.mark.parametrize("source", ["in order of time"], indirect=True)
@pytest.mark.long
def test_blocks_groups_of_nodes_and_scaled_sums_equal_the_split_rows(source, monkeypatch):
    monkeypatch.setattr(varying, "_SMALL_TABLE", 0)
    d = random_frame(1, 90).assign(shift=lambda d: 800.0 * (d.s > 4))
    options = {"strata": "g", "offset": "shift", "weights": "w", "cluster": "id"}
    fit = js.cox("Surv(s, t, e) ~ x + z", d, varying={"x": [3, 7]}, **options)
    assert len(list(fit._evaluation._groups())) == 3
    rows = split_follow_up(d, [3, 7])
    terms = "x + z + I(x * (t > 3) * (t <= 7)) + I(x * (t > 7))"
    split = js.cox(f"Surv(s, t, e) ~ {terms}", rows, **options)
    close([*fit.coef, *fit.se, *fit.tests.df], [*split.coef, *split.se, *split.tests.df], 1e-8)
    close(fit.tests.loc["score"], split.tests.loc["score"], 1e-8)
    close(fit.residuals(), split.residuals().groupby(rows.subject).sum(), 1e-8, 1e-9)
    close(fit.bootstrap(2).replicates, split.bootstrap(2).replicates, 1e-6)


def test_an_infinite_step_leaves_the_earlier_effect_finite():
    d = random_frame(2).assign(e=lambda d: 1 - d.z * (d.t > 3))
    with pytest.warns(js.ConvergenceWarning, match="finite"):
        fit = js.cox("Surv(t, e) ~ z", d, varying={"z": [3]})
    early = js.cox("Surv(t, e * (t <= 3)) ~ z", d)
    assert fit.infinite == ("z:t(3, inf)",)
    close([fit.coef["z"], fit.se["z"]], [*early.coef, *early.se], 1e-7)


@pytest.mark.long
def test_a_spline_over_a_long_tail_of_untied_times_converges(monkeypatch):
    """A few late times lie far from those among which the nodes are first sought."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=8000)
    death, end = rng.exponential(900 * np.exp(-x / 3)), rng.uniform(0, 1800, len(x))
    d = pd.DataFrame({"x": x, "t": np.minimum(death, end) ** np.exp(x / 25), "e": death < end})
    fit = js.cox("Surv(t, e) ~ x", d, varying={"x": 3}, max_iter=12)
    assert fit.converged
    monkeypatch.setattr(nodes, "_MANY_TIMES", 0)
    with_fewer_nodes = js.cox("Surv(t, e) ~ x", d, varying={"x": 3})
    close(with_fewer_nodes.coef, fit.coef, 1e-6)
    close(with_fewer_nodes.se, fit.se, 1e-6)
