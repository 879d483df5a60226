"""Fit the lasso or the elastic net along a path of penalties."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.given import Column
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.outcome.causes import find
from jaxsurv.data.sample import Sample, make_design, make_sample
from jaxsurv.data.tables.sparse import SparseColumns
from jaxsurv.engine.design import Standardiser
from jaxsurv.engine.devices import Choice, addresses, on_accelerator, running_on
from jaxsurv.engine.in_eta import InEta
from jaxsurv.engine.mixed import Mixed
from jaxsurv.engine.path_designs import InBlocks, OnHost, PathDesign
from jaxsurv.engine.pooled import Pooled
from jaxsurv.errors import (
    ConvergenceWarning,
    DataError,
    require_choice,
    require_count,
    suggestion,
    warn,
)
from jaxsurv.fitting.engine_rows import device_for
from jaxsurv.fitting.spec import Spec
from jaxsurv.losses.cox.likelihood import POOLED_TIES
from jaxsurv.memory import require_memory
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.cox.problem import Problem, without_columns
from jaxsurv.models.fine_gray.model import for_cause, weighting_for
from jaxsurv.models.fine_gray.objective import FineGrayObjective
from jaxsurv.models.path.path import CoxPath, unsolved
from jaxsurv.models.path.problem import Penalised
from jaxsurv.progress import progress_bar
from jaxsurv.term_names import find_terms

# On a CPU the engine's blocks are quicker than the host's products only within these.
_NARROW, _FEW_ROWS, _MOST_TIMES = 64, 4160, 1 << 15
_MOST_ON_ACCELERATOR = 2000  # columns, all of which each Hessian then has


def cox_path(
    formula: object,
    data: object = None,
    *,
    l1_ratio: float = 1.0,
    lambdas: Any = 50,
    min_ratio: float | None = None,
    penalty_factors: Any = None,
    standardise: bool = True,
    ties: str | None = None,
    cause: Any = None,
    folds: Any = None,
    seed: int = 0,
    strata: Column = None,
    offset: Column = None,
    cluster: Column = None,
    weights: Column = None,
    counts: Column = None,
    subject: Column = None,
    tolerance: float = 1e-7,
    max_iter: int = 1000,
    merge_times: bool = True,
    progress: bool | None = None,
    device: Choice = None,
) -> CoxPath:
    """Fit a Cox model by the lasso or the elastic net, along a path of penalties.

    As glmnet does, it minimises -loglik / n + λ Σ factor · (α |b| + (1 - α) b² / 2).
    With `subject`, n and the columns' variances count each person once.

    Args:
        formula, data: as in `cox`. The ``[n, p]`` covariates may be a SciPy sparse matrix.
        l1_ratio: α. The lasso is 1, and a ridge is 0.
        lambdas: the penalties or, as a whole number, how many to space evenly in their logarithm.
        min_ratio: the last of those over the first, at which all coefficients are zero. By default
            0.001, or 0.01 with fewer than two events for each column.
        penalty_factors: ``[p]`` numbers, or a dict of some by term, as in ``{"age": 0}`` to leave
            age unpenalised. They are rescaled to average 1.
        standardise: whether b is for columns of unit variance. `coef` is in their own units.
        ties: ``"efron"``, the default, or ``"breslow"``.
        cause: with several kinds of event, the one whose Fine-Gray model to fit.
        folds: how many to cross-validate with, drawn by `seed`; or a column or ``[n]`` array of
            labels. The rows of a `subject` or a `cluster` stay together.
        tolerance: the largest violation of the conditions of optimality that is accepted, in the
            slope of that objective for each standard deviation of a column.
        progress: whether to show a progress bar; by default, on a terminal.
        strata, offset, weights, counts, max_iter, merge_times, device: as in `cox`, but without
            scans, and on one device.

    Example:
        >>> path = js.cox_path("Surv(days, died) ~ age + sex + bmi", cohort, lambdas=10, folds=3)
        >>> chosen = path.best.coef

    References:
        Simon, Friedman, Hastie and Tibshirani (2011), Journal of Statistical Software 39(5).
        Verweij and van Houwelingen (1993), Statistics in Medicine 12, 2305-2314.
    """
    require_choice("ties", ties, (None, *POOLED_TIES))
    require_choice("standardise", standardise, (True, False))
    spec = Spec.read("cox_path", locals())
    require_count("seed", seed)
    if not (isinstance(l1_ratio, Real) and 0 <= l1_ratio <= 1):
        raise DataError(f"`l1_ratio` must lie from 0 (a ridge) to 1 (the lasso); got {l1_ratio!r}.")
    for name, value in {
        "min_ratio": 0.5 if min_ratio is None else min_ratio,
        "tolerance": tolerance,
    }.items():
        if not (isinstance(value, Real) and 0 < value < 1):
            raise DataError(f"`{name}` must lie between 0 and 1; got {value!r}.")
    labelled = None if isinstance(folds, Real) else folds
    rows = spec.with_rows_of(folds=labelled).gather()
    whole = make_sample(rows, merge_times)
    whole.require_events()
    whole.require_subjects("they would change n, and so the strength of the penalty")
    code, kinds = find(whole.kinds_of_event.levels, cause), whole.kinds_of_event
    competing = len(kinds.levels) > 1
    sample = for_cause(cause, whole) if competing else whole
    if competing and ties == "efron":
        raise DataError("A Fine-Gray path's ties are Breslow's. Leave out `ties`.")
    if labelled is not None:
        folds = next(iter(rows.extras["folds"].values())).to_numpy()
    elif not isinstance(folds, Integral | None):
        raise DataError(f"`folds` must be a whole number, or a label for each row; got {folds!r}.")
    design, matrix = make_design(rows, sample, wide=True)
    spec.check(rows.formula, design)
    factors, ties = _factors(penalty_factors, design), ties or POOLED_TIES[competing]

    with running_on(*device_for(matrix, device, len(matrix))):
        x, standardiser = _design(matrix, sample, ties, competing)
        options = (factors, float(l1_ratio), standardise, tolerance, max_iter)
        problem = Penalised(x, standardiser, design.names, *options)
        grid = _grid(lambdas, min_ratio, problem)
        with progress_bar(len(grid), "Path", progress) as bar:
            points = problem.path(grid, bar.update)
        devices, violations = addresses(), problem.violations(grid, points)
    if failed := int(np.sum(~(converged := violations <= tolerance))):
        warn(unsolved(failed), ConvergenceWarning)
    cause = kinds.levels.tolist()[code] if competing else None
    kind = {1: "Lasso", 0: "Ridge"}.get(l1_ratio, f"Elastic net (l1_ratio {l1_ratio:g})")  # type: ignore[call-overload]
    model = f"Fine-Gray model of {cause}" if competing else f"Cox model, {ties.capitalize()} ties"
    facts = ", ".join([*sample.facts(), f"columns = {len(factors):,}"])
    path = CoxPath(
        *(problem, grid, points, violations, converged, standardiser.scale),
        *(Encoder.of(design, sample), cause, f"{kind} {model}"),
        *([*filter(None, [sample.formula]), facts], list(sample.notes)),
        *(folds, seed, progress, devices),
    )
    if folds is not None:
        _ = path._validation
    return path


def _design(x: Any, sample: Sample, ties: str, competing: bool) -> tuple[PathDesign, Standardiser]:
    def objective_of(problem: Problem) -> Pooled:
        if competing:
            return FineGrayObjective.of(problem, weighting_for(problem))
        return CoxObjective.of(problem)

    if _suits_blocks(x, sample):
        return InBlocks.of(objective_of(Problem.of(sample, x, ties)), sample.mass)
    if not isinstance(x, SparseColumns):
        require_memory(16.0 * x.shape[0] * x.shape[1], "The design", "Pass it as a sparse matrix.")
    mixed, standardiser = Mixed.of(x.matrix if isinstance(x, SparseColumns) else x, sample.mass)
    return OnHost(InEta(objective_of(without_columns(sample, ties))), mixed), standardiser


def _suits_blocks(x: Any, sample: Sample) -> bool:
    rows, columns = x.shape
    if isinstance(x, SparseColumns):
        return False
    if on_accelerator():
        return columns <= _MOST_ON_ACCELERATOR
    return columns <= _NARROW and rows > _FEW_ROWS and len(sample.bins().time) <= _MOST_TIMES


def _factors(given: Any, design: DesignSpec) -> np.ndarray:
    names = design.names
    factors = np.ones(len(names))
    try:
        if isinstance(given, Mapping | pd.Series):
            for name, factor in given.items():
                terms = find_terms(name, design.terms, loosely=name not in names)
                if not terms and name not in names:
                    advice = suggestion(name, design.terms)
                    raise DataError(f"`penalty_factors` names no term `{name}`. {advice}")
                factors[[at for t in terms for at in design.terms[t]] or names.index(name)] = factor
        elif given is not None:
            factors = np.array(given, float)
    except DataError:
        raise
    except (TypeError, ValueError):
        factors = np.zeros(0)
    if factors.shape != (len(names),) or not np.all(np.isfinite(factors) & (factors >= 0)):
        raise DataError(f"`penalty_factors` needs a number ≥ 0 for each of {len(names):,} columns.")
    if not factors.any():
        raise DataError("No column is penalised, so there is no path. Use `cox`.")
    return factors / factors.mean()


def _grid(lambdas: Any, min_ratio: float | None, problem: Penalised) -> np.ndarray:
    size = len(problem.names)
    if isinstance(lambdas, Integral):
        require_count("lambdas", lambdas, 2)
        require_memory(64.0 * int(lambdas) * size, "So long a path", "Use fewer `lambdas`.")
        if (largest := problem.largest_lambda()) < 1e-14:
            raise DataError("No penalised column varies among those at risk together.")
        few = problem.outcome.sample.n_events < 2 * size
        return largest * np.geomspace(1, min_ratio or (0.01 if few else 0.001), int(lambdas))
    try:
        grid = np.unique(np.array(lambdas, float))[::-1]
    except (TypeError, ValueError):
        grid = np.zeros(0)
    if not (len(grid) and np.all(np.isfinite(grid) & (grid > 0))):
        raise DataError(f"`lambdas` must be a count, or positive numbers; got {lambdas!r}.")
    if min_ratio is not None:
        raise DataError("`min_ratio` goes with a count of `lambdas`. Leave one out.")
    return grid
