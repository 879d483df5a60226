"""The power of a trial, from 10,000 simulated Cox fits in one call."""

import sys

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import jaxsurv as js

trials = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
patients, hazard_ratio = 300, 0.7
treated = (jnp.arange(patients) % 2.0)[:, None]


def one_trial(key):
    lifetime, entry = jax.random.split(key)
    death = jax.random.exponential(lifetime, (patients,)) / (0.3 * hazard_ratio ** treated[:, 0])
    end = jax.random.uniform(entry, (patients,), minval=2, maxval=5)  # years of follow-up
    sets = js.losses.risk_sets(jnp.minimum(death, end), death <= end)
    coef = js.traceable.cox(treated, sets, ties="breslow").params  # quicker, and times do not tie
    variance = js.traceable.covariance(treated, sets, coef, ties="breslow")[0, 0]
    return coef[0] / jnp.sqrt(variance), jnp.sum(death <= end)


z, deaths = jax.jit(jax.vmap(one_trial))(jax.random.split(jax.random.key(0), trials))
power = jnp.mean(jnp.abs(z) > 1.96)
formula = norm.cdf(jnp.sqrt(deaths.mean()) / 2 * -jnp.log(hazard_ratio) - 1.96)
print(f"Power {power:.1%}; by Schoenfeld's formula, {formula:.1%}. Failed: {jnp.isnan(z).sum()}")
