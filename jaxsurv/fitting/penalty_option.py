"""Read the `penalty` option of any model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np

from jaxsurv.data.formula.smooths import in_smooths
from jaxsurv.engine.linalg import find_aliased
from jaxsurv.engine.parameters import Layout, UserFunction, apply_to_parameters
from jaxsurv.engine.penalties import (
    Firth,
    FromFunction,
    Penalised,
    Quadratic,
    Scaled,
    Sum,
    unpenalised,
)
from jaxsurv.engine.protocols import Penalty, PyTree
from jaxsurv.errors import DataError
from jaxsurv.fitting.task import Task

PenaltyOption = float | str | Callable[[PyTree], PyTree] | None


def _chosen(task: Task, option: PenaltyOption, layout: Layout | None) -> Penalty:
    back = task.to_reported
    if isinstance(option, str) and option == "firth":
        if not task.takes_firth:
            raise DataError("Firth's correction is for Cox models without `log_risk`. Use a ridge.")
        return Firth(task.free)
    if isinstance(option, Real) and not isinstance(option, bool) and 0 <= float(option) < np.inf:
        # A smooth has a penalty of its own.
        plain = ~in_smooths(task.smooths, len(task.names))
        shrunk = back[plain if task.effects is None else task.effects & plain]
        if not shrunk.shape[0]:
            raise DataError(
                "A ridge acts on covariate effects other than smooths, and there are none. Pass a "
                "function."
            )
        return Quadratic(float(option) * shrunk.T @ shrunk)
    if callable(option):
        flat = partial(apply_to_parameters, option, task.names, layout)
        return FromFunction(UserFunction.of("penalty", flat, Layout.of(task.start)[0]), back)
    raise DataError(f'`penalty` must be a number ≥ 0, a function or "firth"; got {option!r}.')


def penalise(
    task: Task, option: PenaltyOption, layout: Layout | None, weight: float | None
) -> Task:
    """The penalty is multiplied by any sampling weights' scale, so that the fit ignores that."""
    penalty = _chosen(task, option, layout)
    return with_penalty(task, penalty if weight is None else Scaled(penalty, weight))


def with_penalty(task: Task, penalty: Penalty) -> Task:
    """Add to any penalty that the task has."""
    at_start = unpenalised(task.start_point or task.objective(task.start))
    point = Penalised(at_start, penalty)
    reference = point.added_to(task.reference)
    aliased = task.aliased & find_aliased(reference) if task.aliased.any() else task.aliased
    if task.penalty is not None:
        point = Penalised(at_start, penalty := Sum(task.penalty, penalty))
    return replace(task, penalty=penalty, start_point=point, reference=reference, aliased=aliased)


def describe(option: PenaltyOption, df: float) -> str:
    if isinstance(option, str):
        return "With Firth's correction; `profile_intervals` gives better limits than Wald's"
    kind = "A custom penalty" if callable(option) else f"A ridge penalty of {option:g}"
    return f"{kind}, leaving {df:.2f} effective parameters"
