"""Traceable discrete-hazard and parametric fits."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.data.formula.time_basis import read_breaks
from jaxsurv.data.tables.round_off import merge_times
from jaxsurv.engine import blocks
from jaxsurv.engine.linalg import full_precision
from jaxsurv.errors import DataError, require_choice
from jaxsurv.losses import distributions, hazards
from jaxsurv.losses.cox.loss import check_weights
from jaxsurv.losses.cox.risk_sets import RiskSets, as_arrays, check_arrays
from jaxsurv.losses.pairing import common_index
from jaxsurv.losses.precision import too_coarse
from jaxsurv.losses.reduction import is_flag, nan_unless, usable
from jaxsurv.models.discrete import cells
from jaxsurv.traceable.regression import Model, Penalty, Rows, fit, per_row, read_design, read_rows
from jaxsurv.traceable.solving import Result

_USE_FLOAT64 = "Subtract an origin from the times, or call this inside `jax.enable_x64(True)`."


class _FollowUp(NamedTuple):
    start: Array
    stop: Array
    event: Array  # bool
    sound: Array


class _Grouped(NamedTuple):
    spans: cells.Spans
    widths: Any  # [intervals]
    sound: Any


@full_precision()
def _read(
    x: ArrayLike, offset: ArrayLike, given: dict[str, Any]
) -> tuple[Array, Array, _FollowUp, dict[str, np.ndarray]]:
    """`given` has the time, event, start and weights. Those that are concrete come back last."""
    if isinstance(given["time"], RiskSets):
        raise DataError("This model takes `time` and `event` themselves, not risk sets.")
    common_index(given | {"x": x, "offset": offset})
    design, arrays = read_design(x, 0), as_arrays(given)
    concrete = check_arrays(arrays)
    check_weights(concrete.get("weights", np.ones(1)), "breslow")
    defaults = {"start": 0, "time": 0, "event": 0, "weights": 1}
    entry, stop, flag, mass = (per_row(n, arrays.get(n, d), design) for n, d in defaults.items())
    sound = (
        usable(entry) & usable(stop) & is_flag(flag) & ((entry < stop) | ("start" not in arrays))
    )
    harmless = (jnp.where(sound, entry, 0), jnp.where(sound, stop, 1), sound & (flag != 0))
    return design, mass, _FollowUp(*harmless, sound | (mass == 0)), concrete


def _closed(xp: Any, breaks: np.ndarray, stop: Any, present: Any) -> Any:
    """Let an open last interval end with follow-up."""
    if np.isfinite(breaks[-1]):
        return xp.asarray(breaks)
    return xp.append(breaks[:-1], xp.max(xp.where(present, stop, breaks[-2]), initial=breaks[-2]))


def _in_precision_of(times: np.ndarray, breaks: Any) -> np.ndarray:
    """A float32 time of 0.3 lies on the break at 0.3, and not just after it."""
    return np.array(breaks, times.dtype if times.dtype == np.float32 else float).astype(float)


def _grouped_on_host(given: dict[str, np.ndarray], breaks: np.ndarray, poisson: bool) -> _Grouped:
    """Work in 64 bits, as `js.discrete_hazard` does."""
    stop, rows = given["time"], len(given["time"])
    start = given.get("start", np.full(rows, min(breaks[0], 0)))
    present = given.get("weights", np.ones(rows)) > 0
    sound = (np.isfinite(stop) & (stop >= 0) & (given.get("start", 0) >= 0)) | ~present
    start, stop = np.where(sound & present, start, 0), np.where(sound & present, stop, 1)
    edges = _closed(np, _in_precision_of(given["time"], breaks), stop, present)
    edges, start, stop = np.split(
        merge_times(np.r_[edges, start, stop])[0], [len(edges), len(edges) + rows]
    )
    spans = cells.spans_of(np, start, stop, given["event"] != 0, edges, poisson, "half")
    return _Grouped(spans, np.diff(edges), sound)


@partial(jax.jit, static_argnums=(2, 3, 4))
@full_precision()
def _grouped_on_device(
    follow_up: _FollowUp, weights: Array, breaks: tuple[float, ...], poisson: bool, late: bool
) -> _Grouped:
    start, stop, event, sound = follow_up
    edges = _closed(jnp, np.array(breaks), stop, weights > 0).astype(stop.dtype)
    start = start if late else start + min(breaks[0], 0)
    spans = cells.spans_of(jnp, start, stop, event, edges, poisson, "half")
    return _Grouped(spans, jnp.diff(edges), sound)


def _split_inside(breaks: tuple[float, ...], *rows: Any) -> np.ndarray:
    """`rows` are the start, stop, event and weights."""
    start, stop, event, weights = (np.asarray(part) for part in rows)
    edges = _in_precision_of(start, breaks)
    start, stop = start.astype(float), stop.astype(float)
    inside = cells.inside_an_interval(start, edges)
    return np.array(cells.look_split(inside, start, stop, event != 0, 1.0 * (weights > 0)))


@partial(jax.jit, static_argnums=0)
def _traced_split_inside(breaks: tuple[float, ...], follow_up: _FollowUp, weights: Array) -> Array:
    rows = lax.stop_gradient((*follow_up[:3], weights))
    answer = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(
        partial(_split_inside, breaks), answer, *rows, vmap_method="sequential"
    )


@dataclass(frozen=True)
class _Discrete(Model):
    family: str

    def _cells(self, rows: Rows) -> tuple[Array, Array, Array]:
        """Give ``[n, intervals]`` events and sizes, and each level's limit: -inf, inf or 0."""
        spans, widths, _ = rows.outcome
        full = widths if self.family == "poisson" else jnp.ones_like(widths)
        events, size = (part.T.astype(rows.x.dtype) for part in cells.expand(spans, full))
        counted = rows.weights[:, None] > 0
        everyone = ~jnp.any(counted & (size > events), axis=0) & (self.family != "poisson")
        limit = jnp.where(
            jnp.any(counted & (events > 0), axis=0), jnp.where(everyone, jnp.inf, 0), -jnp.inf
        )
        return events * (limit == 0)[None], size * (limit == 0)[None], limit

    def lengthened(self, outcome: _Grouped, rows: int) -> _Grouped:
        spans = blocks.lengthened(outcome.spans, rows)
        return outcome._replace(spans=spans, sound=np.all(outcome.sound))

    def start(self, rows: Rows) -> Array:
        events, size, limit = self._cells(rows)
        crude = jnp.log(rows.weights @ events / (rows.weights @ size)) - _typical(rows.offset, rows)
        return jnp.where(limit == 0, crude, 0)

    def loss(self, eta: Array, own: Array, rows: Rows) -> Array:
        events, size, limit = self._cells(rows)
        table = (eta[:, None] + own[None], events, size, rows.weights[:, None])
        poisson = self.family == "poisson"
        loss = (
            hazards.poisson_hazard(*table)
            if poisson
            else hazards.binomial_hazard(*table, self.family)
        )
        # A level that is known to be infinite has left the likelihood, and rests at zero.
        return nan_unless(rows.outcome.sound, loss + jnp.sum(jnp.where(limit == 0, 0, own) ** 2))

    def report(self, beta: Array, own: Array, shift: Array, rows: Rows) -> Array:
        limit = self._cells(rows)[2]
        if self.family != "poisson":  # levels are for a unit of time
            own -= jnp.log(jnp.where(limit == 0, rows.outcome.widths, 1))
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
        present = rows.weights > 0
        sound &= ~(instant & present) & ~_blurred(jnp, start, stop, present, stop.dtype)
        return nan_unless(sound, -rows.weights @ terms)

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

    It holds an ``[n, intervals]`` array. In the binomial families, someone censored inside an
    interval is half a trial, and late entry counts, as by default in `js.discrete_hazard`. There
    follow-up may be split only at the breaks: rows that look split elsewhere raise or, if they are
    traced, give NaN.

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
    given = dict(time=time, event=event, start=start, weights=weights)
    design, mass, follow_up, concrete = _read(x, offset, given)
    edges, poisson = read_breaks(np.asarray(breaks)), family == "poisson"
    limits = tuple(edges.tolist())
    traced = {name for name, value in given.items() if value is not None} - concrete.keys()
    on_host = not traced or (traced == {"weights"} and np.isfinite(edges[-1]))
    if not on_host or concrete["time"].dtype == np.float32:
        finite = edges[np.isfinite(edges)]
        dtype = np.dtype(np.float32) if on_host else design.dtype
        if too_coarse(finite, np.diff(finite, append=np.inf), dtype).any():
            raise DataError(f"These `breaks` are too close for {dtype}. {_USE_FLOAT64}")
    if on_host:
        grouped = _grouped_on_host(concrete, edges, poisson)
    else:
        grouped = _grouped_on_device(follow_up, mass, limits, poisson, start is not None)
    if start is not None and not poisson:
        if traced - {"weights"}:
            split = _traced_split_inside(limits, follow_up, mass)
            grouped = grouped._replace(sound=grouped.sound & ~split)
        else:
            _require_whole_trials(concrete, limits)
    return fit(
        _Discrete(family), *read_rows(design, offset, mass, grouped, penalty), None, max_iter
    )


def _require_whole_trials(given: dict[str, np.ndarray], breaks: tuple[float, ...]) -> None:
    weights = given.get("weights", np.ones(len(given["time"])))
    if _split_inside(breaks, given["start"], given["time"], given["event"], weights):
        raise DataError(
            "These (start, stop] rows look like pieces of longer follow-up, so someone whose row "
            "ends inside an interval would seem censored there. Split follow-up only at the "
            '`breaks`, use `family="poisson"`, or pass `subject` to `js.discrete_hazard`.'
        )


def _blurred(xp: Any, start: Any, stop: Any, present: Any, dtype: Any) -> Any:
    """Say whether `dtype` is too narrow for the lengths of follow-up, or for their differences."""
    latest = xp.max(xp.where(present, stop, 0))
    earliest = xp.min(xp.where(present, stop, latest))
    longest = xp.max(xp.where(present, stop - start, 0))
    return too_coarse(latest, longest, dtype) | too_coarse(latest, latest - earliest, dtype)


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
    given = dict(time=time, event=event, start=start, weights=weights)
    design, mass, follow_up, concrete = _read(x, offset, given)
    if "time" in concrete and (start is None or "start" in concrete):
        present = np.isfinite(concrete["time"]) & (concrete.get("weights", 1) > 0)
        if _blurred(np, concrete.get("start", 0), concrete["time"], present, design.dtype):
            raise DataError(f"The times are too close for {design.dtype}. {_USE_FLOAT64}")
    rows = read_rows(design, offset, mass, follow_up, penalty)
    return fit(_Parametric(family), *rows, None, max_iter)
