"""Random effects beside any objective, which act through the rows' offsets.

At each value of the other parameters the effects are set to their mode. What is left is an ordinary
`Objective`, so the solver, penalties, sandwich and profiles need know nothing of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
import scipy

from jaxsurv.engine import distributions, newton
from jaxsurv.engine.by_rows import RowCurvature
from jaxsurv.engine.effects_errors import EffectsErrors
from jaxsurv.engine.effects_hessian import EffectsHessian
from jaxsurv.engine.groups import ByGroup, GroupCurvature, GroupDerivatives
from jaxsurv.engine.index_terms import IndexTerms
from jaxsurv.engine.protocols import Curvature, Evaluation, Objective, Point
from jaxsurv.engine.rows import units_in_memory, units_of_rows
from jaxsurv.errors import ConvergenceError

# The error that either leaves in the loss, its gradient and its curvature is of about its square.
_LAST_STEP, _ACCURACY = 1e-5, 1e-5
_MOST_STEPS = 100
_NUDGE = 0.005  # of η, for a third derivative
_ENOUGH_GROUPS = 30  # to be the units of a sandwich


class Start(NamedTuple):
    """Predicts the effects' mode from that at another point."""

    theta: np.ndarray
    effects: np.ndarray
    explained: np.ndarray | None = None

    def at(self, theta: np.ndarray) -> np.ndarray:
        if self.explained is None:
            return self.effects
        change = self.explained @ (theta - self.theta)
        return self.effects - change if abs(change).max() < 5 else self.effects


@dataclass(eq=False)
class Integrated(Objective):
    """Its loss is the penalised one at the effects' mode or, if `marginal`, minus the log of their
    integral. That is exact for a gamma term, and by Laplace's approximation for the others.
    """

    inner: Objective
    terms: IndexTerms
    variances: np.ndarray  # [terms], positive
    unit: float  # the weight of one observation in the loss
    marginal: bool
    adjusted: (
        bool  # whether a lone gamma term allows for the strata's baselines (Cox and Reid 1987)
    )
    start: Start  # moves on with each evaluation
    directions: int = 0  # how many an accurate determinant has needed

    def __reduce__(self) -> tuple:
        parts = (self.inner, self.terms, self.variances, self.unit, self.marginal, self.adjusted)
        return Integrated, (*parts, self.start._replace(explained=None), self.directions)

    def recounted(self, counts: np.ndarray) -> Self:
        """The counts must be those of a resample of whole groups."""
        return replace(self, inner=self.inner.recounted(counts), terms=self.terms.resampled(counts))

    @property
    def is_closed_form(self) -> bool:
        return bool(self.terms.gamma.all()) and not self.adjusted

    @cached_property
    def strength(self) -> np.ndarray:
        """What multiplies each effect's `Shape`."""
        return self.unit * self.terms.copies / self.variances[self.terms.owner]

    def given(self, theta: np.ndarray, effects: np.ndarray) -> "Shrunk":
        return Shrunk(self, Conditional(self.inner, self.terms, theta, effects))

    def at(self, theta: np.ndarray, effects: np.ndarray) -> "IntegratedEvaluation":
        """Take these `effects` for the mode."""
        return IntegratedEvaluation(self, self.given(theta, effects), effects)

    def __call__(self, theta: np.ndarray) -> "IntegratedEvaluation":
        effects = self.start.at(theta)
        point, size = self.given(theta, effects), len(effects)
        try:
            found = newton.minimise(
                lambda effects: self.given(theta, effects),
                effects,
                point,
                free=np.ones(size, bool),
                reference=point.curvature,
                max_iter=_MOST_STEPS,
                unit=self.unit,
                algebra=_ByProducts(),
                tolerance=_LAST_STEP,
            )
        except (ConvergenceError, np.linalg.LinAlgError):
            return IntegratedEvaluation(self, point, None)
        if not found.converged:
            return IntegratedEvaluation(self, point, None)
        self.start = Start(theta, found.theta, self.start.explained)
        return IntegratedEvaluation(self, cast(Shrunk, found.point), found.theta)


class Conditional:
    """The likelihood at some parameters and effects."""

    def __init__(
        self, inner: Objective, terms: IndexTerms, theta: np.ndarray, effects: np.ndarray
    ) -> None:
        self.effects, self._terms = effects, terms
        self.inner = inner.shifted(ByGroup(terms.groups, effects))(theta)

    @cached_property
    def columns(self) -> GroupCurvature:
        return GroupCurvature(self.inner.row_curvature, self._terms.groups)

    @cached_property
    def by_combination(self) -> GroupDerivatives:
        return GroupDerivatives.of(self.inner.row_curvature, self._terms.combinations.in_rows)

    @property
    def diagonal(self) -> np.ndarray:
        """Each group's total of the rows' own curvature."""
        return self._terms.combinations.totals(self.by_combination.diagonal)

    @cached_property
    def between(self) -> np.ndarray:
        """The ``[effects, p]`` block of the Hessian."""
        return self.inner.between(self.columns)


class Shrunk(Point):
    """The likelihood plus the effects' penalty, as a function of the effects."""

    def __init__(self, of: Integrated, given: Conditional) -> None:
        self.given, self.terms, self.strength = given, of.terms, of.strength
        self.shape = distributions.shape_at(given.effects, of.terms.gamma)
        with np.errstate(invalid="ignore", over="ignore"):
            self.loss = given.inner.loss + of.strength @ self.shape.value
            self.gradient = of.strength * self.shape.slope
            self.gradient += of.terms.combinations.totals(given.by_combination.slopes)

    @cached_property
    def hessian(self) -> EffectsHessian:
        given, penalty = self.given, self.strength * self.shape.curvature
        return EffectsHessian(given.columns, given.by_combination, self.terms, penalty)

    @property
    def gamma_pivots(self) -> np.ndarray:
        """The diagonal of the gamma term's sparse block."""
        return self.curvature.hessian[self.terms.gamma]

    @cached_property
    def curvature(self) -> Curvature:
        """Only its diagonal, which tells the solver of its size."""
        diagonal = self.given.diagonal + self.hessian.penalty
        return Curvature(diagonal, abs(diagonal))


class _Inverse(NamedTuple):
    hessian: EffectsHessian

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return self.hessian.solve(vector[:, None], _ACCURACY)[:, 0]

    def diagonal(self) -> np.ndarray:
        return 1 / self.hessian.root.pivots


class _ByProducts(newton.Algebra):
    def inverse(self, point: Shrunk, free: np.ndarray) -> _Inverse:  # type: ignore[override]
        return _Inverse(point.hessian)

    def first_variance(self, reference: Curvature, free: np.ndarray) -> np.ndarray:
        """The penalty keeps the effects finite."""
        return np.full(len(free), np.inf)

    def way_off_saddle(self, point: Point, free: np.ndarray, unit: float) -> None:
        return None


class IntegratedEvaluation(Evaluation):
    """The `point` is a last short step from the mode, `effects`. Without those, the loss is NaN."""

    objective: Integrated

    def __init__(self, objective: Integrated, point: Shrunk, effects: np.ndarray | None) -> None:
        self.objective, self.point, self.inner = objective, point, point.given.inner
        self.theta, self.rows = self.inner.theta, self.inner.rows
        self.effects, self._found = point.given.effects if effects is None else effects, effects
        self._step = self.effects - point.given.effects

    def __reduce__(self) -> tuple:
        return Integrated.at, (self.objective, self.theta, self.effects)

    @cached_property
    def _penalised_loss(self) -> float:
        return self.point.loss + self.point.gradient @ self._step / 2

    @cached_property
    def loss(self) -> float:  # type: ignore[override]
        if self._found is None:
            return np.nan
        return self.marginal_loss if self.objective.marginal else self._penalised_loss

    @cached_property
    def marginal_loss(self) -> float:
        integral = self.integral()
        if self.objective.marginal:
            integral += self._determinant_slopes[1] @ self._step / 2
        return self._penalised_loss + self.objective.unit * integral

    @cached_property
    def gradient(self) -> np.ndarray:  # type: ignore[override]
        gradient = self.inner.gradient
        if abs(self._step).max() > 1e-13:
            gradient = gradient + self._step @ self.point.given.between
        if self.objective.marginal and self._found is not None:
            direct, in_effects = self._determinant_slopes
            gradient = gradient + self.objective.unit * (direct - in_effects @ self.explained) / 2
        return gradient

    def integral(self, like: "IntegratedEvaluation | None" = None) -> float:
        """Give what integrating adds to the loss, in the units of a log-likelihood.

        With `like`, approximate it just as at that point, so that the two can be subtracted.
        """
        terms, of = self.objective.terms, self.objective
        gamma = terms.gamma
        events, variances = terms.events_by_group[gamma] / of.unit, of.variances[terms.owner[gamma]]
        total = terms.copies[gamma] @ distributions.gamma_integral(variances, events)
        if of.is_closed_form:
            return total
        if like is None:
            return total + self._own_log_determinant[0] / 2
        return total + self._log_determinant(like._own_log_determinant[1], False)[0] / 2

    @cached_property
    def _own_log_determinant(self) -> tuple[float, int]:
        found = self._log_determinant(self.objective.directions, True)
        self.objective.directions = found[1]
        return found

    def _log_determinant(self, count: int, at_least: bool) -> tuple[float, int]:
        """A gamma term's own diagonal is left out, since its exact integral stands for that."""
        point, terms = self.point, self.objective.terms
        total, count = point.hessian.log_determinant(count, at_least)
        of_gamma = np.log(point.gamma_pivots / point.hessian.penalty[terms.gamma])
        return total - terms.copies[terms.gamma] @ of_gamma, count

    def change_since(self, near: "IntegratedEvaluation", cov: np.ndarray | None) -> float:
        """Give that in the `integral`. With the parameters' `cov`, they are integrated out too."""
        change = self.integral(like=near) - near.integral()
        if cov is not None:
            change += np.vdot(cov, self.curvature.hessian - near.curvature.hessian) / 2
        return change

    @cached_property
    def _determinant_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate the log determinant in the parameters and in the effects.

        For independent rows its change is Σ leverage × the change in a row's curvature. That sum
        is a second difference, along the roots of the leverages.
        """
        terms, point = self.objective.terms, self.point
        if terms.gamma.all():
            return 0 * self.theta, 0 * self.effects
        leverages = point.hessian.leverages()
        of_gamma = np.zeros(terms.size)
        of_gamma[terms.gamma] = 1 / point.gamma_pivots
        combinations = terms.combinations
        leverages -= combinations.indicators @ of_gamma
        leverages *= terms.copies[combinations.members[:, 0]]
        scale = _NUDGE / np.sqrt(leverages.max())
        eta, nudge = combinations.indicators @ point.given.effects, scale * np.sqrt(abs(leverages))
        direct, slopes = -2 * self.inner.gradient, -2 * point.given.by_combination.slopes
        for moved in (eta + nudge, eta - nudge):
            there = self.objective.inner.shifted(ByGroup(combinations.in_rows, moved))(self.theta)
            direct += there.gradient
            slopes += GroupDerivatives.of(there.row_curvature, combinations.in_rows).slopes
        in_effects = combinations.totals(slopes) / scale**2
        if terms.gamma.any():  # whose penalty's curvature changes too
            gamma, root = terms.gamma, point.hessian.root
            variances = np.sum(root.of_short() ** 2, axis=1)
            variances[: terms.longest] += root.diagonal**-2
            in_effects += gamma * (variances - of_gamma) * terms.copies * point.hessian.penalty
        return direct / scale**2, in_effects

    @cached_property
    def explained(self) -> np.ndarray:
        """How far each effect falls as each parameter rises: ``[effects, p]``."""
        explained = self.point.hessian.solve(self.point.given.between, _ACCURACY)
        self.objective.start = Start(self.theta, self.effects, explained)
        return explained

    @cached_property
    def exactly_explained(self) -> np.ndarray:
        """Errors of predictions, unlike the curvature, feel its error to the first order."""
        return self.point.hessian.solve(self.point.given.between, 1e-10)

    @cached_property
    def effects_errors(self) -> EffectsErrors:
        return EffectsErrors.of(self.point.hessian, self.objective.directions)

    @property
    def conditional(self) -> Evaluation:
        return self.inner

    @cached_property
    def curvature(self) -> Curvature:
        """That of the penalised loss. A determinant's own is left out."""
        hessian, magnitude = self.inner.curvature
        if self._found is None:
            return Curvature(np.nan * hessian, magnitude)
        return Curvature.of(hessian - self.point.given.between.T @ self.explained, magnitude)

    @property
    def row_curvature(self) -> RowCurvature:
        return self.inner.row_curvature

    def row_slopes(self) -> np.ndarray:
        return self.inner.row_slopes()

    def row_scores(self, times: np.ndarray) -> np.ndarray:
        """The effects take up part of each column, and these are the scores of what is left."""
        taken_up = self.objective.terms.in_rows(self.exactly_explained @ times)
        return self.inner.row_scores(times) - self.row_curvature.scores(taken_up) / self._mass

    @property
    def _mass(self) -> np.ndarray:
        mass = units_in_memory(self.rows).mass()
        return np.ones((1, 1)) if mass is None else mass[:, None]

    @cached_property
    def group_scores(self) -> np.ndarray:
        """Total the scores in each outermost group, with what the penalties hold back."""
        terms = self.objective.terms
        assert terms.outermost is not None
        codes, size, _ = terms.terms[terms.outermost]
        scores = self.row_scores(np.eye(len(self.theta))) * self._mass
        held_back = self.exactly_explained * (self.point.strength * self.point.shape.slope)[:, None]
        owners = np.r_[codes, terms.outer_group(codes)]
        places = (np.ones(len(owners)), (owners, np.arange(len(owners))))
        return scipy.sparse.csr_array(places, (size, len(owners))) @ np.vstack([scores, held_back])

    @cached_property
    def score_totals(self) -> np.ndarray:
        """Without enough independent groups, the rows are the units, given the effects. The
        effects' own spread is then the model's.
        """
        terms, units = self.objective.terms, units_in_memory(self.rows)
        if terms.outermost is not None and terms.terms[terms.outermost].size >= _ENOUGH_GROUPS:
            totals = self.group_scores
        else:
            scores = self.row_scores(np.eye(len(self.theta))) * self._mass
            spread = np.sqrt(self.objective.unit * self.point.hessian.penalty)[:, None]
            totals = np.vstack([units_of_rows(units) @ scores, spread * self.exactly_explained])
        return totals.T @ totals if units.cluster is None else totals
