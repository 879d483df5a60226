"""A neural Cox model against a linear one, on simulated risks that are not linear."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurv as js

n = int(sys.argv[1]) if len(sys.argv) > 1 else 30_000
rng = np.random.default_rng(0)
x = rng.normal(size=(n, 5))
death = rng.exponential(np.exp(-0.4 * x[:, 0] - 0.5 * x[:, 1] ** 2 - 0.8 * x[:, 2] * x[:, 3]))
censoring = rng.exponential(2, n)
training, validation, test = (
    (js.Surv(np.minimum(death, censoring)[rows], (death < censoring)[rows]), x[rows])
    for rows in np.split(np.arange(n), [n * 3 // 5, n * 4 // 5])
)


def network(params, x):
    return jax.nn.gelu(x @ params["inner"] + params["bias"]) @ params["outer"]


init = {"inner": rng.normal(0, 0.4, (5, 32)), "bias": jnp.zeros(32), "outer": jnp.zeros(32)}
neural = js.train(*training, model=network, init=init, batch_size=256, validation=validation)
linear = js.cox(*training)

outcome, rows = test
risks = {"linear": linear.linear_predictor(rows).to_numpy(), "neural": neural.predict(rows)}
results = {}
for name, model in (("linear", linear), ("neural", neural)):
    concordance = js.metrics.concordance(outcome, risks[name]).estimate
    brier = js.metrics.brier_score(outcome, model.survival(rows, [0.5])).iloc[0]
    results[name] = (concordance, brier)
    print(f"{name}: held-out concordance {concordance:.3f}, Brier score {brier:.3f}")
