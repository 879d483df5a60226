from io import StringIO

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import jaxsurv as js
from jaxsurv.cli.main import main
from tests.support import close, frames, r_answers, visits

D = visits()


def test_the_estimate_equals_npsurvs():
    fit = js.turnbull("Between(left, right) ~ treated", D)
    close(fit.loglik, [own["loglik"] for own in r_answers("turnbull")], 0, 1e-7)
    for (_, table), answer in zip(
        fit.to_frame().groupby("group"), r_answers("turnbull"), strict=True
    ):
        close(table[["left", "mass"]], np.c_[answer["left"], answer["mass"]], 0, 1e-5)
    assert fit.converged


@given(frames)
def test_it_is_optimal_by_brute_force_and_counts_are_repeats(d):
    d = d.assign(left=np.where(d.z, d.t, d.s), right=np.where(d.e, d.t, np.inf))
    fit = js.turnbull("Between(left, right) ~ 1", d, counts="k")
    table, points = fit.to_frame(), np.arange(0.5, 14, 0.5)

    def covers(at):
        left, right = d.left.to_numpy()[:, None], d.right.to_numpy()[:, None]
        return (at <= right) & ((left < at) | ((left == right) & (left == at)))

    chance = covers(table["right"].clip(0, 13).to_numpy()) @ table["mass"]
    close(fit.loglik, d.k @ np.log(chance), 1e-8)
    assert ((d.k / chance) @ covers(points)).max() < d.k.sum() * (1 + 1e-7)
    close(
        js.turnbull("Between(left, right) ~ 1", d.loc[d.index.repeat(d.k)][::-1]).loglik, fit.loglik
    )


def test_right_censored_rows_give_kaplan_meier():
    formula, times = "Surv(time, event) ~ stage", [0.5, 3, 10.5, 30]
    expected = js.kaplan_meier(formula, D, weights="w").survival(times).estimate
    close(js.turnbull(formula, D, weights="w").survival(times).estimate, expected, 1e-7)


def test_the_curve_is_open_within_an_interval_that_has_mass(tmp_path):
    fit, times = js.turnbull(js.Between([0, 4, 4, 8], [2, 6, 6, None])), [0, 1, 2, 3, 5, 8, 9]
    close(fit.survival(times).estimate[0], [1, np.nan, 0.75, 0.75, np.nan, 0.25, np.nan])
    close(
        fit.survival(times, interpolate=True).estimate[0], [1, 0.875, 0.75, 0.75, 0.5, 0.25, np.nan]
    )
    close(fit.quantiles([0.5, 0.9]), [[4, 6], [8, np.inf]])
    boxes = fit.plot().collections[0].get_paths()
    close([box.get_extents().extents for box in boxes[:2]], [[0, 0.75, 2, 1], [4, 0.25, 6, 0.75]])
    plt.close("all")
    fit.bootstrap(20).save(tmp_path / "fit", exact=True)
    assert repr(js.load(tmp_path / "fit")) == repr(fit)
    close(js.load(tmp_path / "fit").survival(times).upper, fit.bootstrap(20).survival(times).upper)


def test_bootstrap_errors_of_exact_times_are_greenwoods():
    found = js.turnbull("Surv(time, event) ~ 1", D).bootstrap(300, seed=1).survival([10, 30])
    close(found.se, js.kaplan_meier("Surv(time, event) ~ 1", D).survival([10, 30]).se, 0.15)


def test_an_unfinished_estimate_says_so_and_late_entry_is_refused():
    with pytest.warns(js.ConvergenceWarning, match="conditions of optimality"):
        assert "WARNING" in repr(js.turnbull("Between(left, right) ~ 1", D, max_iter=1))
    with pytest.raises(js.DataError, match="late entry"):
        js.turnbull("Between(left, right, start=entry) ~ 1", D)


@pytest.mark.simulation
def test_the_bands_cover_at_regular_visits():
    covered = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        death, gap = 10 * rng.weibull(1.3, 300), rng.choice([2, 3, 4], 300)
        found = js.turnbull(js.Between(death // gap * gap, death // gap * gap + gap)).bootstrap(100)
        curve = found.survival([8])
        covered.append(curve.lower.item() <= np.exp(-(0.8**1.3)) <= curve.upper.item())
    assert 0.9 < np.mean(covered) < 0.98


def test_commands(tmp_path, capsys):
    D.to_csv(path := str(tmp_path / "visits.csv"), index=False)

    def table(*arguments):
        assert main([arguments[0], path, *arguments[1:], "--format", "csv"]) == 0
        return pd.read_csv(StringIO(capsys.readouterr().out))

    within, right = "Between(left, right) ~ treated", "Surv(time, event) ~ decades + treated"
    found = table(
        "turnbull",
        within,
        "--times",
        "0,99",
        "--replicates",
        "5",
        "--plot",
        str(tmp_path / "a.png"),
    )
    close(found["estimate"], js.turnbull(within, D).survival([0, 99]).estimate.ravel())
    found = table("flexible", right, "--df", "2", "--varying", "treated=2")
    close(found["coef"], js.flexible(right, D, df=2, varying={"treated": 2}).coef)
    found = table("families", right, "--families", "weibull,hazard-3")
    close(found["aic"].min(), min(js.flexible(right, D).aic, js.parametric(right, D).aic))
    assert (
        table("parametric", right, "--ancillary", "shape=treated")["term"].iloc[-1]
        == "log(scale):treated"
    )


def test_the_printout_ignores_the_scale_of_weights_and_bands_need_clusters():
    data, formula = visits(), "Between(left, right) ~ 1"
    one, other = (js.turnbull(formula, data, weights=data["w"] * scale) for scale in (1, 64))
    assert repr(one) == repr(other)
    with pytest.raises(js.DataError, match="at least 4 clusters"):
        js.turnbull(formula, data, cluster="treated").bootstrap(5)
