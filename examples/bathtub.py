import jax.numpy as jnp
import numpy as np

import jaxsurv as js


def bathtub(p, t, x):  # a falling Weibull hazard plus a rising Gompertz one
    return jnp.logaddexp(p["early"] + p["power"] * jnp.log(t), p["late"] + p["growth"] * t)


rng = np.random.default_rng(0)
years = np.minimum(40 * rng.weibull(0.5, 3000), 9 - 1.5 * rng.gumbel(size=3000).clip(max=5))
start = {"early": -2.0, "power": -0.3, "late": -5.0, "growth": 0.4}
fit = js.hazard_model(js.Surv(years.clip(max=10), years < 10), log_hazard=bathtub, init=start)
fit.hazard().plot().figure.savefig("bathtub.png")
