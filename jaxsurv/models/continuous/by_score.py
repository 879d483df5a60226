"""Interpolate a costly prediction in the linear predictor, where rows differ in nothing else."""

from typing import Any

import numpy as np

from jaxsurv.engine.delta import with_gradients
from jaxsurv.fitting.prediction.boxes import boxes
from jaxsurv.fitting.prediction.stepped import members_by
from jaxsurv.models.continuous.hazards import Hazard, Parametric, Subject
from jaxsurv.models.continuous.quantities import Quantity
from jaxsurv.models.continuous.royston_parmar import RoystonParmar
from jaxsurv.models.continuous.wrappers import Cured
from jaxsurv.results.estimates import Estimates


def coefficients_of(hazard: Hazard, shared: Any) -> slice | None:
    """Find them in theta, if the columns act only through them, and beside the intercept."""
    core = hazard.inner if isinstance(hazard, Cured) and not hazard.columns else hazard
    if isinstance(core, Parametric) and not any(core.ancillary):
        return slice(1, 1 + core.columns)
    if isinstance(core, RoystonParmar) and not core.varying:
        return slice(len(shared.baseline), len(shared.baseline) + core.columns)
    return None


def interpolated(
    function: Quantity, estimates: Estimates, subjects: Subject, times: np.ndarray, shared: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give ``[rows, times]`` values and errors from time 0, and mark the rows that have them."""
    x, done = subjects.x, np.zeros(len(subjects.x), bool)
    value, se = np.full((2, len(x), len(times)), np.nan)
    beta = coefficients_of(function.hazard, shared)
    complete = np.flatnonzero(np.isfinite(subjects.offset) & np.isfinite(x).all(axis=1))
    if beta is None or not len(complete):
        return value, se, done
    theta, cov, centre = estimates.values, estimates.cov, x[complete].mean(axis=0)
    score = ((x - centre) @ theta[beta] + subjects.offset)[None]

    for members in members_by([subjects.stratum], complete):

        def evaluate(scores: np.ndarray, stratum: int = subjects.stratum[members[0]]) -> np.ndarray:
            """For the mean row with these offsets: value, variance, slope, and covariances."""
            count = scores.shape[1]
            made_up = Subject(np.tile(centre, (count, 1)), scores[0], np.full(count, stratum))
            found, slopes = with_gradients(
                function, theta, (made_up, np.zeros(count)), times, shared
            )
            shared_errors = slopes @ cov
            variance = np.sum(shared_errors * slopes, axis=2)
            return np.dstack([found, variance, slopes[..., 0], shared_errors[..., beta]])

        for box in boxes(score, members, evaluate):
            for rows, weights in (
                () if box.results is None else box.runs(score, box.results[0].size)
            ):
                results, away = box.interpolate(weights), x[rows] - centre
                of_score = np.sum(away @ cov[beta, beta] * away, axis=1)[:, None]
                with_score, slope = np.einsum("ntp,np->nt", results[..., 3:], away), results[..., 2]
                variance = results[..., 1] + 2 * slope * with_score + slope**2 * of_score
                value[rows], se[rows] = results[..., 0], np.sqrt(np.maximum(variance, 0))
                done[rows] = True
    return value, se, done
