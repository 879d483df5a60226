"""From patients' increments at each step to what is asked, with its derivatives in them.

Increments are ``[steps, patients]``. `given` is each patient's time, or None.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.binning import bucket
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.estimators.product_integral import Course, Term, accumulate, advance, lengths_between
from jaxsurv.estimators.readout import Readout, Totals
from jaxsurv.fitting.prediction.hazard import Hazard, Steps
from jaxsurv.fitting.prediction.predictor import Question

_NODES = 8  # integrate exp(-hazard × time) over a step to 10⁻⁹, for a product of up to 8
_CELLS_AT_ONCE = 1 << 19


def one_event(
    hazard: Hazard,
    steps: Steps,
    increments: np.ndarray,
    given: np.ndarray | None,
    question: Question,
) -> Course:
    """Give the cumulative hazard, survival, or the area under survival."""
    times, lengths = question.times, None
    if question.kind == "area":
        origin = np.zeros(1) if given is None else given
        times, lengths = _quadrature(steps, origin, question.times[0])
    course = _cumulative(hazard, steps, increments, given, times)
    if question.kind == "cumulative":
        return course
    survival = np.exp(-course.value)
    course = course.mapped(survival, -np.nan_to_num(survival))
    return course if lengths is None else course.area(lengths)


def weighted(increments: np.ndarray, readout: Readout) -> Course:
    value = readout.read(increments)
    return Course(value, [[Term(readout, np.ones_like(value), np.ones((1, 1)))]])


def _cumulative(
    hazard: Hazard,
    steps: Steps,
    increments: np.ndarray,
    given: np.ndarray | None,
    times: np.ndarray,
) -> Course:
    readout = Totals.at(times, steps.time, steps.opening)
    transform = hazard.marginal or (lambda total: (total, np.ones_like(total)))
    if given is None:
        course = weighted(increments, readout)
        return course.mapped(*transform(course.value))
    # Steps that are over are left out, unless they tell which frailties have survived.
    elapsed = steps.elapsed(given)
    counted = ~(elapsed >= 1) | (hazard.marginal is not None)
    increments = np.where(counted, increments, 0)
    before = np.where(counted, elapsed, 0)
    until, until_slope = transform(readout.read(increments))
    with np.errstate(invalid="ignore"):
        since, since_slope = transform(np.sum(increments * before, axis=0, where=before != 0))
        begun = times[:, None] > given
        value = np.where(begun, until - since, 0)
    terms = [Term(readout, until_slope * begun, 1.0 * counted)]
    if before.any():
        terms.append(Term(Totals.of_all(len(before), len(times)), -since_slope * begun, before))
    return Course(value, [terms])


def _quadrature(steps: Steps, origin: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
    """Give times, and their ``[times, patients]`` weights. Spread steps take a single origin."""
    if steps.opening is None:
        return np.r_[-np.inf, steps.time], lengths_between(steps.time, origin, tau)
    edges = np.unique(np.clip(np.r_[origin[0], steps.opening, steps.time, tau], origin[0], tau))
    points, weights = np.polynomial.legendre.leggauss(_NODES)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + points)).ravel(), (half * weights).reshape(-1, 1)


class Dense(NamedTuple):
    """Does as a `Course`, with each transition's ``[steps, times, patients]`` derivatives."""

    value: np.ndarray
    derivatives: Sequence[np.ndarray]

    def slopes(self, kind: int, scale: np.ndarray) -> np.ndarray:
        return self.derivatives[kind] * scale[:, None]

    def over_steps(self, kind: int, scale: np.ndarray) -> np.ndarray:
        return np.einsum("ktb,kb->tb", self.derivatives[kind], scale)

    def over_patients(self, kind: int, scale: np.ndarray) -> np.ndarray:
        return np.einsum("ktb,kb->kt", self.derivatives[kind], scale)


class Transitions:
    """The product integral of several transitions, from one state.

    Where the chances of leaving a state add to more than 1, they are scaled down to add to 1.
    """

    def __init__(
        self, edges: np.ndarray, initial: int, steps: Sequence[Steps], origin: float
    ) -> None:
        self._edges, self._initial, self._origin = edges, initial, origin
        self._time = np.unique(np.concatenate([part.time for part in steps]))
        self._places = [np.searchsorted(self._time, part.time) for part in steps]
        self.competing = bool((edges[:, 0] == initial).all())

    def course(
        self, chances: Sequence[np.ndarray], given: np.ndarray | None, question: Question
    ) -> Course | Dense:
        moving = np.zeros((len(chances), len(self._time), chances[0].shape[1]))
        for whole, place, chance in zip(moving, self._places, chances, strict=True):
            whole[place] = chance
        counted = np.ones((len(self._time), 1)) if given is None else self._time[:, None] > given
        if given is not None:
            moving *= counted
        times, lengths = question.times, None
        if question.kind == "area":
            origin = np.array([self._origin]) if given is None else given
            times, lengths = (
                np.r_[-np.inf, self._time],
                lengths_between(self._time, origin, times[0]),
            )
        method = self._competing if self.competing else self._any_graph
        return method(moving, counted, question.state, Totals.at(times, self._time), lengths)

    def _competing(
        self,
        moving: np.ndarray,
        counted: np.ndarray,
        state: int,
        readout: Totals,
        lengths: np.ndarray | None,
    ) -> Course:
        """Nobody comes back to the first state, so the incidence is a running total."""
        ends_there = (self._edges[:, 1] == state) | (state == self._initial)
        leaving = moving.sum(axis=0)
        excess = np.maximum(leaving, 1)
        entering = moving[ends_there].sum(axis=0) / excess
        value, [[direct], [later, rest]] = accumulate(entering, leaving, readout)
        direct_slope = direct.slope / excess
        in_any = later.slope - np.where(leaving > 1, direct_slope * entering, 0)
        slopes = [in_any + direct_slope if chosen else in_any for chosen in ends_there]
        course = Course(value, [[later._replace(slope=slope), rest] for slope in slopes])
        if state == self._initial:
            course = course.mapped(1 - value, -1.0)
        if lengths is not None:
            course = course.area(lengths)

        def at_own_steps(term: Term, place: np.ndarray) -> Term:
            assert isinstance(term.readout, Totals)
            passed = np.searchsorted(place, term.readout.passed)
            readout = Totals(passed, term.readout.share, len(place))
            return Term(readout, term.factor, term.slope[place] * counted[place])

        pairs = zip(course.terms, self._places, strict=True)
        return course._replace(terms=[[at_own_steps(t, at) for t in terms] for terms, at in pairs])

    def _any_graph(
        self,
        moving: np.ndarray,
        counted: np.ndarray,
        state: int,
        readout: Totals,
        lengths: np.ndarray | None,
    ) -> Dense:
        """Each pair of a time and a patient is one column of the kernel."""
        kinds, steps, patients = moving.shape
        times = 1 if lengths is not None else len(readout.passed)
        length = bucket(steps, 256)
        width = max(_CELLS_AT_ONCE // length // 8, 16)
        states = np.eye(self._edges.max() + 1)
        edges = tuple(map(tuple, self._edges.tolist()))
        value = np.empty(times * patients)
        slopes = np.empty((kinds, steps, times * patients))
        for begin in range(0, len(value), width):
            time, patient = np.divmod(np.arange(begin, min(begin + width, len(value))), patients)
            chances = np.zeros((length, kinds, width))
            worth = np.zeros((length + 1, width))
            chances[:steps, :, : len(time)] = moving[:, :, patient].swapaxes(0, 1)
            if lengths is None:
                worth[readout.passed[time], np.arange(len(time))] = 1
            else:
                worth[: steps + 1, : len(time)] = lengths[:, patient % lengths.shape[1]]
            with jax.enable_x64(True):
                found = _in_state(edges, states[self._initial], states[state], chances, worth)
            value[begin : begin + width] = np.asarray(found[0])[: len(time)]
            slopes[..., begin : begin + width] = np.asarray(found[1])[
                :steps, :, : len(time)
            ].swapaxes(0, 1)
        slopes = slopes.reshape(kinds, steps, times, patients)
        pairs = zip(slopes, self._places, strict=True)
        derivatives = [whole[place] * counted[place, None] for whole, place in pairs]
        return Dense(value.reshape(times, patients), derivatives)


@kernel()
def _in_state(
    edges: tuple[tuple[int, int], ...], initial: Array, target: Array, moving: Array, worth: Array
) -> tuple[Array, Array]:
    """Total the chance of the `target` state before and after each step, times its `worth`."""
    origins = [origin for origin, _ in edges]

    def step(chance: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
        moves, weight = at
        leaving = [sum(m for m, o in zip(moves, origins, strict=True) if o == s) for s in origins]
        scaled = [
            m / jnp.where(total > 1, total, 1) for m, total in zip(moves, leaving, strict=True)
        ]
        chance = advance(chance, scaled, np.array(edges))
        return chance, weight * jnp.sum(target[:, None] * chance, axis=0)

    def total(moving: Array) -> Array:
        start = jnp.broadcast_to(initial[:, None], (len(initial), moving.shape[2]))
        later = lax.scan(jax.checkpoint(step), start, (moving, worth[1:]))[1]
        return worth[0] * (target @ initial) + later.sum(axis=0)

    value, pull_back = jax.vjp(total, moving)
    return value, pull_back(jnp.ones_like(value))[0]
