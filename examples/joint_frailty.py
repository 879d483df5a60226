"""Admissions and death, joined by each patient's frailty (Liu, Wolfe and Huang 2004).

A patient who is often admitted also dies sooner, so death is no harmless censoring of admissions.
Both rates are constant here, and `link` is the power of the frailty in the hazard of death.
"""

import jax.numpy as jnp
import numpy as np

import jaxsurv as js

TRUTH = {
    "admission.level": 0.3,
    "admission.treated": -0.4,
    "death.level": -1.5,
    "death.treated": -0.2,
    "log sd": np.log(0.7),
    "link": 0.8,
}


def simulate(seed, patients=1000):
    rng = np.random.default_rng(seed)
    treated, frailty = rng.integers(2, size=patients), rng.normal(0, 0.7, patients)
    death = rng.exponential(np.exp(1.5 + 0.2 * treated - 0.8 * frailty))
    years = np.minimum(death, 4)
    admissions = rng.poisson(years * np.exp(0.3 - 0.4 * treated + frailty))
    return {"treated": treated, "years": years, "died": death < 4, "admissions": admissions}


def loglik(p, patient):
    def events(kind, count, frailty):
        log_rate = p[kind]["level"] + p[kind]["treated"] * patient["treated"] + frailty
        return count * log_rate - patient["years"] * jnp.exp(log_rate)

    def given(effect):
        frailty = jnp.exp(p["log sd"]) * effect[0]
        admitted = events("admission", patient["admissions"], frailty)
        return admitted + events("death", patient["died"], p["link"] * frailty)

    return js.traceable.integrate_out(given)


def fit(patients):
    rates = {"level": 0.0, "treated": 0.0}
    start = {"admission": rates, "death": rates, "log sd": -0.5, "link": 0.5}
    return js.maximum_likelihood(loglik, start, patients)


if __name__ == "__main__":
    print(fit(simulate(0)))
