import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy import integrate, stats

import jaxsurv as js
from jaxsurv.engine import effects_hessian
from tests.support import (
    IN_MEMORY,
    case_id,
    close,
    families,
    frames,
    in_facilities,
    r_answers,
    split_follow_up,
)

R = r_answers("facilities")
PLAIN = "Surv(time, event) ~ age + treated"
RICH = "Surv(entry, time, event) ~ age + treated + strata(site) + offset(shift)"


def fitted(case, options=""):
    formula = f"{RICH if case['rich'] else PLAIN} + frailty(family{options})"
    return js.cox(formula, families(), ties=case["ties"])


def fixed(distribution="gamma"):
    return js.cox(f"{PLAIN} + frailty(family, '{distribution}', 0.4)", families())


@pytest.mark.parametrize("case", R["gamma"], ids=case_id)
def test_a_gamma_frailty_is_coxphs(case):
    fit = fitted(case, ", variance=0.4")
    groups = fit.frailty.to_frame()
    close([*fit.coef, *groups["effect"]], case["coef"], 1e-6, 1e-8)
    close([*fit.se, *groups["se"]], case["se"], 1e-6)
    close(fit.loglik, case["loglik"])
    free = fitted(case)
    close(free.frailty.interval().loc["variance"], [case["variance"], *case["limits"]], 1e-3, 1e-6)
    close(free.loglik, case["best"])
    close(free.frailty.test.p, stats.chi2.sf(2 * (case["best"] - case["plain"]), 1) / 2, 1e-6)


@pytest.mark.parametrize("case", R["gaussian"], ids=case_id)
def test_a_gaussian_frailty_is_coxmes(case):
    fit = fitted(case, ", distribution='gaussian', variance=0.4")
    close([*fit.coef, *fit.frailty.effects], case["coef"], 1e-6, 1e-8)
    close([*fit.se, *fit.frailty.to_frame()["se"]], case["se"], 1e-5)
    close(fit.loglik, case["loglik"], 1e-8)
    free = fitted(case, ", distribution='gaussian'")
    close(free.frailty.variance, case["variance"], 1e-3)
    close(free.loglik, case["best"], 1e-8)


@pytest.mark.parametrize("source", IN_MEMORY[1:], indirect=True)
def test_blocks_change_nothing(source):
    case = next(own for own in R["gamma"] if own["rich"] and own["ties"] == "efron")
    fit = fitted(case, ", variance=0.4")
    close([*fit.se, *fit.frailty.to_frame()["se"]], case["se"], 1e-6)


def with_columns(data, column, x, variance):
    """The same Gaussian model as an ordinary penalised fit, with a column for each group."""
    x = np.c_[data[x], data[column].to_numpy()[:, None] == np.unique(data[column])].astype(float)
    penalty = lambda b: jnp.sum(b[2:] ** 2) / (2 * variance)  # noqa: E731
    return js.cox(js.Surv(data.time, data.event), x, penalty=penalty), x


def test_curves_count_the_errors_of_the_groups_effects():
    data, fit = families(), fixed("gaussian")
    dense, x = with_columns(data, "family", ["age", "treated"], 0.4)
    found, expected = fit.survival(data[:3], [5, 20]), dense.survival(x[:3], [5, 20])
    close(found.estimate, expected.estimate, 1e-7)
    close(found.se, expected.se, 1e-6)
    found = fit.cumulative_hazard(data[:3], [5, 20], frailty="typical")
    at_modes = dense.cumulative_hazard(x[:3] * (np.arange(x.shape[1]) < 2), [5, 20])
    close(found.se / found.estimate, at_modes.se / at_modes.estimate, 1e-6)


@pytest.mark.long
def test_a_typical_groups_hazard_is_that_of_the_full_likelihood(tmp_path):
    """The baseline at the effects' modes would be 3% higher."""
    data, row = in_facilities(3000, 150, 0.4, "gaussian"), {"x": [0.0], "z": [0.0]}
    formula = "Surv(time, event) ~ x + z + frailty(g, 'gaussian', 0.4)"
    fit = js.cox(formula, data)
    breaks = np.r_[0, np.unique(np.quantile(data.time, np.linspace(0.025, 1, 40)))]
    full = js.discrete_hazard(formula, data, breaks=breaks, family="poisson")
    fit.save(tmp_path / "fit.zip", exact=True)
    found, loaded, expected = (
        own.cumulative_hazard(row, breaks[[20]], frailty="typical").estimate
        for own in (fit, js.load(tmp_path / "fit.zip"), full)
    )
    close(found, expected, 5e-3)
    close(loaded, found)
    close(fit.baseline().query(f"time <= {breaks[20]}")["cumulative_hazard"].iloc[-1], found.item())


@pytest.mark.long
def test_errors_stay_close_when_most_of_the_groups_block_is_left_out():
    data = in_facilities(3000, 200, 0.3, "gaussian")
    fit = js.cox("Surv(time, event) ~ x + z + frailty(g, 'gaussian', 0.3)", data)
    dense, x = with_columns(data, "g", ["x", "z"], 0.3)
    close(fit.se, dense.se[:2], 1e-6)
    close(fit.frailty.to_frame()["se"], dense.se[2:], 1e-3)
    close(fit.survival(data[:9], [100, 900]).se, dense.survival(x[:9], [100, 900]).se, 1e-3)


@pytest.mark.parametrize(
    ("distribution", "frailties"),
    [("gamma", stats.gamma(2.5, scale=0.4)), ("gaussian", stats.lognorm(np.sqrt(0.4)))],
)
def test_averaging_over_groups_is_the_integral(distribution, frailties):
    fit, row = fixed(distribution), families()[:1].drop(columns="family")
    typical = fit.cumulative_hazard(row, [20], frailty="typical")
    hazard, found = typical.estimate.item(), fit.survival(row, [20], frailty="averaged")
    mean = lambda f: integrate.quad(lambda z: f(z) * frailties.pdf(z), 0, np.inf)[0]  # noqa: E731
    close(found.estimate, mean(lambda z: np.exp(-z * hazard)), 1e-7)
    close(found.se, typical.se * mean(lambda z: z * np.exp(-z * hazard)), 1e-6)
    pairs = frailties.rvs((2, 200_000), random_state=0)
    close(fit.frailty.median_hazard_ratio, np.median(pairs.max(0) / pairs.min(0)), 0.01)


def test_an_unseen_group_is_never_taken_as_known():
    fit, rows = fixed(), families()[:2]
    with pytest.raises(js.DataError, match=r"unseen in the fit \(99\).*averaged"):
        fit.survival(rows.assign(family=[1, 99]), [5])
    with pytest.raises(js.DataError, match=r"no column `family`.*typical"):
        fit.survival(rows.drop(columns="family"), [5])
    assert np.isnan(fit.survival(rows.assign(family=[1, None]), [5]).estimate).tolist() == [
        [False],
        [True],
    ]


@pytest.mark.parametrize("distribution", ["gamma", "gaussian"])
def test_a_variance_of_zero_is_an_ordinary_result(distribution):
    data = pd.concat([families()[:60].assign(family=copy) for copy in range(4)])
    fit, plain = js.cox(f"{PLAIN} + frailty(family, '{distribution}')", data), js.cox(PLAIN, data)
    assert fit.converged and (fit.frailty.variance, fit.frailty.test.p) == (0, 1)
    assert "estimated at zero" in repr(fit) and not fit.frailty.effects.any()
    close([*fit.coef, *fit.se, fit.loglik], [*plain.coef, *plain.se, plain.loglik], 1e-8)
    close(fit.survival(data[:2], [9]).se, plain.survival(data[:2], [9]).se, 1e-7)
    lower, upper = fit.frailty.interval().loc["variance", ["lower", "upper"]]
    edge = js.cox(PLAIN, data, frailty=dict(groups="family", dist=distribution, variance=upper))
    assert lower == 0
    close(2 * (fit.loglik - edge.loglik), stats.chi2.isf(0.05, 1), 1e-3)


def test_the_determinant_of_many_groups_is_nearly_exact(monkeypatch):
    data = in_facilities(2000, 400, 0.5, "gaussian")
    formula = "Surv(time, event) ~ x + frailty(g, 'gaussian', 0.5)"
    estimated = js.cox(formula, data).loglik
    monkeypatch.setattr(effects_hessian, "_ALWAYS_EXACT", 400)
    assert 0 < abs(js.cox(formula, data).loglik - estimated) < 2e-3


@given(frames)
@settings(max_examples=8)
def test_order_splitting_shifting_and_counts_change_nothing(data):
    def figures(rows, **options):
        fit = js.cox("Surv(s, t, e) ~ x + z + frailty(id, variance=0.5)", rows, **options)
        return [*fit.coef, *fit.se, fit.loglik, *fit.frailty.effects]

    pieces = split_follow_up(data, [3, 6.5]).sample(frac=1, random_state=0)
    close(figures(pieces.assign(x=pieces.x + 100)), figures(data), 1e-7, 1e-8)
    close(figures(data, counts="k"), figures(data.loc[data.index.repeat(data.k)]), 1e-7, 1e-8)


def test_arrays_files_and_pickles_give_the_same(tmp_path):
    data, fit = families(), js.cox(f"{PLAIN} + frailty(family)", families())
    x = data[["age", "treated"]].to_numpy()
    plain = js.cox(js.Surv(data.time, data.event), x, frailty=data.family.to_numpy())
    expected = fit.survival(data[:3], [9])
    close(plain.survival(x[:3], [9], groups=data.family[:3].to_numpy()).upper, expected.upper)
    fit.save(tmp_path / "fit.jsurv", exact=True)
    for copy in (js.load(tmp_path / "fit.jsurv"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == repr(fit)
        close(copy.survival(data[:3], [9]).upper, expected.upper)
        close(copy.frailty.to_frame(), fit.frailty.to_frame())


def test_reports_comparisons_and_diagnostics_keep_the_frailty():
    data = families()
    fit, smaller = (
        js.cox(f"Surv(time, event) ~ {terms} + frailty(family)", data)
        for terms in ("age + treated", "age")
    )
    close(
        fit.report(crude=True).to_frame()["crude_estimate"].iloc[0],
        np.exp(smaller.coef.iloc[0]),
        1e-5,
    )
    close(js.compare(smaller, fit).statistic, 2 * (fit.loglik - smaller.loglik))
    assert "Gamma frailty for 60 groups" in repr(fit.report())
    nested = js.cox(f"{PLAIN} + strata(family // 4) + frailty(family)", data)
    assert "adjusted for the strata" in repr(nested) and "adjusted" not in repr(fit)
    within = js.cox(PLAIN, data, offset=fit.frailty.effects[data.family].to_numpy())
    close(fit.test_ph(), within.test_ph(), 1e-6)
    close(fit.residuals(), within.residuals(), 1e-6, 1e-9)
    drawn = fit.frailty.plot().lines[0].get_ydata()
    close(drawn, np.exp(np.sort(fit.frailty.effects)))


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("frailty(family, 'gamma') + frailty(site, 'gamma')", {}, "Only one frailty can be gamma"),
        ("frailty(family) + frailty(family, variance=1)", {}, "same groups"),
        ("age:frailty(family)", {}, "interacts with nothing"),
        ("frailty(family, 't')", {}, "'gamma' or 'gaussian'"),
        ("frailty(family, variance=-1)", {}, "from 0 to 1,000"),
        ("frailty(family, varience=1)", {}, "variance"),
        ("frailty(family)", {"cluster": "site"}, "cluster"),
        ("frailty(family)", {"ties": "exact-discrete"}, "efron"),
        ("strata(family) + frailty(family)", {}, "leaves nothing"),
        ("frailty(one)", {}, "several groups"),
    ],
)
def test_what_it_cannot_do_is_refused(term, options, message):
    with pytest.raises(js.DataError, match=message):
        js.cox(f"{PLAIN} + {term}", families().assign(one=1), **options)


def test_other_models_refuse_the_term_and_a_callers_own_function_stays_a_transform():
    with pytest.raises(js.DataError, match="Only a regression"):
        js.kaplan_meier(f"{PLAIN} + frailty(family)", families())
    with pytest.raises(js.DataError, match="all rows at once"):
        js.cox(f"{PLAIN} + frailty(family)", js.scan(families()))

    def frailty(age):
        return age > 70

    assert len(js.cox("Surv(time, event) ~ frailty(age)", families()).coef) == 1


@pytest.mark.simulation
@pytest.mark.parametrize("distribution", ["gamma", "gaussian"])
def test_the_variance_is_recovered_and_the_intervals_cover(distribution):
    variances, covered = [], []
    for seed in range(300):
        data = in_facilities(2000, 80, 0.2, distribution, seed)
        fit = js.cox(f"Surv(time, event) ~ x + z + frailty(g, '{distribution}')", data)
        variance, groups = fit.frailty.interval().loc["variance"], fit.frailty.to_frame()
        truth, curve = data.groupby("g").effect.first(), fit.survival(data[:1], [500])
        survival = np.exp(-0.5 * np.exp(0.5 * data.x[0] - 0.3 * data.z[0] + data.effect[0]))
        variances.append(variance["estimate"])
        covered.append(
            [
                variance["lower"] < 0.2 < variance["upper"],
                abs(fit.coef["x"] - 0.5) < 1.96 * fit.se["x"],
                truth.between(groups["lower"], groups["upper"]).mean(),
                curve.lower.item() < survival < curve.upper.item(),
            ]
        )
    close(np.mean(variances), 0.2, 0.05)
    close(np.mean(covered, axis=0), 0.95, 0, 0.03)


@pytest.mark.long
def test_a_hundred_thousand_patients_with_two_events_each():
    first, rng = in_facilities(100_000, None, 0.5, "gamma"), np.random.default_rng(5)
    gap = np.ceil(rng.exponential(1000 / np.exp(0.5 * first.x - 0.3 * first.z + first.effect)))
    second = first.assign(time=np.minimum(gap, 1500), event=gap <= 1500)
    fit = js.cox("Surv(time, event) ~ x + z + frailty(g)", pd.concat([first, second]))
    close([*fit.coef, fit.frailty.variance], [0.5, -0.3, 0.5], 0, 0.02)


@pytest.mark.parametrize("distribution", ["gamma", "gaussian"])
def test_rs_dotted_spelling_is_answered_with_ours(distribution):
    with pytest.raises(js.DataError, match=f"distribution='{distribution}'"):
        js.cox(f"Surv(time, event) ~ age + frailty.{distribution}(family)", families())
