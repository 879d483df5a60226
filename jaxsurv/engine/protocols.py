"""The five parts of a fit. Each is ignorant of the others' insides.

    Rows ──► Design ──► η ──► Likelihood ──► Evaluation ──► Newton, with any Penalty

A class that inherits from one of these gets the methods that have a body.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from operator import call
from typing import Any, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.engine.by_rows import Beside, RowCurvature
from jaxsurv.inverses import plain_inverse

# Arrays in any containers that JAX can flatten, laid out as a model or its user chooses.
PyTree = Any
Total = TypeVar("Total")
# Groups of arrays. Those in a group have one length, and meet only at equal positions.
Sums = list[list[Array]]


def _lacks(part: object, method: str) -> NotImplementedError:
    return NotImplementedError(f"This needs `{type(part).__name__}.{method}`. Define it.")


class Design(Protocol):
    """How one block of rows forms η. A pytree whose arrays have the rows on their last axis.

    An array that all rows share has a length of one there. Products are added to a running
    `total`, so that a sparse design need touch only part of it.
    """

    def matvec(self, beta: PyTree) -> Array:
        """η = Xβ."""

    def rmatvec(self, total: PyTree, values: Array) -> PyTree:
        """Add Xᵀ values."""

    def gram(self, total: PyTree, values: Array) -> PyTree:
        """Add Xᵀ diag(values) X."""
        raise _lacks(self, "gram")

    def scatter(self, table: Array, cells: list[Array], values: list[Array]) -> Array:
        """Add each row of diag(values) X to that row's cell of a ``[cells, p]`` table."""
        raise _lacks(self, "scatter")

    def scaled(self, values: Array) -> PyTree:
        """diag(values) X, as ``[rows, p]``."""
        raise _lacks(self, "scaled")


class Block(NamedTuple):
    """Some rows, padded to a standard size with rows of no weight."""

    design: Design
    offset: PyTree
    weight: PyTree  # sampling weight times count
    outcome: PyTree  # whatever the likelihood needs of each row


@dataclass(frozen=True)
class Units:
    """What each of `length` rows stands for. None means ones, or no clusters."""

    length: int
    weights: np.ndarray | None = None  # sampling weights
    counts: np.ndarray | None = None  # repeats, independent unless they share a cluster
    cluster: np.ndarray | None = None  # codes from 0
    clusters: int = 0

    def mass(self, power: int = 1) -> np.ndarray | None:
        """The counts times a power of the weights."""
        if self.weights is None:
            return self.counts
        return self.weights**power * (1 if self.counts is None else self.counts)


class Worked(Protocol):
    """A value for each row, which can be worked out in the blocks, or else on the host."""

    def in_blocks(self, rows: Any) -> list[PyTree]: ...

    def by_row(self) -> np.ndarray: ...


Shift = np.ndarray | Worked  # [rows], to add to η


class Rows(Protocol):
    """Where the blocks live: in memory, on several devices, in files, or on other hosts."""

    resident: bool  # whether a pass meets the very same blocks again

    def fold(
        self,
        step: Callable[[Total, Block], Total],
        start: Callable[[], Total],
        join: Callable[[Total, Total], Total] = ...,
        cells: int = 0,
    ) -> Total:
        """Run `step` over all blocks. Cores and hosts each `start` a total, of about `cells`."""

    def map(self, work: Callable[[Block], PyTree], times: np.ndarray | None = None) -> np.ndarray:
        """Collect ``[size, ...]`` results in input order, multiplied on the right by `times`."""
        raise _lacks(self, "map")

    def each(self, work: Callable[[Block], PyTree]) -> list[PyTree]:
        """List the blocks' results, and leave them where they are."""
        raise _lacks(self, "each")

    def shifted(self, eta: Shift) -> "Rows":
        """The same rows, with `eta` added to their offsets."""
        raise _lacks(self, "shifted")

    def with_designs(self, redesign: Callable[[Design], Design]) -> "Rows":
        """The same rows, each block with another design."""
        raise _lacks(self, "with_designs")

    def reweighted(self, counts: np.ndarray) -> "Rows":
        """The same rows, each standing for another number of subjects."""
        raise _lacks(self, "reweighted")

    def score_totals(self, scores: Callable[[Block], PyTree]) -> np.ndarray:
        """Total the weighted scores by cluster or, without clusters, their outer products."""


class Likelihood(Protocol):
    """A model as a function of η. It is a static argument of kernels, so it must hash by value.

        loss = Σ weight · own(η) + events · head(pool(table))

    Each row adds weight · risks(η) to its `cells` of the table. `events` is the weight of the
    events at each time, and `shared` is any pytree that all blocks use. A model of independent
    rows needs only `own`.

    η is ``[rows]``, or ``[predictors, rows]`` if a row has several that do not meet in its terms.
    A table then has a column for each.
    """

    def own(self, eta: Array, outcome: PyTree, shared: PyTree) -> Array:
        """Each row's own term."""
        raise _lacks(self, "own")

    def table_size(self, shared: PyTree) -> int | tuple[int, int]:
        return 0

    def cells(self, outcome: PyTree, shared: PyTree) -> list[Array]:
        return []

    def risks(self, eta: Array, outcome: PyTree, shared: PyTree) -> list[Array]:
        """What each row adds to each of its cells."""
        return []

    def pool(self, table: Array, shared: PyTree) -> Sums:
        """Turn ``[cells, ...]`` into per-time sums, linearly along the first axis."""
        return [[table]]

    def fold_sums(
        self,
        step: Callable[[Array, Array, list[Array]], Array],
        total: Array,
        table: Array,
        beside: list[Array],
        shared: PyTree,
    ) -> Array:
        """Run `step` on each group of `pool`, with a ``[..., times]`` array `beside` it.

        A likelihood may go by spans of time instead, so as never to hold a long group whole.
        """
        for own, group in zip(beside, self.pool(table, shared), strict=True):
            total = step(total, own, group)
        return total

    def head(self, sums: Sums, shared: PyTree) -> Array:
        """Each time's term, for an event of unit weight."""
        raise _lacks(self, "head")

    def event_time(self, outcome: PyTree) -> Array:
        """The index of the time at which each row fails, or -1."""
        raise _lacks(self, "event_time")

    def is_accurate(self, table: Array, sums: Sums, shared: PyTree) -> Array:
        """Whether the sums escaped overflow and cancellation, in all or at each time."""
        return jnp.bool(True)


@dataclass(frozen=True, eq=False)
class Curvature:
    hessian: np.ndarray  # [p, p]
    magnitude: np.ndarray  # [p]: the diagonal before cancellation, which sets its round-off

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.hessian, self.magnitude))

    def __reduce__(self) -> tuple:
        return Curvature, tuple(self)

    @cached_property
    def plain_inverse(self) -> np.ndarray | None:
        """None unless it is clearly definite. Ranks, steps and tests all ask for it."""
        return plain_inverse(self.hessian, self.magnitude)

    @classmethod
    def of(cls, hessian: np.ndarray, magnitude: np.ndarray | None = None) -> "Curvature":
        return cls(
            (hessian + hessian.T) / 2, abs(hessian.diagonal() if magnitude is None else magnitude)
        )


class Point(Protocol):
    """As much of an `Evaluation` as Newton's method needs. Curvature comes on request."""

    loss: float
    gradient: np.ndarray

    @property
    def curvature(self) -> Curvature: ...

    @property
    def information(self) -> Curvature:
        """The expected information, where a model offers it; otherwise the observed."""
        return self.curvature


class Evaluation(Point, Protocol):
    """A likelihood's derivatives at one point."""

    theta: np.ndarray
    objective: "Objective"
    rows: Rows

    @property
    def conditional(self) -> "Evaluation":
        """The likelihood with any random effects held where they are."""
        return self

    def row_slopes(self) -> np.ndarray:
        """The loss's derivative in each row's η."""
        raise _lacks(self, "row_slopes")

    @property
    def row_curvature(self) -> RowCurvature:
        """The Hessian in the rows' offsets."""
        raise _lacks(self, "row_curvature")

    def between(self, other: Beside) -> np.ndarray:
        """The ``[columns, p]`` block of the Hessian between other columns and the parameters."""
        raise _lacks(self, "between")

    def score_block(self, block: Block) -> PyTree:
        """The score's derivative in each row's weight: ``[size, p]``, perhaps padded."""
        raise _lacks(self, "score_block")

    def row_scores(self, times: np.ndarray) -> np.ndarray:
        """The same for all rows, in input order, multiplied on the right by `times`."""
        return self.rows.map(self.score_block, times)

    @cached_property
    def score_totals(self) -> np.ndarray:
        """What a sandwich needs of the scores."""
        return self.rows.score_totals(self.score_block)

    def hessian_slope(self, directions: np.ndarray) -> np.ndarray:
        """The gradient of Σ vᵀHv over the columns v of `directions`."""
        raise _lacks(self, "hessian_slope")

    def __reduce__(self) -> tuple:
        return call, (self.objective, self.theta)


class Points(NamedTuple):
    """The loss and the gradient of each of m problems, at a point of its own."""

    theta: np.ndarray  # [m, p]
    loss: np.ndarray  # [m]
    gradient: np.ndarray  # [m, p]


class Together(Protocol):
    """Several problems on the same rows."""

    def __call__(self, theta: np.ndarray, which: np.ndarray) -> Points:
        """Evaluate the problems numbered `which`. A loss is NaN where it cannot be had quickly."""

    def losses(self, theta: np.ndarray) -> np.ndarray:
        """Evaluate the first problems, perhaps without their gradients."""
        return self(theta, np.arange(len(theta))).loss


class Objective(Protocol):
    """A likelihood on its rows, which gives an `Evaluation` at any point."""

    def __call__(self, theta: np.ndarray) -> Evaluation: ...

    def recounted(self, counts: np.ndarray) -> "Objective": ...

    def together(self, counts: np.ndarray | None = None) -> Together | None:
        """Evaluate many points in each pass, if it can: each with its row of any `counts`.

        There are at most `problems_at_once` rows of counts.
        """
        return None

    def shifted(self, eta: Shift) -> "Objective":
        """The same, with `eta` added to the offsets. Sparse and index blocks act so."""
        raise _lacks(self, "shifted")


class Penalty(Protocol):
    """What is added to the loss. Most ignore the likelihood's `evaluation` at that point."""

    def smooth_part(
        self, theta: np.ndarray, evaluation: Evaluation
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, gradient and Hessian. A penalty with kinks is an `ElasticNet` instead."""
