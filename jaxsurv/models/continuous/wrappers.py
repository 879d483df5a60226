"""Features that turn any hazard into another. Each passes on the whole of theta."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid

from jaxsurv.engine.protocols import PyTree
from jaxsurv.losses.stable import log1mexp
from jaxsurv.models.continuous.hazards import Hazard, Row, Subject


@dataclass(frozen=True)
class Wrapper(Hazard):
    inner: Hazard

    @property
    def core(self) -> Hazard:
        return self.inner.core

    def around(self, core: Hazard) -> Hazard:
        return replace(self, inner=self.inner.around(core))


@dataclass(frozen=True)
class Cured(Wrapper):
    """Some never fail. theta ends with the intercept and coefficients of their log odds."""

    columns: tuple[int, ...]

    def around(self, core: Hazard) -> Hazard:
        return Cured(self.inner.around(core), ())

    def log_odds(self, theta: Array, subject: Subject) -> Array:
        own = theta[len(theta) - len(self.columns) - 1 :]
        return own[0] + (subject.x[jnp.array(self.columns)] @ own[1:] if self.columns else 0)

    def odds_at(self, theta: Array, subject: Subject, t: Array | None, shared: PyTree) -> Array:
        """The log odds of cure among those who reach `t`."""
        passed = 0 if t is None else self.inner.between(theta, subject, None, t, shared)
        return self.log_odds(theta, subject) + passed

    def log_hazard(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        own = (theta, subject, t, shared)
        return log_sigmoid(-self.odds_at(*own)) + self.inner.log_hazard(*own)

    def rate(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        own = (theta, subject, t, shared)
        return jnp.exp(log_sigmoid(-self.odds_at(*own))) * self.inner.rate(*own)

    def between(
        self, theta: Array, subject: Subject, start: Array | None, stop: Array, shared: PyTree
    ) -> Array:
        odds = self.odds_at(theta, subject, start, shared)
        cured, uncured = log_sigmoid(odds), log_sigmoid(-odds)
        total = self.inner.between(theta, subject, start, stop, shared)
        failing = -jnp.exp(uncured) * jnp.expm1(-total)
        few = -jnp.log1p(-jnp.where(failing < 0.5, failing, 0))
        return jnp.where(failing < 0.5, few, -jnp.logaddexp(cured, uncured - total))

    def log_failure(
        self, theta: Array, subject: Subject, start: Array, stop: Array, shared: PyTree
    ) -> Array:
        uncured = log_sigmoid(-self.odds_at(theta, subject, start, shared))
        return uncured + self.inner.log_failure(theta, subject, start, stop, shared)


def cure_in(hazard: Hazard) -> Cured | None:
    if isinstance(hazard, Cured):
        return hazard
    return cure_in(hazard.inner) if isinstance(hazard, Wrapper) else None


@dataclass(frozen=True)
class Frail(Wrapper):
    """A frailty multiplies it."""

    def log_frailty(self, theta: Array, subject: Subject) -> Array:
        return subject.frailty

    def log_hazard(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        return self.log_frailty(theta, subject) + self.inner.log_hazard(theta, subject, t, shared)

    def rate(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        return jnp.exp(self.log_frailty(theta, subject)) * self.inner.rate(
            theta, subject, t, shared
        )

    def between(
        self, theta: Array, subject: Subject, start: Array | None, stop: Array, shared: PyTree
    ) -> Array:
        frailty = jnp.exp(self.log_frailty(theta, subject))
        return frailty * self.inner.between(theta, subject, start, stop, shared)


@dataclass(frozen=True)
class Excess(Wrapper):
    """The population's hazard adds to it. Its accumulation is a constant, and is left out."""

    def log_hazard(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        total = subject.background + self.inner.rate(theta, subject, t, shared)
        return jnp.where(total > 0, jnp.log(jnp.where(total > 0, total, 1)), -jnp.inf)

    def between(
        self, theta: Array, subject: Subject, start: Array | None, stop: Array, shared: PyTree
    ) -> Array:
        return self.inner.between(theta, subject, start, stop, shared)

    def log_failure(
        self, theta: Array, subject: Subject, start: Array, stop: Array, shared: PyTree
    ) -> Array:
        expected = subject.background * (stop - start)
        excess = self.inner.log_failure(theta, subject, start, stop, shared)
        return jnp.logaddexp(log1mexp(-expected), excess - expected)


@dataclass(frozen=True)
class Rescaled(Wrapper):
    """A likelihood in well-scaled parameters. What is shared begins with their conversion."""

    def __call__(self, theta: Array, row: Row, shared: PyTree) -> Array:
        return self.inner(shared[0] @ theta, row, shared[1])
