"""Collect the distinct rows of many blocks."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from heapq import heapify, heappop, heappush
from itertools import pairwise
from typing import Any

import pandas as pd

from jaxsurv.data.wire import exchanged

_ADDED = ("#count", "#mass", "#offset", "#expected")
# Beyond this, categories are identifiers, whose order means nothing.
_MOST_PAIRS = 100_000


@exchanged
class Tally:
    """The distinct rows of some columns. The columns named in `_ADDED` are added up."""

    def __init__(self) -> None:
        self.parts: list[pd.DataFrame] = []
        self.neighbours: dict[Any, set[tuple]] = {}  # categories that some block lists in a row
        self._settled = 0

    def add(self, frame: pd.DataFrame) -> None:
        for name, dtype in frame.dtypes.items():
            if isinstance(dtype, pd.CategoricalDtype):
                pairs = self.neighbours.setdefault(name, set())
                pairs.update(pairwise(dtype.categories) if len(pairs) <= _MOST_PAIRS else ())
        self.parts.append(_collapse(frame))
        # Merging only when the backlog has doubled keeps the total work linear.
        if sum(map(len, self.parts)) > 2 * self._settled + 100_000:
            self.parts = [_merge(self.parts)]
            self._settled = len(self.parts[0])

    @staticmethod
    def merged(tallies: Sequence["Tally"]) -> pd.DataFrame:
        total = _merge([part for tally in tallies for part in tally.parts])
        for name, dtype in total.dtypes.items():
            seen = [tally.neighbours[name] for tally in tallies if name in tally.neighbours]
            if seen and not isinstance(dtype, pd.CategoricalDtype):
                total[name] = pd.Categorical(total[name], _order(total[name], set().union(*seen)))
        return total


def _collapse(frame: pd.DataFrame) -> pd.DataFrame:
    keys = [name for name in frame if name not in _ADDED]
    return frame.groupby(keys, as_index=False, observed=True, sort=False, dropna=False).sum()


def _merge(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Categories stay so only while all parts list the same ones in the same order."""
    if len(parts) == 1:
        return parts[0]
    for name in parts[0]:
        if len({tuple(getattr(part[name].dtype, "categories", ())) for part in parts}) > 1:
            parts = [part.astype({name: object}) for part in parts]
    return _collapse(pd.concat(parts, ignore_index=True))


def _order(values: pd.Series, pairs: set[tuple]) -> list[Any]:
    """Give the order that the blocks imply. Sort where they are silent, or if they disagree."""
    listed = [*values.unique(), *(level for pair in pairs for level in pair)]
    levels = list(pd.factorize(pd.Series(listed, dtype=object), sort=True)[1])
    place = {level: at for at, level in enumerate(levels)}
    graph = TopologicalSorter(dict.fromkeys(range(len(levels)), ()))
    for earlier, later in pairs if len(pairs) <= _MOST_PAIRS else ():
        graph.add(place[later], place[earlier])
    try:
        graph.prepare()
    except CycleError:
        return levels
    order, ready = [], list(graph.get_ready())
    heapify(ready)
    while ready:
        order.append(levels[first := heappop(ready)])
        graph.done(first)
        for freed in graph.get_ready():
            heappush(ready, freed)
    return order
