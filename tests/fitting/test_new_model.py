"""A model that the package does not know gets curves, standardisation, reports and files."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.fitting import additive
from tests.support import close

FORMULA, TIMES = "Surv(t, e) ~ x + arm", np.array([0.5, 1.0, 2.0])
NEW = pd.DataFrame({"x": [0.2, 0.9], "arm": ["a", "b"]})


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    x, treated = rng.random(600), rng.random(600) < 0.5
    time, censored = rng.exponential(1 / (0.4 + 0.5 * x - 0.2 * treated)), rng.uniform(1, 4, 600)
    return pd.DataFrame(
        {
            "t": np.ceil(20 * np.minimum(time, censored)) / 20,
            "e": time <= censored,
            "x": x,
            "arm": np.where(treated, "b", "a"),
            "w": rng.uniform(0.5, 2, 600),
            "centre": rng.integers(0, 60, 600),
        }
    )


@pytest.fixture(scope="module")
def fit(data):
    return additive.additive(FORMULA, data, weights="w", cluster="centre")


def by_definition(data, estimate):
    """Give a function of (β, cumulative baseline at TIMES, weights), and its jackknife error."""
    x, times = np.c_[data["x"], data["arm"] == "b"], np.unique(data["t"])
    at_risk = data["t"].to_numpy()[:, None] >= times
    fails = (data["t"].to_numpy()[:, None] == times) & data["e"].to_numpy()[:, None]
    lengths = np.diff(times, prepend=0)

    def of_clusters(factors):
        w = data["w"].to_numpy() * factors[data["centre"].to_numpy()]
        mean = (at_risk.T * w) @ x / (w @ at_risk)[:, None]
        apart = x[:, None] - mean
        spread = jnp.einsum("i,ik,ika,ikb->ab", w, at_risk * lengths, apart, apart)
        beta = jnp.linalg.solve(spread, jnp.einsum("i,ik,ika->a", w, 1.0 * fails, apart))
        steps = (w @ fails) / (w @ at_risk) - mean @ beta * lengths
        return estimate(beta, (times <= TIMES[:, None]) @ steps, w)

    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        value, slopes = of_clusters(jnp.ones(60)), jax.jit(jax.jacrev(of_clusters))(jnp.ones(60))
        return np.asarray(value), np.linalg.norm(slopes, axis=-1)


def test_it_takes_150_lines():
    assert len(Path(additive.__file__).read_text().splitlines()) <= 150


def test_its_curves_have_robust_errors(fit, data):
    def survival(beta, baseline, w):
        return jnp.exp(-baseline - jnp.outer(np.array([[0.2, 0], [0.9, 1]]) @ beta, TIMES))

    curves, (value, se) = fit.survival(NEW, TIMES), by_definition(data, survival)
    close(curves.estimate, value, 1e-9)
    close(curves.se, se, 1e-8)
    close(np.linalg.norm(curves.influence(), axis=0), se.ravel(), 1e-8)


def test_it_is_standardised(fit, data):
    def difference(beta, baseline, w):
        untreated = jnp.exp(-baseline - jnp.outer(data["x"].to_numpy() * beta[0], TIMES))
        return w @ untreated / w.sum() * (1 - jnp.exp(-beta[1] * TIMES))

    found = fit.standardise(data, {"arm": ["a", "b"]}).difference(TIMES)
    value, se = by_definition(data, difference)
    close(found.estimate[0], value, 1e-8)
    close(found.se[0], se, 1e-7)


def test_its_report_has_differences(fit, data):
    report, (beta, se) = fit.report(), by_definition(data, lambda beta, *_: beta)
    table = report.to_frame()
    close(table["estimate"], [beta[0], 0, beta[1]], 1e-9)
    close((table["upper"] - table["estimate"]).iloc[[0, 2]], 1.959963985 * se, 1e-8)
    assert table["patients"].tolist() == [600, *data["arm"].value_counts().sort_index()]
    assert "Hazard difference" in str(report) and "0 (reference)" in str(report)
    assert report.plot().get_xscale() == "linear"
    assert not fit.summary().filter(like="hazard").size


@pytest.mark.parametrize("options", [{"exact": True}, {"times": TIMES}])
def test_it_is_saved(fit, options, tmp_path):
    fit.save(tmp_path / "model.jsurv", **options)
    loaded, curves = (
        js.load(tmp_path / "model.jsurv").survival(NEW, TIMES),
        fit.survival(NEW, TIMES),
    )
    close(loaded.estimate, curves.estimate, 1e-9)
    close(loaded.se, curves.se, 1e-8)
