"""Flexible hazards and a network. Their files are in format 2."""

import numpy as np
import optax

import jaxsurv as js
from tests.support import visits


def linear(params, x):
    return x @ params["beta"]


def lasting():
    d = visits()
    return d.assign(left=d.left.mask(d.right.isna(), 400), rate=d.rate / 10)


WITHIN, RIGHT = "Between(left, right) ~ treated", "Surv(time, event) ~ decades + treated"
MODELS = {
    "royston_parmar": lambda: js.flexible(RIGHT, visits(), df=2, varying={"treated": 2}),
    "cured": lambda: js.parametric(
        WITHIN, lasting(), ancillary="decades", cure="1", background="rate"
    ),
    "turnbull": lambda: js.turnbull(WITHIN, visits()).bootstrap(5),
    "trained": lambda: js.train(RIGHT, visits(), model=linear, init={"beta": np.zeros(2)}),
}
SUPPLIED = {"trained": {"model": linear}}


def checkpointed(epochs, **options):
    init, options = {"beta": np.zeros(2)}, {"optimizer": optax.adam(0.01)} | options
    return js.train(RIGHT, visits(), model=linear, init=init, epochs=epochs, **options)


def figures(fit):
    if hasattr(fit, "violation"):
        return fit.survival([10], interpolate=True).se[:, 0].tolist()
    found = fit.survival(visits()[:2], [10]).estimate[:, 0].tolist()
    return (
        found
        if hasattr(fit, "history")
        else [*found, *fit.hazard_ratio("treated", [1], reference=0, times=9).to_frame()["upper"]]
    )
