"""Choose the times between which a file that anyone may read pools its events."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxsurv.errors import DataError

FEWEST_EVENTS = 11


class Events(NamedTuple):
    """One stratum's event times, and how many there are at each. They are never weighted."""

    time: np.ndarray  # increasing
    number: np.ndarray

    def through(self, times: np.ndarray) -> np.ndarray:
        """Count the events up to and at each time."""
        return np.r_[0, np.cumsum(self.number)][np.searchsorted(self.time, times, "right")]


def _multiples(low: float, high: float, unit: float, power: int) -> np.ndarray:
    """List the multiples of unit × 10^power from `low` to `high`, as a person would type them."""
    step = unit * 10.0**power
    whole = np.arange(np.floor(low / step), np.floor(high / step) + 2) * unit
    values = whole * 10.0**power if power >= 0 else whole / 10.0**-power
    return values[(low <= values) & (values <= high)]


def round_down(time: float, span: float) -> float:
    """Keep the two leading digits of the `span`, so as to tell little of one patient's time."""
    power = int(np.floor(np.log10(span))) - 1 if span > 0 else 0
    return float(_multiples(time - 2 * 10.0**power, time, 1, power)[-1])


def round_span(begin: float, end: float, followed_to_end: float) -> tuple[float, float]:
    """Round the first entry and the last exit down, unless many patients share that exit."""
    shared = followed_to_end >= FEWEST_EVENTS
    return round_down(begin, end - begin), end if shared else round_down(end, end - begin)


def round_cuts(
    events: Events, begin: float, end: float, fewest: float = FEWEST_EVENTS
) -> list[float]:
    """Cut (begin, end] at ever less round times, while each step keeps the `fewest` events.

    A step is cut at one of the ten or more roundest times in it, which depend on no patient. Where
    many events share a step's last event time, it ends just there, so that coarse times stay exact.
    The result is empty if there are too few events in all.
    """
    time, so_far = events.time, np.r_[0, np.cumsum(events.number)]
    if so_far[np.searchsorted(time, end, "right")] < fewest:
        return []
    cuts = []
    waiting = [(begin, end, 0, int(np.searchsorted(time, end, "right")))]
    while waiting:
        low, high, first, last = waiting.pop()
        # The event times from `earliest` to before `latest` could each be the last of a first part.
        earliest = np.searchsorted(so_far, so_far[first] + fewest) - 1
        latest = np.searchsorted(so_far, so_far[last] - fewest, "right") - 1
        cut = None
        if earliest < latest:
            allowed = (time[earliest], np.nextafter(time[latest], -np.inf))
            cut = _roundest(*allowed, high - low)
            if cut is None and events.number[earliest] >= FEWEST_EVENTS:
                cut = time[earliest]
        if cut is None:
            shared = events.number[last - 1] >= FEWEST_EVENTS
            cuts.append(float(time[last - 1] if shared else high))
        else:
            middle = int(np.searchsorted(time, cut, "right"))
            waiting += [(cut, high, middle, last), (low, cut, first, middle)]
    return cuts


def _roundest(low: float, high: float, width: float) -> float | None:
    leading = int(np.floor(np.log10(width)))
    for unit, power in ((1, leading), (5, leading - 1), (1, leading - 1)):
        if len(found := _multiples(low, high, unit, power)):
            return float(found[len(found) // 2])
    return None


def checked_times(given: object) -> np.ndarray:
    try:
        times = np.unique(np.array(given, float))
    except (TypeError, ValueError):
        times = np.array([np.nan])
    if not len(times) or not np.isfinite(times).all():
        raise DataError(
            "`times` must be a list of numbers, with at least one finite time, as in `[365, 730]`."
        )
    return times


def require_events(times: np.ndarray, strata: dict[str, Events]) -> None:
    """Raise unless each stratum, by its name, has enough events between neighbouring `times`."""
    counts = np.array([np.diff(own.through(times), prepend=0) for own in strata.values()])
    if (counts >= FEWEST_EVENTS).all():
        return
    kept, since = [], np.zeros(len(strata))
    for time, column in zip(times, counts.T, strict=True):
        since = since + column
        if since.min() >= FEWEST_EVENTS:
            kept.append(time)
            since = np.zeros(len(strata))
    step, stratum = np.argwhere(counts.T < FEWEST_EVENTS)[0]
    begin, end = ["the origin", *written(times)][step : step + 2]
    others = f"`times=[{', '.join(written(kept))}]` would do. Or leave" if kept else "Leave"
    raise DataError(
        f"A file to share needs {FEWEST_EVENTS} events between neighbouring times, but "
        f"{list(strata)[stratum]} has {counts[stratum, step]:.0f} from {begin} to {end}. "
        f"{others} out `times`, to have them chosen."
    )


def written(times: Iterable[float]) -> list[str]:
    """Write times so that they read back exactly."""
    return [repr(float(time)).removesuffix(".0") for time in times]
