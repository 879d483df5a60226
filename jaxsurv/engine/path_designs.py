"""What the solver of an elastic net's path asks of a likelihood and its design.

Coefficients are those of columns with unit variance. A narrow design, and any dense one on an
accelerator, is the engine's own. A wide or sparse one stays on the host, where the columns outside
the working set cost nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self, cast

import numpy as np
from jax import Array

from jaxsurv.engine import blocks, transfers
from jaxsurv.engine.design import Dense, Standardiser
from jaxsurv.engine.in_eta import InEta
from jaxsurv.engine.mixed import Mixed
from jaxsurv.engine.pooled import Pooled
from jaxsurv.engine.protocols import Points, Together
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime.lanes import in_lanes
from jaxsurv.engine.together import OneByOne
from jaxsurv.memory import available

_MOST_CELLS = 1 << 24  # in the η of the penalties that are solved together on the host


class PathDesign(Protocol):
    objective: Pooled
    has_working_sets: bool  # whether leaving columns out saves anything

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def most_at_once(self) -> int:
        """How many penalties a pass can serve."""

    def evaluate(self, theta: np.ndarray) -> Points:
        """Give the loss and the gradient at each of ``[m, p]`` coefficients."""

    def losses(self, theta: np.ndarray) -> np.ndarray: ...

    def curvature(self, theta: np.ndarray, whole: bool) -> tuple[np.ndarray | None, np.ndarray]:
        """Give the Hessian, which may be left out unless `whole`, and its diagonal's magnitude."""

    def hessian_cost(self, together: int) -> float:
        """Give it in passes that each serve so many penalties, by rough counts of arithmetic."""

    def take(self, columns: np.ndarray) -> Self:
        """Keep the columns marked."""

    def recounted(self, counts: np.ndarray) -> Self: ...

    def variances(self, share: np.ndarray) -> np.ndarray:
        """Give each column's, among rows whose shares add to 1."""

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """Give each row's η."""


@transfers.where_the_rows_are
def _moments(x: Array, share: Array) -> Array:
    xp = x.__array_namespace__()
    return xp.stack([x @ share, xp.einsum("pn,pn,n->p", x, x, share)])


@dataclass(frozen=True, eq=False)
class InBlocks(PathDesign):
    objective: Pooled  # with a `problem`
    columns: np.ndarray  # the positions of those in use
    spread: np.ndarray  # their standard deviations, in the objective's units
    has_working_sets = False

    @classmethod
    def of(cls, objective: Any, weights: np.ndarray) -> tuple["InBlocks", Standardiser]:
        centre, scale = objective.problem.standardiser
        unscaled = cls(objective, np.arange(len(scale)), np.ones(len(scale)))
        variance = unscaled.variances(weights / weights.sum())
        spread = np.sqrt(np.where(variance > 0, variance, 1))
        return replace(unscaled, spread=spread), Standardiser(centre, scale * spread)

    def __reduce__(self) -> tuple:
        return InBlocks, (self.objective, self.columns, self.spread)

    @property
    def _rows(self) -> MemoryRows:
        return cast(MemoryRows, self.objective.rows)

    @property
    def shape(self) -> tuple[int, int]:
        return self._rows.units.length, len(self.columns)

    @property
    def most_at_once(self) -> int:
        return blocks.problems_at_once()

    @cached_property
    def _together(self) -> Together:
        return self.objective.together() or OneByOne([self.objective])

    def _in_objective(self, theta: np.ndarray) -> np.ndarray:
        whole = np.zeros((*theta.shape[:-1], self.objective.width))
        whole[..., self.columns] = theta / self.spread
        return whole

    def evaluate(self, theta: np.ndarray) -> Points:
        whole = self._in_objective(theta)
        _, loss, gradient = self._together(whole, np.zeros(len(theta), int))
        for at in np.flatnonzero(~np.isfinite(loss)):  # the objective knows a safer form of itself
            point = self.objective(whole[at])
            loss[at], gradient[at] = point.loss, point.gradient
        return Points(theta, loss, gradient[:, self.columns] / self.spread)

    def losses(self, theta: np.ndarray) -> np.ndarray:
        if isinstance(self._together, OneByOne):
            return self.evaluate(theta).loss
        loss = self._together.losses(self._in_objective(theta))
        return loss if np.isfinite(loss).all() else self.evaluate(theta).loss

    def curvature(self, theta: np.ndarray, whole: bool) -> tuple[np.ndarray, np.ndarray]:
        hessian, magnitude = self.objective(self._in_objective(theta)).curvature
        hessian = hessian[np.ix_(self.columns, self.columns)] / np.outer(self.spread, self.spread)
        return hessian, magnitude[self.columns] / self.spread**2

    def hessian_cost(self, together: int) -> float:
        width = self.objective.width
        return (width**2 + 400) / (self.most_at_once * (2 * width + 200))

    def take(self, columns: np.ndarray) -> Self:
        if columns.all():
            return self
        return replace(self, columns=self.columns[columns], spread=self.spread[columns])

    def recounted(self, counts: np.ndarray) -> Self:
        return replace(self, objective=self.objective.recounted(counts))

    def variances(self, share: np.ndarray) -> np.ndarray:
        rows = self._rows
        mass = rows.units.mass()
        mass = np.ones(len(share)) if mass is None else mass
        if np.allclose(share, mass / mass.sum(), 1e-12, 0):  # the blocks hold those already
            weights, total = [block.weight for block in rows.blocks], mass.sum()
        else:
            weights, total = rows.cut(share), 1
        designs = (cast(Dense, block.design).x for block in rows.blocks)
        mean, square = np.sum(list(map(_moments, designs, weights)), axis=0) / total
        return (square - mean**2)[self.columns] / self.spread**2

    def scores(self, theta: np.ndarray) -> np.ndarray:
        objective: Any = self.objective
        return objective.problem.product(self._in_objective(theta)[:, None])[:, 0]


@dataclass(frozen=True, eq=False)
class OnHost(PathDesign):
    likelihood: InEta
    x: Mixed
    has_working_sets = True

    @property
    def objective(self) -> Pooled:  # type: ignore[override]
        return self.likelihood.objective

    @property
    def shape(self) -> tuple[int, int]:
        return self.x.shape

    @property
    def most_at_once(self) -> int:
        return int(np.clip(_MOST_CELLS // self.shape[0], 2, blocks.problems_at_once()))

    def evaluate(self, theta: np.ndarray) -> Points:
        def lane(own: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
            etas, loss = np.ascontiguousarray(self.x.matvec(theta[own])), np.empty(len(own))
            for at, eta in enumerate(etas):
                point = self.likelihood(eta)
                loss[at], eta[:] = point.loss, point.slopes
            return loss, self.x.rmatvec(etas)

        parts = in_lanes(lane, range(len(theta)), self.shape[0] // 2048)
        return Points(theta, *map(np.concatenate, zip(*parts, strict=True)))

    def losses(self, theta: np.ndarray) -> np.ndarray:
        runs = np.array_split(theta, -(-len(theta) // 8))
        return np.concatenate([self.evaluate(run).loss for run in runs])

    def curvature(self, theta: np.ndarray, whole: bool) -> tuple[np.ndarray | None, np.ndarray]:
        point = self.likelihood(self.scores(theta)).row_curvature
        return self.x.hessian(point) if whole else (None, self.x.power_sums(point.diagonal, 2))

    def hessian_cost(self, together: int) -> float:
        x, (rows, size), cells = self.x, self.shape, self.objective.table_shape[0]
        if size > 2000 and 32.0 * size**2 > available():
            return np.inf
        hessian = (x.dense.size + 4 * x.sparse.nnz) ** 2 / rows + 60.0 * size**2 * together
        hessian += size * min(x.entries, cells * size)
        return hessian / (together * (2 * x.entries + 200 * rows + 1e7))

    def take(self, columns: np.ndarray) -> Self:
        return replace(self, x=self.x.take(columns))

    def recounted(self, counts: np.ndarray) -> Self:
        return replace(self, likelihood=InEta(self.objective.recounted(counts)))

    def variances(self, share: np.ndarray) -> np.ndarray:
        return self.x.power_sums(share, 2) - self.x.rmatvec(share[None])[0] ** 2

    def scores(self, theta: np.ndarray) -> np.ndarray:
        return self.x.matvec(theta[None])[0]
