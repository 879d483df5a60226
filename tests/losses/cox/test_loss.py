import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurv as js
from jaxsurv.losses import cox, risk_sets
from jaxsurv.losses.cox.efron import efron_adjustment
from tests.support import brute_loss, close, finite_gradient, frames, random_frame, six_places, tiny

pytestmark = pytest.mark.usefixtures("x64")
TIES = ["efron", "breslow"]
traced_sets = jax.jit(risk_sets)


@given(frames, st.sampled_from(TIES), st.booleans(), st.booleans(), st.sampled_from([1, 400]))
def test_equals_brute_force_whether_indexed_on_the_host_or_traced(d, ties, late, grouped, spread):
    layout = (d.t.values, d.e.values, d.s.values if late else None, d.g.values if grouped else None)
    score, weights = d.x.values * spread, d.w.values * (d.id.values > 2)
    expected = brute_loss(score, *layout, weights, ties)
    for index in (risk_sets, traced_sets):
        close(cox(score, index(*layout), weights, ties), expected, 1e-12)


@pytest.mark.parametrize("count", [1, 2, 8, 9, 10, 137, 50_000])
def test_efron_adjustment_and_its_derivatives_equal_the_plain_sum(count):
    steps = np.arange(count) / count
    slope = jax.grad(efron_adjustment)
    for share in (0.0, 1e-200, 1e-9, 9e-4, 2e-3, 0.3, 0.999, 1.0):
        ratio = steps / (1 - share * steps)
        close(efron_adjustment(share, float(count)), np.log1p(-share * steps).mean(), 1e-13, 1e-15)
        close(slope(share, float(count)), -ratio.mean(), 1e-10)
        close(jax.grad(slope)(share, float(count)), -(ratio**2).mean(), 1e-8)


def test_order_within_a_tie_does_not_matter():
    for order in itertools.permutations(range(3)):
        d = tiny().iloc[[*order, *range(3, 8)]]
        six_places(cox(np.zeros(8), risk_sets(d.t, d.e), ties="breslow"), 8.540910)


@pytest.mark.long
@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("late", [False, True])
def test_derivatives_survive_extreme_scores_and_padding(ties, late):
    d = tiny()
    time, event = np.r_[d.t, 4, 9, 9, 0.5], np.r_[d.e, 0, 1, 0, 0]
    start = np.r_[d.s, 2.5, 0, 0, 0] if late else None
    score, weights = np.r_[d.x * 0.7, 800, 800, -800, -800], np.r_[d.w, 1, 0, 0, 1.0]
    sets = risk_sets(time, event, start)

    def loss(score):
        return cox(score, sets, weights, ties)

    close(loss(score), brute_loss(score, time, event, start, None, weights, ties), 1e-13)
    close(jax.grad(loss)(score), finite_gradient(loss, score), 1e-5, 1e-6)
    close(jax.hessian(loss)(score), finite_gradient(jax.jit(jax.grad(loss)), score), 1e-5, 1e-7)
    assert np.isfinite(jax.grad(cox, argnums=2)(score, sets, weights, ties)).all()

    unpadded = [0, 1, 2, 3, 4, 5, 6, 7, 8, 11]
    fewer = risk_sets(time[unpadded], event[unpadded], start[unpadded] if late else None)
    score[9:11] = np.nan
    close(loss(score), cox(score[unpadded], fewer, weights[unpadded], ties))
    assert np.isfinite(jax.grad(loss)(score)).all()


@pytest.mark.parametrize("late", [False, True])
def test_a_zero_weight_keeps_its_one_sided_derivative(late):
    d = tiny(w=[1, 3, 0, 1, 2, 1, 0, 1.0])
    layout = (d.t, d.e, d.s if late else None, None)
    slope = jax.grad(cox, argnums=2)(d.x.values * 1.0, risk_sets(*layout), d.w.values)
    for row in (2, 6):
        nudged = [brute_loss(d.x.values, *layout, d.w + h * (d.index == row)) for h in (0, 1e-7)]
        close(slope[row], np.diff(nudged)[0] / 1e-7, 1e-5)


@pytest.mark.parametrize("index", [risk_sets, traced_sets])
def test_no_events_or_no_weight_gives_zero_with_zero_derivatives(index):
    d = tiny()
    score = d.x.values * 800.0
    for event, weights in ((0 * d.e.values, None), (d.e.values, np.zeros(8))):
        sets = index(d.t.values, event, d.s.values)
        assert cox(score, sets, weights) == 0
        assert not jax.grad(cox)(score, sets, weights).any()
        assert not jax.hessian(cox)(score, sets, weights).any()


def test_follows_the_callers_dtype_and_keeps_64_bit_times_apart():
    with jax.enable_x64(False):
        time = np.array([16777216, 16777217, 2**62, 2**62 + 1])
        for event in (np.ones(4), jnp.ones(4)):
            loss = jax.jit(lambda score, event: cox(score, risk_sets(time, event), ties="breslow"))
            value = loss(jnp.zeros(4), event)
            assert value.dtype == jnp.float32
            close(value, np.log(24), 1e-6)
        close(cox(jnp.zeros(4), risk_sets(time, np.ones(4)), ties="breslow"), np.log(24), 1e-6)
    assert cox(jnp.zeros(4, jnp.float32), risk_sets(time, np.ones(4))).dtype == jnp.float32


def test_vmap_over_whole_data_sets():
    data = [random_frame(seed) for seed in range(3)]
    stacked = [np.stack([d[name] for d in data]) for name in ("x", "t", "e", "s", "g")]
    batched = jax.vmap(lambda x, *layout: cox(x, risk_sets(*layout)))(*stacked)
    close(batched, [brute_loss(d.x.values, d.t, d.e, d.s, d.g) for d in data])


def test_memory_is_linear_in_rows():
    def scratch_bytes(n):
        rng = np.random.default_rng(0)
        time = rng.integers(1, 500, n)
        sets = risk_sets(time, rng.random(n) < 0.5, np.floor(time * rng.random(n)))
        compiled = jax.jit(jax.grad(cox)).lower(np.zeros(n), sets).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch_bytes(400_000) < 2.1 * scratch_bytes(200_000) < 2.1 * 200_000 * 8 * 20


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: risk_sets([1, 2], [1, 2]), "neither 0 nor 1 in row 1"),
        (lambda: risk_sets([1, np.nan], [1, 1]), "NaN in row 1"),
        (lambda: risk_sets([1, 4], [1, 1], start=[0, 4]), "not before `time` in row 1"),
        (lambda: risk_sets([1, 2], [1]), "one length"),
        (lambda: cox(np.zeros((2, 1)), risk_sets([1, 2], [1, 1])), "squeeze"),
        (lambda: cox(np.zeros(2), risk_sets([1, 2], [1, 1]), [1, -1]), "negative"),
        (lambda: cox(np.zeros(2), risk_sets([1, 2], [1, 1]), ties="peto"), "`ties` must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(js.DataError, match=message):
        call()
