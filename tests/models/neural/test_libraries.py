"""Modules of Flax and Equinox train as they do in a loop written by hand."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen as nn
from flax import nnx

import jaxsurv as js
from tests.support import close, cohort

D = cohort()
OUTCOME, X = js.Surv(D.time, D.event), np.c_[D.age / 10, D.treated, D.w].astype(np.float32)
OPTIONS = {"epochs": 6, "optimizer": optax.sgd(0.1)}


def loss(scores):
    return js.losses.cox(scores.ravel(), js.losses.risk_sets(D.time, D.event), reduction="mean")


class Nnx(nnx.Module):
    def __init__(self, rate, seed=0):
        rngs = nnx.Rngs(seed)
        self.inner, self.outer = nnx.Linear(3, 8, rngs=rngs), nnx.Linear(8, 1, rngs=rngs)
        self.norm, self.drop = (
            nnx.BatchNorm(8, momentum=0.5, rngs=rngs),
            nnx.Dropout(rate, rngs=rngs),
        )

    def __call__(self, x):
        return self.outer(self.drop(jnp.tanh(self.norm(self.inner(x)))))


def by_hand(net):
    optimiser = nnx.Optimizer(net, OPTIONS["optimizer"], wrt=nnx.Param)

    @nnx.jit
    def step(net, optimiser):
        optimiser.update(net, nnx.grad(lambda net: loss(net(X)))(net))

    for _ in range(OPTIONS["epochs"]):
        step(net, optimiser)
    net.eval()
    return net(X)[:, 0]


@pytest.mark.long
def test_an_nnx_module_trains_as_in_flax_and_is_saved_without_pickle(tmp_path):
    net = Nnx(0.3)
    trained = js.train(OUTCOME, X, model=net, **OPTIONS)
    expected = by_hand(net)  # so the user's own module was left as it was
    close(trained.predict(X), expected, 1e-3, 1e-5)
    close(trained.params(X)[:, 0], expected, 1e-3, 1e-5)
    trained.save(tmp_path / "net", exact=True)
    for copy in (js.load(tmp_path / "net", model=Nnx(0.3, 5)), pickle.loads(pickle.dumps(trained))):
        close(copy.survival(X[:3]).estimate, trained.survival(X[:3]).estimate)
    with pytest.raises(js.DataError, match="differ"):
        js.load(tmp_path / "net", model=nnx.Linear(3, 1, rngs=nnx.Rngs(0)))


def test_an_nnx_module_in_a_function_of_one_row_sees_the_whole_batch():
    trained = js.train(OUTCOME, X, model=lambda net, x: net(x), init=Nnx(0.0), **OPTIONS)
    close(trained.predict(X), by_hand(Nnx(0.0)), 1e-3, 1e-5)


class Linen(nn.Module):
    rate: float

    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(use_running_average=not train, momentum=0.5)(nn.Dense(8)(x))
        return nn.Dense(1)(nn.Dropout(self.rate, deterministic=not train)(jnp.tanh(x)))


def test_a_linen_module_trains_as_in_flax(tmp_path):
    net = Linen(0.0)
    variables = net.init(jax.random.key(1), X, False)
    trained = js.train(OUTCOME, X, model=net.apply, init=variables, **OPTIONS)

    @jax.jit
    def step(variables):
        def of(params):
            scores, state = net.apply(
                variables | {"params": params}, X, True, mutable=["batch_stats"]
            )
            return loss(scores), state

        slopes, state = jax.grad(of, has_aux=True)(variables["params"])
        return state | {
            "params": jax.tree.map(lambda p, g: p - 0.1 * g, variables["params"], slopes)
        }

    for _ in range(OPTIONS["epochs"]):
        variables = step(variables)
    close(trained.predict(X), net.apply(variables, X, False)[:, 0], 1e-3, 1e-5)
    trained.save(tmp_path / "net")
    close(js.load(tmp_path / "net", model=net).predict(X), trained.predict(X), 1e-5, 1e-6)


class Equinox(eqx.Module):
    layers: list

    def __init__(self, rate, seed=0):
        one, two = jax.random.split(jax.random.key(seed))
        norm = eqx.nn.BatchNorm(8, "rows", momentum=0.5, mode="batch")
        inner, outer = eqx.nn.Linear(3, 8, key=one), eqx.nn.Linear(8, "scalar", key=two)
        self.layers = [inner, norm, eqx.nn.Dropout(rate), outer]

    def __call__(self, x, state, key):
        inner, norm, drop, outer = self.layers
        x, state = norm(inner(x), state)
        return outer(drop(jnp.tanh(x), key=key)), state


@pytest.mark.long
def test_an_equinox_module_trains_as_in_equinox(tmp_path):
    net, state = eqx.nn.make_with_state(Equinox)(0.0)
    trained = js.train(OUTCOME, X, model=net, state=state, **OPTIONS)

    def batched(net, state):
        return jax.vmap(net, (0, None, None), (0, None), "rows")(X, state, jax.random.key(0))

    @eqx.filter_jit
    def step(net, state):
        def of(net):
            scores, after = batched(net, state)
            return loss(scores), after

        slopes, after = eqx.filter_grad(of, has_aux=True)(net)
        return eqx.apply_updates(net, jax.tree.map(lambda g: -0.1 * g, slopes)), after

    for _ in range(OPTIONS["epochs"]):
        net, state = step(net, state)
    close(trained.predict(X), batched(eqx.nn.inference_mode(net), state)[0], 1e-3, 1e-5)
    trained.save(tmp_path / "net")
    blank = dict(zip(("model", "state"), eqx.nn.make_with_state(Equinox)(0.0, 3), strict=True))
    close(js.load(tmp_path / "net", **blank).predict(X), trained.predict(X), 1e-5, 1e-6)


class Noise(nn.Module):
    deterministic: bool | None = None

    @nn.compact
    def __call__(self, x):
        return nn.Dropout(0.5, deterministic=self.deterministic)(
            self.param("a", lambda _: 1.0) + 0 * x[..., 0]
        )


DROPPING = {
    "nnx, by row": lambda: {
        "model": lambda p, x: p["drop"](p["a"] + 0 * x[0]),
        "init": {"a": 1.0, "drop": nnx.Dropout(0.5, rngs=nnx.Rngs(0))},
    },
    "linen": lambda: {"model": Noise()},
    "equinox": lambda: {
        "model": lambda p, x, key: p[0](p[1] + 0 * x[0], key=key),
        "init": (eqx.nn.Dropout(0.5), 1.0),
    },
    "function": lambda: {
        "model": lambda a, x, key, training: a * (2 * jax.random.bernoulli(key) if training else 1),
        "init": 1.0,
    },
}


@pytest.mark.parametrize("name", DROPPING)
def test_each_row_and_step_has_its_own_mask_and_prediction_has_none(name):
    trained = js.train(OUTCOME, X, **DROPPING[name](), epochs=5, optimizer=optax.sgd(0.0))
    losses = trained.history["train"][1:]
    assert losses.nunique() == 5 and (losses > loss(np.zeros(len(X))) + 0.1).all()
    close(trained.predict(X), np.ones(len(X)))


@pytest.mark.parametrize("options", [{}, {"optimizer": optax.adam(0.01), "epochs": 20}])
def test_running_statistics_catch_up_with_the_weights(options):
    rngs = nnx.Rngs(0)
    net = nnx.Sequential(nnx.BatchNorm(3, rngs=rngs), nnx.Linear(3, 1, rngs=rngs))
    norm = js.train(OUTCOME, 10 * X, model=net, **options).params.layers[0]
    close([norm.mean[...], norm.var[...]], [np.mean(10 * X, axis=0), np.var(10 * X, axis=0)], 0.01)
    with pytest.raises(js.DataError, match=r"rows of shape \[2\] \(`x0`, `x1`\)"):
        js.train(OUTCOME, X[:, :2], model=net)


@pytest.mark.long
def test_layers_that_a_function_hides_are_pointed_out():
    net, options = Linen(0.0), {"epochs": 1, "optimizer": optax.sgd(0.1)}
    variables = net.init(jax.random.key(1), X, False)
    with pytest.warns(UserWarning, match="pass the module itself"):
        trained = js.train(
            OUTCOME, X, model=lambda v, x: net.apply(v, x, False), init=variables, **options
        )
    close(trained.params["batch_stats"]["BatchNorm_0"]["var"], np.ones(8))
    with pytest.warns(UserWarning, match="one fixed mask"):
        trained = js.train(
            OUTCOME,
            X,
            model=lambda p, x: p[0](p[1] * x, key=jax.random.key(0)).sum(),
            init=(eqx.nn.Dropout(0.2), 1.0),
            **options,
        )
    assert trained.params[0].p == 0.2
