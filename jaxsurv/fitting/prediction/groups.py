"""What a prediction needs of frailties: the rows' effects with their errors, or their spread."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.engine.delta import elementwise


class InGroups(NamedTuple):
    """What stands for `x` in new rows whose groups are known."""

    x: Any
    members: np.ndarray  # [rows, frailties]: the positions of their effects among all


@dataclass(frozen=True)
class Averaging:
    """Turns a typical group's cumulative hazard into the population's.

    The constants are the variances of any gamma frailty, and of the Gaussian ones together. The
    trapezoidal rule, unlike Gauss's, stays accurate when the second is large.
    """

    nodes: int

    def __call__(self, hazards: Sequence[Array], known: Sequence[Array]) -> Array:
        nodes = jnp.linspace(-8, 8, self.nodes) if self.nodes > 1 else jnp.zeros(1)
        log_weights = jax.nn.log_softmax(-(nodes**2) / 2)
        hazard, gamma, gaussian = (jnp.asarray(own)[..., None] for own in (hazards[0], *known))
        nodes, log_weights = (
            jnp.broadcast_to(own, (*hazard.shape[:-1], self.nodes)) for own in (nodes, log_weights)
        )
        gamma = jnp.maximum(gamma, 1e-30)
        given_node = jnp.log1p(gamma * hazard * jnp.exp(jnp.sqrt(gaussian) * nodes)) / gamma
        failed = -jnp.sum(jnp.exp(log_weights) * jnp.expm1(-given_node), axis=-1)
        few = -jnp.log1p(-jnp.where(failed < 0.5, failed, 0))
        return jnp.where(failed < 0.5, few, -jax.nn.logsumexp(log_weights - given_node, axis=-1))


class Spread(NamedTuple):
    """The frailties of all possible groups."""

    gamma: float
    gaussian: float

    @property
    def rule(self) -> Averaging:
        steps = 32 * int(np.ceil(1.25 * np.sqrt(self.gaussian)))
        return Averaging(1 + steps)

    def __call__(self, hazard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the population's cumulative hazard, and its slope in a typical group's."""
        value, (slope,) = elementwise(self.rule, [[hazard]], list(self))  # type: ignore[arg-type]
        return value, slope


class GroupEffects(NamedTuple):
    """The parameters are the model's own, and then some directions among the effects."""

    cov: np.ndarray  # [k, k]
    effects: np.ndarray  # [effects]
    loadings: np.ndarray  # [effects, k]
    own: np.ndarray  # [effects]: the variances that those leave
    longest: int  # the frailty that has such variances
    spread: Spread | None  # for a prediction that is averaged over the groups
    typical: float  # what a row of no known group adds to its score


@dataclass(frozen=True)
class GroupSlopes:
    """The ``[rows, k]`` derivatives of scores that include groups' effects, made on demand."""

    x: Any  # those in some `columns` of the model's own parameters
    columns: slice | np.ndarray
    members: np.ndarray  # [rows, frailties]
    loadings: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.members), self.loadings.shape[1]

    def __getitem__(self, chosen: slice | np.ndarray) -> np.ndarray:
        slopes = self.loadings[self.members[chosen]].sum(axis=1)
        slopes[:, self.columns] += self.x[chosen]
        return slopes


def split_groups(x: Any, rows: int) -> InGroups:
    """A row of no known group has no effects."""
    return x if isinstance(x, InGroups) else InGroups(x, np.zeros((rows, 0), int))
