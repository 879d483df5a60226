import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.losses.distributions import FAMILIES
from jaxsurv.traceable import Status
from tests.support import ROOT, close, cohort, competing_cohort, finite_gradient, leaving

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


@pytest.mark.parametrize("wide", [True, False])
def test_a_search_pinned_to_the_edge_of_the_domain_stops_soon(wide):
    """The loss is NaN below zero. A minimum just above that is still found."""

    def fit(target):
        def loss(p):
            return jnp.cosh(p - target) + jnp.where(p < 0, jnp.nan, 0)

        return js.traceable.minimise(loss, 3.0)

    def near_the_edge(level):
        return js.traceable.minimise(lambda p: p - level * jnp.log(p), 3.0)

    with jax.enable_x64(wide):
        fits = jax.vmap(fit)(jnp.array([-1.0, 1e-3]))
        assert list(fits.status) == [Status.NOT_FINITE, Status.CONVERGED] and fits.n_iter[0] < 20
        levels = jnp.array([1e-1, 1e-3, 1e-6] if wide else [1e-1, 1e-2])
        close(jax.vmap(near_the_edge)(levels).params, levels, 1e-3)


def test_any_loss_and_the_iteration_limit(x64):
    def root(target, max_iter=100):
        return js.traceable.minimise(
            lambda p: jnp.exp(p["a"]) - target * p["a"], {"a": 0.0}, max_iter=max_iter
        )

    close(jax.value_and_grad(lambda target: root(target).params["a"])(50.0), [np.log(50), 1 / 50])
    assert root(50.0, max_iter=1).status == Status.MAX_ITER


@pytest.mark.long
def test_tuning_a_ridge_through_the_fit():
    path = runpy.run_path(str(ROOT / "examples" / "tune_ridge.py"))["path"]
    assert path[-1][1] < path[0][1] - 20
    assert 15 < path[-1][0] < 130


def test_a_failed_replicate_leaves_a_masked_gradient_alone_and_spoils_a_bare_one():
    def fits(a):
        def one(c):
            return js.traceable.minimise(lambda b: jnp.exp(b) - a * c * b, 0.0)

        return jax.vmap(one)(jnp.array([1.0, 0.0, jnp.nan]))

    def masked(a):
        found = fits(a)
        parts = jnp.stack([found.params, found.params**2, found.loss])
        return jnp.where(found.converged[None], parts, 0).sum(axis=1)

    for derivative in (jax.jacrev, jax.jacfwd):
        close(derivative(masked)(2.0), [0.5, np.log(2), -np.log(2)], 1e-5)
        close(derivative(lambda a: fits(a).params)(2.0), [0.5, np.nan, np.nan], 1e-5)


@pytest.mark.long
def test_float32_fits_do_not_depend_on_units():
    d = D.assign(year=1985 + D.family % 11)
    d["both"] = d.year * d.age.round()
    x = np.c_[d.year, d.age.round(), d.both].astype(np.float32)
    fit, sets = js.cox(js.Surv(d.time, d.event), x), js.losses.risk_sets(d.time, d.event)
    found = js.traceable.cox(x, sets)
    assert found.converged and found.params.dtype == np.float32
    close((found.params - fit.coef) / fit.se, np.zeros(3), atol=1e-3)
    close(np.diag(js.traceable.covariance(x, sets, found.params)), fit.se**2, 1e-3)
    assert (
        js.traceable.cox(np.c_[x[:, :2], x[:, 0] - 0.3 * x[:, 1]], sets).status == Status.SINGULAR
    )


@pytest.mark.parametrize("wide", leaving([False, True], True))
@pytest.mark.parametrize("n", leaving([6, 40, 300, 3000], 6, 300, 3000))
def test_any_separation_is_infinite(wide, n):
    rng, time = np.random.default_rng(n), np.arange(1.0, n + 1)
    noise, ordered = rng.normal(size=n), np.sort(rng.normal(size=n))
    designs = [time, 1990 + time / 7, ordered, ordered + noise, time <= n // 2, time == 1]
    with jax.enable_x64(wide):
        sets = js.losses.risk_sets(time, time > 0)
        found = [js.traceable.cox(np.c_[noise, x], sets).status for x in designs]
    assert list(map(int, found)) == [Status.INFINITE] * len(designs)


@pytest.mark.long
def test_the_same_call_is_not_compiled_again(compiles):
    sets, scale = js.losses.risk_sets(D.time, D.event), [2.0]

    def calls(x):
        ridge = js.traceable.cox(x, sets, penalty=lambda b: scale[0] * b @ b / 2).params
        close(ridge, js.traceable.cox(x, sets, penalty=scale[0]).params, 1e-4)
        centre = js.traceable.minimise(lambda m: jnp.sum((x[:, 0] - m) ** 2), 0.0).params
        close(centre, x[:, 0].mean(), 1e-5)

    calls(X)
    compiles.clear()
    calls(X[::-1] * 2)
    assert not compiles
    scale[0] = 30.0  # a changed function must not get the old code
    calls(X)


@pytest.mark.long
def test_fine_gray_with_traced_outcome_has_the_ordinary_fits_derivative(x64):
    d = competing_cohort()
    formula = "Surv(time, cause, censored=0) ~ age + treated + strata(site)"

    def ordinary(share):
        return js.fine_gray(formula, d, cause=1, weights=d.w + share * d.age / 60).coef

    def traced(share, time, cause):
        options = {"strata": d.site, "weights": d.w.values + share * d.age.values / 60}
        sets = js.losses.subdistribution_sets(time, cause == 1, cause > 1, **options)
        return js.traceable.fine_gray(X, sets).params

    along = jax.jit(lambda *data: jax.jvp(lambda s: traced(s, *data), (0.0,), (1.0,)))
    coef, slope = along(d.time.values, d.cause.values)
    close(coef, ordinary(0))
    close(slope, (ordinary(1e-5) - ordinary(-1e-5)) / 2e-5, 1e-5)


CASES = [("discrete_hazard", family) for family in ("logit", "cloglog", "poisson")]
CASES += [("parametric", family) for family in FAMILIES]


@pytest.mark.parametrize(("model", "family"), leaving(CASES, *CASES[1:4], *CASES[5:]))
def test_hazard_fits_have_the_ordinary_fits_values_and_derivatives(x64, model, family):
    options = {"family": family} | ({"breaks": [0, 5, 20, 45]} if "discrete" in model else {})
    start = np.floor(D.entry / 5) * 5 * (D.entry < 10)

    def ordinary(share):
        outcome, offset = js.Surv(start, D.time, D.event), D["shift"] * (1 + share)
        weights = D.w + share * D.age / 60
        return getattr(js, model)(outcome, X, weights=weights, offset=offset, **options).coef

    def traced(share):
        rows = (X, D.time, D.event, D.w.values + share * D.age.values / 60)
        more = {"start": start, "offset": D["shift"].values * (1 + share)}
        return (getattr(js.traceable, model)(*rows, **more, **options).params,) * 2

    slope, coef = jax.jit(jax.jacrev(traced, has_aux=True))(0.0)
    close(coef, ordinary(0), 1e-7)
    close(slope, (ordinary(1e-5) - ordinary(-1e-5)) / 2e-5, 1e-4, 1e-8)


def test_an_interval_without_events_has_a_level_of_minus_infinity():
    time, x = np.array([1, 1, 1, 1, 3, 3, 3.0]), np.array([[1, 0, 1, 0, 0, 1, 0.0]]).T
    fit = js.traceable.discrete_hazard(x, time, [1, 1, 1, 0, 1, 1, 1], breaks=[0, 1, 2, 3])
    close(fit.params, [np.log(1 / 3), -np.inf, np.inf, np.log(6)], 1e-5)
