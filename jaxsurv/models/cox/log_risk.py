"""Cox models with the user's own log relative risk.

Near any θ the model is a linear one whose design is ∂η/∂θ. That gives the loss, the gradient and
every diagnostic; the Hessian gains one term for the curvature of η.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.data.cohort import Cohort
from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks, transfers
from jaxsurv.engine.autodiff import jacobian
from jaxsurv.engine.design import Dense, Standardiser, split_design
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.linalg import find_aliased
from jaxsurv.engine.named_vector import Names
from jaxsurv.engine.parameters import Layout, UserFunction
from jaxsurv.engine.pooled import PooledEvaluation
from jaxsurv.engine.protocols import Block, Curvature, Evaluation, Objective, PyTree
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.fitting.finer_rules import require_accurate_integrals
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.spec import Spec
from jaxsurv.fitting.task import Task, probe, require_finite
from jaxsurv.fitting.user_task import function_of_rows, require_every_column
from jaxsurv.models.cox.exact import ExactLoss, ExactObjective
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.cox.problem import Problem
from jaxsurv.results.testing import Test

_EXAMPLES = 512  # rows, whose slopes set the scale of the tangent's columns


def _unpadded(function: UserFunction, x: Array) -> Array:
    return x[: function.trace.examples[1].shape[0]]


class _Linearised(NamedTuple):
    slopes: PyTree  # [padded parameters, size], standardised
    rest: PyTree  # what the slopes leave of the scores. It is finite only if they are.
    scores: PyTree


@kernel(static=2)
def _linearised(
    function: UserFunction, width: int, theta: Array, scaling: Standardiser, x: Array
) -> _Linearised:
    by_row = jax.vmap(jax.value_and_grad(function), (None, 1), (0, 1))
    scores, slopes = by_row(theta, _unpadded(function, x))
    scaled = (slopes - scaling.centre[:, None]) / scaling.scale[:, None]
    padded = jnp.pad(scaled, [(0, width - len(theta)), (0, 0)])
    return _Linearised(padded, scores - theta @ slopes, scores)


@kernel()
def _bend(function: UserFunction, theta: Array, x: Array, slopes: Array) -> Array:
    def total(theta: Array) -> Array:
        return slopes @ jax.vmap(function, (None, 1))(theta, _unpadded(function, x))

    return jacobian(jax.grad(total), theta)


def linearise(
    function: UserFunction, theta: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the ``[rows, parameters]`` design and the offset of the tangent model."""
    if not len(x):
        return np.zeros((0, len(theta))), np.zeros(0)
    width, unscaled = blocks.padded_width(len(x), len(theta)), Standardiser.none(len(theta))
    with jax.enable_x64(True):
        x_blocks = split_design(x, blocks.block_size(*x.shape), None, spare=x[0])
        found = [_linearised(function, width, theta, unscaled, block) for block in x_blocks]
    slopes = blocks.join((np.asarray(part.slopes)[: len(theta)].T for part in found), len(x))
    return slopes, blocks.join((part.rest for part in found), len(x))


class _InBlocks(NamedTuple):
    """A `Shift` that was worked out in the blocks of these `rows`."""

    rows: MemoryRows
    parts: list[PyTree]

    def in_blocks(self, rows: MemoryRows) -> list[PyTree]:
        return self.parts

    def by_row(self) -> np.ndarray:
        return self.rows.joined(self.parts)


@dataclass(frozen=True, eq=False)
class LogRiskObjective(Objective):
    function: UserFunction
    on_x: CoxObjective  # the linear model, in the columns as they were given
    examples: np.ndarray  # some rows of those

    @classmethod
    def of(cls, function: UserFunction, sample: Sample, x: np.ndarray, ties: str) -> Self:
        # Spare rows copy the first, since the function need not be finite at zero.
        unscaled = Standardiser.none(x.shape[1])
        on_x = CoxObjective.of(Problem.of(sample, x, ties, unscaled, spare=x[0]))
        return cls(function, on_x, x[:: -(-len(x) // _EXAMPLES)].copy())

    def __reduce__(self) -> tuple:
        problem = self.on_x.problem
        return LogRiskObjective.of, (self.function, problem.sample, self.x, problem.ties)

    @property
    def x(self) -> np.ndarray:
        return self.on_x.problem.x()

    def __call__(self, theta: np.ndarray) -> "Tangent":
        return Tangent(self, theta)

    def recounted(self, counts: np.ndarray) -> Self:
        return replace(self, on_x=self.on_x.recounted(counts))

    def linearised(
        self, theta: np.ndarray, scaling: Standardiser | None = None
    ) -> list[_Linearised]:
        problem, scaling = self.on_x.problem, scaling or Standardiser.none(len(theta))
        width = blocks.padded_width(len(problem.sample.stop), len(theta))
        return self.on_x.rows.each(
            lambda block: _linearised(self.function, width, theta, scaling, block.design.x)  # type: ignore[attr-defined]
        )

    def tangent(self, theta: np.ndarray) -> CoxObjective | None:
        """Give the linear model with the same scores and slopes; None unless they are finite."""
        of, given = self.on_x, self.on_x.problem
        rows, sampled = cast(MemoryRows, of.rows), linearise(self.function, theta, self.examples)[0]
        if not np.isfinite(sampled).all():
            return None
        scaling = Standardiser.of(sampled)
        found = self.linearised(theta, scaling)
        x_blocks, rest = transfers.put_rows([b.slopes for b in found]), [b.rest for b in found]
        totals = [_total(part, block.weight) for part, block in zip(rest, rows.blocks, strict=True)]
        centre = float(np.sum(totals) / given.sample.mass.sum())
        if not np.isfinite(centre):
            return None
        made = [b._replace(design=Dense(x)) for b, x in zip(rows.blocks, x_blocks, strict=True)]
        level = given.offset_centre + centre
        problem = replace(given, x_blocks=x_blocks, standardiser=scaling, offset_centre=level)
        linear = replace(of, rows=replace(rows, blocks=made), width=problem.width, problem=problem)
        centred = [transfers.added(part, np.float64(-centre)) for part in rest]
        return linear.shifted(_InBlocks(rows, centred))


@transfers.where_the_rows_are
def _total(values: Array, weights: Array) -> Array:
    return (values * weights).sum()


def _evaluated(linear: CoxObjective, theta: np.ndarray) -> Evaluation:
    exact, pooled = ExactLoss.of(linear.problem), linear(theta)
    if exact is None:
        return pooled
    return ExactObjective.of(exact, linear.problem, pooled.curvature.magnitude)(theta)


class Tangent(Evaluation):
    """The `linear` model's evaluation, converted to the user's parameters."""

    objective: LogRiskObjective

    def __init__(self, objective: LogRiskObjective, theta: np.ndarray) -> None:
        self.objective, self.theta = objective, theta
        self.loss, self.gradient = np.nan, np.full(len(theta), np.nan)
        with np.errstate(invalid="ignore", over="ignore"):
            linear = objective.tangent(theta)
        if linear is not None:
            self.scale = linear.problem.standardiser.scale
            self.linear = _evaluated(linear, theta * self.scale)
            self.rows, self.loss = self.linear.rows, self.linear.loss
            self.gradient = self.linear.gradient * self.scale

    @property
    def linear_curvature(self) -> Curvature:
        if np.isnan(self.loss):
            return Curvature(np.diag(self.gradient), self.gradient)
        hessian, magnitude = self.linear.curvature
        return Curvature(hessian * np.outer(self.scale, self.scale), magnitude * self.scale**2)

    @cached_property
    def curvature(self) -> Curvature:
        of, linear = self.objective, self.linear
        if isinstance(linear, PooledEvaluation):
            slopes = linear.rows.each(linear.slope_block)
        else:  # exact ties have blocks of their own
            slopes = cast(MemoryRows, of.on_x.rows).cut(linear.row_slopes())
        pairs = zip(of.on_x.problem.x_blocks, slopes, strict=True)
        bends = (np.asarray(_bend(of.function, self.theta, *pair)) for pair in pairs)
        (hessian, magnitude), bend = self.linear_curvature, reduce(blocks.add, bends)
        return Curvature.of(hessian + bend, magnitude + abs(bend.diagonal()))

    def score_block(self, block: Block) -> PyTree:
        return _rescaled(self.linear.score_block(block), self.scale)


@transfers.where_the_rows_are
def _rescaled(scores: Array, scale: Array) -> Array:
    return scores[:, : len(scale)] * scale[None]


def fit_log_risk(
    log_risk: Callable[..., PyTree], init: PyTree, spec: Spec, cohort: Cohort, ties: str
) -> tuple[Fit, UserFunction]:
    sample, design, x = cohort.sample, cohort.design, cohort.x
    layout, start = Layout.of(init, design.names)
    # A step holds the design of two tangent models.
    require_room(
        len(start), "Put fewer numbers in `init`, or use `train`.", 2 * len(x) * len(start)
    )
    columns = Names.of(design.names, design.terms)
    function = function_of_rows("log_risk", log_risk, layout, x, columns)
    objective = LogRiskObjective.of(function, sample, x, ties)
    offsets = objective.on_x.problem.by_row(b.rest for b in objective.linearised(start))
    require_finite(offsets, "`log_risk` or its derivative", sample)
    require_every_column(function, start, x, columns)
    reference, aliased = probe(lambda theta: objective(theta).linear_curvature, start)
    task = Task(
        objective=objective,
        sample=sample,
        names=layout.names,
        terms=dict(layout.terms),
        to_reported=np.eye(len(start)),
        start=start,
        effects=None,
        reference=reference,
        aliased=aliased,
    )
    fit = spec.estimate(task, cohort, None, layout)
    null = _null_model(objective, start)
    if null is not None and fit.converged and spec.penalty is None and fit.loglik < -null.loss:
        fit = spec.estimate(task, cohort, null.theta, layout)
    require_accurate_integrals(fit, function, lambda finer: replace(objective, function=finer))
    fit = replace(fit, _header=(*fit._header, columns.describe()))
    if null is None:
        return fit, function
    tests = dict(fit._tests)
    # A parameter that acts only when others do, as a threshold does, spoils the chi-squared law.
    if not cohort.robust and not (find_aliased(null.linear_curvature) & ~aliased).any():
        tests["likelihood_ratio"] = Test(2 * (fit.loglik + null.loss), fit.df)
    return replace(fit, loglik_null=-null.loss, _tests=tests), function


def _null_model(objective: LogRiskObjective, start: np.ndarray) -> Tangent | None:
    """Look for parameters that give every row the same risk. A model need not have any."""
    for theta in (np.zeros(len(start)), start, np.ones(len(start))):
        scores = objective.on_x.problem.by_row(b.scores for b in objective.linearised(theta))
        constant = np.isfinite(scores).all() and np.allclose(scores, scores[0], 1e-12, 1e-12)
        if constant and np.isfinite((null := objective(theta)).loss):
            return null
    return None
