"""An `Objective` whose design is `Mixed`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from jaxsurv.binning import slices
from jaxsurv.engine.by_rows import InEta
from jaxsurv.engine.mixed import Mixed
from jaxsurv.engine.protocols import Curvature, Evaluation
from jaxsurv.engine.rows import Units
from jaxsurv.memory import require_memory


@dataclass(frozen=True, eq=False)
class OnHost:
    likelihood: InEta
    x: Mixed

    def __call__(self, theta: np.ndarray) -> "HostEvaluation":
        return HostEvaluation(self, theta)

    def recounted(self, counts: np.ndarray) -> Self:
        return replace(self, likelihood=InEta(self.likelihood.objective.recounted(counts)))


def by_unit(units: Units) -> Any:
    """Give the matrix that turns rows' weighted scores into those of independent units."""
    rows = np.arange(units.length)
    if units.cluster is not None:
        return scipy.sparse.csr_array((np.ones(len(rows)), (units.cluster, rows)))
    copies = np.ones(len(rows)) if units.counts is None else np.maximum(units.counts, 1)
    return scipy.sparse.csr_array((copies**-0.5, (rows, rows)))


class HostEvaluation(Evaluation):
    objective: OnHost

    def __init__(self, objective: OnHost, theta: np.ndarray) -> None:
        self.objective, self.theta, self.rows = objective, theta, objective.likelihood.rows
        self.eta = objective.x.matvec(theta[None])[0]
        self.by_rows = objective.likelihood(self.eta)
        self.loss = self.by_rows.loss
        self.gradient = objective.x.rmatvec(self.by_rows.slopes[None])[0]

    @cached_property
    def curvature(self) -> Curvature:
        return self.by_rows.curvature(self.objective.x)

    def row_slopes(self) -> np.ndarray:
        return self.by_rows.slopes

    def score_block(self, block: Any) -> Any:
        raise NotImplementedError("Each row's scores would be dense. Use `score_totals`.")

    @cached_property
    def score_totals(self) -> np.ndarray:
        x, units = self.objective.x, self.objective.likelihood.rows.units
        of, size = self.by_rows.objective, x.shape[1]
        held = 3 * (of.table_shape[0] + len(of.events)) + units.clusters + 2 * size
        remedy = "Round the times, or use fewer columns or clusters."
        require_memory(8.0 * held * size, f"A sandwich for {size:,} parameters", remedy)
        (shares, changes), unit = self.by_rows.score_parts(x), by_unit(units)
        own, shares = x.mapped(unit * self.by_rows.slopes), unit @ shares
        if units.cluster is not None:
            return -(own.columns() + shares @ changes)
        total, cross = own.gram(np.ones(units.length)), own.mapped(shares.T)
        squares = shares.T @ shares
        for run in slices(size, 1 << 10):
            total[run] += cross.rmatvec(changes[:, run].T)
            total[run] += (cross.columns(run) + squares @ changes[:, run]).T @ changes
        return total
