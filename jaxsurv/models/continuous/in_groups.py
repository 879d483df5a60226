"""Predict from a continuous-time hazard that frailties multiply.

The parameters go on with the directions of `GroupEffects`, and then one for the error that a group
has of its own. The design goes on with what those multiply, so autodiff gives all the slopes.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxsurv.engine.protocols import PyTree
from jaxsurv.fitting.prediction.groups import Averaging, GroupEffects
from jaxsurv.models.continuous.hazards import Hazard, Subject
from jaxsurv.models.continuous.quantities import Quantity
from jaxsurv.models.continuous.wrappers import Frail, Wrapper
from jaxsurv.results.estimates import Estimates


def extended(
    hazard: Hazard, estimates: Estimates, groups: GroupEffects
) -> tuple[Hazard, Estimates]:
    values = np.pad(estimates.values, (0, 1 + len(groups.cov) - len(estimates.values)))
    estimates = replace(estimates, values=values, cov=scipy.linalg.block_diag(groups.cov, 1))
    wrapped = InGroup(hazard) if groups.spread is None else Averaged(hazard, groups.spread.rule)
    return wrapped, estimates


def extended_design(
    x: np.ndarray, members: np.ndarray, theta: np.ndarray, groups: GroupEffects
) -> np.ndarray:
    """`members` are as in `InGroups`, and `theta` is the extended estimate."""
    if groups.spread is not None:
        return np.c_[x, np.broadcast_to(groups.spread, (len(x), 2))]
    loadings = sum((groups.loadings[own] for own in members.T), np.zeros((len(x), len(theta) - 1)))
    level = groups.effects[members].sum(axis=1) - loadings @ theta[:-1]
    return np.c_[x, level, loadings, np.sqrt(groups.own[members].sum(axis=1))]


@dataclass(frozen=True)
class InGroup(Frail):
    def log_frailty(self, theta: Array, subject: Subject) -> Array:
        return subject.x[-1 - len(theta)] + subject.x[-len(theta) :] @ theta


@dataclass(frozen=True)
class Averaged(Wrapper):
    """The population's hazard. A subject's last two columns are the `Spread`."""

    rule: Averaging

    def _total(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> tuple:
        """Give the cumulative hazard, and its slope in that of a typical group."""
        typical = self.inner.between(theta, subject, None, t, shared)
        return jax.value_and_grad(lambda own: self.rule([own], list(subject.x[-2:])))(typical)

    def log_hazard(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        own = (theta, subject, t, shared)
        return jnp.log(self._total(*own)[1]) + self.inner.log_hazard(*own)

    def between(
        self, theta: Array, subject: Subject, start: Array | None, stop: Array, shared: PyTree
    ) -> Array:
        before = 0 if start is None else self._total(theta, subject, start, shared)[0]
        return self._total(theta, subject, stop, shared)[0] - before


@dataclass(frozen=True)
class SlopeInEffect:
    """A quantity's derivative in the subject's log frailty."""

    quantity: Quantity

    def __call__(self, theta: Array, cell: tuple, shared: PyTree) -> Array:
        (subject, given), t = cell

        def moved(change: Array) -> Array:
            x = subject.x.at[-1 - len(theta)].add(change)
            return self.quantity(theta, ((subject._replace(x=x), given), t), shared)

        return jax.jvp(moved, (0.0,), (1.0,))[1]
