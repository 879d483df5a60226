"""What the front for predictions asks of a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv.data.new_rows import NewRows
from jaxsurv.estimators.readout import Readout
from jaxsurv.fitting.prediction.estimate import Errors, Estimate, Influence
from jaxsurv.fitting.prediction.groups import GroupEffects


class Question(NamedTuple):
    """The cumulative hazard, a rate, or the chance of a state; or the area under that chance.

    State 0 of a model with one kind of event is survival. An area is up to a single time.
    """

    kind: Literal["cumulative", "rate", "chance", "area"]
    times: np.ndarray
    state: int = 0
    # For a rate from increments: gives their weights, from the stratum and the times.
    weights: Callable[[int, np.ndarray], Readout] | None = None


class Linear(NamedTuple):
    """Values, one for each patient or each step, with the linear parts of their errors."""

    value: np.ndarray
    slopes: Any = None  # [values, columns]: the derivative in some parameters; None if exact
    columns: slice | np.ndarray = slice(None)  # which parameters those are
    cell: np.ndarray | None = None  # the baseline's increment that each value is
    group: np.ndarray | None = None  # the frailty group whose effect each includes

    def take(self, chosen: slice | np.ndarray) -> "Linear":
        parts = {name: getattr(self, name) for name in ("value", "slopes", "cell", "group")}
        return self._replace(**{n: part[chosen] for n, part in parts.items() if part is not None})


@dataclass(frozen=True)
class Patients:
    """The rows to predict for. Incomplete ones keep their places."""

    labels: pd.Index
    complete: np.ndarray  # [rows] bool
    strata: np.ndarray  # [rows, hazards]
    scores: Sequence[Sequence[Linear]]  # what each hazard needs to know of them
    given: np.ndarray | None = None  # [rows]: the time until which each is known to survive
    initial: np.ndarray | None = None  # [rows]: the state that each is then in

    def __len__(self) -> int:
        return len(self.complete)

    def take(self, rows: np.ndarray) -> Self:
        scores = [[score.take(rows) for score in of_hazard] for of_hazard in self.scores]
        names = ("labels", "complete", "strata", "given", "initial")
        parts = {n: part[rows] for n in names if (part := getattr(self, n)) is not None}
        return replace(self, scores=scores, **parts)


class Predictor:
    """Turns a fitted hazard into predictions. Results for rows are ``[rows, times]``."""

    errors: Errors | None  # None for a model whose predictions have none
    influence: Callable[[], Influence | None]  # None without the fitted rows
    smooth = False  # whether curves change between their `default_times`
    pooled = False  # whether the baseline is from a file that pools events
    estimate: "Predictor | None" = None  # what gives the values, if this gives only the errors

    def patients(self, rows: NewRows) -> Patients:
        raise NotImplementedError

    def with_frailties(self, groups: GroupEffects) -> "Predictor":
        """Give the model for rows that may be `InGroups`."""
        raise NotImplementedError

    def follow_up(self, patients: Patients) -> tuple[np.ndarray, np.ndarray]:
        """Give the times at which each row's curve begins, and at which it ends."""
        raise NotImplementedError

    def default_times(self, patients: Patients) -> np.ndarray:
        """Give every jump of the curves or, for smooth ones, a grid that spans follow-up."""
        raise NotImplementedError

    def each(self, patients: Patients, question: Question) -> tuple[np.ndarray, np.ndarray]:
        """Give every row's own prediction, and its standard error."""
        raise NotImplementedError

    def average(self, patients: Patients, share: np.ndarray, question: Question) -> Estimate:
        """Average over complete rows, whose shares add to 1. `by_row` holds their predictions."""
        raise NotImplementedError

    def along(
        self, pieces: Patients, start: np.ndarray, stop: np.ndarray
    ) -> "tuple[Predictor, Patients]":
        """Give the model for one patient, who is like each of the `pieces` in turn."""
        raise NotImplementedError

    def area_origin(self) -> float:
        """Give the time from which an area counts, unless another is `given`."""
        return 0.0


def one_patient(initial: np.ndarray | None, hazards: int = 1) -> Patients:
    """Stand for the patient of a path, whom the model itself then describes."""
    strata = np.zeros((1, hazards), int)
    return Patients(pd.Index(["path"]), np.ones(1, bool), strata, [[]] * hazards, None, initial)
