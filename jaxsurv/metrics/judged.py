"""Read the outcome and the predictions that a metric compares."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.given import Numbers
from jaxsurv.data.inputs import gather
from jaxsurv.data.outcome.causes import find
from jaxsurv.data.outcome.surv import Surv
from jaxsurv.data.row_labels import Positions
from jaxsurv.data.sample import Sample, make_sample
from jaxsurv.data.tables.columns import shared_index
from jaxsurv.data.tables.comparisons import positions
from jaxsurv.data.tables.matrices import as_matrix
from jaxsurv.errors import DataError, refuse_rows
from jaxsurv.results.curves import Curves, read_times
from jaxsurv.results.report import Reported

_EXTEND = "For times past a stratum's follow-up, predict with `extend=True`."
_RISKS = ("distribution", "probability", "cumulative incidence")


def read_outcome(outcome: Surv, several: bool = False, **per_row: object) -> Sample:
    if not isinstance(outcome, Surv):
        raise DataError(f"Pass the outcome as `Surv(time, event)`; got {type(outcome).__name__}.")
    sample = make_sample(gather(outcome, None, per_row, several=several), merge_times=True)
    if sample.n_dropped:
        raise DataError(
            f"{sample.n_dropped:,} rows have a missing outcome, risk or weight. Drop them first, "
            "so that every model is judged on the same rows."
        )
    if sample.cluster is not None:
        sample.require_units()
    return sample


def require_same_rows(outcome: Surv, **given: object) -> None:
    """Raise if any two of the outcome, the predictions and the per-row options differ in labels."""
    labels = {name: _labels(values) for name, values in given.items()}
    labels = {"outcome": outcome._outcome.index} | labels
    known = [(name, index) for name, index in labels.items() if index is not None]
    for name, index in known[1:]:
        if len(index) == len(known[0][1]) and not index.equals(known[0][1]):
            raise DataError(
                f"`{name}` and `{known[0][0]}` have different indexes, so their rows may not "
                "match. Predict for the very rows of the outcome. To pair by position, pass "
                "arrays: a Series' `.to_numpy()`, or the `estimate` of `Curves`."
            )


def _labels(values: object) -> pd.Index | None:
    index = values.labels if isinstance(values, Curves) else getattr(values, "index", None)
    return index if isinstance(index, pd.Index) and not isinstance(index, Positions) else None


def _require_own_cause(curves: Curves, sample: Sample, cause: Any, name: str) -> None:
    if (target := curves._target) is None:
        return
    if not target.final:
        raise DataError(
            f"`{name}` is the chance of being in {target.name!r}, a state that can be left, so it "
            "is not the risk of an event by each time. Predict that with `cause_specific`."
        )
    kinds = sample.kinds_of_event.levels
    if len(kinds) < 2 and not target.competing:
        return
    if sample.causes is None:
        raise DataError(
            f"`{name}` is the risk of {target.name!r} among competing events, and the outcome "
            "names none. Write it as `Surv(time, cause, censored=0)`, and pass that `cause`."
        )
    if positions(kinds, [target.name])[judged := find(kinds, cause)] != 0:
        raise DataError(
            f"`{name}` has the curves of {target.name!r}, but the cause judged is "
            f"{kinds.tolist()[judged]!r}. Predict and judge the same cause, under one name."
        )


def of_cause(sample: Sample, cause: Any) -> np.ndarray:
    """Mark the rows that end in the event that is predicted."""
    if sample.causes is not None:
        sample.require_events()
    kinds = sample.kinds_of_event
    return kinds.codes == find(kinds.levels, cause)


class Predicted(NamedTuple):
    """Perhaps the caller's own memory, so it is read one time at a time."""

    values: np.ndarray  # [input rows, times]
    times: np.ndarray
    is_survival: bool
    kept: np.ndarray

    def risk(self, at: int) -> np.ndarray:
        column = self.values[self.kept, at]
        return 1 - column if self.is_survival else column

    def score(self, at: int) -> np.ndarray:
        """The order of the risks, without the round-off of taking them from 1."""
        return self.values[self.kept, at] * (-1 if self.is_survival else 1)


def read_predictions(
    outcome: Surv, sample: Sample, given: Any, times: Numbers, kind: str, name: str, cause: Any
) -> Predicted:
    """An array holds the `kind` "survival", "risk" or any "score". `Curves` say what they hold."""
    if isinstance(given, Curves):
        own = "survival" if given.quantity == "survival" else "risk"
        ranks = kind == "score" and given.quantity == "cumulative hazard"
        if own == "risk" and given.quantity not in _RISKS and not ranks:
            raise DataError(f"Pass `Curves` of survival or incidence, not of {given.quantity}.")
        if own == "survival" and len(sample.kinds_of_event.levels) > 1:
            raise DataError("With competing risks, pass the cause's `incidence`, not `survival`.")
        _require_own_cause(given, sample, cause, name)
        values, kind = given.estimate, "score" if ranks else own
        if times is not None:
            place = pd.Index(given.time).get_indexer_for(read_times(times, 1))
            if (place < 0).any():
                raise DataError("The `Curves` lack some of `times`. Predict at those times.")
            values = values[:, place]
        times = given.time if times is None else times
        given = values
    if isinstance(given, Reported):
        raise DataError(
            f"`{name}` is a model. Pass its predictions, as `fit.survival(rows, times)`."
        )
    shared_index({"outcome": sample.kept, name: given})  # checks the number of rows
    values, grid = as_matrix(given), read_times(times, 1)
    if kind == "score" and values.shape[1] == 1:
        values = np.broadcast_to(values, (len(values), len(grid)))
    if values.shape != (len(outcome), len(grid)) or not len(grid):
        raise DataError(f"`{name}` has shape {values.shape}, not {(len(outcome), len(grid))}.")
    low, high = values.min(axis=1), values.max(axis=1)
    if kind == "score":
        refuse_rows(np.isnan(low), f"`{name}` is missing", _EXTEND, sample.index)
    else:
        invalid = ~((low >= 0) & (high <= 1))
        remedy = _EXTEND if np.isnan(low).any() else f"Pass predicted {kind}, between 0 and 1."
        refuse_rows(invalid, f"`{name}` is not a probability", remedy, sample.index)
    return Predicted(values, grid, kind == "survival", sample.kept)
