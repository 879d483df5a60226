"""The chance of being in each state of a process, by group."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.outcome.causes import find
from jaxsurv.data.outcome.states import Moves, read_history
from jaxsurv.models.counting.grouping import read_groups
from jaxsurv.models.incidence.estimate import GroupEstimate
from jaxsurv.models.incidence.histories import Histories
from jaxsurv.models.incidence.occupation import Occupation, StateCourse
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
    moves, rows = Moves.of(history).take(sample.kept[history.kept]), Histories.of(sample, groups)
    own = {"ending": moves.target, "origin": moves.origin, "opening": moves.opening}
    rows = replace(rows, kinds=moves.states, notes=[*rows.notes, *moves.notes], **own)  # type: ignore[arg-type]
    return StateOccupation(conf, level, rows)


@dataclass(frozen=True, repr=False, eq=False)
class StateOccupation(GroupEstimate):
    """What `state_occupation` returns."""

    _KIND = "state occupation"

    @property
    def states(self) -> list[Any]:
        """The states: those that rows are spent in, and then the final ones."""
        return self._rows.kinds.tolist()

    @property
    def transitions(self) -> pd.DataFrame:
        """The number of moves from each state (the rows) to each (the columns)."""
        rows = self._rows
        assert rows.origin is not None and rows.opening is not None
        counts = Moves(rows.kinds, rows.origin, rows.ending, rows.opening, ()).counts(rows.copies)
        return pd.DataFrame(counts.astype(int), rows.kinds.rename("from"), rows.kinds.rename("to"))

    def probability(
        self, state: Any = None, times: Numbers = None, *, extend: bool = False
    ) -> Curves:
        """Give the chance of being in a state, as ``[groups, times]``."""
        edges = np.argwhere(self.transitions.to_numpy())
        target = Target.of_state(self.states, edges, find(self._rows.kinds, state, "state"))
        return replace(self._curves("probability", self._of(state), times, extend), _target=target)

    def time_in_state(self, state: Any = None, tau: float | None = None) -> pd.DataFrame:
        """Estimate the mean time in a state, from the first entry to `tau`; see `time_lost`."""
        return self._mean_table(self._of(state), tau)

    def compare_time_in_state(self, state: Any = None, tau: float | None = None) -> pd.DataFrame:
        """Compare each group's time in a state with the first's; see `compare_restricted_means`."""
        return self._compared(self._of(state), tau)

    def to_frame(self) -> pd.DataFrame:
        """Give ``group``, ``state``, ``time``, ``estimate``, ``se`` and limits, by event time."""
        return self._frame("state", [self.probability(state) for state in self.states])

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

        kinds = (
            self.states if state is None else [self.states[find(self._rows.kinds, state, "state")]]
        )
        curves = [self.probability(kind) for kind in kinds]
        layers = Layers(kinds, curves, [None] * len(kinds), self._groups)
        return draw(layers, "Probability", ax, stacked, group, band, at_risk, style)

    @cached_property
    def _parts(self) -> list[Occupation]:
        return [Occupation(rows) for rows in self._groups]

    def _of(self, state: Any) -> list[StateCourse]:
        return [StateCourse(part, find(self._rows.kinds, state, "state")) for part in self._parts]

    def _report(self) -> Report:
        rows, end, counts = self._rows, min(own.span[1] for own in self._groups), self.transitions
        values = [part.value[part.time.searchsorted(end, "right")] for part in self._parts]
        table = pd.DataFrame(values, rows.groups, [f" {state}" for state in rows.kinds])
        moves = [f"{a} → {b}: {n:,}" for (a, b), n in counts.stack().items() if n]
        footer = [
            f"The probabilities are at time {end:g}, the last at which every group is followed."
        ]
        notes = [f"Moves: {'; '.join(moves) or 'none'}.", *rows.notes]
        return Report("State occupation", rows.header, table, footer, notes)
