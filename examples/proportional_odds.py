"""The proportional-odds model, with a baseline of any shape, by nonparametric maximum likelihood.

The odds of death by time t are Λ(t) exp(xβ) (Murphy, Rossini and van der Vaart 1997).
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurv as js
from jaxsurv import traceable


def proportional_odds(time, event, x, names=()):
    sets = js.losses.risk_sets(time, event)

    def coefficients(weights):
        deaths = traceable.at_events(weights, sets)

        def scores(beta):
            ratio = jnp.exp(x @ beta)

            def improve(_, baseline):
                """Take one step of EM for each row's Λ at its own exit."""
                at_risk = traceable.at_risk(
                    weights * ratio * (1 + event) / (1 + baseline * ratio), sets
                )
                return traceable.while_at_risk(deaths / at_risk, sets)

            odds = ratio * jax.lax.fori_loop(0, 60, improve, jnp.zeros(len(x)))
            return (weights * (event - (1 + event) * odds / (1 + odds))) @ x

        return traceable.solve(scores, jnp.zeros(x.shape[1])).params

    return js.estimate(lambda w: {"log odds ratio": coefficients(w)}, len(x), names=names)


if __name__ == "__main__":
    cohort = js.datasets.dialysis_registry(2_000)
    x = np.c_[(cohort.age - 63) / 10, cohort.albumin - 3.5]
    print(proportional_odds(cohort.days, cohort.died.to_numpy(), x, ["decade of age", "albumin"]))
