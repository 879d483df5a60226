"""Continuous-time hazards: the few forms in which a model can state one, and their likelihood."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.engine.parameters import UserFunction
from jaxsurv.engine.protocols import PyTree
from jaxsurv.losses.distributions import FAMILIES, censored_loglik, difference, log_difference
from jaxsurv.losses.quadrature import Rule, integrate
from jaxsurv.losses.stable import log_event_probability

# Below this relative width, two cumulative hazards would cancel, and the midpoint rule is exact.
_NARROW = 3e-6
# A share of the time that outlasts round-off in a user's arithmetic, yet changes no smooth hazard.
_JUST_BEFORE = 1e-13


class Subject(NamedTuple):
    x: PyTree  # the formula's columns, then any that only other predictors use
    offset: PyTree
    stratum: PyTree
    background: PyTree = None  # the population's hazard
    frailty: PyTree = None  # its logarithm


class Row(NamedTuple):
    subject: Subject
    start: PyTree
    stop: PyTree
    event: PyTree
    left: PyTree = None  # an event lies in (left, stop]


class Hazard:
    """One subject's hazard. Subclasses are frozen dataclasses, so they can be static under jit."""

    def log_hazard(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        raise NotImplementedError

    def between(
        self, theta: Array, subject: Subject, start: Array | None, stop: Array, shared: PyTree
    ) -> Array:
        """Accumulate the hazard over (start, stop]."""
        raise NotImplementedError

    def rate(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        """The hazard itself, which in some forms can be negative."""
        return jnp.exp(self.log_hazard(theta, subject, t, shared))

    def log_failure(
        self, theta: Array, subject: Subject, start: Array, stop: Array, shared: PyTree
    ) -> Array:
        """The log chance of failing by `stop`, given survival to `start`."""
        total = self.between(theta, subject, start, stop, shared)
        chance = log_event_probability(jnp.log(jnp.where(total > 0, total, 1)))
        return jnp.where(total > 0, chance, -jnp.inf)

    @property
    def core(self) -> "Hazard":
        """What is left without any wrapper."""
        return self

    def around(self, core: "Hazard") -> "Hazard":
        """Give the same wrappers, with no covariates of their own, around another `core`."""
        return core

    def __call__(self, theta: Array, row: Row, shared: PyTree) -> Array:
        subject, start, stop, event, left = row
        if left is None:
            return censored_loglik(
                lambda t: self.log_hazard(theta, subject, t, shared),
                lambda start, stop: self.between(theta, subject, start, stop, shared),
                *row[1:4],
            )
        wide = stop - left > _NARROW * stop
        # Each kind of row gives the other kinds' terms harmless times.
        point, width = (
            jnp.where(wide, left, (left + stop) / 2),
            jnp.where(left < stop, stop - left, 1),
        )
        at_point = self.log_hazard(theta, subject, jnp.where(point > 0, point, 1), shared)
        span = (jnp.where(wide, left, 0), jnp.where(stop > 0, stop, 1))
        within = self.log_failure(theta, subject, *span, shared)
        ending = jnp.where(wide, within, jnp.where(event, at_point + jnp.log(width), 0))
        return ending - self.between(theta, subject, start, point, shared)


@dataclass(frozen=True)
class Parametric(Hazard):
    """theta is the intercept and the coefficients; then, for each extra parameter in turn, its
    value in each stratum and the coefficients of its own columns.
    """

    family: str
    columns: int
    strata: int = 1
    unit: float = 1.0  # of the extra parameters
    ancillary: tuple[tuple[int, ...], ...] = ()

    def arguments(self, theta: Array, subject: Subject) -> list[Array]:
        at = self.columns + 1
        found = [theta[0] + subject.x[: self.columns] @ theta[1:at] + subject.offset]
        for own in self.ancillary or ((),) * len(FAMILIES[self.family].extras):
            value = theta[at] if self.strata == 1 else theta[at + subject.stratum]
            at += self.strata + len(own)
            if own:
                value += subject.x[jnp.array(own)] @ theta[at - len(own) : at]
            found.append(self.unit * value)
        return found

    def __call__(self, theta: Array, row: Row, shared: PyTree) -> Array:
        if (density := FAMILIES[self.family].log_density) is None or row.left is not None:
            return super().__call__(theta, row, shared)
        subject, start, stop, event, _ = row
        at_exit = density(jnp.where(event, stop, 1), *self.arguments(theta, subject))
        late = 0 if start is None else self.between(theta, subject, None, start, shared)
        return late + jnp.where(event, at_exit, -self.between(theta, subject, None, stop, shared))

    def log_hazard(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        return FAMILIES[self.family].log_hazard(t, *self.arguments(theta, subject))

    def between(
        self, theta: Array, subject: Subject, start: Array | None, stop: Array, shared: PyTree
    ) -> Array:
        curve, arguments = FAMILIES[self.family].cumulative_hazard, self.arguments(theta, subject)
        return difference(lambda t: curve(t, *arguments), start, stop)

    def log_failure(
        self, theta: Array, subject: Subject, start: Array, stop: Array, shared: PyTree
    ) -> Array:
        curve, arguments = FAMILIES[self.family].log_cumulative, self.arguments(theta, subject)
        return log_event_probability(log_difference(lambda t: curve(t, *arguments), start, stop))


@dataclass(frozen=True)
class _Written(Hazard):
    function: UserFunction

    @property
    def columns(self) -> int:
        return len(self.function.trace.examples[-1])

    def written(self, theta: Array, t: Array, x: Array) -> Array:
        """The function sees only its own formula's columns."""
        return self.function(theta, t, x[: self.columns])


@dataclass(frozen=True)
class Integrated(_Written):
    """The user's log hazard."""

    rule: Rule
    adaptive: bool = False  # for predictions, which may lie where the fit's rule was never checked

    def log_hazard(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        return self.written(theta, t, subject.x) + subject.offset

    def between(
        self, theta: Array, subject: Subject, start: Array | None, stop: Array, shared: PyTree
    ) -> Array:
        if self.adaptive:
            return integrate(
                lambda theta, t: self.rate(theta, subject, t, shared), theta, self.rule, start, stop
            )
        times, weights = self.rule(start, stop)
        return weights @ jnp.exp(
            jax.vmap(lambda t: self.log_hazard(theta, subject, t, shared))(times)
        )


@dataclass(frozen=True)
class Differentiated(_Written):
    """The user's cumulative hazard."""

    def _slope(self, theta: Array, subject: Subject, t: Array) -> Array:
        """Take it from the left: an event at a kink belongs to the period that ends there."""
        before = t * (1 - _JUST_BEFORE)
        return jax.jvp(lambda t: self.written(theta, t, subject.x), (before,), (jnp.ones_like(t),))[
            1
        ]

    def rate(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        return self._slope(theta, subject, t) * jnp.exp(subject.offset)

    def log_hazard(self, theta: Array, subject: Subject, t: Array, shared: PyTree) -> Array:
        rate = self._slope(theta, subject, t)
        # A flat stretch is allowed where nobody fails; a falling one is no cumulative hazard.
        return (
            jnp.where(rate == 0, -jnp.inf, jnp.log(jnp.where(rate == 0, 1, rate))) + subject.offset
        )

    def between(
        self, theta: Array, subject: Subject, start: Array | None, stop: Array, shared: PyTree
    ) -> Array:
        return jnp.exp(subject.offset) * difference(
            lambda t: self.written(theta, t, subject.x), start, stop
        )
