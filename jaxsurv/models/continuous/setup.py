"""What continuous-time models share before the fit."""

import numpy as np

from jaxsurv.data.sample import Sample
from jaxsurv.engine.linalg import find_aliased
from jaxsurv.engine.protocols import Curvature, Objective
from jaxsurv.errors import refuse_rows
from jaxsurv.fitting.task import CHEAP_HESSIAN, Task
from jaxsurv.models.continuous.study import Parameters, Study


def check_times(sample: Sample, instant_events: bool) -> None:
    if sample.start is not None:
        remedy = "This model counts time from an origin at zero; shift the times."
        refuse_rows(sample.start < 0, "The start is negative", remedy, sample.labels)
    if not instant_events or sample.left is not None:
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
    objective: Objective, study: Study, laid: Parameters, start: np.ndarray, leading: int = 0
) -> Task:
    """Set up a model whose covariates act through linear predictors.

    The Hessian judges whether the `leading` parameters are aliased. It knows who is at risk, and
    a scan has nothing else, but only a plain model's is sure to be positive.
    """
    point, aliased, first = objective(start), laid.aliased.copy(), slice(leading * study.is_plain)
    hessian, magnitude = point.curvature
    if first.stop:
        aliased[first] = find_aliased(Curvature(hessian[first, first], magnitude[first]))
    return Task(
        objective=objective,
        start=start,
        start_point=point,
        reference=point.curvature,
        large=study.sample.n_rows * len(start) > CHEAP_HESSIAN,
        sample=study.sample,
        names=laid.names,
        terms=laid.terms,
        to_reported=laid.to_reported,
        effects=laid.effects,
        aliased=aliased,
        smooths=study.cohort.design.smooths_among(laid.names, [*laid.columns]),
    )
