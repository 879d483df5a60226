"""A hazard's loss on blocks of rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.data.sample import Sample
from jaxsurv.engine.autodiff import RowLoss
from jaxsurv.engine.chain_rule import elementwise_curvature
from jaxsurv.engine.design import Blocks, Dense
from jaxsurv.engine.protocols import Block, PyTree, Sums
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.fitting.engine_rows import units_of
from jaxsurv.losses.distributions import FAMILIES
from jaxsurv.models.continuous.hazards import Hazard, Parametric, Row, Subject
from jaxsurv.models.continuous.wrappers import cure_in


def hazard_rows(sample: Sample, x_blocks: Blocks, frail: bool = False) -> MemoryRows:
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


def rows_of_block(block: Block) -> Row:
    own_offset, stratum, background, *follow_up = block.outcome
    offset, frailty = (block.offset, None) if own_offset is None else (own_offset, block.offset)
    subject = Subject(cast(Dense, block.design).x, offset, stratum, background, frailty)
    return Row(subject, *follow_up)


@dataclass(frozen=True)
class HazardLoss(RowLoss):
    def by_row(self, theta: Array, block: Block, shared: PyTree) -> Array:
        return super().by_row(theta, block._replace(outcome=rows_of_block(block)), shared)


class _Run(NamedTuple):
    """Neighbouring parameters that move one of a row's arguments."""

    argument: int
    unit: float
    columns: Array | None  # [parameters, rows]; None for one in each stratum


@dataclass(frozen=True)
class ParametricLoss(HazardLoss):
    """For a family of `parametric`, perhaps cured, frail or in excess."""

    loglik: Hazard

    def hessian(self, theta: Array, block: Block, shared: PyTree) -> Array:
        """Differentiate in each row's few arguments, and leave the rest to matrix products."""
        hazard, rows = cast(Parametric, self.loglik.core), rows_of_block(block)
        bare = self.loglik.around(Parametric(hazard.family, 0))
        subject, alone = rows.subject, rows.subject._replace(offset=0 * block.offset)

        def loss(groups: Sums) -> Array:
            by_row = jax.vmap(bare, (-1, -1, None))(
                jnp.stack(groups[0]), rows._replace(subject=alone), None
            )
            return -jnp.sum(block.weight * by_row)

        arguments = jax.vmap(hazard.arguments, (None, -1))(theta, subject)
        runs = _runs(hazard, subject.x)
        if (cured := cure_in(self.loglik)) is not None:
            runs.append(_Run(len(arguments), 1, _with_ones(subject.x, cured.columns)))
            arguments.append(jax.vmap(cured.log_odds, (None, -1))(theta, subject))
        second = elementwise_curvature(loss, [arguments])[2][0]

        def between(left: _Run, right: _Run) -> Array:
            values = left.unit * right.unit * second[left.argument, right.argument]
            if left.columns is None and right.columns is None:
                return jnp.diag(jax.ops.segment_sum(values, subject.stratum, hazard.strata))
            if left.columns is None:
                return between(right, left).T
            scaled = left.columns * values[None]
            if right.columns is None:
                return jax.ops.segment_sum(scaled.T, subject.stratum, hazard.strata).T
            return scaled @ right.columns.T

        lower = [[between(left, right) for right in runs[: at + 1]] for at, left in enumerate(runs)]
        upper = [[row[at].T for row in lower[at + 1 :]] for at in range(len(runs))]
        return jnp.block([first + rest for first, rest in zip(lower, upper, strict=True)])


def _with_ones(x: Array, columns: Sequence[int]) -> Array:
    return jnp.concatenate([jnp.ones((1, x.shape[1]), x.dtype), x[np.array(columns, int)]])


def _runs(hazard: Parametric, x: Array) -> list[_Run]:
    """List a family's parameters in the order of theta."""
    runs = [_Run(0, 1, jnp.concatenate([_with_ones(x, ()), x[: hazard.columns]]))]
    for at in range(len(FAMILIES[hazard.family].extras)):
        own = hazard.ancillary[at] if hazard.ancillary else ()
        if hazard.strata == 1:
            runs.append(_Run(at + 1, hazard.unit, _with_ones(x, own)))
            continue
        runs.append(_Run(at + 1, hazard.unit, None))
        if own:
            runs.append(_Run(at + 1, hazard.unit, x[np.array(own)]))
    return runs
