"""The chance of being in each state of a process, by group."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.outcome.causes import find
from jaxsurv.data.outcome.states import Moves, read_history
from jaxsurv.models.counting.estimate import GroupEstimate, Key
from jaxsurv.models.counting.group_curve import StepCurve
from jaxsurv.models.counting.grouping import read_groups
from jaxsurv.models.counting.histories import Histories
from jaxsurv.models.counting.pooling import GroupToPool
from jaxsurv.models.incidence.occupation import Occupation, StateCurve, at_the_start
from jaxsurv.models.incidence.saved_states import saved_times_of_states
from jaxsurv.results.curves import Curves, Target
from jaxsurv.results.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def state_occupation(
    formula: object,
    data: object = None,
    *,
    subject: Column = None,
    state: Column = None,
    weights: Column = None,
    counts: Column = None,
    cluster: Column = None,
    conf: str = "log-log",
    level: float = 0.95,
    given: float | None = None,
    merge_times: bool = True,
) -> "StateOccupation":
    """Estimate the chance of being in each state at each time, for any graph of states.

    The first distribution is that of the subjects' first rows or, if they enter at different
    times, of those at risk at the group's first move. An impossible history is an error.

    Args:
        formula: ``"Surv(start, stop, to, censored=0) ~ groups"``, or a `Surv` of n rows. `to` is
            the state that a row ends by entering.
        subject: whose each row is. Like `state`, it is a column name or an ``[n]`` array.
        state: the state that each row is spent in; by default the one that its subject
            last entered, and ``"initial"`` before any.
        given: start at this time, from the states of those under observation then, as R's
            ``start.time`` does.
        data, weights, counts, cluster, conf, level, merge_times: as in `cumulative_incidence`.

    Example:
        >>> where = js.state_occupation(f"{moves} ~ 1", stays, subject="id", state="state")

    Reference:
        Datta and Satten (2001), Statistics and Probability Letters 55, 403-411.
    """
    per_row = {"weights": weights, "counts": counts, "cluster": cluster, "subject": subject}
    per_row["state"] = state
    sample, groups = read_groups(formula, data, per_row, merge_times, events="moves")
    history = sample
    if state is None and subject is not None:  # a row that is dropped still changes the state
        history = read_history(formula, data, per_row, sample, merge_times)
    moves = Moves.of(history).take(sample.kept[history.kept])
    rows = Histories.of_subjects(sample, groups)
    rows = replace(
        rows,
        kinds=moves.states,
        ending=moves.target,
        origin=moves.origin,
        opening=moves.opening,
        notes=[*rows.notes, *moves.notes],
    )
    return StateOccupation(conf, level, rows, describe_states(rows))._beyond(given)


def _moves(rows: Histories) -> np.ndarray:
    """Count the moves, as ``[from, to]``."""
    assert rows.origin is not None and rows.opening is not None
    return Moves(rows.kinds, rows.origin, rows.ending, rows.opening, ()).counts(rows.copies)


def describe_states(rows: Histories) -> list[tuple[bool, bool]]:
    """Say of each state whether another final one competes with it, and whether it is final."""
    states, edges = rows.kinds.tolist(), np.argwhere(_moves(rows))
    return [Target.of_state(states, edges, code)[1:] for code in range(len(states))]


@dataclass(frozen=True, repr=False, eq=False)
class StateOccupation(GroupEstimate):
    """What `state_occupation` returns.

    Methods that give `Curves` have one per group, at `times` or else at every event time. Past a
    group's last follow-up they are NaN, unless nobody is left or `extend` is true. With `given`,
    they start from the states of those under observation at that time, and are NaN before it.
    """

    _targets: list[tuple[bool, bool]]
    _KIND = "state occupation"
    _CONDITION = "the states of those under observation at"

    @property
    def states(self) -> list[Any]:
        """The states: those that rows are spent in, and then the final ones."""
        return self._rows.kinds.tolist()

    @property
    def transitions(self) -> pd.DataFrame:
        """The number of moves from each state (the rows) to each (the columns)."""
        rows = self._histories("The table of moves")
        counts = np.sum([_moves(group) for group in rows.by_group], axis=0).astype(int)
        return pd.DataFrame(counts, rows.kinds.rename("from"), rows.kinds.rename("to"))

    def probability(
        self,
        state: Any = None,
        times: Numbers = None,
        *,
        given: float | None = None,
        extend: bool = False,
    ) -> Curves:
        """Give the chance of being in a state, as ``[groups, times]``."""
        code = self._code(state)
        return self._of_state(self._beyond(given)._curves("probability", code, times, extend), code)

    def difference(
        self,
        times: Numbers = None,
        *,
        state: Any = None,
        given: float | None = None,
        extend: bool = False,
    ) -> Curves:
        """Give each later group's chance of a state less the first's, as ``[groups - 1, times]``.

        The errors count the clusters or subjects that two groups share.
        """
        fit, code = self._beyond(given), self._code(state)
        return self._of_state(fit._contrast("risk difference", code, times, extend), code)

    def ratio(
        self,
        times: Numbers = None,
        *,
        state: Any = None,
        given: float | None = None,
        extend: bool = False,
    ) -> Curves:
        """Give each later group's chance of a state over the first's, as ``[groups - 1, times]``.

        The limits are from its logarithm, and are NaN where either chance is zero.
        """
        fit, code = self._beyond(given), self._code(state)
        return self._of_state(fit._contrast("risk ratio", code, times, extend), code)

    def time_in_state(
        self,
        state: Any = None,
        tau: float | None = None,
        *,
        given: float | None = None,
        extend: bool = False,
    ) -> pd.DataFrame:
        """Estimate the mean time in a state, from the first entry or `given`; see `time_lost`."""
        return self._beyond(given)._mean_table(self._code(state), tau, extend)

    def compare_time_in_state(
        self,
        state: Any = None,
        tau: float | None = None,
        *,
        given: float | None = None,
        extend: bool = False,
    ) -> pd.DataFrame:
        """Compare each group's time in a state with the first's; see `compare_restricted_means`."""
        return self._beyond(given)._compared_means(self._code(state), tau, extend)

    def to_frame(self) -> pd.DataFrame:
        """Give ``group``, ``state``, ``time``, ``estimate``, ``se`` and limits, by event time."""
        return self._frame_of_kinds("probability", "state")

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        state: Any = None,
        stacked: bool = False,
        group: Any = None,
        band: bool | None = None,
        at_risk: object = None,
        **style: Any,
    ) -> "Axes":
        """Draw the probabilities as `CumulativeIncidence.plot` does, with states for causes."""
        from jaxsurv.models.incidence.figure import Layers, draw

        codes = self._kinds_kept() if state is None else [self._code(state)]
        curves = [self._to_draw("probability", code) for code in codes]
        layers = Layers(
            [self.states[code] for code in codes], curves, [None] * len(codes), self._rows
        )
        return draw(layers, "Probability", ax, stacked, group, band, at_risk, style)

    def _code(self, state: Any) -> int:
        return find(self._rows.kinds, state, "state")

    def _of_state(self, curves: Curves, code: int) -> Curves:
        return replace(curves, _target=Target(self.states[code], *self._targets[code]))

    def _keys(self) -> list[Key]:
        return list(range(len(self.states)))

    @cached_property
    def _occupations(self) -> dict[Histories, Occupation]:
        return {}

    def _estimate(self, rows: Histories, key: Key) -> StepCurve:
        if rows not in self._occupations:
            self._occupations[rows] = Occupation(rows, at_the_start(rows))
        return StateCurve(self._occupations[rows], int(key))

    def _saved_times(self, group: GroupToPool, at: int) -> dict[Key, np.ndarray]:
        return dict(enumerate(saved_times_of_states(group, self._group_curves(0)[at])))

    def _default_times(self, key: Key) -> np.ndarray:
        """A state may be occupied from the beginning."""
        curves = [curve for curve in self._group_curves(key) if curve.exists]
        occupied = [curve.begin for curve in curves if curve.value[0] > 0]
        return np.union1d(super()._default_times(key), occupied)

    def _read(self, key: Key, times: np.ndarray, extend: bool) -> tuple[np.ndarray, np.ndarray]:
        value, variance = super()._read(key, times, extend)
        if self._rows.given is not None:
            earlier = times < self._rows.given
            value[:, earlier] = variance[:, earlier] = np.nan
        return value, variance

    def _report(self) -> Report:
        rows = self._rows
        end, when = self._printed_time(self._keys())
        table = pd.DataFrame(index=rows.groups)
        for code, state in enumerate(self.states):
            table[f" {state}"] = [curve.value_at(end) for curve in self._group_curves(code)]
        footer = [f"The probabilities are at {when}."]
        notes = rows.notes
        if isinstance(rows, Histories):
            moves = [f"{a} → {b}: {n:,}" for (a, b), n in self.transitions.stack().items() if n]
            notes = [f"Moves: {'; '.join(moves) or 'none'}.", *notes]
        return Report("State occupation", self._header(), table, footer, notes)
