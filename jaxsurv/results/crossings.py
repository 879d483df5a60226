"""Find the times at which a survival curve, and its limits, first fall to some values."""

from collections.abc import Callable

import numpy as np

# Products that should equal a round probability miss it by round-off.
_PLATEAU_TOLERANCE = 1e-9
_POINTS_IN_GAP, _SMOOTH_ROUNDS = 8, 4
# Gives ``[3, times]``: survival and its two limits.
Evaluate = Callable[[np.ndarray], np.ndarray]


def _places(survival: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the first position at or below each target, and the first clearly below it."""
    fallen = np.fmax.accumulate(np.r_[-np.inf, -survival])[1:]
    reached = np.searchsorted(fallen, -(target + _PLATEAU_TOLERANCE))
    return reached, np.searchsorted(fallen, -(target - _PLATEAU_TOLERANCE), "right")


def first_crossing(
    time: np.ndarray, survival: np.ndarray, target: np.ndarray, end: float
) -> np.ndarray:
    """Find when a step curve first falls to each `target`: the middle of any plateau there."""
    reached, below = _places(survival, target)
    return (np.append(time, np.nan)[reached] + np.append(time, end)[below]) / 2


def _closer(
    time: np.ndarray,
    bands: np.ndarray,
    target: np.ndarray,
    evaluate: Evaluate,
    jumps: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Add some times within each gap in which a band crosses a target."""
    after = np.unique([_places(band, target) for band in bands])
    after = after[(after > 0) & (after < len(time))]
    shares = np.linspace(0, 1, _POINTS_IN_GAP + 1)
    if jumps is None:
        added = time[after - 1, None] + np.outer(time[after] - time[after - 1], shares[1:-1])
    else:
        low, high = (np.searchsorted(jumps, time[edge]) for edge in (after - 1, after))
        added = jumps[(low[:, None] + np.outer(high - low, shares)).astype(int)]
    if not len(added := np.setdiff1d(added, time)):
        return time, bands
    order = np.argsort(np.r_[time, added])
    return np.r_[time, added][order], np.c_[bands, evaluate(added)][:, order]


def step_crossings(
    time: np.ndarray,
    bands: np.ndarray,
    target: np.ndarray,
    end: float,
    evaluate: Evaluate,
    jumps: np.ndarray,
) -> np.ndarray:
    """Give ``[3, targets]`` times, for steps that are known at only some of their `jumps`."""
    known = 0
    while known < len(time):
        known = len(time)
        time, bands = _closer(time, bands, target, evaluate, jumps)
    return np.array([first_crossing(time, band, target, end) for band in bands])


def smooth_crossings(
    time: np.ndarray, bands: np.ndarray, target: np.ndarray, evaluate: Evaluate
) -> np.ndarray:
    """Give ``[3, targets]`` times, by closing in on each and then interpolating."""
    for _ in range(_SMOOTH_ROUNDS):
        time, bands = _closer(time, bands, target, evaluate, None)
    found = np.full((len(bands), len(target)), np.nan)
    for row, band in zip(found, bands, strict=True):
        for at, after in enumerate(_places(band, target)[0]):
            if after < len(time):
                around = [after, max(after - 1, 0)]
                row[at] = np.interp(target[at], band[around], time[around])
    return found
