"""What continuous-time models share before the fit."""

from typing import Any

import numpy as np

from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks, newton
from jaxsurv.engine.newton import Curvature
from jaxsurv.engine.rowwise import split_rows
from jaxsurv.errors import refuse_rows
from jaxsurv.fitting.task import CHEAP_HESSIAN, Task
from jaxsurv.models.continuous.hazards import Row, Subject


def check_times(sample: Sample, instant_events: bool) -> None:
    if sample.start is not None:
        remedy = "This model counts time from an origin at zero; shift the times."
        refuse_rows(sample.start < 0, "The start is negative", remedy, sample.labels)
    if not instant_events:
        remedy = (
            "This model gives that no probability. Use a small positive time, such as half a day."
        )
        refuse_rows(
            sample.event & (sample.stop == 0),
            "There is an event at time zero",
            remedy,
            sample.labels,
        )


def log_crude_rate(sample: Sample, sign: int = 1) -> float:
    """Give events over time at risk, where the offset times `sign` adds to the log hazard."""
    offset = np.zeros(1) if sample.offset is None else sign * sample.offset
    exposure = (sample.stop - (0 if sample.start is None else sample.start)) * np.exp(
        offset - offset.max()
    )
    return float(
        np.log(sample.mass @ sample.event) - np.log(sample.mass @ exposure or 1) - offset.max()
    )


def split_sample(sample: Sample, x_blocks: np.ndarray) -> Row:
    rows = len(sample.stop)
    offset = np.zeros(rows) if sample.offset is None else sample.offset
    whole = Row(Subject(None, offset, sample.strata_codes), sample.start, sample.stop, sample.event)
    split = split_rows(whole, x_blocks.shape[-1])
    return split._replace(subject=split.subject._replace(x=x_blocks))


def linear_task(
    objective: newton.Objective, standardiser: blocks.Standardiser, start: np.ndarray, **fields: Any
) -> Task:
    """Set up a model that is linear in an intercept and the standardised columns that follow it."""
    linear = slice(len(standardiser.scale) + 1)
    to_reported = fields.pop("to_reported", np.eye(len(start)))
    to_reported[linear, linear] = standardiser.with_intercept()
    point = objective(start)
    hessian, gross = point.curvature
    aliased = np.zeros(len(start), bool)
    aliased[linear] = newton.find_aliased(Curvature(hessian[linear, linear], gross[linear]))
    return Task(
        objective=objective,
        to_reported=to_reported,
        start=start,
        start_point=point,
        reference=point.curvature,
        aliased=aliased,
        large=len(fields["sample"].stop) * len(start) > CHEAP_HESSIAN,
        **fields,
    )


def shifted(terms: Any, by: int) -> dict[str, tuple[int, ...]]:
    return {term: tuple(at + by for at in columns) for term, columns in terms.items()}
