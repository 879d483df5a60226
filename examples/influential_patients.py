"""Which patients most influence an adjusted five-year risk difference? It is one gradient."""

import jax
import jax.numpy as jnp

import jaxsurv as js

cohort = js.datasets.dialysis_registry(5_000)
x = jnp.array(cohort[["diabetes", "age", "albumin"]].to_numpy(float))
sets = js.losses.risk_sets(cohort.days, cohort.died)


def risk_difference(weights):
    coef = js.traceable.cox(x, sets, weights).params
    without, with_it = (
        js.traceable.survival(x @ coef, sets, x.at[:, 0].set(level) @ coef, 1825, weights)
        for level in (0, 1)
    )
    return jnp.average(without - with_it, weights=weights)


weights = jnp.ones(len(x))  # or sampling weights
difference, slopes = jax.jit(jax.value_and_grad(risk_difference))(weights)
influence = weights * slopes  # about what is lost if the patient is left out
ranked = cohort.assign(influence=influence).sort_values("influence", key=abs, ascending=False)
print(
    f"Diabetes adds {difference:.1%} to the risk (standard error {jnp.linalg.norm(influence):.1%})."
)
print(ranked[["days", "died", "diabetes", "age", "albumin", "influence"]].head())
