"""The states of a model, and the transitions between them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.outcome.causes import find
from jaxsurv.errors import DataError, listing


class Graph(NamedTuple):
    """The fields' order is part of the file format."""

    states: list[Any]
    edges: np.ndarray  # [transitions, 2]: from, and to
    initial: int
    named: bool  # False for competing risks, whose first state has no name

    @property
    def keys(self) -> list[Any]:
        pairs = [(self.states[a], self.states[b]) for a, b in self.edges]
        return pairs if self.named else [to for _, to in pairs]

    def state(self, name: Any, option: str = "state") -> int:
        return find(pd.Index(self.states), name, option)

    def locate(self, key: Any) -> int:
        """Find a cause, or a transition by its two states."""
        if not self.named:
            return find(pd.Index(self.keys), key)
        if isinstance(key, tuple | list) and len(key) == 2:
            for at in np.flatnonzero((self.edges == [*map(self.state, key)]).all(axis=1)):
                return int(at)
        raise DataError(f"A transition must be one of {listing(self.keys, 12)}; got {key!r}.")
