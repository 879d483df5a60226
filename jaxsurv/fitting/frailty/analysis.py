"""A fit's frailties as plain data, and what is worked out of them when it is first asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv.engine.devices import back_on
from jaxsurv.engine.newton import Solution
from jaxsurv.errors import DataError
from jaxsurv.fitting.fitted_rows import FittedRows
from jaxsurv.fitting.frailty import refits
from jaxsurv.fitting.frailty.refits import VarianceErrors
from jaxsurv.fitting.task import Task
from jaxsurv.fitting.variances import ZERO, at_mode
from jaxsurv.results.testing import critical_value


class Groups(NamedTuple):
    """One frailty. The fields' order is part of the file format."""

    name: str
    distribution: str
    variance: float
    estimated: bool
    columns: tuple[str, ...]  # that tell a row's group; none if the groups came as an array
    levels: pd.Index
    effects: np.ndarray
    events: np.ndarray


def fitted_groups(task: Task, solution: Solution) -> tuple[Groups, ...]:
    search, effects, sample = refits.search_of(task), at_mode(solution).effects, task.sample
    variances = search.objective.variances * ~search.scale.at_zero(search.objective.variances)
    events = sample.row_counts * (sample.event if sample.grouped is None else sample.grouped.event)
    return tuple(
        Groups(
            term.name,
            str(term.distribution),
            float(variance),
            term.variance is None,
            term.columns,
            term.groups.levels,
            effects[span] if variance else np.zeros(len(term.groups.levels)),
            np.bincount(term.groups.codes, events).astype(np.int64),
        )
        for term, variance, span in zip(
            task.frailties, variances, search.objective.terms.spans, strict=True
        )
    )


def typical_level(task: Task, solution: Solution, terms: tuple[Groups, ...]) -> float:
    """Give the log hazard of groups with zero effects, relative to a partial likelihood's baseline.

    That baseline takes Gaussian effects at their modes, and so lies too high by about half their
    posterior variance. This is the step that Laplace's approximation would take in an intercept.
    """
    if at_mode(solution).objective.marginal:  # it has taken that step itself
        return 0.0
    level, events = 0.0, task.sample.mass * task.sample.event / task.unit
    for frailty, term in zip(task.frailties, terms, strict=True):
        if term.distribution == "gaussian" and term.variance:
            # At its mode, an effect balances the events less those expected.
            expected = np.bincount(frailty.groups.codes, events) - term.effects / term.variance
            posterior = 1 / (expected + 1 / term.variance)
            level -= np.average(posterior, weights=expected * posterior) / 2
    return float(level)


class Uncertainty(NamedTuple):
    """The errors of the parameters; of some directions among the effects; and of any `variances`.

    An effect is off by its row of `loadings` times those, plus an error of its `own`. The rows are
    those of each frailty in turn. The fields' order is part of the file format.
    """

    cov: np.ndarray  # [k, k]
    loadings: np.ndarray  # [effects, k]
    own: np.ndarray  # [effects]: variances
    variances: int = 0

    def with_variances_known(self) -> np.ndarray:
        cov, last = self.cov, slice(len(self.cov) - self.variances, None)
        return cov - cov[:, last] @ np.linalg.solve(cov[last, last], cov[last])

    def mapped(self, change: np.ndarray) -> "Uncertainty":
        """Restate it for the parameters ``change @ θ``. What those lose becomes an effect's own."""
        whole = np.eye(len(self.cov))
        whole[: len(change), : len(change)] = change
        cov, shared = whole @ self.cov @ whole.T, self.loadings @ self.cov
        scale = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))
        inverse = np.linalg.pinv(cov / np.outer(scale, scale), 1e-11, True) / np.outer(scale, scale)
        loadings = shared @ whole.T @ inverse
        lost = np.sum(shared * self.loadings - (loadings @ cov) * loadings, axis=1)
        return Uncertainty(cov, loadings, self.own + np.maximum(lost, 0), self.variances)


@dataclass(eq=False)
class FromRows:
    fitted: FittedRows
    cov: np.ndarray  # of the reported parameters
    of_variances: VarianceErrors

    def __post_init__(self) -> None:
        self._falls: dict[int, float] = {}
        self._limits: dict[tuple[int, float], tuple[float, float]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "uncertainty"}

    @cached_property
    @jax.enable_x64(True)
    def uncertainty(self) -> Uncertainty:
        task, here = self.fitted.task, at_mode(self.fitted.solution)
        with back_on(self.fitted.devices):
            explained, errors = here.exactly_explained, here.effects_errors
        unit, (of_variances, theta, effects) = here.objective.unit, self.of_variances
        p, k = len(self.cov), len(self.cov) + len(errors.cov)
        cov = np.zeros((k + len(of_variances),) * 2)
        cov[:p, :p], cov[p:k, p:k], cov[k:, k:] = self.cov, unit * errors.cov, of_variances
        cov[:p, k:] = task.to_reported @ theta @ of_variances
        cov[k:, :p] = cov[:p, k:].T
        loadings = np.c_[
            -explained @ task.to_solver(), errors.loadings, effects + explained @ theta
        ]
        terms = here.objective.terms
        order = np.concatenate([np.arange(terms.size)[span] for span in terms.spans])
        varies = ~task.variance_scale.at_zero(here.objective.variances)[terms.owner]
        own = unit * errors.own * varies
        return Uncertainty(cov, (loadings * varies[:, None])[order], own[order], len(of_variances))

    @jax.enable_x64(True)
    def fall_at_zero(self, term: int) -> float:
        """Give what the log-likelihood loses without one frailty."""
        if term not in self._falls:
            task, solution = self.fitted.task, self.fitted.solution
            is_zero = task.variance_scale.at_zero(at_mode(solution).objective.variances)[term]
            with back_on(self.fitted.devices):
                self._falls[term] = 0.0 if is_zero else refits.fall_at(task, solution, term, ZERO)
        return self._falls[term]

    @jax.enable_x64(True)
    def limits(self, term: int, level: float) -> tuple[float, float]:
        if (term, level) not in self._limits:
            asked = (term, critical_value(level), self.fall_at_zero(term))
            with back_on(self.fitted.devices):
                found = refits.variance_limits(self.fitted.task, self.fitted.solution, *asked)
            self._limits[term, level] = found
        return self._limits[term, level]


@dataclass(frozen=True)
class FromFile:
    uncertainty: Uncertainty
    falls: list[float]
    held: list[tuple[float, float] | None]  # the 95% limits

    def fall_at_zero(self, term: int) -> float:
        return self.falls[term]

    def limits(self, term: int, level: float) -> tuple[float, float]:
        if level != 0.95 or (limits := self.held[term]) is None:
            raise DataError("A saved fit has only the variance's 95% limits. Refit it for others.")
        return limits


class Frailties(NamedTuple):
    terms: tuple[Groups, ...]
    analysis: FromRows | FromFile
    typical: float = 0.0  # as `typical_level` gives it

    @property
    def starts(self) -> np.ndarray:
        """Where each one's effects begin among all, and where the last one's end."""
        return np.cumsum([0, *(len(term.levels) for term in self.terms)])
