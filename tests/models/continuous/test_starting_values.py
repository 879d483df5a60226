"""From its default start, a fit reaches the highest peak or says that it has not converged."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.losses.distributions import FAMILIES

MODELS = [*FAMILIES, "hazard", "odds", "normal", "cure"]


def simulated(model, seed):
    rng = np.random.default_rng([MODELS.index(model), seed])
    n, scale = int(rng.choice([150, 400, 1000])), rng.uniform(0.3, 1.5)
    x, z, unit = rng.normal(size=n), rng.integers(2, size=n), rng.exponential(size=n)
    eta = 0.4 * x - 0.5 * z
    q = rng.uniform(-1.2, 1.8)
    noise = {
        "exponential": np.log(unit),
        "lognormal": scale * rng.normal(size=n),
        "loglogistic": scale * rng.logistic(size=n),
        "gamma": np.log(rng.gamma(scale**-2, size=n)),
        "gompertz": np.log(np.log1p(scale * unit * np.exp(eta)) / scale) - eta,
        "gengamma": scale * np.log(q**2 * rng.gamma(q**-2, size=n)) / q,
    }
    like = {"odds": "loglogistic", "normal": "gengamma"}.get(model, model)
    years = 3 * np.exp(eta + noise.get(like, scale * np.log(unit)))
    end = np.quantile(years, 0.999 if model == "cure" else rng.uniform(0.7, 1)) * rng.uniform(
        0.5, 2, n
    )
    years[(rng.random(n) < 0.3) & (model == "cure")] = np.inf
    time = np.minimum(years, end) * (365.25 if seed % 2 else 1)
    return pd.DataFrame({"time": time, "event": years <= end, "x": x, "z": z})


def fitted(model, d, **options):
    formula = "Surv(time, event) ~ x + z"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.ConvergenceWarning)
        if model in ("hazard", "odds", "normal"):
            return js.flexible(formula, d, scale=model, **options)
        own = {"cure": "z"} if model == "cure" else {"family": model}
        return js.parametric(formula, d, **own, **options)


@pytest.mark.long
@pytest.mark.parametrize("model", MODELS)
def test_default_starts_reach_the_best_of_many(model):
    converged = 0
    for seed in range(200):
        fit, rng = fitted(model, d := simulated(model, seed)), np.random.default_rng(seed)
        converged += fit.converged
        for _ in range(6 if fit.converged else 0):
            start = rng.multivariate_normal(fit.coef, 64 * fit.cov, check_valid="ignore")
            try:
                other = fitted(model, d, init=start)
            except js.ConvergenceError:  # a start at which some hazard is negative
                continue
            assert not other.converged or other.loglik < fit.loglik + 1e-6, seed
    assert converged >= 196
