"""What continuous-time models share before the fit."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxsurv.data.sample import Sample
from jaxsurv.engine.design import Standardiser
from jaxsurv.engine.linalg import find_aliased
from jaxsurv.engine.protocols import Curvature, Objective
from jaxsurv.errors import refuse_rows
from jaxsurv.fitting.task import CHEAP_HESSIAN, Task


def check_times(sample: Sample, instant_events: bool) -> None:
    if sample.start is not None:
        remedy = "This model counts time from an origin at zero; shift the times."
        refuse_rows(sample.start < 0, "The start is negative", remedy, sample.labels)
    if not instant_events:
        remedy = (
            "This model gives that no probability. Use a small positive time, such as half a day."
        )
        instant = sample.event & (sample.stop == 0)
        refuse_rows(instant, "There is an event at time zero", remedy, sample.labels)


def log_crude_rate(sample: Sample, sign: int = 1) -> float:
    """Give events over time at risk, where the offset times `sign` adds to the log hazard."""
    offset = np.zeros(1) if sample.offset is None else sign * sample.offset
    exposure = (sample.stop - (0 if sample.start is None else sample.start)) * np.exp(
        offset - offset.max()
    )
    return float(
        np.log(sample.mass @ sample.event) - np.log(sample.mass @ exposure or 1) - offset.max()
    )


def linear_task(
    objective: Objective,
    standardiser: Standardiser,
    start: np.ndarray,
    *,
    sample: Sample,
    names: Sequence[str],
    terms: Mapping[str, tuple[int, ...]],
    effects: np.ndarray,
    units: np.ndarray | float = 1.0,
) -> Task:
    """Set up a model that is linear in an intercept and the standardised columns that follow it."""
    linear = slice(len(standardiser.scale) + 1)
    to_reported = np.eye(len(start)) * units
    to_reported[linear, linear] = standardiser.with_intercept()
    point = objective(start)
    hessian, magnitude = point.curvature
    aliased = np.zeros(len(start), bool)
    aliased[linear] = find_aliased(Curvature(hessian[linear, linear], magnitude[linear]))
    return Task(
        objective=objective,
        to_reported=to_reported,
        start=start,
        start_point=point,
        reference=point.curvature,
        aliased=aliased,
        large=sample.n_rows * len(start) > CHEAP_HESSIAN,
        sample=sample,
        names=names,
        terms=terms,
        effects=effects,
    )


def shifted(terms: Mapping[str, tuple[int, ...]], by: int) -> dict[str, tuple[int, ...]]:
    return {term: tuple(at + by for at in columns) for term, columns in terms.items()}
