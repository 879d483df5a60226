"""A hazard's loss on blocks of rows."""

from dataclasses import dataclass
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.data.sample import Sample
from jaxsurv.engine.autodiff import RowLoss
from jaxsurv.engine.chain_rule import elementwise_curvature
from jaxsurv.engine.design import Dense
from jaxsurv.engine.protocols import Block, PyTree, Sums
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.fitting.handover import units_of
from jaxsurv.losses.distributions import FAMILIES, censored_loglik
from jaxsurv.models.continuous.hazards import Parametric, Row, Subject


def hazard_rows(sample: Sample, x_blocks: np.ndarray | list[np.ndarray]) -> MemoryRows:
    outcome = (sample.strata_codes, sample.start, sample.stop, sample.event)
    designs, size = list(map(Dense, x_blocks)), x_blocks[0].shape[1]
    return MemoryRows.of(designs, outcome, units_of(sample), size, sample.offset)


def _rows(block: Block) -> Row:
    stratum, *follow_up = block.outcome
    return Row(Subject(cast(Dense, block.design).x, block.offset, stratum), *follow_up)


@dataclass(frozen=True)
class HazardLoss(RowLoss):
    def by_row(self, theta: Array, block: Block, shared: PyTree) -> Array:
        return super().by_row(theta, block._replace(outcome=_rows(block)), shared)


@dataclass(frozen=True)
class ParametricLoss(HazardLoss):
    loglik: Parametric

    def hessian(self, theta: Array, block: Block, shared: PyTree) -> Array:
        """Differentiate in each row's two arguments, and leave the rest to matrix products."""

        hazard, rows, weight = self.loglik, _rows(block), block.weight

        def loss(groups: Sums) -> Array:
            (arguments,) = groups
            log_hazard = FAMILIES[hazard.family].log_hazard
            own = (lambda t: log_hazard(t, *arguments), partial(hazard.accumulated, *arguments))
            return -jnp.sum(weight * censored_loglik(*own, *rows[1:]))

        subject = rows.subject
        bend = elementwise_curvature(
            loss, [list(jax.vmap(hazard.arguments, (None, -1))(theta, subject))]
        )[2][0]
        x = jnp.concatenate([jnp.ones_like(weight)[None], subject.x[: hazard.columns]])
        linear = (x * bend[0, 0][None]) @ x.T
        if FAMILIES[hazard.family].extra is None:
            return linear
        if hazard.strata == 1:
            cross, own = (x @ bend[0, 1])[None], bend[1, 1].sum(keepdims=True)
        else:
            parts = ((x * bend[0, 1][None]).T, bend[1, 1])
            cross, own = (
                jax.ops.segment_sum(part, subject.stratum, hazard.strata) for part in parts
            )
        return jnp.block(
            [[linear, hazard.unit * cross.T], [hazard.unit * cross, hazard.unit**2 * jnp.diag(own)]]
        )
