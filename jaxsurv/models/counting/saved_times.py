"""Choose the times at which a file that anyone may read keeps a curve."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.sample import names_patients
from jaxsurv.errors import DataError, listing, warn
from jaxsurv.estimators.round_times import (
    FEWEST_EVENTS,
    Events,
    require_events,
    round_cuts,
    written,
)
from jaxsurv.fitting.saving.options import Saving

# Says whether the step from one time to another hides every patient.
Hides = Callable[[float, float], bool]
MOST_STEPS = 512


def read_save_options(times: object, exact: bool, pooled: bool) -> np.ndarray | None:
    """Give the `times`. An estimate that is `pooled` already can only be saved as it is."""
    how = Saving.of(times, exact)
    if pooled and (exact or times is not None):
        raise DataError(
            "This estimate comes from a file that pools events, and can only be saved as it is. "
            "Save the original estimate with other `times`, or with `exact=True`."
        )
    return how.times


def header_without_totals(header: list[str], weighted: bool) -> list[str]:
    """Drop a printout's last line. Its totals, less those that are shown, would give the rest."""
    return [*header[:-1], "With sampling weights"] if weighted else header[:-1]


class SavedTimes:
    """Chooses the times of one file's curves, and keeps track of what it has to leave out."""

    def __init__(self, times: np.ndarray | None, groups: pd.Index) -> None:
        self.times = times
        self._groups_are_people = any(map(names_patients, groups.names))
        self._events: dict[str, Events] = {}
        self._revealing: list[str] = []
        self._without_curve: list[str] = []
        self._unnamed = 0

    def may_name(self, people: int) -> bool:
        """Say whether a group is large enough for its label to be nobody's id."""
        allowed = people >= FEWEST_EVENTS and not self._groups_are_people
        self._unnamed += not allowed
        return allowed

    def leave_out(self, name: str) -> np.ndarray:
        self._without_curve.append(name)
        return np.zeros(0)

    def choose(
        self,
        name: str,
        events: Events,
        span: tuple[float, float],
        hides: Hides,
        known: Callable[[np.ndarray], np.ndarray],
        most_steps: int = MOST_STEPS,
    ) -> np.ndarray:
        """Give one curve's times; none if it has too few events.

        Args:
            name: what to call the curve in a message.
            span: its rounded beginning and end.
            known: marks the times at which the curve has a value.
        """
        if self.times is None:
            fewest = max(FEWEST_EVENTS, events.number.sum() / most_steps)
            cuts = np.array(round_cuts(events, *span, fewest))
            cuts = _merged(cuts[known(cuts)], hides)
            if not len(cuts):
                return self.leave_out(name)
            end = np.array(span[1:])
            flat_to_the_end = known(end) & (events.through(end) == events.through(cuts[-1:]))
            return np.union1d(cuts, end[flat_to_the_end])
        cuts = self.times[known(self.times)]
        if not len(cuts) or not hides(-np.inf, np.inf):
            return self.leave_out(name)
        self._events[name] = events
        for low, high in zip(np.r_[-np.inf, cuts[:-1]], cuts, strict=True):
            if not hides(low, high):
                self._revealing.append(f"the step of {name} that ends at {written([high])[0]}")
        return cuts

    def check(self) -> None:
        """Raise if the user's times reveal a patient, and warn of what the file lacks."""
        if self.times is not None and self._revealing:
            require_events(self.times, self._events)
            raise DataError(
                f"A file to share needs events of {FEWEST_EVENTS} patients between neighbouring "
                f"times, and too few make up {self._revealing[0]}. Pass fewer `times`, or leave "
                "them out to have them chosen."
            )
        if lacking := self._lacking():
            warn(f"{' '.join(lacking)} `exact=True` keeps all, in a file that is not for sharing.")

    def _lacking(self) -> list[str]:
        lines = []
        if self._without_curve:
            names = listing(self._without_curve)
            lines.append(f"To protect patients, the file has no curve for {names}: too few events.")
        if self._unnamed:
            lines.append(
                f"It leaves out groups of under {FEWEST_EVENTS} patients, and labels that are ids."
            )
        return lines

    def notes(self) -> list[str]:
        """Describe the file for its printout."""
        pooling = (
            f"From a file that pools at least {FEWEST_EVENTS} events in each step. Curves are "
            "exact at their saved times and interpolated between them, as are quantiles and areas. "
            "The errors leave out that of interpolation."
        )
        return [pooling, *self._lacking()]


def _merged(cuts: np.ndarray, hides: Hides) -> np.ndarray:
    """Join each step that reveals a patient to the next. The last joins the one before, or goes."""
    kept: list[Any] = [-np.inf]
    for cut in cuts:
        if hides(kept[-1], cut):
            kept.append(cut)
    if len(kept) > 1 and hides(kept[-2], cuts[-1]):
        kept[-1] = cuts[-1]
    return np.array(kept[1:])
