"""Input that cannot give the right answer gives an error or, under `jit`, NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import losses, traceable
from tests.support import close, random_frame, split_follow_up

D = random_frame(0)
X, TIME, EVENT, GROUP = D[["x"]].to_numpy(), D.t.to_numpy(float), D.e.to_numpy(), D.g.to_numpy()
SCORE, BREAKS, FAR = 0.3 * X[:, 0], np.array([0, 2, 5, 8, 12.0]), 1_700_000_000


@pytest.mark.long
def test_curves_end_with_the_follow_up_of_their_stratum():
    time, strata = np.array([1, 2, 6, 1, 3, 9.0]), np.array([0, 0, 0, 1, 1, 1])
    event, weights = np.array([1, 0, 0, 1, 0, 0]), np.array([1, 1, 1, 1, 1, 0.0])

    def curves(time, weights, extend=False):
        sets, options = losses.risk_sets(time, event, strata=strata), {"strata": [0, 1]}
        given = (np.zeros(6), sets, np.zeros(2), [3, 6, 6.5], weights)
        return (
            traceable.survival(*given, **options, extend=extend),
            jnp.exp(-traceable.baseline_hazard(*given[:2], *given[3:], **options, extend=extend)),
            traceable.restricted_mean(*given, **options, extend=extend),
        )

    level = np.exp([[-1 / 3], [-1 / 2]])
    expected = np.array([level * np.ones(3), level * np.ones(3), 1 + level * [2, 5, 5.5]])
    known = np.array([[1, 1, np.nan], [1, np.nan, np.nan]])
    close(curves(time, weights, extend=True), expected, 1e-6)
    for function in (curves, jax.jit(curves)):
        close(function(time, weights), expected * known, 1e-6)
    slopes = jax.jacrev(lambda w: curves(time, w)[0])(weights)
    assert (np.isnan(slopes).any(axis=-1) == np.isnan(known)).all()


@pytest.mark.parametrize("kind", [float, int])
def test_large_concrete_times_and_labels_give_the_ordinary_answer(kind):
    def figures(far):
        time, times = TIME.astype(kind) + far, np.array([3, 4, 12], kind) + far
        sets = losses.risk_sets(time, EVENT, strata=GROUP.astype(kind) + 100 * far)
        labels = np.array([1, 2, 3], kind) + 100 * far
        grouped = traceable.discrete_hazard(X, time, EVENT, breaks=BREAKS + far)
        return (
            traceable.survival(SCORE, sets, np.zeros(3), times, strata=labels),
            traceable.brier_score(time, EVENT, np.full((60, 2), 0.3), times[:2]),
            grouped.params,
        )

    near, far = figures(0), figures(FAR)
    for pair in zip(far, near, strict=True):
        close(*pair, 1e-6)
    assert np.isfinite(near[0]).sum() == 4
    close(near[2], js.discrete_hazard("Surv(t, e) ~ x", D, breaks=BREAKS).coef, 1e-4)
    with pytest.raises(js.DataError, match="enable_x64"):
        traceable.parametric(X, TIME + FAR, EVENT, start=np.full(60, FAR))


def test_a_float32_time_on_a_break_stays_in_the_interval_that_it_closes():
    fits = [
        traceable.discrete_hazard(X, time, EVENT, breaks=BREAKS / 10).params
        for time in (jnp.asarray(TIME / 10), TIME / 10)
    ]
    close(*fits, 1e-5)


def test_digits_lost_under_jit_give_nan():
    @jax.jit
    def loss(time, strata):
        return losses.cox(SCORE, losses.risk_sets(time, EVENT, strata=strata))

    expected = losses.cox(SCORE, losses.risk_sets(TIME, EVENT, strata=GROUP))
    close(loss(TIME + 2020, GROUP + 1e6), expected, 1e-6)
    close(loss(TIME.astype(int) + FAR, GROUP + FAR), expected, 1e-6)
    assert np.isnan(loss(TIME + FAR, 1.0 * GROUP)) and np.isnan(loss(TIME, GROUP + 1e9))
    assert np.isnan(loss(TIME / 7 + 1e7, 1.0 * GROUP))
    assert np.isnan(loss(TIME.astype(int) * 86_400 * 10**9, GROUP))
    sets = losses.risk_sets(TIME + FAR, EVENT)
    assert np.isnan(jax.jit(lambda at: traceable.survival(SCORE, sets, 0.0, at))(FAR + 3.0))
    with pytest.raises(js.DataError, match="too close for float32"):
        jax.jit(lambda t: traceable.discrete_hazard(X, t, EVENT, breaks=BREAKS + FAR))(TIME + FAR)


def test_a_traced_event_must_be_0_or_1():
    @jax.jit
    def figures(event):
        competing = losses.subdistribution_sets(TIME, event, np.zeros(60))
        return jnp.array(
            [
                losses.cox(SCORE, losses.risk_sets(TIME, event)),
                losses.fine_gray(SCORE, competing),
                traceable.brier_score(TIME, event, np.full(60, 0.5), 4),
                traceable.parametric(X, TIME, event, family="exponential").params[1],
            ]
        )

    assert np.isfinite(figures(EVENT)).all()
    assert np.isnan(figures(EVENT * (1 + (GROUP == 1)))).all()


MISALIGNED = {
    "risk_sets": lambda o: losses.risk_sets(D.t, o.e),
    "subdistribution_sets": lambda o: losses.subdistribution_sets(D.t, D.e, 0 * D.e, weights=o.w),
    "cox loss": lambda o: losses.cox(o.x, losses.risk_sets(D.t, D.e)),
    "binomial loss": lambda o: losses.binomial_hazard(D.x, o.e),
    "cox": lambda o: traceable.cox(o[["x"]], losses.risk_sets(D.t, D.e)),
    "weights": lambda o: traceable.cox(D[["x"]], losses.risk_sets(TIME, EVENT), o.w),
    "cluster": lambda o: traceable.covariance(X, losses.risk_sets(D.t, D.e), [0], cluster=o.id),
    "fine_gray": lambda o: traceable.fine_gray(
        o[["x"]], losses.subdistribution_sets(D.t, D.e, 0 * D.e)
    ),
    "parametric": lambda o: traceable.parametric(X, D.t, D.e, offset=o.x),
    "discrete_hazard": lambda o: traceable.discrete_hazard(o[["x"]], D.t, D.e, breaks=BREAKS),
    "survival": lambda o: traceable.survival(o.x, losses.risk_sets(D.t, D.e), 0.0, 3),
    "brier_score": lambda o: traceable.brier_score(D.t, D.e, o.w / 2, 3),
    "concordance": lambda o: traceable.concordance(o.x, losses.risk_sets(D.t, D.e)),
}


@pytest.mark.parametrize("name", MISALIGNED)
def test_pandas_inputs_must_share_an_index(name):
    with pytest.raises(js.DataError, match="different indexes"):
        MISALIGNED[name](D.sort_values("t"))


def test_a_sandwich_needs_enough_independent_units():
    sets = losses.risk_sets(TIME, EVENT)

    def variance(cluster):
        return traceable.covariance(X, sets, np.zeros(1), cluster=cluster)

    with pytest.raises(js.DataError, match="at least 4 clusters"):
        variance(GROUP)
    assert np.isnan(jax.jit(variance)(GROUP)) and jax.jit(variance)(D.id.values) > 0
    assert np.isnan(jax.jit(variance)(D.id.values + 1e9))
    pieces = split_follow_up(D.assign(s=0), [3])
    with pytest.raises(js.DataError, match="id as `cluster`"):
        sets = losses.risk_sets(pieces.t, pieces.e, pieces.s)
        traceable.covariance(pieces[["x"]], sets, np.zeros(1), pieces.w)


@pytest.mark.long
def test_binomial_hazards_take_late_entry_but_no_rows_split_inside_an_interval():
    def fit(x, start, stop, event):
        return traceable.discrete_hazard(x, stop, event, breaks=BREAKS, start=start).params

    def arrays(d):
        return d[["x"]].to_numpy(), d.s.to_numpy(), d.t.to_numpy(float), d.e.to_numpy()

    late = D.assign(s=0.9 * D.s)
    expected = js.discrete_hazard("Surv(s, t, e) ~ x", late, breaks=BREAKS).coef
    close(jax.jit(fit)(*arrays(split_follow_up(late, BREAKS))), expected, 1e-4)
    inside = arrays(split_follow_up(late, [3]))
    assert np.isnan(jax.jit(fit)(*inside)).all()
    with pytest.raises(js.DataError, match="pieces of longer follow-up"):
        fit(*inside)
