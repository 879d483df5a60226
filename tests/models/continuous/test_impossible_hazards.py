"""A user's function that is no hazard is never fitted or used in silence."""

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close

FORMULA = "Surv(t, e) ~ x"


def additive(p, t, x):
    return (p[0] + p[1] * x[0]) * t


def flawed(p, t, x):
    """Fine where x is 0; each other value adds a flaw of its own."""
    dip = jnp.clip(t - 0.5, 0, 0.01) - jnp.clip(t - 0.51, 0, 0.01)
    hole = jnp.where((t > 0.5) & (t < 0.52), jnp.nan, 0)
    flaws = [0.2, -50 * dip, hole, -0.1 * (t > 0.5), -(jnp.maximum(t - 3, 0) ** 2)]
    return jnp.exp(p) * t + jnp.select([x[0] == k for k in range(1, 6)], flaws, 0.0)


def rows(slope, low=-3.0):
    rng = np.random.default_rng(0)
    x = rng.uniform(low, 3, 200)
    t = rng.exponential(size=200) / np.maximum(1 + slope * x, 1e-9)
    return pd.DataFrame({"t": np.minimum(t, 1), "e": t < 1, "x": x}, [f"p{i}" for i in range(200)])


def fit_additive(d):
    return js.hazard_model(FORMULA, d, cumulative_hazard=additive, init=np.array([1.0, 0]))


def with_one_flaw(x, **changes):
    d = pd.DataFrame({"s": 0.0, "t": [0.3, 0.7, 0.9, 1.4, 2], "e": [1, 1, 0, 1, 0], "x": 0, "o": 0})
    d.loc[2, ["x", *changes]] = [x, *changes.values()]
    return js.hazard_model("Surv(s, t, e) ~ x + offset(o)", d, cumulative_hazard=flawed, init=0.0)


def test_a_negative_hazard_in_censored_rows_is_named_and_marks_the_fit(tmp_path):
    d = rows(1)
    d = d[(d.x > -1) | (np.arange(200) % 10 == 0)]
    with pytest.warns(js.ConvergenceWarning, match="impossible") as caught:
        fit = fit_additive(d)
    bad = d.index[fit.params[0] + fit.params[1] * d.x < 0]
    assert not d.e[bad].any()
    assert f"negative in rows {', '.join(bad[:5])}" in str(caught[0].message)
    with pytest.warns(js.ConvergenceWarning, match="fit whose hazard is impossible"):
        fit.profile_intervals("params[0]")
    fit.save(tmp_path / "fit.jsurv")
    for each in (fit, js.load(tmp_path / "fit.jsurv", cumulative_hazard=additive)):
        text = " ".join(repr(each).split())
        assert re.search(f"WARNING: .* negative in {len(bad)} rows", text)
        assert bad[0] not in text
        assert set(each.summary().status) == {"impossible hazard"}
        with pytest.warns(js.ConvergenceWarning, match="fit whose hazard is impossible"):
            each.survival({"x": [1]}, [0.5])


@pytest.mark.parametrize(
    ("x", "problem"), [(1, "not zero at time zero"), (2, "falls"), (3, "NaN"), (4, "falls")]
)
@pytest.mark.parametrize("changes", [{}, {"s": 0.4, "o": -2}])
def test_a_flaw_anywhere_in_follow_up_is_found(x, problem, changes):
    with pytest.warns(js.ConvergenceWarning, match=rf"{problem} in row 2\."):
        with_one_flaw(x, **changes)


@pytest.mark.parametrize(("x", "changes"), [(2, {"s": 0.6}), (3, {"s": 0.6}), (5, {})])
def test_a_flaw_outside_follow_up_leaves_the_fit_alone(x, changes):
    close(with_one_flaw(x, **changes).params, np.log(3 / (5.3 - changes.get("s", 0))))


@pytest.mark.parametrize(
    "predict",
    [
        lambda fit, new: fit.survival(new, [0.5]).estimate,
        lambda fit, new: fit.survival(new, [0.5], given=0.2).estimate,
        lambda fit, new: fit.cumulative_hazard(new, [0.5]).estimate,
        lambda fit, new: fit.hazard(new, [0.5]).estimate,
        lambda fit, new: fit.quantiles(new, 0.5).estimate,
        lambda fit, new: fit.mean(new, 1).estimate,
    ],
)
def test_every_prediction_names_a_new_row_whose_hazard_is_negative(predict, tmp_path):
    fit = fit_additive(rows(0.5, low=0))
    fit.save(tmp_path / "fit.jsurv")
    new = pd.DataFrame({"x": [1, -50, np.nan]}, ["fine", "wild", "missing"])
    for each in (fit, js.load(tmp_path / "fit.jsurv", cumulative_hazard=additive)):
        with pytest.warns(js.ConvergenceWarning, match="negative in row wild;"):
            values = np.ravel(predict(each, new))
        close(values, [*np.ravel(predict(each, new[:1])), np.nan, np.nan])


def test_a_long_prediction_finds_its_one_wild_row():
    fit, x = fit_additive(rows(0.5, low=0)), np.r_[np.linspace(0, 3, 999), -50]
    with pytest.warns(js.ConvergenceWarning, match="negative in row 999;"):
        curves = fit.cumulative_hazard({"x": x}, np.arange(1, 6))
    close(curves.estimate[:-1], np.outer(fit.params[0] + fit.params[1] * x[:-1], np.arange(1, 6)))


def test_predictions_are_checked_between_and_beyond_the_times_fitted():
    fit = with_one_flaw(0)
    with pytest.warns(js.ConvergenceWarning, match=r"falls in row 1\."):
        fit.survival({"x": [0, 2], "o": [0, 0]}, [1])
    fit.survival({"x": [0, 2], "o": [0, 0]}, [1], given=0.6)
    with pytest.warns(js.ConvergenceWarning, match=r"falls in row 0\."):
        fit.survival({"x": 5, "o": 0}, [3.5])
    # The median comes before the fall, though the cumulative hazard ends up below log 2.
    close(fit.quantiles({"x": 5, "o": 0}, 0.5).estimate, np.log(2) * 5.3 / 3)


def test_a_log_hazard_that_is_undefined_for_a_new_row_is_named():
    def log_hazard(p, t, x):
        return jnp.log(p[0] + p[1] * x[0])

    fit = js.hazard_model(FORMULA, rows(0.5, low=0), log_hazard=log_hazard, init=np.array([1.0, 0]))
    with pytest.warns(js.ConvergenceWarning, match=r"NaN in row 1\."):
        assert np.isnan(fit.quantiles({"x": [1, -50]}, 0.5).estimate.iloc[1])
