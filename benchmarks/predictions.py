"""Training a network, simulating trials, and judging a prediction."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.cohorts import cohort, column, design
from benchmarks.harness import R, Workload, needs

BATCH, EPOCHS, PATIENTS, HORIZONS = 256, 10, 300, [365, 730, 1095, 1460]


def spread_of(scores):
    """The networks start apart, but should learn effects of the same size."""
    return np.array([np.std(np.asarray(scores))])


def our_training(d):
    """With all that `train` does before and after the epochs."""
    import jax
    import optax
    from flax import nnx

    import jaxsurv as js

    rngs, layers = nnx.Rngs(0), []
    for inputs in (20, 64):
        layers += [nnx.Linear(inputs, 64, rngs=rngs), jax.nn.relu]
        layers += [nnx.BatchNorm(64, momentum=0.9, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)]
    net, x = nnx.Sequential(*layers, nnx.Linear(64, 1, rngs=rngs)), design(d)
    options = {"optimizer": optax.adam(1e-3), "batch_size": BATCH, "epochs": EPOCHS}

    def call():
        trained = js.train(js.Surv(d.time, d.event), x, model=net, **options)
        return spread_of(trained.predict(x[:5000]))

    return call


def pycox(d):
    import torchtuples
    from pycox.models import CoxPH
    from torch import nn

    x, outcome = design(d).astype("f4"), tuple(column(d, n).astype("f4") for n in ("time", "event"))

    def call():
        layers = []
        for inputs in (20, 64):
            layers += [nn.Linear(inputs, 64), nn.ReLU(), nn.BatchNorm1d(64), nn.Dropout(0.1)]
        model = CoxPH(nn.Sequential(*layers, nn.Linear(64, 1)), torchtuples.optim.Adam(1e-3))
        model.fit(x, outcome, BATCH, EPOCHS, verbose=False)
        return spread_of(model.predict(x[:5000]))

    return call


def trials():
    rng, rows = np.random.default_rng(0), 10_000 * PATIENTS
    death, end = rng.exponential(1 / 0.3 / 0.7 ** (np.arange(rows) % 2)), rng.uniform(2, 5, rows)
    time = np.minimum(death, end).astype(np.float32)  # so that every contender sees the same ties
    return pd.DataFrame({"time": time, "event": death <= end})


def our_power(at_once, d):
    import jax
    import jax.numpy as jnp

    import jaxsurv as js

    treated = (jnp.arange(PATIENTS) % 2.0)[:, None]

    def one_trial(outcome):
        sets = js.losses.risk_sets(*outcome)
        coef = js.traceable.cox(treated, sets, ties="breslow").params
        return coef[0] / jnp.sqrt(
            js.traceable.covariance(treated, sets, coef, ties="breslow")[0, 0]
        )

    everything = jax.jit(partial(jax.lax.map, one_trial, batch_size=at_once))
    outcome = [column(d, name).reshape(-1, PATIENTS) for name in ("time", "event")]
    return lambda: np.asarray(everything(outcome))


def our_auc(d):
    from jaxsurv import Surv, metrics

    return lambda: metrics.auc(Surv(d.time, d.event), d.x0, HORIZONS).estimate


def sksurv_auc(d):
    from sksurv.metrics import cumulative_dynamic_auc
    from sksurv.util import Surv

    outcome = Surv.from_arrays(d.event * (d.time < 1825), d.time)  # it cannot weigh a last death
    return lambda: cumulative_dynamic_auc(outcome, outcome, d.x0, HORIZONS)[0]


R_TRIALS = f"""
    time <- matrix(d$time, {PATIENTS}); event <- matrix(d$event, {PATIENTS})
    x <- cbind(seq_len({PATIENTS}) %% 2 == 0) + 0; control <- coxph.control()
    one <- function(i) with(coxph.fit(x, cbind(time[, i], event[, i]), NULL, NULL, NULL, control,
        NULL, "breslow", NULL, resid = FALSE), coefficients / sqrt(var))
"""
R_SCORE = """Score(list(d$x0), Hist(time, event) ~ 1, d, metrics = "auc", times = 365 * 1:4,
                   null.model = FALSE)"""
WORKLOADS = {
    "training": Workload(
        "Ten epochs of a neural Cox model: 100,000 × 20, two layers of 64, batches of 256",
        partial(cohort, 100_000, 20),
        {"jaxsurv": our_training, "pycox": pycox},
        tolerance=0.2,  # the networks start apart
    ),
    "power": Workload(
        "10,000 simulated trials of 300 patients, with errors",
        trials,
        {
            "jaxsurv, float32, one `vmap`": partial(our_power, 10_000),
            "jaxsurv, float32, `lax.map` by 100": partial(our_power, 100),
            "R coxph.fit, in a loop": R("sapply(seq_len(ncol(time)), one)", "fit", R_TRIALS),
        },
        tolerance=1e-4,
    ),
    "auc": Workload(
        "The AUC at four times, with errors: 200,000 rows",
        partial(cohort, 200_000, 2),
        {
            "jaxsurv": our_auc,
            "scikit-survival, without errors": sksurv_auc,
            "R riskRegression": R(
                R_SCORE, "fit$AUC$score$AUC", f"{needs('riskRegression')}; library(prodlim)"
            ),
        },
        tolerance=1e-3,
    ),
}
