"""What a model hands to the solver, and the route through its null model to its estimate."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula.smooths import Smooth
from jaxsurv.data.frailties import FrailtyTerm
from jaxsurv.data.sample import Sample
from jaxsurv.engine import linalg, newton
from jaxsurv.engine.box import Box
from jaxsurv.engine.devices import Addresses, addresses
from jaxsurv.engine.newton import Solution
from jaxsurv.engine.penalties import Penalised
from jaxsurv.engine.protocols import Curvature, Objective, Penalty, Point
from jaxsurv.engine.random_effects import Integrated
from jaxsurv.engine.runtime.blas import one_blas_thread
from jaxsurv.errors import ConvergenceError, DataError, quoted, refuse_rows, suggestion

DEFAULT_STEPS = 100
# Below this many cells of design a Hessian costs little more than a gradient.
CHEAP_HESSIAN = 200_000
# With this many events, one start is taken for enough if it converges.
_SINGLE_PEAK, _SETTLING = 5_000, 6


@dataclass(frozen=True, kw_only=True)
class Task:
    """A likelihood in the solver's parameters; ``to_reported @ theta`` are the user's."""

    objective: Objective
    sample: Sample
    names: Sequence[str]
    terms: Mapping[str, tuple[int, ...]]
    to_reported: np.ndarray  # or, for very many parameters, a sparse diagonal
    start: np.ndarray  # with the effects at zero
    effects: np.ndarray | None  # which parameters the null model lacks; None if it has no meaning
    reference: Curvature  # at an ordinary point
    aliased: np.ndarray
    large: bool = False  # whether a Hessian costs much more than a gradient
    algebra: newton.Algebra = newton.DIRECT
    penalty: Penalty | None = None
    takes_penalty: bool = True  # whether advice may offer one
    takes_firth: bool = False
    start_point: Point | None = None
    # Parameters known in advance to be infinite, as -1 or 1, and left out of the likelihood.
    boundary: np.ndarray | None = None
    # Parameters that `search` sets before Newton's method takes the rest.
    searched: np.ndarray | None = None
    search: Callable[["Task", np.ndarray, np.ndarray], np.ndarray] | None = None
    # Values to start from, for parameters in which the likelihood may have several peaks.
    tried: Mapping[int, Sequence[float]] = field(default_factory=dict)
    box: Box | None = None  # only where the solver's parameters are the user's
    devices: Addresses = field(default_factory=addresses)
    tolerance: float = newton.STEP_TOLERANCE
    # The terms whose penalties have strengths to choose.
    smooths: Mapping[str, Smooth] = field(default_factory=dict)
    frailties: Sequence[FrailtyTerm] = ()
    variance_scale: Any = None  # on which the frailties' variances were searched

    @property
    def unit(self) -> float:
        """What the loss is divided by, to be a log-likelihood when strengths are chosen.

        Unequal weights make groups' totals vary more than their counts of events suggest. So with
        frailties the weights are scaled to add up to the effective number of events.
        """
        sample = self.sample
        if not self.frailties or sample.weights is None:
            return sample.mean_weight
        return float(np.average(sample.weights, weights=sample.mass * sample.event))

    @property
    def likelihood(self) -> Objective:
        """The objective without any random effects."""
        return self.objective.inner if isinstance(self.objective, Integrated) else self.objective

    @property
    def free(self) -> np.ndarray:
        return ~self.aliased if self.boundary is None else ~self.aliased & (self.boundary == 0)

    @property
    def has_several_peaks(self) -> bool:
        return bool(self.tried)

    def on_bound(self, theta: np.ndarray) -> np.ndarray:
        return np.zeros(len(theta), bool) if self.box is None else self.box.sides(theta) != 0

    def to_solver(self) -> np.ndarray:
        back = self.to_reported
        return np.linalg.inv(back) if isinstance(back, np.ndarray) else back.power(-1.0)

    def evaluate(self, theta: np.ndarray) -> Point:
        evaluation = self.objective(theta)
        return evaluation if self.penalty is None else Penalised(evaluation, self.penalty)

    def climb(
        self,
        theta: np.ndarray,
        free: np.ndarray,
        max_iter: int = DEFAULT_STEPS,
        point: Point | None = None,
        evaluate: Callable[[np.ndarray], Point] | None = None,
    ) -> Solution:
        evaluate = evaluate or self.evaluate
        # BLAS never shares out work this small, and the limit would cost as much as a step.
        # With very many parameters, it has most of the work.
        tiny = len(theta) <= 8 and len(self.sample.stop) <= 512
        with nullcontext() if tiny or len(theta) > 1000 else one_blas_thread():
            return newton.minimise(
                evaluate,
                theta,
                point or evaluate(theta),
                free=free,
                reference=self.reference,
                max_iter=max_iter,
                unit=self.sample.mean_weight,
                spare_hessians=self.large,
                algebra=self.algebra,
                tolerance=self.tolerance,
                box=self.box,
            )

    def maximise(
        self, theta: np.ndarray, free: np.ndarray, max_iter: int, point: Point | None = None
    ) -> Solution:
        moving = free if self.searched is None else free & ~self.searched
        if self.search is not None and max_iter:
            theta, point = self.search(self, theta, moving), None
        solution = self.climb(theta, moving, max_iter, point)
        informed = solution.point.information is self.algebra.curvature(solution.point)
        if informed and self.searched is None:
            return solution
        return replace(solution, covariance=linalg.invert(solution.point.information, free))

    def highest(
        self, theta: np.ndarray, free: np.ndarray, max_iter: int, point: Point | None = None
    ) -> Solution:
        """Do as `maximise`, also from each of the values `tried`, once the rest have settled."""
        best = self.maximise(theta, free, max_iter, point)
        held = np.isin(np.arange(len(free)), list(self.tried))
        for values in product(*self.tried.values()) if self.tried and max_iter else ():
            if self.sample.n_events > _SINGLE_PEAK and best.converged and not best.infinite.any():
                break
            start = self.start.copy()
            start[list(self.tried)] = values
            with suppress(ConvergenceError):
                start = self.climb(start, free & ~held, min(max_iter, _SETTLING)).theta
                found = self.maximise(start, free, max_iter)
                # An unconverged climb that got higher shows that the best peak is none of these.
                margin = (
                    1e-7 * self.sample.mean_weight * (-1 if found.converged > best.converged else 1)
                )
                best = found if found.point.loss < best.point.loss - margin else best
        return best

    def solve(self, init: np.ndarray | None, max_iter: int) -> tuple[Solution, Point | None]:
        """Give the solution, and the objective at the null model's."""
        theta, point, null = self.start, self.start_point, None
        if self.effects is not None and (nuisance := self.free & ~self.effects).any():
            found = self.highest(theta, nuisance, DEFAULT_STEPS, point)
            if init is None and max_iter >= found.iterations and (nuisance == self.free).all():
                return found, found.point
            null = found.point if found.converged else None
            if found.converged and not found.infinite.any():
                theta, point = found.theta, found.point
        elif self.effects is not None:
            null = point = point or self.evaluate(theta)
        if init is not None:
            return self.maximise(init, self.free, max_iter), null
        return self.highest(theta, self.free, max_iter, point), null

    def from_reported(self, init: object) -> np.ndarray | None:
        """Convert any starting values, for a model that is linear in its aliased parameters."""
        if init is None:
            return None
        with np.errstate(over="ignore"):  # the solver says what is wrong with such a start
            theta = self.to_solver() @ starting_values(init, self.names)
        return linalg.without_aliased(theta, self.reference, self.aliased)


def starting_values(init: object, names: Sequence[str]) -> np.ndarray:
    """Read `init`: a value for each coefficient, or a dict or Series of some by name."""
    if isinstance(init, Mapping | pd.Series):
        for name in set(init.keys()) - set(names):
            raise DataError(f"`init` names no coefficient `{name}`. {suggestion(name, names)}")
        init = [init.get(name, 0.0) for name in names]
    try:
        values = np.atleast_1d(np.asarray(init, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise DataError(f"`init` needs a finite number for each of {quoted(names)}; got {init!r}.")
    return values


def nudged(theta: np.ndarray, box: Box | None = None) -> np.ndarray:
    """Step off any special value, such as a zero that switches other parameters off."""
    share = np.random.default_rng(0).uniform(5e-4, 1e-3, len(theta))
    step = share * (np.abs(theta) + 0.1)
    return (
        theta + step
        if box is None
        else box.inside(theta + step * np.where(theta + step < box.upper, 1, -1))
    )


def probe(
    curvature_at: Callable[[np.ndarray], Curvature], theta: np.ndarray
) -> tuple[Curvature, np.ndarray]:
    """Find a reference curvature, and the parameters that a non-linear model cannot identify."""
    reference = curvature_at(theta)
    aliased = linalg.find_aliased(reference)
    if aliased.any() and np.isfinite((other := curvature_at(nudged(theta))).hessian).all():
        return other, aliased & linalg.find_aliased(other)
    return reference, aliased


def require_finite(values: np.ndarray, name: str, sample: Sample) -> None:
    refuse_rows(
        ~np.isfinite(values.reshape(len(values), -1)).all(axis=1),
        f"At `init`, {name} is NaN or infinite",
        "Choose other starting values, and put parameters that must be positive on a log scale.",
        sample.labels,
    )


def reject(**options: object) -> None:
    """Refuse options that are given together but do not go together."""
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise DataError(f"`{given[0]}` and `{given[1]}` cannot be combined. Leave one out.")
