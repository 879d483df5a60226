"""Continuous-time hazards: the few forms in which a model can state one."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.engine.parameters import UserFunction
from jaxsurv.engine.protocols import PyTree
from jaxsurv.losses.distributions import FAMILIES, censored_loglik, difference
from jaxsurv.losses.quadrature import Rule


class Subject(NamedTuple):
    x: PyTree
    offset: PyTree
    stratum: PyTree


class Row(NamedTuple):
    subject: Subject
    start: PyTree
    stop: PyTree
    event: PyTree


class Hazard:
    """One subject's hazard. Subclasses are frozen dataclasses, so they can be static under jit."""

    def log_hazard(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        raise NotImplementedError

    def between(
        self, theta: Array, subject: Subject, start: Array | None, stop: Array, shared: PyTree
    ) -> Array:
        """Accumulate the hazard over (start, stop]."""
        raise NotImplementedError

    def __call__(self, theta: Array, row: Row, shared: PyTree) -> Array:
        return censored_loglik(
            lambda t: self.log_hazard(theta, row.subject, t, shared),
            lambda start, stop: self.between(theta, row.subject, start, stop, shared),
            *row[1:],
        )


@dataclass(frozen=True)
class Parametric(Hazard):
    """theta is the intercept, the coefficients, then the extra parameter of each stratum."""

    family: str
    columns: int
    strata: int = 1
    unit: float = 1.0  # of the extra parameter

    def arguments(self, theta: Array, subject: Subject) -> tuple[Array, Array]:
        eta = theta[0] + subject.x[: self.columns] @ theta[1 : self.columns + 1] + subject.offset
        if FAMILIES[self.family].extra is None:
            return eta, jnp.zeros(())
        return eta, self.unit * (
            theta[-1] if self.strata == 1 else theta[self.columns + 1 + subject.stratum]
        )

    def log_hazard(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        return FAMILIES[self.family].log_hazard(t, *self.arguments(theta, subject))

    def between(
        self, theta: Array, subject: Subject, start: Array | None, stop: Array, shared: PyTree
    ) -> Array:
        return self.accumulated(*self.arguments(theta, subject), start, stop)

    def accumulated(self, eta: Array, extra: Array, start: Array | None, stop: Array) -> Array:
        return difference(
            lambda t: FAMILIES[self.family].cumulative_hazard(t, eta, extra), start, stop
        )


@dataclass(frozen=True)
class Integrated(Hazard):
    """The user's log hazard."""

    function: UserFunction
    rule: Rule

    def log_hazard(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        return self.function(theta, t, subject.x) + subject.offset

    def between(
        self, theta: Array, subject: Subject, start: Array | None, stop: Array, shared: PyTree
    ) -> Array:
        times, weights = self.rule(start, stop)
        return weights @ jnp.exp(
            jax.vmap(lambda t: self.log_hazard(theta, subject, t, shared))(times)
        )


@dataclass(frozen=True)
class Differentiated(Hazard):
    """The user's cumulative hazard."""

    function: UserFunction

    def log_hazard(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        rate = jax.jvp(lambda t: self.function(theta, t, subject.x), (t,), (jnp.ones_like(t),))[1]
        # A flat stretch is allowed where nobody fails; a falling one is no cumulative hazard.
        return (
            jnp.where(rate == 0, -jnp.inf, jnp.log(jnp.where(rate == 0, 1, rate))) + subject.offset
        )

    def between(
        self, theta: Array, subject: Subject, start: Array | None, stop: Array, shared: PyTree
    ) -> Array:
        return jnp.exp(subject.offset) * difference(
            lambda t: self.function(theta, t, subject.x), start, stop
        )
