"""What a model supplies if its cumulative hazard is a sum over steps of time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.new_rows import NewRows
from jaxsurv.estimators.readout import share_elapsed
from jaxsurv.fitting.prediction.predictor import Linear

# rule(scores, levels, known), in `jax.numpy`, for arrays that have a cell per patient and step.
Rule = Callable[[Sequence[Array], Sequence[Array], Sequence[Array]], Array]


class Steps(NamedTuple):
    """One stratum's steps."""

    time: np.ndarray  # when each ends
    opening: np.ndarray | None  # when each begins; None if they are jumps
    levels: Sequence[Linear]  # what was estimated for each
    known: Sequence[np.ndarray]  # and any constants
    share: np.ndarray | None = None  # how much of each counts, along a path
    scores: Sequence[Linear] = ()  # the patient's in each, along a path

    def take(self, chosen: slice | np.ndarray) -> "Steps":
        return Steps(
            self.time[chosen],
            None if self.opening is None else self.opening[chosen],
            [level.take(chosen) for level in self.levels],
            [values[chosen] for values in self.known],
            None if self.share is None else self.share[chosen],
            [score.take(chosen) for score in self.scores],
        )

    def elapsed(self, times: np.ndarray) -> np.ndarray:
        """Say how much of each step has passed by each time: ``[steps, times]``."""
        opening = self.time if self.opening is None else self.opening
        return share_elapsed(times, opening[:, None], self.time[:, None])


class Hazard:
    """One kind of event. A patient enters by a few scores, and a step of time by a few levels.

    The `rule` turns those into the step's increment of the cumulative hazard or, if there are
    several transitions, into the chance of this one. Autodiff does the rest.
    """

    rule: Rule
    smooth = False  # whether the steps are spread over time
    pooled = False
    # For an average over frailties: maps a cumulative hazard to the population's, with the slope.
    marginal: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None

    def scores(self, rows: NewRows) -> list[Linear]:
        """Each should be on a scale on which a change of 1 matters, as a log hazard is."""
        raise NotImplementedError

    def steps(self, stratum: int) -> Steps:
        raise NotImplementedError

    def follow_up(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each stratum's first entry and last exit."""
        raise NotImplementedError

    def typical_score(self, stratum: int) -> float | None:
        """Give any safe first score, if the increments are in proportion to its exponential."""
        return None

    def times_in(self, strata: np.ndarray) -> np.ndarray:
        """List the times at which the steps of these strata end."""
        return np.unique(np.concatenate([[], *(self.steps(s).time for s in np.unique(strata))]))


class VaryingEffects(NamedTuple):
    """A score for each column whose effect changes with time, and a level for that change."""

    effects: TimeEffects
    theta: np.ndarray  # the model's parameters, of which the changes are the last
    reach: np.ndarray  # [varying columns]: how far each one's effect goes

    @classmethod
    def of(
        cls, effects: TimeEffects, theta: np.ndarray, multipliers: np.ndarray
    ) -> "VaryingEffects":
        unscaled = cls(effects, theta, np.ones(len(effects.columns)))
        changes = [level.value for level in unscaled.levels(multipliers)]
        return cls(effects, theta, np.array([np.abs(c).max(initial=0) or 1.0 for c in changes]))

    @property
    def _columns(self) -> np.ndarray:
        return self.effects.columns[len(self.effects.design.names) :]

    def scores(self, x: np.ndarray) -> list[Linear]:
        return [
            Linear(x[:, c] * r) for c, r in zip(np.unique(self._columns), self.reach, strict=False)
        ]

    def levels(self, multipliers: np.ndarray) -> list[Linear]:
        """`multipliers` are those of `TimeEffects`, for each step."""
        levels = []
        for column, reach in zip(np.unique(self._columns), self.reach, strict=False):
            from_end = np.flatnonzero(self._columns == column) - len(self._columns)
            slopes = multipliers[:, from_end] / reach
            parameters = len(self.theta) + from_end
            levels.append(Linear(slopes @ self.theta[parameters], slopes, parameters))
        return levels


def total_score(scores: Sequence[Array], levels: Sequence[Array]) -> Array:
    """Add to the first score what `VaryingEffects` contribute, which follow it and the baseline."""
    return sum((z * change for z, change in zip(scores[1:], levels[1:], strict=True)), scores[0])


@dataclass(frozen=True)
class PathHazard(Hazard):
    """The hazard of one patient whose scores, and perhaps stratum, change at known times."""

    rule: Rule
    path: Steps
    span: tuple[float, float]
    smooth: bool
    pooled: bool
    marginal: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None

    @classmethod
    def of(
        cls,
        hazard: Hazard,
        scores: Sequence[Linear],
        strata: np.ndarray,
        start: np.ndarray,
        stop: np.ndarray,
    ) -> "PathHazard":
        pieces = []
        for row, stratum in enumerate(strata):
            steps, begin, end = hazard.steps(stratum), start[row], stop[row]
            share = np.diff(steps.elapsed(np.array([begin, end])))[:, 0]
            met = np.flatnonzero(share)
            steps = steps._replace(share=share).take(met)
            if steps.opening is not None:
                opening = np.maximum(steps.opening, begin)
                steps = steps._replace(time=np.minimum(steps.time, end), opening=opening)
            pieces.append(steps._replace(scores=[s.take(np.full(len(met), row)) for s in scores]))
        last = min(stop[-1], hazard.follow_up()[1][strata[-1]])
        about = (hazard.smooth, hazard.pooled, hazard.marginal)
        return cls(hazard.rule, _joined(pieces), (start[0], last), *about)

    def steps(self, stratum: int) -> Steps:
        return self.path

    def follow_up(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.span[:1]), np.array(self.span[1:])


def _joined(pieces: Sequence[Steps]) -> Steps:
    def stacked(parts: Sequence[np.ndarray | None]) -> np.ndarray | None:
        return None if parts[0] is None else np.concatenate(parts)  # type: ignore[arg-type]

    def linear(parts: Sequence[Linear]) -> Linear:
        """Strata may have parameters of their own, so the slopes are put side by side."""
        value, _, _, cell, group = zip(*parts, strict=True)
        slopes, columns = None, parts[0].columns
        if parts[0].slopes is not None and isinstance(columns, slice):
            slopes = np.concatenate([part.slopes for part in parts])
        elif parts[0].slopes is not None:
            columns = np.unique(np.concatenate([part.columns for part in parts]))
            slopes = np.concatenate([p.slopes @ (p.columns[:, None] == columns) for p in parts])  # type: ignore[index]
        return Linear(np.concatenate(value), slopes, columns, stacked(cell), stacked(group))

    time, opening, levels, known, share, scores = zip(*pieces, strict=True)
    return Steps(
        np.concatenate(time),
        stacked(opening),
        [linear(parts) for parts in zip(*levels, strict=True)],
        [np.concatenate(parts) for parts in zip(*known, strict=True)],
        stacked(share),
        [linear(parts) for parts in zip(*scores, strict=True)],
    )
