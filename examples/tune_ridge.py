"""Tune a ridge penalty by the gradient of the held-out likelihood, through the fit itself."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsurv as js

rng = np.random.default_rng(0)
x = rng.normal(size=(900, 30))
time = rng.exponential(np.exp(-x @ rng.normal(0, 0.15, 30)))  # the best penalty is near 1 / 0.15²
training = js.losses.risk_sets(time[:150], np.ones(150))
held_out = js.losses.risk_sets(time[150:], np.ones(750))


@jax.jit
@jax.value_and_grad
def held_out_loss(log_penalty):
    fit = js.traceable.cox(x[:150], training, penalty=jnp.exp(log_penalty))
    return js.losses.cox(x[150:] @ fit.params, held_out)


optimizer, log_penalty = optax.adam(0.3, b1=0.5), jnp.zeros(())
state, path = optimizer.init(log_penalty), []
for _ in range(60):
    loss, slope = held_out_loss(log_penalty)
    path.append((float(jnp.exp(log_penalty)), float(loss)))
    update, state = optimizer.update(slope, state)
    log_penalty += update
for penalty, loss in path[::10] + path[-1:]:
    print(f"penalty {penalty:7.2f}   held-out loss {loss:.2f}")
