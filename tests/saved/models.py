"""The models whose files formats 1 and 2 left in their folders. Those are never written again."""

from contextlib import nullcontext

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from tests.support import cohort


def log_hazard(p, t, x):
    return p["level"] + p["shape"] * jnp.log(t) + x @ p["beta"]


def cumulative_hazard(p, t, x):
    return jnp.exp(log_hazard(p, t, x)) * t


def log_risk(p, x):
    return p[0] * jnp.tanh(x[0] / 50) + p[1] * x[1]


def halve(x):
    return x / 2


FUNCTIONS = {
    function.__name__: function for function in (log_hazard, cumulative_hazard, log_risk, halve)
}
KNOTS = [55, 65]
TIMES = [5, 20]
SIMPLE = "Surv(time, event) ~ age + treated"
START = {"shape": 0.0, "level": -4.0, "beta": np.zeros(2)}
RICH = (
    "Surv(entry, time, event) ~ ns(age, knots=KNOTS) + stage * treated"
    " + C(copies, contr.sum) + poly(w, 2)"
)
MODELS = {
    "cox": lambda d: js.cox(
        RICH + " + strata(site, copies > 2) + offset(shift / 2)", d, penalty=1, cluster="family"
    ),
    "varying": lambda d: js.cox(SIMPLE, d, varying={"treated": [10]}, ties="breslow"),
    "log_risk": lambda d: js.cox(SIMPLE, d, log_risk=log_risk, init=(0.0, 0.0)),
    "halve": lambda d: js.parametric(
        "Surv(time, event) ~ halve(age) + bs(w, df=4) + strata(site)", d
    ),
    "log_linear": lambda d: js.hazard_model(SIMPLE, d, log_hazard="ns(t, df=2)"),
    "log_hazard": lambda d: js.hazard_model(SIMPLE, d, log_hazard=log_hazard, init=START),
    "cumulative_hazard": lambda d: js.hazard_model(
        SIMPLE, d, cumulative_hazard=cumulative_hazard, init=START
    ),
    "step": lambda d: js.discrete_hazard(
        SIMPLE + " + treated:log(t)", d, breaks=[0, 0.5, 5, 20, 60]
    ),
    "cubic_linear": lambda d: js.discrete_hazard(
        SIMPLE, d, breaks=range(0, 61, 3), baseline=js.CubicLinear([14])
    ),
    "weighted": lambda d: js.cox(SIMPLE + " + strata(site)", d, weights="w"),
    "robust_varying": lambda d: js.cox(
        SIMPLE, d, varying={"treated": [10]}, ties="breslow", cluster="family"
    ),
    "shared": lambda d: js.cox(SIMPLE + " + offset(shift)", d),
    "shared_robust": lambda d: js.cox(SIMPLE + " + strata(copies > 2)", d, cluster="family"),
    "shared_parametric": lambda d: js.parametric(SIMPLE, d),
    "likelihood": lambda d: js.maximum_likelihood(
        lambda p, y: -((y - p) ** 2), 0.0, d.age.to_numpy()
    ),
}


def load(folder, name):
    return js.load(
        folder / f"{name}.jsurv", **{key: value for key, value in FUNCTIONS.items() if key == name}
    )


def warning_if_robust(fit):
    """Expect what a robust Cox fit from format 1 says of its curves."""
    if not (fit.robust and hasattr(fit, "ties")):
        return nullcontext()
    return pytest.warns(UserWarning, match="limits are NaN.*format 1.*Refit")


def figures(name, fit):
    values = [*fit.coef, *fit.se, *fit.tests.statistic, fit.aic]
    if hasattr(fit, "survival"):
        curves = [fit.survival(cohort()[:3], TIMES)]
        if name.startswith("shared"):
            curves.append(fit.survival(cohort()[:3], TIMES, given=TIMES[0]))
        else:
            curves.append(fit.hazard(cohort()[:3], TIMES))
        values += [value for curve in curves for value in curve.upper.ravel().tolist()]
    return values


def write(folder):
    folder.mkdir()
    fits = {name: make(cohort()) for name, make in MODELS.items()}
    for name, fit in fits.items():
        how = {"times": TIMES} if name.startswith("shared") else {"exact": True}
        fit.save(folder / f"{name}.jsurv", **how)
    return fits
