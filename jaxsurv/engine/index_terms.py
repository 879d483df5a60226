"""Terms with an effect for each of many groups. A row names its group in each by an index."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from jaxsurv.binning import rank
from jaxsurv.engine.by_rows import Sparse, by_row
from jaxsurv.engine.groups import Membership


class IndexTerm(NamedTuple):
    codes: np.ndarray  # [rows], from 0
    size: int  # the number of groups
    gamma: bool  # whether its frailties are gamma, and not log-normal


@dataclass(frozen=True, eq=False)
class Combinations:
    """The sets of groups that rows have. With one term, they are its groups."""

    in_rows: Membership  # each row has one
    members: np.ndarray  # [combinations, terms]: the positions of their effects, in rising order
    effects: int

    @cached_property
    def indicators(self) -> Sparse:
        """``[combinations, effects]``."""
        return by_row(self.members, np.ones(self.members.shape), self.effects)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Add up ``[combinations]`` values in each group."""
        return values @ self.indicators if self.members.shape[1] > 1 else values

    @cached_property
    def _pairs(self) -> tuple[Sparse, Sparse]:
        """The pairs of effects that share a combination, and which combinations those are."""
        members, size = self.members, self.effects
        first, second = np.triu_indices(members.shape[1], 1)
        codes = members[:, first] * size + members[:, second]
        pairs, place = np.unique(codes, return_inverse=True)
        pattern = scipy.sparse.csr_array((np.ones(len(pairs)), np.divmod(pairs, size)), (size,) * 2)
        place = place.reshape(codes.shape).astype(np.int32)
        return pattern, by_row(place, np.ones(place.shape), len(pairs)).T

    def gram(self, weights: np.ndarray) -> Sparse:
        """Give Zᵀ diag(weights) Z above its diagonal, for several terms."""
        pattern, combinations = self._pairs
        parts = (combinations @ weights, pattern.indices, pattern.indptr)
        return scipy.sparse.csr_array(parts, pattern.shape)


@dataclass(frozen=True, eq=False)
class IndexTerms:
    """All the effects make one vector. Those of the term with the most groups come first."""

    terms: Sequence[IndexTerm]
    strata: np.ndarray  # [rows]: rows of different strata never meet in the likelihood's table
    events: np.ndarray  # [rows]
    counts: np.ndarray  # [rows]
    # How often each row was drawn in a resample of whole groups. Each draw is a group of its own.
    drawn: np.ndarray | None = None

    def __reduce__(self) -> tuple:
        return IndexTerms, (self.terms, self.strata, self.events, self.counts, self.drawn)

    @cached_property
    def spans(self) -> list[slice]:
        """Where each term's effects lie."""
        sizes = np.array([term.size for term in self.terms])
        order = np.argsort(-sizes, kind="stable")
        ends = np.cumsum(sizes[order])[np.argsort(order)]
        return [slice(int(end - size), int(end)) for end, size in zip(ends, sizes, strict=True)]

    @property
    def size(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def longest(self) -> int:
        return max(term.size for term in self.terms)

    @cached_property
    def owner(self) -> np.ndarray:
        """The term of each effect."""
        owner = np.empty(self.size, int)
        for at, span in enumerate(self.spans):
            owner[span] = at
        return owner

    @cached_property
    def gamma(self) -> np.ndarray:
        return np.array([term.gamma for term in self.terms])[self.owner]

    @cached_property
    def members(self) -> np.ndarray:
        """``[rows, terms]``: the positions of each row's effects, in rising order."""
        pairs = sorted(zip(self.spans, self.terms, strict=True), key=lambda pair: pair[0].start)
        return np.column_stack([span.start + term.codes for span, term in pairs]).astype(np.int32)

    @cached_property
    def groups(self) -> Membership:
        return Membership(self.members, self.size)

    def in_rows(self, effects: np.ndarray) -> np.ndarray:
        """Add up each row's effects, on the host."""
        return self.groups.indicators.by_rows @ effects

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Add up ``[rows, ...]`` values in each group, on the host."""
        return self.groups.indicators.by_rows.T @ values

    @cached_property
    def combinations(self) -> Combinations:
        if len(self.terms) == 1:
            return Combinations(self.groups, np.arange(self.size)[:, None], self.size)
        codes = self.members[:, 0]
        for other in self.members.T[1:]:
            codes = rank(codes.astype(np.int64) * self.size + other)[1]
        members = np.empty((codes.max() + 1, len(self.terms)), np.int64)
        members[codes] = self.members
        in_rows = Membership(codes.astype(np.int32)[:, None], len(members))
        return Combinations(in_rows, members, self.size)

    @cached_property
    def copies(self) -> np.ndarray:
        """How many groups each effect stands for. One that was not drawn has no rows."""
        if self.drawn is None:
            return np.ones(self.size)
        return self.outer_group(np.maximum(self.drawn, 1))

    @cached_property
    def events_by_group(self) -> np.ndarray:
        drawn = 1 if self.drawn is None else self.drawn
        return self.totals(self.events * self.counts * drawn) / self.copies

    @cached_property
    def component(self) -> np.ndarray:
        """Number the sets of effects that no row and no stratum links to any other."""
        if not self.strata.any():
            return np.zeros(self.size, int)
        strata = self.strata.max() + 1
        links = self.totals(by_row(self.strata[:, None], np.ones(len(self.strata)), strata))
        graph = scipy.sparse.block_array([[None, links], [links.T, None]])
        labels = scipy.sparse.csgraph.connected_components(graph)[1][: self.size]
        return np.unique(labels, return_inverse=True)[1]

    @cached_property
    def batches(self) -> list[np.ndarray]:
        """List the components' effects as ``[components, width]`` arrays, padded with -1."""
        sizes, order = np.bincount(self.component), np.argsort(self.component, kind="stable")
        starts, classes = np.cumsum(sizes) - sizes, np.ceil(np.log2(sizes))
        batches = []
        for alike in (classes == size for size in np.unique(classes)):
            place = np.arange(sizes[alike].max())
            inside = place < sizes[alike, None]
            batches.append(np.where(inside, order[(starts[alike, None] + place) * inside], -1))
        return batches

    @cached_property
    def outermost(self) -> int | None:
        """The term whose groups hold those of all the others, if there is one."""
        fewest = int(np.argmin([term.size for term in self.terms]))
        codes = self.terms[fewest].codes
        return fewest if (self.outer_group(codes)[self.members] == codes[:, None]).all() else None

    def outer_group(self, codes: np.ndarray) -> np.ndarray:
        """Give each effect the ``[rows]`` code of one of its rows."""
        found = np.empty(self.size, codes.dtype)
        found[self.members] = codes[:, None]
        return found

    def resampled(self, counts: np.ndarray) -> "IndexTerms":
        return replace(self, drawn=counts / self.counts)
