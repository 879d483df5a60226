"""The states of a model, and the transitions between them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.outcome.causes import find
from jaxsurv.errors import DataError, listing
from jaxsurv.results.curves import Target


class Graph(NamedTuple):
    """The fields' order is part of the file format."""

    states: list[Any]
    edges: np.ndarray  # [transitions, 2]: from, and to
    initial: int  # a state that subjects start in
    named: bool  # False for competing risks, whose first state has no name

    @property
    def keys(self) -> list[Any]:
        pairs = [(self.states[a], self.states[b]) for a, b in self.edges]
        return pairs if self.named else [to for _, to in pairs]

    def state(self, name: Any, option: str = "state") -> int:
        return find(pd.Index(self.states), name, option)

    def states_of(self, values: pd.Series) -> np.ndarray:
        """Find the state that each value names; -1 where it is missing."""
        given, found = values.notna().to_numpy(), np.full(len(values), -1)
        if given.any():
            codes, names = pd.factorize(values[given])
            found[given] = np.array([self.state(name, str(values.name)) for name in names])[codes]
        return found

    def bearing_on(self, target: int) -> np.ndarray:
        """Mark, as ``[initial states, transitions]``, those that move the chance of a state."""
        leads_to = np.eye(len(self.states), dtype=bool)
        leads_to[tuple(self.edges.T)] = True
        leads_to = np.linalg.matrix_power(leads_to, len(self.states))
        origins = self.edges[:, 0]
        return leads_to[:, origins] & leads_to[origins, target]

    def target(self, state: int) -> Target | None:
        """Say what curves of a state are about. Being free of every cause is no cause."""
        if not self.named and state == 0:
            return None
        return Target.of_state(self.states, self.edges, state)

    def locate(self, key: Any) -> int:
        """Find a cause, or a transition by its two states."""
        if not self.named:
            return find(pd.Index(self.keys), key)
        if isinstance(key, tuple | list) and len(key) == 2:
            for at in np.flatnonzero((self.edges == [*map(self.state, key)]).all(axis=1)):
                return int(at)
        raise DataError(f"A transition must be one of {listing(self.keys, 12)}; got {key!r}.")
