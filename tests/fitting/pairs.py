"""Fit every pair of features that the table allows, in as few models as hold them all.

Several devices need a process of their own, so this is a script: it takes a model's name.
"""

import sys
import warnings
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurv as js
from jaxsurv.fitting.capabilities import CLASHES, MODELS
from tests.support import close, networks

# These change where the work is done, and must not change the answer.
ROUTES = {"scan", "devices", "mixed precision"}
SEVERAL = ("fine_gray", "cause_specific", "multistate")
OWN_OPTIONS = {
    "fine_gray": {"cause": 1},
    "multistate": {"subject": "id"},
    "discrete_hazard": {"breaks": [0, 10, 20, 40, 80], "family": "poisson"},
    "flexible": {"df": 2},
    "hazard_model": {"log_hazard": "log(t)"},
    "cox_path": {"lambdas": [0.01]},
}


def allowed(features):
    return not any({*pair} <= {*features} for pair in CLASHES)


def covering(model):
    """Choose sets of features, greedily, until each allowed pair is in one."""
    features = list(MODELS[model].allows)
    left = [{*pair} for pair in combinations(features, 2) if allowed(pair)]
    while left:
        chosen = set(left[0])
        for feature in sorted(features, key=lambda name: -sum(name in pair for pair in left)):
            if allowed(chosen | {feature}) and any(feature in pair for pair in left):
                chosen.add(feature)
        left = [pair for pair in left if not pair <= chosen]
        yield chosen


def log_risk(p, x):
    return p[0] * jnp.tanh(x[0]) + p[1] * x[1] + p[2] * x[2]


def fit(model, features):
    data = networks().assign(id=range(900), rate=1e-3, team=np.arange(900) % 90)
    # A fifth never fail, so that there is a cure to find.
    cured = (data.id % 5 == 0) & ("cure" in features)
    data.loc[cured, ["exact", "time", "event"]] = 400, 400, 0
    if "background" in features:  # of which some of them die
        dying = cured & (data.id % 3 == 0)
        data.loc[dying, "exact"] = data.loc[dying, "time"] = 50 + data.id[dying] // 3
        data.loc[dying, "event"] = 1
    data["left"] = np.maximum(data.time - data.event, data.entry)
    data["right"] = data.time.where(data.event == 1)
    start = "entry, " * ("late entry" in features)
    time = "time" if "exact ties" in features else "exact"
    outcome = f"Surv({start}{time}, {'cause, censored=0' if model in SEVERAL else 'event'})"
    if "intervals" in features:
        outcome = f"Between(left, right{', start=entry' * bool(start)})"
    terms = ["x", "z", "s(u, k=6)" if "smooth" in features else "u"]
    terms += ["strata(site)"] * ("strata" in features)
    terms += ["frailty(facility)"] * ("frailty" in features)
    options = {
        "weights": {"weights": "w"},
        "cluster": {"cluster": "team"},
        "varying": {"varying": {"z": 1 if model == "flexible" else [20]}},
        "penalty": {"penalty": 20.0},
        "firth": {"penalty": "firth"},
        "exact ties": {"ties": "exact-discrete"},
        "log_risk": {"log_risk": log_risk, "init": np.zeros(3)},
        "cure": {"cure": "z"},
        "ancillary": {"ancillary": "z"},
        "background": {"background": "rate"},
        "mixed precision": {"precision": "mixed"},
        "devices": {"device": jax.devices()},
    }
    given = {key: value for name in features for key, value in options.get(name, {}).items()}
    rows = js.scan(data, block_rows=400) if "scan" in features else data
    formula = f"{outcome} ~ {' + '.join(terms)}"
    return getattr(js, model)(formula, rows, **OWN_OPTIONS.get(model, {}), **given)


def figures(model, fitted):
    if model == "cox_path":
        return fitted.at(0.01).coef.to_numpy()
    assert fitted.converged and repr(fitted)
    row, times = networks()[:1], [10, 30]
    if model == "multistate":
        curves = fitted.probability(row, 1, times)
    elif model in SEVERAL:
        curves = fitted.incidence(row, times=times, cause=1)
    else:
        curves = fitted.survival(row, times)
    assert 0 < curves.estimate.min() < curves.estimate.max() < 1
    return np.r_[fitted.coef, fitted.se, curves.estimate[0]]


def check(model):
    for features in covering(model):
        print(model, sorted(features), flush=True)
        found = figures(model, fit(model, features))
        assert np.isfinite(found).all()
        if features & ROUTES:
            close(
                found,
                figures(model, fit(model, features - ROUTES)),
                2e-4,
                2e-4 if "smooth" in features else 1e-6,
            )


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", "These limits are NaN. With varying effects or competing")
    check(sys.argv[1])
