"""Traceable discrete-hazard and parametric fits."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.data.formula.time_basis import read_breaks
from jaxsurv.engine.linalg import full_precision
from jaxsurv.errors import DataError, require_choice
from jaxsurv.losses import distributions, hazards
from jaxsurv.losses.cox.loss import check_weights
from jaxsurv.losses.cox.risk_sets import RiskSets, as_arrays, check_arrays
from jaxsurv.losses.reduction import nan_unless, usable
from jaxsurv.traceable.regression import Model, Penalty, Rows, fit, per_row, read_design, read_rows
from jaxsurv.traceable.solving import Result


class _FollowUp(NamedTuple):
    start: Array
    stop: Array
    event: Array  # bool
    sound: Array


@full_precision()
def _read(
    x: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    start: ArrayLike | None,
    weights: ArrayLike | None,
) -> tuple[Array, Array, _FollowUp]:
    if isinstance(time, RiskSets):
        raise DataError("This model takes `time` and `event` themselves, not risk sets.")
    design, given = read_design(x, 0), dict(time=time, event=event, start=start, weights=weights)
    arrays = as_arrays(given)
    check_weights(check_arrays(arrays).get("weights", np.ones(1)), "breslow")
    defaults = {"start": 0, "time": 0, "event": 0, "weights": 1}
    entry, stop, flag, mass = (per_row(n, arrays.get(n, d), design) for n, d in defaults.items())
    sound = usable(entry) & usable(stop) & ~jnp.isnan(flag) & ((entry < stop) | (start is None))
    harmless = (jnp.where(sound, entry, 0), jnp.where(sound, stop, 1), sound & (flag != 0))
    return design, mass, _FollowUp(*harmless, sound | (mass == 0))


@dataclass(frozen=True)
class _Discrete(Model):
    family: str
    breaks: tuple[float, ...]

    def _cells(self, rows: Rows) -> tuple[Array, Array, Array]:
        """Give ``[n, intervals]`` events and sizes, and each level's limit: -inf, inf or 0."""
        start, stop, event = (part[:, None] for part in rows.outcome[:3])
        edges = jnp.asarray(self.breaks, stop.dtype)[None]
        left, right = edges[:, :-1], edges[:, 1:]
        at_origin = (stop == left) & (start == stop) & (left == edges[0, 0])
        present = ((stop > left) | at_origin) & (start < right)
        events, size = present & event & (stop <= right), present.astype(stop.dtype)
        if self.family == "poisson":
            size *= jnp.minimum(stop, right) - jnp.maximum(start, left)
        counted = rows.weights[:, None] > 0
        everyone = ~jnp.any(counted & present & ~events, axis=0) & (self.family != "poisson")
        limit = jnp.where(
            jnp.any(counted & events, axis=0), jnp.where(everyone, jnp.inf, 0), -jnp.inf
        )
        return events * (limit == 0)[None], size * (limit == 0)[None], limit

    def start(self, rows: Rows) -> Array:
        events, size, limit = self._cells(rows)
        crude = jnp.log(rows.weights @ events / (rows.weights @ size)) - _typical(rows.offset, rows)
        return jnp.where(limit == 0, crude, 0)

    def loss(self, eta: Array, own: Array, rows: Rows) -> Array:
        events, size, limit = self._cells(rows)
        cells = (eta[:, None] + own[None], events, size, rows.weights[:, None])
        poisson = self.family == "poisson"
        loss = (
            hazards.poisson_hazard(*cells)
            if poisson
            else hazards.binomial_hazard(*cells, self.family)
        )
        # A level that is known to be infinite has left the likelihood, and rests at zero.
        return nan_unless(rows.outcome.sound, loss + jnp.sum(jnp.where(limit == 0, 0, own) ** 2))

    def report(self, beta: Array, own: Array, shift: Array, rows: Rows) -> Array:
        limit = self._cells(rows)[2]
        if self.family != "poisson":  # levels are for a unit of time
            edges = jnp.asarray(self.breaks, own.dtype)
            latest = jnp.max(jnp.where(rows.weights > 0, rows.outcome.stop, 0))
            own -= jnp.log(jnp.diff(jnp.where(jnp.isinf(edges), latest, edges)))
        return jnp.append(jnp.where(limit == 0, own - shift, limit), beta).astype(beta.dtype)


def _typical(values: Array, rows: Rows) -> Array:
    return lax.stop_gradient(
        rows.weights @ jnp.where(rows.weights > 0, values, 0) / rows.weights.sum()
    )


@dataclass(frozen=True)
class _Parametric(Model):
    family: str

    def _extras(self, own: Array, rows: Rows) -> Array:
        """A Gompertz slope has the unit of a rate."""
        return own[1:] / (_typical(rows.outcome.stop, rows) if self.family == "gompertz" else 1)

    def start(self, rows: Rows) -> Array:
        start, stop, event, _ = rows.outcome
        crude = jnp.log(rows.weights @ event / (rows.weights @ (stop - start)))
        level = (crude if self.family == "gompertz" else -crude) - _typical(rows.offset, rows)
        extras = len(distributions.FAMILIES[self.family].extras)
        return jnp.append(level, jnp.arange(extras, dtype=level.dtype))  # a Q of 1 is the Weibull

    def loss(self, eta: Array, own: Array, rows: Rows) -> Array:
        family, (start, stop, event, sound) = distributions.FAMILIES[self.family], rows.outcome
        arguments = (
            jnp.where(jnp.isfinite(eta) | (rows.weights > 0), eta, 0) + own[0],
            *self._extras(own, rows),
        )
        terms = distributions.censored_loglik(
            lambda t: family.log_hazard(t, *arguments),
            lambda *span: distributions.difference(
                lambda t: family.cumulative_hazard(t, *arguments), *span
            ),
            start,
            stop,
            event,
        )
        instant = event & (stop == 0) & (self.family not in ("exponential", "gompertz"))
        return nan_unless(sound & ~(instant & (rows.weights > 0)), -rows.weights @ terms)

    def report(self, beta: Array, own: Array, shift: Array, rows: Rows) -> Array:
        return jnp.concatenate([own[:1] - shift, beta, self._extras(own, rows)])


def discrete_hazard(
    x: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    breaks: ArrayLike,
    family: str = "logit",
    start: ArrayLike | None = None,
    offset: ArrayLike = 0.0,
    penalty: Penalty = 0.0,
    max_iter: int = 100,
) -> Result:
    """Fit a hazard with a level for each interval of time, differentiably.

    It holds an ``[n, intervals]`` array. A subject has one row, unless the family is Poisson's.

    Args:
        time, event, start: ``[n]`` follow-up, as in `losses.risk_sets`.
        breaks, family: as in `js.discrete_hazard`. The breaks cannot be traced.
        x, weights, offset, penalty: as in `traceable.cox`.

    Returns:
        A `Result` whose `params` are the intervals' levels and then the coefficients, as in
        `js.discrete_hazard`. A level is -inf where nobody fails, and inf where everybody does.

    Example:
        >>> fit = js.traceable.discrete_hazard(x, trial.days, trial.event, breaks=[0, 180, 730])

    Reference:
        Efron (1988), JASA 83, 414-425.
    """
    require_choice("family", family, hazards.FAMILIES)
    if isinstance(breaks, jax.core.Tracer):
        raise DataError("`breaks` cannot be traced. Pass a list or a NumPy array.")
    design, mass, follow_up = _read(x, time, event, start, weights)
    model = _Discrete(family, tuple(read_breaks(np.asarray(breaks)).tolist()))
    return fit(model, *read_rows(design, offset, mass, follow_up, penalty), None, max_iter)


def parametric(
    x: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    family: str = "weibull",
    start: ArrayLike | None = None,
    offset: ArrayLike = 0.0,
    penalty: Penalty = 0.0,
    max_iter: int = 100,
) -> Result:
    """Fit a parametric survival model, differentiably in the times too.

    Args:
        time, event, start: ``[n]`` follow-up, as in `losses.risk_sets`.
        family: as in `js.parametric`.
        x, weights, offset, penalty: as in `traceable.cox`. `x` has no column of ones.

    Returns:
        A `Result` whose `params` are in the order of `js.parametric`: the intercept, the
        coefficients, then the family's own.

    Example:
        >>> level, effect, log_scale = js.traceable.parametric(x, trial.days, trial.event).params

    Reference:
        Kalbfleisch and Prentice (2002), The Statistical Analysis of Failure Time Data, chapter 3.
    """
    require_choice("family", family, distributions.FAMILIES)
    design, mass, follow_up = _read(x, time, event, start, weights)
    rows = read_rows(design, offset, mass, follow_up, penalty)
    return fit(_Parametric(family), *rows, None, max_iter)
