"""From the chances of each transition at each time to the chances of states, and their areas.

Arrays have the steps, or the times asked for, on their first axis, and patients on their last.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.estimators.readout import Readout, Totals

# With less than this chance of staying, nothing that follows depends on the increments.
_ROUND_OFF = 1e-11


class Term(NamedTuple):
    """Part of a curve's derivative: at time t, in increment k, it is weight × factor × slope."""

    readout: Readout  # gives the weight of k at t
    factor: np.ndarray  # [times, patients]
    slope: np.ndarray  # [steps, patients]


class Course(NamedTuple):
    """Curves, with their derivatives in each kind of increment as a few running totals.

    No array of steps × times is held, so a whole curve costs little more than one value.
    """

    value: np.ndarray  # [times, patients]
    terms: Sequence[Sequence[Term]]  # for each kind of increment

    def mapped(self, value: np.ndarray, slope: np.ndarray | float) -> "Course":
        """Give a function of the curves, from its `value` and its `slope`."""
        terms = [[term._replace(factor=term.factor * slope) for term in own] for own in self.terms]
        return Course(value, terms)

    def area(self, lengths: np.ndarray) -> "Course":
        """Add up the values, each held for its ``[times, patients]`` length of time."""
        ones = np.ones((1, self.value.shape[1]))

        def total(term: Term) -> Term:
            assert isinstance(term.readout, Totals)
            later = term.readout.pull_back(lengths * term.factor)
            return Term(Totals.of_all(len(later)), ones, term.slope * later)

        value = np.sum(np.where(lengths > 0, self.value, 0) * lengths, axis=0, keepdims=True)
        return Course(value, [[total(term) for term in own] for own in self.terms])

    def slopes(self, kind: int, scale: np.ndarray) -> np.ndarray:
        """Give the ``[steps, times, patients]`` derivatives, each multiplied by its `scale`."""
        total: Any = 0
        for readout, factor, slope in self.terms[kind]:
            part = readout.weights()[:, :, None] * factor
            part *= (slope * scale)[:, None]
            part += total
            total = part
        return total

    def over_steps(self, kind: int, scale: np.ndarray) -> np.ndarray:
        """Total the `slopes` over the steps: ``[times, patients]``."""
        terms = self.terms[kind]
        return np.sum([t.factor * t.readout.read(t.slope * scale) for t in terms], axis=0)

    def over_patients(self, kind: int, scale: np.ndarray) -> np.ndarray:
        """Total the `slopes` over the patients: ``[steps, times]``."""
        terms = self.terms[kind]
        return sum(t.readout.weights() * ((t.slope * scale) @ t.factor.T) for t in terms)  # type: ignore[return-value]


def survival_before(leaving: np.ndarray) -> np.ndarray:
    """Give the product-limit before each step and after the last: ``[steps + 1, ...]``."""
    survival = np.ones((len(leaving) + 1, *leaving.shape[1:]))
    np.cumprod(np.maximum(1 - leaving, 0), axis=0, out=survival[1:])
    return survival


def accumulate(counted: np.ndarray, leaving: np.ndarray, readout: Totals) -> Course:
    """Give Σ S(s−) × counted(s), where S is the product-limit of the chances of `leaving`.

    If the counted events are among those that leave, this is Aalen and Johansen's incidence. One
    more exit at s takes away its share of all that is still to come. The two kinds of increment
    are `counted` and `leaving`.
    """
    before = survival_before(leaving)[:-1]
    so_far = np.cumsum(before * counted, axis=0)
    value = readout.of_running(np.concatenate([np.zeros((1, *so_far.shape[1:])), so_far]))
    staying = 1 - leaving
    per_survivor = np.divide(1, staying, out=np.zeros_like(staying), where=staying > _ROUND_OFF)
    ones = np.ones_like(value)
    in_leaving = [Term(readout, ones, so_far * per_survivor), Term(readout, -value, per_survivor)]
    return Course(value, [[Term(readout, ones, before)], in_leaving])


def advance(chance: Any, moving: Any, edges: np.ndarray) -> Any:
    """Take ``[states, ...]`` chances through one time, given each transition's chance of `moving`.

    `edges` is ``[transitions, 2]``: from, and to. The arrays may be NumPy's or JAX's.
    """
    arrays = chance.__array_namespace__()
    after = list(chance)
    for (left, entered), move in zip(edges.tolist(), moving, strict=True):
        flow = chance[left] * move
        after[left], after[entered] = after[left] - flow, after[entered] + flow
    return arrays.stack(after)


def lengths_between(time: np.ndarray, origin: np.ndarray, tau: float) -> np.ndarray:
    """Give how long a step curve keeps each value in (origin, tau]: ``[steps + 1, patients]``."""
    edges = np.r_[-np.inf, time, np.inf][:, None]
    return np.diff(np.clip(edges, np.minimum(origin, tau), tau), axis=0)
