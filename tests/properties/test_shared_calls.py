"""What every model gets from the shared front: `given`, paths, influence, areas and pooling."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.properties.table import MODELS, TIMES, Asked, original, rows_for
from tests.support import close

REGRESSIONS = [
    name
    for name, model in MODELS.items()
    if model.terms == "x + z" and name not in ("smr", "compare_families")
]
SURVIVAL = [name for name in REGRESSIONS if MODELS[name].outcome == "event"]
SEVERAL = [name for name in REGRESSIONS if name.startswith(("cause_specific", "multistate"))]
WITH_ERRORS = [name for name in REGRESSIONS if not name.startswith(("train", "cox_path"))]
WHOLE_FRONT = [name for name in REGRESSIONS if name != "train, logit"]
NEW = pd.DataFrame({"x": [-1, 0.5], "z": [0, 1], "g": [0, 1], "facility": [0, 1], "now": "well"})


def curve(fit, rows, times, along=False, **options):
    """Give survival, or else the chance of being or having been ill."""
    target = {} if hasattr(fit, "history") else Asked(fit, rows).target
    target |= {"cause": "ill"} if getattr(fit, "cause", None) == "ill" else {}
    name = {"state": "probability", "cause": "incidence", None: "survival"}[
        next(iter(target), None)
    ]
    return getattr(fit, name + "_along" * along)(rows, times=times, **target, **options)


def both(curves):
    return np.array([curves.estimate, curves.se])


@pytest.mark.parametrize("name", SURVIVAL)
def test_survival_given_a_time_is_a_ratio(name):
    fit = original(name)[0]
    whole = curve(fit, NEW, TIMES).estimate
    later = curve(fit, NEW, TIMES, given=TIMES[0]).estimate
    close(later, np.c_[[1, 1], whole[:, 1] / whole[:, 0]], 1e-6)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_no_rows_have_no_curves(name):
    assert curve(original(name)[0], NEW[:0], TIMES).estimate.shape == (0, 2)


@pytest.mark.parametrize("name", SURVIVAL + SEVERAL)
def test_given_may_name_a_column(name):
    fit, rows = original(name)[0], pd.concat([NEW, NEW[:1]]).assign(alive=[2, 0, np.nan])
    found = both(curve(fit, rows, [4], given="alive"))
    close(found[:, 0], both(curve(fit, NEW[:1], [4], given=2))[:, 0], 1e-6)
    close(found[:, 1], both(curve(fit, NEW[1:], [4]))[:, 0], 1e-6)
    assert np.isnan(found[:, 2]).all()


@pytest.mark.parametrize("name", ["cause_specific", "cause_specific, weights"])
def test_incidence_given_a_time_is_that_of_the_survivors(name):
    fit = original(name)[0]
    risk, alive = curve(fit, NEW, TIMES).estimate, fit.survival(NEW, TIMES[:1]).estimate
    close(curve(fit, NEW, TIMES[1:], given=TIMES[0]).estimate, np.diff(risk) / alive)


def test_fine_gray_says_why_it_has_no_given():
    with pytest.raises(js.DataError, match=r"depends on every cause.*cause_specific"):
        curve(original("fine_gray")[0], NEW, [4], given=2)


@pytest.mark.parametrize("name", [n for n in SURVIVAL + SEVERAL if n in WHOLE_FRONT])
def test_a_path_joins_the_curves_of_its_pieces(name):
    fit, period = original(name)[0], {"start": [0, 2], "stop": [2, 6]}
    steady = NEW.iloc[[1, 1]].assign(**period)
    close(both(curve(fit, steady, TIMES, along=True)), both(curve(fit, NEW[1:], TIMES)), 1e-6)
    if name in SURVIVAL:
        pieces = [curve(fit, NEW[:1], [2]), curve(fit, NEW[1:], [4], given=2)]
        changing = curve(fit, NEW.assign(**period), [4], along=True)
        close(changing.estimate, pieces[0].estimate * pieces[1].estimate, 1e-6)


@pytest.mark.parametrize(
    "name", [n for n in WITH_ERRORS if MODELS[n].takes("weights") and "frailty" not in n]
)
def test_influence_is_the_derivative_in_a_subjects_weights(name):
    model, fit = MODELS[name], original(name)[0]
    rows, step = rows_for(model), 1e-4
    curves = curve(fit, NEW, TIMES)
    influence = fit.influence().join(curves.influence().set_axis(range(4), axis=1))
    if "ridge" not in name:  # whose penalty follows the mean weight
        subject = rows.id.iloc[4]
        moved = [rows.assign(w=rows.w * (1 + s * (rows.id == subject))) for s in (step, -step)]
        up, down = (
            np.r_[f.coef, curve(f, NEW, TIMES).estimate.ravel()] for f in map(model.fit, moved)
        )
        close(influence.iloc[4], (up - down) / (2 * step), 2e-3, 1e-5)
    close(np.linalg.norm(influence, axis=0), np.r_[fit.se, curves.se.ravel()], 1e-6)


@pytest.mark.parametrize("name", [n for n in SURVIVAL if n in WHOLE_FRONT])
def test_a_restricted_mean_is_the_area_under_the_curve(name):
    fit, grid = original(name)[0], np.arange(0.005, 4, 0.01)
    means = fit.restricted_mean(NEW, 4)
    close(means["estimate"], 0.01 * curve(fit, NEW, grid).estimate.sum(axis=1), 1e-4)
    later = fit.restricted_mean(NEW, 4, given=2)["estimate"]
    close(later, 0.01 * curve(fit, NEW, grid, given=2).estimate.sum(axis=1), 1e-4)
    if name == "cox, plain errors":  # whose averages have the jackknife's errors
        return
    apart = {"cluster": range(5)} if name in WITH_ERRORS else {}
    alone = fit.standardise(pd.concat([NEW[:1]] * 5), weights=1, **apart)
    close(alone.restricted_mean(4)[["estimate", "se"]], means[["estimate", "se"]][:1], 1e-6)


@pytest.mark.parametrize("name", WHOLE_FRONT)
def test_a_standardised_curve_is_the_mean_of_the_rows(name):
    model, fit = MODELS[name], original(name)[0]
    rows = rows_for(model).query("now == 'well'")
    target = {} if name.startswith("fine_gray") or name == "train" else Asked(fit, rows).target
    given = {} if name.startswith("fine_gray") else {"given": 2}
    adjusted = fit.standardise(rows, {"z": [1]}, **target, **given)
    [method] = {"probability", "incidence", "survival"} & {*vars(type(adjusted))}
    each = curve(fit, rows.assign(z=1), [4], **given).estimate
    weights = rows.w if model.takes("weights") else None
    close(getattr(adjusted, method)([4]).estimate[0], np.average(each, 0, weights), 1e-7)


@pytest.mark.parametrize("name", [n for n in SURVIVAL if n in WITH_ERRORS])
def test_martingale_residuals_are_events_less_those_expected(name):
    fit, rows = original(name)[0], rows_for(MODELS[name])
    weights = rows.w if MODELS[name].takes("weights") else 1
    residuals = fit.residuals()
    assert residuals.index.equals(rows.index) and (residuals <= rows.event + 1e-9).all()
    # A free level makes them add to zero, unless Laplace's determinant moves it.
    if name not in ("parametric, lognormal", "flexible", "discrete_hazard, frailty"):
        close(np.sum(weights * residuals), 0, 0, 1e-3)
    if fit.robust and fit.influence().shape[0] == len(rows):
        close(fit.residuals("dfbeta"), fit.influence(), 1e-6, 1e-9)


@pytest.mark.parametrize("name", [*REGRESSIONS])
def test_any_curve_has_quantiles_and_is_drawn_as_a_risk(name):
    fit = original(name)[0]
    curves = curve(fit, NEW, None)
    falls = curves.quantity == "survival"
    time = curves.quantiles([0.1]).to_numpy()[:, 0]
    for row, at in enumerate(time):
        before, after = curve(fit, NEW[row : row + 1], [at - 1e-3, at + 1e-3]).estimate[0]
        assert 1 - before <= 0.1 <= 1 - after if falls else before <= 0.1 <= after
    if falls:
        drawn = curves.plot(scale="distribution").lines[0].get_ydata()
        close(np.nanmax(drawn), 1 - np.nanmin(curves.estimate[0]))


@pytest.mark.parametrize("name", ["cox", "cause_specific", "fine_gray", "discrete_hazard"])
def test_any_estimate_is_pooled_by_rubins_rules(name):
    model, rows = MODELS[name], rows_for(MODELS[name])
    noise = np.random.default_rng(0).normal(0, 0.5, (3, len(rows)))
    fits = [model.fit(rows.assign(x=rows.x + e)) for e in noise]
    curves = [curve(fit, NEW, TIMES) for fit in fits]
    each, pooled = np.array([both(c) for c in curves]), js.pool(curves)
    close(pooled.estimate, each[:, 0].mean(axis=0))
    close(pooled.se**2, (each[:, 1] ** 2).mean(axis=0) + 4 / 3 * each[:, 0].var(axis=0, ddof=1))
    assert ((pooled.lower > 0) & (pooled.lower < pooled.estimate) & (pooled.upper < 1)).all()
    if name != "fine_gray":
        with pytest.raises(js.DataError, match="given"):
            js.pool([curves[0], curve(fits[1], NEW, TIMES, given=2)])
    with pytest.raises(js.DataError, match="times"):
        js.pool([curves[0], replace(curves[1], time=TIMES + 1)])
    close(
        js.pool(fits).report().to_frame()["estimate"].iloc[0],
        np.exp(js.pool(fits).coef.filter(like="x").iloc[0]),
    )
