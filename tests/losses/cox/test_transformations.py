"""Every public loss under JAX's transformations, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv import losses
from tests.support import close, finite_gradient, leaving, tiny


def cox_with(ties):
    return lambda s, d: losses.cox(
        s, losses.risk_sets(d["t"], d["e"], strata=d["id"] % 2), d["mask"], ties
    )


LOSSES = {
    ties: cox_with(ties) for ties in ("efron", "breslow", "exact-discrete", "exact-marginal")
} | {
    "logit": lambda s, d: losses.binomial_hazard(s, d["e"], d["w"], d["mask"]),
    "cloglog": lambda s, d: losses.binomial_hazard(s, d["e"], d["w"], d["mask"], "cloglog"),
    "poisson": lambda s, d: losses.poisson_hazard(s, d["e"], d["t"], d["mask"]),
    "cumulative": lambda s, d: losses.reverse_cumlogsumexp(jnp.where(d["mask"], s, -jnp.inf))[
        :4
    ].sum(),
}


@pytest.mark.parametrize("name", leaving(LOSSES, "exact-discrete", "exact-marginal", "breslow"))
def test_jit_vmap_and_both_modes_with_traced_times_and_padding(name):
    data = {
        key: values.to_numpy()
        for key, values in tiny(id=[1, 1, 1, 2, 1, 1, 1, 2], mask=np.arange(8) != 4).items()
    }
    scores, direction = np.random.default_rng(0).normal(size=(2, 8)), np.linspace(-1, 1, 8)
    scores[:, 4] = 800

    def derivatives(score, data):
        def loss(score):
            return LOSSES[name](score, data)

        tangent = jnp.asarray(direction, score.dtype)
        (value, gradient), (slope, bend) = jax.jvp(jax.value_and_grad(loss), (score,), (tangent,))
        return value, gradient, slope, bend, jax.grad(lambda s: jax.grad(loss)(s) @ tangent)(score)

    batched = jax.jit(jax.vmap(derivatives, (0, None)))
    narrow = batched(scores, data)
    with jax.enable_x64(True):
        _, gradient, slope, bend, reverse = wide = jax.device_get(batched(scores, data))
        close(
            gradient[0],
            finite_gradient(lambda s: batched(np.stack([s, s]), data)[0][0], scores[0]),
            1e-6,
            1e-8,
        )
    close(slope, gradient @ direction)
    close(reverse, bend)
    assert not gradient[:, 4].any()
    for single, double in zip(narrow, wide, strict=True):
        assert (single.dtype, double.dtype) == (np.float32, np.float64)
        close(single, double, 1e-4, 1e-5)


@pytest.mark.parametrize(
    ("distinct", "late"),
    leaving([(5, False), (1825, True), (10**9, False)], (1825, True), (10**9, False)),
)
@pytest.mark.long
def test_float32_stays_within_1e_4_of_float64_at_a_million_rows(distinct, late):
    rng = np.random.default_rng(0)
    time, event = rng.integers(1, distinct + 1, 10**6), rng.random(10**6) < 0.6
    score = (rng.normal(size=10**6) if distinct > 5 else 0.7 * (rng.random(10**6) < 0.5)).astype(
        np.float32
    )
    sets = losses.risk_sets(time, event, np.floor(time * rng.random(10**6)) if late else None)
    for loss in (
        losses.cox,
        lambda s, sets: losses.binomial_hazard(s, sets.event),
        lambda s, sets: losses.poisson_hazard(s, sets.event, 0.5),
    ):
        both = jax.jit(jax.value_and_grad(loss))
        value, gradient = jax.device_get(both(score, sets))
        with jax.enable_x64(True):
            exact, slope = jax.device_get(both(score.astype(float), sets))
        close(value, exact, 1e-4)
        close(gradient, slope, 1e-4, 1e-4)
