"""A robust fit's curves take their errors from the influence function."""

import pickle
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import memory
from jaxsurv.fitting.saving import pooled
from tests.support import close, cohort, random_frame, split_follow_up

FULL = "Surv(s, t, e) ~ x + z + strata(g) + offset(k / 5)"
RIGHT_CENSORED = "Surv(t, e) ~ x + z + strata(g)"
NEW = pd.DataFrame({"x": [-0.5, 1, 1], "z": [0, 1, 0], "g": [0, 2, 2], "k": 1})
PATH = NEW.assign(g=[2, 0, 2], s=[1, 4, 6], t=[4, 6, 9])
METHODS = ("breslow", "efron", "kalbfleisch-prentice")


def rows():
    d = cohort()
    named = {"s": d.entry / 4, "t": d.time / 4, "e": d.event, "x": d.age / 10 - 6, "z": d.treated}
    beside = {"g": pd.factorize(d.site)[0], "w": d.w, "k": d.copies, "id": d.family % 5}
    return pd.DataFrame(named | beside)


def log_risk(p, x):
    return jnp.log1p(jnp.exp(p[0] * x[0])) + p[1] * x[1]


def every_curve(fit, methods=METHODS):
    for method in methods:
        yield fit.survival(NEW, [0, 3, 7], method=method)
        yield fit.cumulative_hazard(NEW, np.arange(18) / 2, given=[0, 2, 4], method=method)
        yield fit.cumulative_hazard(NEW, [7], given=[1, 2, 4], method=method)
        yield fit.hazard(NEW, [2, 5.5], bandwidth=3, method=method)
        yield fit.survival_along(PATH, [1, 3, 5, 8], start="s", stop="t", method=method)


def flat(curves, field):
    return np.concatenate([getattr(curve, field).ravel() for curve in curves])


def errors(fit, methods=METHODS):
    return flat(every_curve(fit, methods), "se")


def jackknife(refit, groups, methods=METHODS, step=1e-6):
    """Refit with each group's weights a little higher, and add up the squared slopes."""
    at = flat(every_curve(refit(np.ones(len(groups))), methods), "estimate")
    moved = [
        flat(every_curve(refit(1 + step * (groups == group)), methods), "estimate")
        for group in np.unique(groups)
    ]
    return np.linalg.norm((np.array(moved) - at) / step, axis=0)


@pytest.mark.parametrize(
    "options",
    [
        {"counts": "k"},
        {"ties": "breslow", "penalty": 3},
        {"varying": {"z": [2, 5]}},
        {"log_risk": log_risk, "init": (0.0, 0.0)},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_error_is_that_of_refitting_with_other_weights(options):
    d = rows()
    methods = METHODS if "varying" not in options else (None, METHODS[2])

    d["w"] /= np.average(d.w, weights=d.e)  # the scale of a penalty, which the refits hold fixed

    def refit(factor):
        return js.cox(FULL, d, weights=d.w * factor, robust=False, **options)

    fit = js.cox(FULL, d, weights="w", cluster="id", **options)
    close(errors(fit, methods), jackknife(refit, d.id, methods), 1e-4, 1e-8)


@pytest.mark.long
def test_a_smooth_effect_in_time_is_interpolated_without_loss():
    d = random_frame(0, 400).assign(t=lambda d: d.t + d.w, id=lambda d: d.id % 7)
    options = {"varying": {"x": "log(t)", "z": "ns(t, knots=[4, 7], bounds=[1, 15])"}}

    def refit(factor):
        return js.cox(RIGHT_CENSORED, d, weights=d.w * factor, robust=False, **options)

    fit = js.cox(RIGHT_CENSORED, d, weights="w", cluster="id", **options)
    assert d.t[d.e == 1].nunique() > 200  # too many for each to be a node
    close(errors(fit, [None]), jackknife(refit, d.id, [None], 1e-5), 1e-3, 1e-8)


@pytest.mark.parametrize("formula", [FULL, RIGHT_CENSORED])
def test_independent_rows_act_as_clusters_however_they_are_delivered(formula):
    d = rows()
    d = d if formula == FULL else d.assign(s=0)
    expected = errors(js.cox(formula, d, weights="w", counts="k"))
    copies = d.loc[d.index.repeat(d.k)]
    close(errors(js.cox(formula, copies, weights=1e6 * copies.w)), expected, 1e-7)
    pieces, formula = split_follow_up(copies, [2.5, 6]), formula.replace("(t, e)", "(s, t, e)")
    close(errors(js.cox(formula, pieces, weights="w", cluster="subject")), expected, 1e-7)


def test_robust_alone_means_weights_of_one():
    d = rows()
    close(errors(js.cox(FULL, d, robust=True)), errors(js.cox(FULL, d, weights=0 * d.w + 1)))


@pytest.mark.parametrize("options", [{"weights": "w"}, {"cluster": "id", "counts": "k"}])
@pytest.mark.parametrize("outcome", ["Surv(t, e)", "Surv(s, t, e)"])
def test_without_covariates_the_errors_are_kaplan_meiers(outcome, options):
    d, times = rows(), [1, 4, 8]
    fit = js.cox(f"{outcome} ~ strata(g)", d, **options)
    counted = js.kaplan_meier(f"{outcome} ~ g", d, **options)
    close(fit.survival(times=times, method=METHODS[2]).se, counted.survival(times).se)
    close(
        fit.cumulative_hazard(times=times, method="breslow").se, counted.cumulative_hazard(times).se
    )
    quartiles = fit.survival(method=METHODS[2], conf="log-log").quantiles([0.25, 0.5])
    close(quartiles, counted.survival().quantiles([0.25, 0.5]))


@pytest.mark.parametrize("options", [{"ties": "exact-discrete"}, {"penalty": "firth"}])
@pytest.mark.long
def test_the_coefficients_move_as_the_fits_own_sandwich_says(options):
    d, step, formula = rows()[:30], 1e-6, "Surv(t, e) ~ x + z"
    fit = js.cox(formula, d, cluster="id", **options)
    dfbeta = fit.residuals("dfbeta").groupby(d.id).sum()

    def refit(factor):
        moved = fit.coef + step * dfbeta.loc[d.id[factor > 1].unique()].sum()
        return js.cox(formula, d, weights=factor, robust=False, init=moved, max_iter=0)

    close(errors(fit, METHODS[:2]), jackknife(refit, d.id, METHODS[:2], step), 1e-4, 1e-8)


@pytest.mark.parametrize("outcome", ["Surv(t, e)", "Surv(s, t, e)"])
def test_risks_far_apart_do_not_cancel(outcome):
    d = rows().assign(far=0.0)
    d = pd.concat([d, d[:3].assign(s=2, t=3, e=1, g=0, far=20.0)], ignore_index=True)

    def refit(factor, **options):
        formula = f"{outcome} ~ strata(g) + offset(far + 0 * x)"
        return js.cox(formula, d, weights=d.w * factor, ties="breslow", **options)

    def hazard(fit):
        return fit.cumulative_hazard({"far": 0, "x": 0, "g": 0}, [2, 5, 9])

    slopes = [
        (hazard(refit(1 + 1e-6 * (d.id == n))).estimate - hazard(refit(1)).estimate) / 1e-6
        for n in range(5)
    ]
    close(hazard(refit(1, cluster="id")).se, np.linalg.norm(slopes, axis=0), 1e-4, 1e-8)


def test_strata_without_events_and_missing_rows_keep_their_places():
    d = rows()
    fit = js.cox(FULL, d.assign(e=d.e * (d.g != 0)), cluster="id")
    found = fit.survival(NEW.assign(x=[0, np.nan, 1]), [5], given=1).se[:, 0]
    assert (found[0], np.isnan(found[1]), found[2] > 0) == (0, True, True)
    assert np.isfinite(errors(fit)).all()


CASES = {
    "clusters": (FULL, {"weights": "w", "cluster": "id", "counts": "k"}),
    "late entry": (FULL, {"weights": "w", "counts": "k"}),
    "independent": (RIGHT_CENSORED, {"weights": "w"}),
    "varying": (FULL, {"cluster": "id", "varying": {"z": [2, 5]}}),
}


@cache
def fitted(case):
    return js.cox(CASES[case][0], rows(), **CASES[case][1])


@pytest.mark.parametrize("case", list(CASES)[:3])
def test_a_scan_gives_the_same_errors(tmp_path, case):
    formula, options = CASES[case]
    for number, part in enumerate((rows()[:40], rows()[40:])):
        part.to_csv(tmp_path / f"{number}.csv")
    fit = js.cox(formula, js.scan(tmp_path), **options)
    copy, expected = pickle.dumps(fit), errors(fitted(case), METHODS[:2])
    close(errors(fit, METHODS[:2]), expected, 1e-7)
    (tmp_path / "0.csv").unlink()
    close(errors(pickle.loads(copy), METHODS[:2]), expected, 1e-7)


@pytest.mark.parametrize("deleted", [False, True])
def test_a_scan_that_has_changed_gives_no_limits(tmp_path, deleted):
    path = tmp_path / "rows.csv"
    rows().to_csv(path)
    fit = js.cox(FULL, js.scan(path), **CASES["clusters"][1])
    path.unlink() if deleted else rows().assign(x=rows().x.round(1)).to_csv(path)
    with pytest.warns(UserWarning, match="reads its scan once more.*Refit"):
        curves = fit.survival(NEW, [5])
    assert np.isnan(curves.lower).all()
    close(curves.estimate, fitted("clusters").survival(NEW, [5]).estimate, 1e-7)
    with pytest.warns(UserWarning, match="saved without.*reads its scan once more"):
        fit.save(tmp_path / "fit")
    with pytest.warns(UserWarning, match="limits are NaN"):
        assert np.isnan(js.load(tmp_path / "fit").survival(NEW, [5]).se).all()


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_or_unpickled_fit_gives_the_same_errors(tmp_path, case):
    fitted(case).save(tmp_path / "fit", exact=True)
    js.load(tmp_path / "fit").save(tmp_path / "again", exact=True)
    loaded, expected = js.load(tmp_path / "again"), errors(fitted(case))
    for fit in (loaded, *pickle.loads(pickle.dumps([loaded, fitted(case)]))):
        close(errors(fit), expected)


def test_a_file_with_too_many_steps_to_link_lacks_only_what_spans_strata(tmp_path, monkeypatch):
    d, times = rows(), [3, 9]
    fit = js.cox(FULL, d, cluster=d.index // 2, weights="w")
    monkeypatch.setattr(pooled, "_MOST_LINKED", 0)
    fit.save(tmp_path / "fit", times=times)
    loaded = js.load(tmp_path / "fit")
    close(loaded.survival(NEW, times).se, fit.survival(NEW, times).se)
    with pytest.warns(UserWarning, match="limits are NaN.*between strata"):
        assert np.isnan(loaded.standardise(d, cluster=d.index).survival(times).se).all()


def test_errors_that_cannot_fit_in_memory_are_refused_when_asked_for(monkeypatch):
    fit = js.cox(FULL, rows(), cluster="id")
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available", lambda: 20_000)
    assert fit.median_survival(NEW).notna().all()
    with pytest.raises(js.DataError, match="robust errors of this fit's curves would need"):
        fit.survival(NEW, [5])


def test_a_trend_that_all_share_leaves_the_errors_alone_until_it_makes_them_nan():
    d = split_follow_up(cohort(), [10], "entry", "time", "event")

    def errors(jump):
        fit = js.cox(
            "Surv(entry, time, event) ~ age", d, cluster="family", offset=jump * (d.entry >= 10)
        )
        path = pd.DataFrame({"entry": [0, 10], "time": [10, 30], "age": 60})
        return fit.survival_along(path, [9, 20], offset=np.array([0, jump])).se

    close(errors(18), errors(0), 1e-6)
    for jump in (40, 800, -800):
        with pytest.warns(UserWarning, match="limits are NaN. The risks differ too much"):
            assert np.isnan(errors(jump)).all()
