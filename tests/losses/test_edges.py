"""What every public loss promises: reductions, limits, bad data and strict dtypes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import losses
from tests.support import close, leaving, tiny

D = tiny()
GOOD = {"time": D.t.to_numpy(float), "event": D.e.to_numpy(float), "weights": np.ones(8)}
SCORE = np.sin(np.arange(8.0))


def cox(ties):
    def loss(score, time, event, weights, **options):
        return losses.cox(score, losses.risk_sets(time, event), weights, ties, **options)

    return loss


def fine_gray(score, time, event, weights, **options):
    sets = losses.subdistribution_sets(time, event, np.arange(8) == 2, weights=weights)
    return losses.fine_gray(score, sets, **options)


def multinomial(score, time, event, weights, **options):
    events = jnp.stack([event, 0 * event], axis=1)
    return losses.multinomial_hazard(
        jnp.stack([score, -score], 1), events, time, weights, **options
    )


LOSSES = {
    **{ties: cox(ties) for ties in ("efron", "exact-discrete", "exact-marginal")},
    "fine_gray": fine_gray,
    "binomial": lambda s, time, event, weights, **o: losses.binomial_hazard(
        s, event, time, weights, **o
    ),
    "poisson": lambda s, time, event, weights, **o: losses.poisson_hazard(
        s, event, time, weights, **o
    ),
    "multinomial": multinomial,
}
NAMES = leaving(list(LOSSES), "exact-discrete", "exact-marginal")


@pytest.mark.parametrize("name", NAMES)
def test_terms_add_to_the_sum_and_the_mean_is_for_each_event(name):
    data = GOOD | ({} if "exact" in name else {"weights": D.w.to_numpy(float)})
    total, terms, mean = (LOSSES[name](SCORE, **data, reduction=r) for r in ("sum", "none", "mean"))
    assert terms.shape == (8,)
    close([terms.sum(), mean * (data["weights"] @ D.e)], [total, total], 1e-5)
    with pytest.raises(js.DataError, match="`reduction`"):
        LOSSES[name](SCORE, **data, reduction="avg")


def test_a_rows_term_is_its_own():
    terms = losses.cox(SCORE, losses.risk_sets(D.t, D.e), ties="breslow", reduction="none")
    close(terms, D.e * (np.log([np.exp(SCORE[D.t >= t]).sum() for t in D.t]) - SCORE), 1e-5, 1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_traced_bad_data_gives_nan_unless_it_is_masked_even_with_strict_dtypes(name):
    both = jax.jit(jax.value_and_grad(lambda score, data: LOSSES[name](score, **data)))

    def changed(**values):
        data = {k: np.where(np.arange(8) == 6, values.get(k, v), v) for k, v in GOOD.items()}
        with jax.numpy_dtype_promotion("strict"):
            return both(SCORE, data)

    close(changed()[0], LOSSES[name](SCORE, **GOOD), 1e-5)
    for bad in ({"time": np.nan}, {"event": np.nan}, {"weights": -1}, {"weights": np.nan}):
        value, gradient = changed(**bad)
        assert np.isnan(value) and np.isnan(gradient).any(), bad
    for got, expected in zip(
        changed(time=np.nan, event=np.nan, weights=0), changed(weights=0), strict=True
    ):
        assert np.isfinite(got).all()
        close(got, expected, 1e-5, 1e-6)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_infinite_scores_give_their_limits(link):
    score, events = np.array([-np.inf, np.inf, -np.inf, np.inf]), np.array([0, 1, 1, 0])
    limits = [0, 0, np.inf, np.inf]
    close(losses.binomial_hazard(score, events, link=link, reduction="none"), limits)
    close(jax.grad(losses.binomial_hazard)(score[:2], events[:2], link=link), [0, 0])
    close(losses.poisson_hazard(score, events, 1, reduction="none"), [0, *limits[2:], np.inf])
    one = (np.c_[[0.3, -np.inf, -1], [-np.inf] * 3], np.c_[[1, 0, 0], [0] * 3])
    value, slope = jax.value_and_grad(losses.multinomial_hazard)(*one, link=link)
    close(value, losses.binomial_hazard(one[0][:, 0], one[1][:, 0], link=link), 1e-6)
    assert np.isfinite(slope).all()


def test_the_multinomial_loss_is_a_softmax_with_survival_for_its_reference():
    score, events = np.array([[0.2, -1.0]]), np.array([[3, 2]])
    expected = -jax.nn.log_softmax(np.r_[0, score[0]]) @ np.array([5, 3, 2])
    close(losses.multinomial_hazard(score, events, [10]), expected, 1e-6)


@pytest.mark.long
def test_ordinary_and_traceable_fits_work_with_strict_dtypes():
    x = D[["x"]].to_numpy(np.float32)
    with jax.numpy_dtype_promotion("strict"):
        sets = losses.risk_sets(D.t, D.e, D.s)
        slope = jax.grad(lambda w: js.traceable.cox(x, sets, w).params[0])(jnp.ones(8))
        dfbeta = js.cox("Surv(s, t, e) ~ x", D).residuals("dfbeta")
    close(slope, dfbeta["x"], 1e-3, 1e-5)
