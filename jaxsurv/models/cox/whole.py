"""The Cox loss as one function of all rows, for derivatives that the blockwise path lacks."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsurv.losses.cox.likelihood import SUMS_NEEDED, pooled_loss
from jaxsurv.losses.cox.risk_sets import RiskSets
from jaxsurv.models.cox.problem import Problem


class WholeRows(NamedTuple):
    x: Any
    offset: Any
    weights: Any
    counts: Any
    sets: RiskSets


@dataclass(frozen=True)
class WholeLoss:
    ties: str

    @classmethod
    def of(cls, problem: Problem) -> tuple["WholeLoss", WholeRows]:
        sample = problem.sample
        offset = np.zeros(len(sample.stop)) if problem.offset is None else problem.offset
        rows = WholeRows(problem.x(), offset, sample.row_weights, sample.row_counts, problem.sets)
        # An exact method comes here only without ties, where it is Breslow's.
        return cls(problem.ties if problem.ties in SUMS_NEEDED else "breslow"), jax.device_put(rows)

    def __call__(self, theta: Array, rows: WholeRows) -> Array:
        scores = rows.x @ theta + rows.offset
        return pooled_loss(scores, rows.weights * rows.counts, rows.counts, rows.sets, self.ties)


@partial(jax.jit, static_argnums=0)
def batch_gradients(loss: WholeLoss, rows: WholeRows, thetas: Array, counts: Array) -> Array:
    return jax.vmap(lambda theta, own: jax.grad(loss)(theta, rows._replace(counts=own)))(
        thetas, counts
    )
