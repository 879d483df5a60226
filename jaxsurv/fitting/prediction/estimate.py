"""Estimates that carry their derivatives, and the two ways from those to a variance."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import jax
import numpy as np
import pandas as pd

from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import level_labels
from jaxsurv.engine.protocols import Evaluation
from jaxsurv.estimators.covariance import Covariance, Jackknife, ModelBased


@dataclass(frozen=True)
class Estimate:
    """Averages over some rows, at m times. Arithmetic carries the derivatives along."""

    value: np.ndarray  # [m]
    by_parameter: np.ndarray  # [p, m]
    by_increment: np.ndarray  # [cells, m], for a baseline that is not among the parameters
    by_group: np.ndarray  # [groups, m]: in the effects of a frailty
    by_row: np.ndarray  # [rows, m]: in the share of each row

    @property
    def _slopes(self) -> list[np.ndarray]:
        return [self.by_parameter, self.by_increment, self.by_group, self.by_row]

    def mapped(self, value: np.ndarray, slope: np.ndarray | float) -> "Estimate":
        """Give a function of the estimate, from its `value` and its `slope`."""
        return Estimate(value, *(slopes * slope for slopes in self._slopes))

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, *map(np.subtract, self._slopes, other._slopes))

    def __truediv__(self, other: "Estimate") -> "Estimate":
        """The ratio is NaN unless the other estimate is positive."""
        inverse = np.divide(1, other.value, out=np.zeros(len(other.value)), where=other.value > 0)
        ratio = self.value * inverse
        change = self - other.mapped(other.value, ratio)
        return change.mapped(np.where(other.value > 0, ratio, np.nan), inverse)


def no_increments() -> Covariance:
    return ModelBased(np.zeros(0, int), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Errors:
    """The joint covariance of all that a fit has estimated. It needs none of the rows."""

    cov: np.ndarray  # of the parameters
    noise: Covariance = field(default_factory=no_increments)
    cross: np.ndarray | None = None  # [cells, p]: between the increments and the parameters
    # The variance of each frailty group's effect, beyond what the parameters explain.
    groups: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def variance(self, estimate: Estimate) -> np.ndarray:
        gradient = estimate.by_parameter.T
        covariance = gradient @ self.cov
        if self.cross is not None:
            covariance += 2 * estimate.by_increment.T @ self.cross
        variance = np.sum(covariance * gradient, axis=1) + self.groups @ estimate.by_group**2
        return np.maximum(variance + self.noise.variance_of(estimate.by_increment), 0)


@dataclass(frozen=True, eq=False)
class Influence:
    """The derivatives of estimates in a factor on each independent unit's weights.

    The units are the clusters, or else the subjects, or else the rows. The copies of a counted row
    are independent, so its influence is one copy's times the root of their number.
    """

    sample: Sample
    # Turns ``[p, m]`` derivatives in the parameters into ``[clusters or rows, m]``.
    through_parameters: Callable[[np.ndarray], np.ndarray]
    on_increments: Jackknife | None = None

    @classmethod
    def of_scores(cls, evaluation: Evaluation, sample: Sample, bread: np.ndarray) -> "Influence":
        """Each unit moves the parameters by its score, multiplied on the right by `bread`."""

        @jax.enable_x64(True)
        def through_parameters(gradient: np.ndarray) -> np.ndarray:
            turned = bread @ gradient
            if sample.cluster is not None:
                return evaluation.score_totals[: sample.clustering[1], : len(bread)] @ turned
            influence = evaluation.row_scores(turned)
            influence *= (sample.row_weights * np.sqrt(sample.row_counts))[:, None]
            return influence

        return cls(sample, through_parameters)

    @cached_property
    def labels(self) -> pd.Index:
        units = self.sample.resampled
        return self.sample.labels if units is None else level_labels(units.levels)

    def on(self, by_parameter: np.ndarray, by_increment: np.ndarray | None = None) -> np.ndarray:
        """Give ``[units, m]``."""
        influence = self.through_parameters(by_parameter)
        jackknife = self.on_increments
        if jackknife is not None and by_increment is not None:
            every = len(jackknife.units) == len(influence)
            influence[slice(None) if every else jackknife.units] += jackknife.influence(
                by_increment
            )
        if self.sample.cluster is None and (subjects := self.sample.resampled) is not None:
            return totals_by_unit(subjects.codes, influence, len(subjects.levels))
        return influence


def totals_by_unit(unit: np.ndarray, values: np.ndarray, least_units: int = 0) -> np.ndarray:
    """Add up ``[rows, m]`` values within units: ``[units, m]``."""
    totals = np.zeros((values.shape[1], max(unit.max(initial=-1) + 1, least_units)))
    for total, column in zip(totals, values.T, strict=True):
        total[:] = np.bincount(unit, column, len(total))
    return totals.T
