"""A hazard's loss on blocks of rows."""

from dataclasses import dataclass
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
from jaxsurv.fitting.engine_rows import units_of
from jaxsurv.models.continuous.hazards import Hazard, Parametric, Row, Subject


def hazard_rows(
    sample: Sample, x_blocks: np.ndarray | list[np.ndarray], frail: bool = False
) -> MemoryRows:
    """The engine adds log frailties to its offset. Beside those, the model's own goes apart."""
    offset, own_offset = sample.offset, None
    if frail:
        offset, own_offset = None, np.zeros(len(sample.stop)) if offset is None else offset
    outcome = (
        own_offset,
        sample.strata_codes,
        sample.background,
        sample.start,
        sample.stop,
        sample.event,
        sample.left,
    )
    designs, size = list(map(Dense, x_blocks)), x_blocks[0].shape[1]
    return MemoryRows.of(designs, outcome, units_of(sample), size, offset)


def _rows(block: Block) -> Row:
    own_offset, stratum, background, *follow_up = block.outcome
    offset, frailty = (block.offset, None) if own_offset is None else (own_offset, block.offset)
    subject = Subject(cast(Dense, block.design).x, offset, stratum, background, frailty)
    return Row(subject, *follow_up)


@dataclass(frozen=True)
class HazardLoss(RowLoss):
    def by_row(self, theta: Array, block: Block, shared: PyTree) -> Array:
        return super().by_row(theta, block._replace(outcome=_rows(block)), shared)


@dataclass(frozen=True)
class ParametricLoss(HazardLoss):
    """For a family whose extra parameters have no covariates, perhaps frail or in excess."""

    loglik: Hazard

    def hessian(self, theta: Array, block: Block, shared: PyTree) -> Array:
        """Differentiate in each row's few arguments, and leave the rest to matrix products."""
        hazard, rows = cast(Parametric, self.loglik.core), _rows(block)
        bare = self.loglik.around(Parametric(hazard.family, 0))
        subject, alone = rows.subject, rows.subject._replace(offset=0 * block.offset)

        def loss(groups: Sums) -> Array:
            by_row = jax.vmap(bare, (-1, -1, None))(
                jnp.stack(groups[0]), rows._replace(subject=alone), None
            )
            return -jnp.sum(block.weight * by_row)

        arguments = jax.vmap(hazard.arguments, (None, -1))(theta, subject)
        bend, extras = elementwise_curvature(loss, [arguments])[2][0], range(1, len(arguments))
        x = jnp.concatenate([jnp.ones_like(block.weight)[None], subject.x[: hazard.columns]])

        def by_stratum(values: Array) -> Array:
            if hazard.strata == 1:
                return hazard.unit * values.sum(axis=0, keepdims=True)
            return hazard.unit * jax.ops.segment_sum(values, subject.stratum, hazard.strata)

        cross = [
            (hazard.unit * x @ bend[0, k])[None]
            if hazard.strata == 1
            else by_stratum((x * bend[0, k][None]).T)
            for k in extras
        ]
        own = [[hazard.unit * jnp.diag(by_stratum(bend[j, k])) for k in extras] for j in extras]
        first = [(x * bend[0, 0][None]) @ x.T, *(part.T for part in cross)]
        return jnp.block([first, *([part, *row] for part, row in zip(cross, own, strict=True))])
