"""Cross-validation of a partial likelihood (Verweij and van Houwelingen 1993)."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxsurv.data.sample import Sample
from jaxsurv.engine.runtime.blas import one_blas_thread
from jaxsurv.errors import DataError
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.path.problem import Penalised

DEFAULT_FOLDS = 10


class Validation(NamedTuple):
    deviance: np.ndarray  # [lambdas]: for each unit of held-out weight
    se: np.ndarray
    solved: np.ndarray  # whether every fold met the conditions of optimality

    @property
    def best(self) -> int:
        return int(np.argmin(np.where(self.solved | ~self.solved.any(), self.deviance, np.inf)))

    @property
    def within_one_se(self) -> int:
        return int(np.argmax(self.deviance <= self.deviance[self.best] + self.se[self.best]))


def assign_folds(sample: Sample, folds: Any, seed: int) -> np.ndarray:
    """Give each row's fold. A subject stays whole, and those with events are dealt out evenly."""
    units = sample.cluster or sample.subject
    unit = np.arange(len(sample.stop)) if units is None else units.codes
    if isinstance(folds, Integral):
        if not 3 <= int(folds) <= unit.max() + 1:
            raise DataError(f"`folds` must lie from 3 to the number of subjects; got {folds}.")
        order = np.random.default_rng(seed).permutation(unit.max() + 1)
        order = order[np.argsort(np.bincount(unit, sample.event)[order] > 0, kind="stable")]
        codes = (np.argsort(order) % int(folds))[unit]
    else:
        codes = pd.factorize(folds)[0]
        if codes.max() < 2 or pd.Series(codes).groupby(unit).nunique().max() > 1:
            raise DataError("`folds` needs at least 3 labels, and one for all of a subject's rows.")
    if np.count_nonzero(np.bincount(codes, sample.event)) < 2:
        raise DataError("All the events are in one fold, so there is nothing to validate with.")
    return codes


def _saturated(outcome: Problem) -> float:
    """Give the least loss that any scores could have: that of the ties alone."""
    some = outcome.event_count > 0
    count, weight = outcome.event_count[some], outcome.event_weight[some]
    spared = scipy.special.gammaln(count + 1) / count - np.log(count)
    return float(weight @ (np.log(weight) + spared * (outcome.ties == "efron")))


def cross_validate(
    whole: Penalised,
    lambdas: np.ndarray,
    path: np.ndarray,
    folds: np.ndarray,
    done: Callable[[int], object],
) -> Validation:
    """A fold's share is the likelihood of all rows, less that of those it was fitted to."""
    sample, losses, solved = whole.outcome.sample, [], np.ones(len(lambdas), bool)
    weight = np.bincount(folds, sample.share_of_person)
    for fold in range(len(weight)):
        rest = whole.recounted(sample.row_counts * (folds != fold))
        points = rest.path(lambdas, done, guide=path)
        solved &= rest.violations(lambdas, points) <= whole.tolerance
        with one_blas_thread():
            everyone = whole.x.losses(points.theta)
        held_out = everyone - points.loss * (weight.sum() - weight[fold])
        least = _saturated(whole.outcome) - _saturated(rest.outcome)
        losses.append(2 * (held_out - least) / weight[fold])
    mean = np.average(losses, 0, weight)
    variance = np.average((losses - mean) ** 2, 0, weight) / (len(weight) - 1)
    return Validation(mean, np.sqrt(variance), solved)
