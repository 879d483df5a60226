"""The rules of a file fit to share: curves at a few times only, each behind many events."""

from collections.abc import Callable, Iterable
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxsurv.data.given import Numbers
from jaxsurv.data.new_rows import NewRows, per_row
from jaxsurv.data.tables.columns import numbers
from jaxsurv.data.tables.groups import level_labels
from jaxsurv.errors import DataError, listing
from jaxsurv.memory import require_memory
from jaxsurv.results.curves import Curves, read_times

FEWEST_EVENTS = 11


def checked_times(given: object, held: np.ndarray | None) -> np.ndarray:
    """Read the `times` to save at. A fit that is already shared has only those `held`."""
    times = np.unique(read_times(given, 1))
    if not len(times) or np.isinf(times).any():
        raise DataError("`times` must list at least one finite time, as in `[365, 730]`.")
    if held is not None:
        _require_held(times, held)
    return times


def require_events(
    times: np.ndarray,
    time: np.ndarray,
    events: np.ndarray,
    stratum: np.ndarray,
    levels: pd.Index | None,
) -> None:
    """Count `events`, which are never weighted, up to each of `times` in each stratum."""
    strata, width = 1 if levels is None else len(levels), len(times) + 1
    require_memory(32 * strata * width, "Curves at these times", "Pass fewer `times`.")
    cell = stratum * width + np.searchsorted(times, time)
    counts = np.bincount(cell, events, strata * width).reshape(strata, width)
    if (counts[:, :-1] >= FEWEST_EVENTS).all():
        return

    def name(code: np.intp) -> str:
        return "the fit" if levels is None else f"stratum `{level_labels(levels)[code]}`"

    kept: list[float] = []
    totals, since = counts.sum(axis=1), np.zeros(strata)
    for at, column in zip(times, counts.T, strict=False):
        if (since := since + column).min() >= FEWEST_EVENTS:
            kept, since = [*kept, at], 0 * since
    if totals.min() < FEWEST_EVENTS:
        remedy = (
            f"No times would do, as {name(totals.argmin())} has {totals.min():,.0f} in all. "
            f"{'Fit more rows' if levels is None else 'Pool the small strata'}, and refit."
        )
    else:
        kept = kept or [_first_time(time, events, stratum)]
        remedy = f"`times=[{', '.join(written(kept))}]` would do."
    interval, code = np.argwhere(counts[:, :-1].T < FEWEST_EVENTS)[0]
    begin, end = ["the origin", *written(times)][interval : interval + 2]
    raise DataError(
        f"A file to share needs {FEWEST_EVENTS} events between neighbouring times in each stratum, "
        f"but {name(code)} has {counts[code, interval]:.0f} from {begin} to {end}. {remedy}"
    )


def _first_time(time: np.ndarray, events: np.ndarray, stratum: np.ndarray) -> float:
    """Find a round time by which every stratum has enough events; the exact one is a patient's."""
    rows = pd.DataFrame({"time": time, "events": events, "stratum": stratum}).sort_values("time")
    enough = rows[rows.groupby("stratum").events.cumsum() >= FEWEST_EVENTS]
    least = float(enough.groupby("stratum").time.min().max())
    step = 10.0 ** (np.floor(np.log10(abs(least) or 1)) - 1)
    return max(float(f"{(np.floor(least / step) + 1) * step:.3g}"), least)


def written(times: Iterable[float]) -> list[str]:
    """Write times so that they read back exactly."""
    return [repr(float(time)).removesuffix(".0") for time in times]


def refuse(what: str, held: np.ndarray) -> NoReturn:
    raise DataError(
        f"This model was saved to share, so it has no {what}. It gives survival and cumulative "
        f"hazard at times {listing(written(held), 12)} only. For more, use the original fit."
    )


def _require_held(times: np.ndarray, held: np.ndarray, name: str = "times") -> None:
    if len(other := np.setdiff1d(times[~np.isnan(times)], held)):
        refuse(f"curves for `{name}` of {listing(written(other))}", held)


def curves_at(
    held: np.ndarray | None,
    rows: NewRows,
    times: Numbers,
    given: Numbers,
    at: Callable[[Numbers], Curves],
) -> Curves:
    """Predict `at` the times asked for which, if the fit is a shared one, must be `held`."""
    if held is None:
        return at(times)
    times = held.copy() if times is None else read_times(times, len(rows.x))
    _require_held(times, held)
    if given is not None:
        given = numbers(per_row(given, "given", rows.labels), "given", rows.labels)
        _require_held(given, held, "given")
    return _SharedCurves(**vars(at(times)))


class _SharedCurves(Curves):
    def quantiles(self, probs: object = None) -> pd.DataFrame:
        refuse("`quantiles`", self.time)
