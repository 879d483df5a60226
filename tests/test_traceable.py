import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.traceable import Status
from tests.support import ROOT, close, cohort, finite_gradient, leaving

D = cohort()
X = D[["age", "treated"]].to_numpy()


def test_the_derivative_in_the_weights_is_dfbeta(x64):
    sets = js.losses.risk_sets(D.time, D.event, strata=D.site)
    fit = js.cox("Surv(time, event) ~ age + treated + strata(site)", D, weights="w")

    def coef(weights):
        params = js.traceable.cox(X, sets, weights).params
        return params, params

    slopes, params = jax.jit(jax.jacrev(coef, has_aux=True))(D.w.values)
    close(params, fit.coef)
    close(np.asarray(slopes).T * D.w.values[:, None], fit.residuals("dfbeta"), 1e-7)


@pytest.mark.long
def test_implicit_derivatives_equal_finite_differences_to_second_order(x64):
    sets = js.losses.risk_sets(D.time, D.event)

    def result(knobs):
        x = X + knobs[1] * D[["w", "shift"]].to_numpy()
        return js.traceable.cox(x, sets, penalty=jnp.exp(knobs[0]), ties="breslow").params[1]

    at, gradient = np.array([2.0, 0.3]), jax.jit(jax.grad(result))
    close(gradient(at), finite_gradient(jax.jit(result), at), 1e-6)
    close(jax.jit(jax.jacfwd(gradient))(at), finite_gradient(gradient, at), 1e-6)


@pytest.mark.parametrize("wide", leaving([False, True], True))
def test_each_outcome_has_its_status_under_vmap(wide):
    time = np.arange(1.0, 41)
    fine = np.c_[np.sin(time), time % 2]
    designs = np.stack(
        [
            fine,
            np.c_[fine[:, 0], time < 9],
            fine[:, [0, 0]],
            np.c_[fine[:, 0], np.ones(40)],
            fine * np.nan,
        ]
    )
    with jax.enable_x64(wide):
        fits = jax.jit(
            jax.vmap(lambda x, t: js.traceable.cox(x, js.losses.risk_sets(t, t > 0)), (0, None))
        )(designs, time)
    assert list(fits.status) == [
        Status.CONVERGED,
        Status.INFINITE,
        *[Status.SINGULAR] * 2,
        Status.NOT_FINITE,
    ]
    assert fits.params.dtype == (np.float64 if wide else np.float32)
    close(fits.params[0], js.cox(js.Surv(time), fine).coef, 1e-9 if wide else 1e-4)
    assert np.isnan(fits.params[1:]).all()


def test_any_loss_and_the_iteration_limit(x64):
    def root(target, max_iter=100):
        return js.traceable.minimise(
            lambda p: jnp.exp(p["a"]) - target * p["a"], {"a": 0.0}, max_iter=max_iter
        )

    close(jax.value_and_grad(lambda target: root(target).params["a"])(50.0), [np.log(50), 1 / 50])
    assert root(50.0, max_iter=1).status == Status.MAX_ITER


def test_tuning_a_ridge_through_the_fit():
    path = runpy.run_path(str(ROOT / "examples" / "tune_ridge.py"))["path"]
    assert path[-1][1] < path[0][1] - 20
    assert 15 < path[-1][0] < 130
