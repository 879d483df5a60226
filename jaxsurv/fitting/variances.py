"""Step the frailties' variances towards the maximum of the marginal likelihood.

A variance v is searched as log(1 + κv), where κ is a typical group's expected events. On that
scale the likelihood is nearly quadratic, and zero is a bound that a step can reach. The gradient is
exact. The Hessian is the average information (Gilmour, Thompson and Cullis 1995), corrected by
secants.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from jaxsurv.data.formula.frailty_term import LARGEST_VARIANCE
from jaxsurv.engine.box import Box
from jaxsurv.engine.distributions import shape_at
from jaxsurv.engine.linalg import invert
from jaxsurv.engine.newton import Solution
from jaxsurv.engine.penalties import unpenalised
from jaxsurv.engine.protocols import Curvature
from jaxsurv.engine.random_effects import Integrated, IntegratedEvaluation, Shrunk, Start
from jaxsurv.fitting.task import Task

ZERO = 1e-12  # on the scale of the search
_NUDGE, _LONGEST_STEP = 1e-4, 4.0


def at_mode(solution: Solution) -> IntegratedEvaluation:
    return cast(IntegratedEvaluation, unpenalised(solution.point))


class Scale(NamedTuple):
    events: np.ndarray  # [terms]: κ

    def position(self, variances: np.ndarray) -> np.ndarray:
        return np.maximum(np.log1p(self.events * variances), ZERO)

    def variances(self, position: np.ndarray) -> np.ndarray:
        return np.expm1(position) / self.events

    def at_zero(self, variances: np.ndarray) -> np.ndarray:
        return self.position(variances) < 10 * ZERO


class Move(NamedTuple):
    """How the estimates follow a change of the variances, if the likelihood is quadratic."""

    objective: Integrated
    theta: np.ndarray
    effects: np.ndarray  # with θ held

    @classmethod
    def to(cls, variances: np.ndarray, solution: Solution) -> "Move":
        here = at_mode(solution)
        objective = replace(here.objective, variances=variances)
        there = Shrunk(objective, here.point.given)
        effects = there.hessian.solve((here.point.gradient - there.gradient)[:, None], 1e-6)[:, 0]
        return cls(objective, -solution.covariance @ (effects @ here.point.given.between), effects)


class VarianceSearch:
    """With `restricted`, the coefficients are integrated out too, as they are beside smooths."""

    def __init__(
        self, objective: Integrated, scale: Scale, estimated: np.ndarray, restricted: bool
    ) -> None:
        self.objective, self.scale = objective, scale
        self.estimated, self.restricted = estimated, restricted
        self._box = Box(0 * scale.events, scale.position(np.array(LARGEST_VARIANCE)))
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._correction, self._reach = np.zeros(estimated.shape * 2), _LONGEST_STEP
        self._step = np.zeros(len(estimated))

    @property
    def takes_rough_fits(self) -> bool:
        return bool(self.estimated.any())

    @property
    def position(self) -> np.ndarray:
        return self.scale.position(self.objective.variances)

    def applied_to(self, task: Task) -> Task:
        return replace(task, objective=self.objective, start_point=None)

    def criterion(self, task: Task, solution: Solution) -> float:
        """Give what the search minimises: minus a log-likelihood."""
        here = at_mode(solution)
        value = (solution.point.loss - here.loss + here.marginal_loss) / self.objective.unit
        if self.restricted:
            free = np.ix_(task.free, task.free)
            value += np.linalg.slogdet(solution.point.curvature.hessian[free])[1] / 2
        return value

    def slopes(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Give the criterion's gradient, and the average information."""
        here, of, position = at_mode(solution), self.objective, self.position
        terms, given, count = of.terms, here.point.given, len(position)
        # The derivative of log v, in each effect's term.
        rate = (terms.owner[:, None] == np.arange(count)) / -np.expm1(-position)
        shape = shape_at(here.effects - here.explained @ (solution.theta - here.theta), terms.gamma)
        gradient = -(of.strength * shape.value) @ rate / of.unit
        sizes = (shape.slope / shape.curvature)[:, None] * rate
        in_effects = here.point.hessian.unpenalised_product(sizes)
        in_theta = given.between.T @ sizes
        information = np.zeros((count, count))
        for at in np.flatnonzero(self.estimated):
            move = Move.to(self.scale.variances(position + _NUDGE * np.eye(count)[at]), solution)
            effects = move.effects - here.explained @ move.theta
            information[at] = (effects @ in_effects + move.theta @ in_theta) / (
                2 * of.unit * _NUDGE
            )
            gradient[at] += self._change_in_integral(solution, move) / _NUDGE
        return gradient * self.estimated, (information + information.T) / 2

    def _change_in_integral(self, solution: Solution, move: Move) -> float:
        here = at_mode(solution)
        given, of = here.point.given, move.objective
        if of.is_closed_form and not self.restricted:
            there = IntegratedEvaluation(of, Shrunk(of, given), given.effects)
        elif of.marginal:  # whose slope in θ is zero
            there = of.at(here.theta, given.effects + move.effects)
        else:
            effects = given.effects + move.effects - here.explained @ move.theta
            there = of.at(here.theta + move.theta, effects)
        return there.change_since(here, solution.covariance if self.restricted else None)

    def propose(self, task: Task, solution: Solution) -> float:
        """Plan the next step, and give the gain that it promises."""
        if not self.estimated.any():
            return 0.0
        position, (gradient, information) = self.position, self.slopes(solution)
        if self._last is not None:
            self._correct(position, gradient, information)
        self._last, hessian = (position, gradient, information), information + self._correction
        curvature = Curvature.of(hessian + 1e-6 * np.eye(len(position)))
        inside = np.where(self.scale.at_zero(self.objective.variances), 0, position)
        inverse = self._box.release(inside, gradient, self.estimated, partial(invert, curvature))[1]
        newton = -inverse @ gradient
        # For groups of one size, this lands on the maximum from any distance.
        step = -np.log1p(-np.minimum(newton, 0.98))
        if step @ self._step < -0.5 * self._step @ self._step:  # a swing back
            self._reach = min(self._reach, abs(self._step).max()) / 2
        self._step = step * min(1, self._reach / (abs(step).max() or 1))
        return float(-newton @ gradient) / 2

    def _correct(self, position: np.ndarray, gradient: np.ndarray, information: np.ndarray) -> None:
        """Make the last step's mean Hessian agree with the change in the gradient, as BFGS does."""
        assert self._last is not None
        step, change = position - self._last[0], gradient - self._last[1]
        predicted = ((information + self._last[2]) / 2 + self._correction) @ step
        if 0 < abs(step).max() < 1 and step @ change > 0 and step @ predicted > 0:
            self._correction += np.outer(change, change) / (step @ change)
            self._correction -= np.outer(predicted, predicted) / (step @ predicted)

    def advance(self, solution: Solution) -> np.ndarray:
        """Take the planned step, and give the change in θ that should follow."""
        position = np.clip(self.position + self._step, ZERO, self._box.upper)
        fixed = self.objective.variances
        return self.move_to(
            np.where(self.estimated, self.scale.variances(position), fixed), solution
        )

    def move_to(self, variances: np.ndarray, solution: Solution) -> np.ndarray:
        here, move = at_mode(solution), Move.to(variances, solution)
        # A hazard rises exponentially, so that a long step up would go much too far.
        change = np.where(move.effects > 0, np.log1p(abs(move.effects)), move.effects)
        without = self.scale.at_zero(variances)[here.objective.terms.owner]
        start = Start(
            here.theta, (here.effects + change) * ~without, here.explained * ~without[:, None]
        )
        self.objective = replace(move.objective, start=start)
        return move.theta
