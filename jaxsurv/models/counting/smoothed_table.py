"""The smoothed life table of Efron (1988), with bootstrap errors."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.models.counting.super_smoother import super_smooth

_REPLICATES = 1000
_FEWEST_POOLED_EVENTS = 5


def with_smoothed_q(table: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Add ``q_smooth`` and ``q_smooth_se`` to one group's life table.

    A wider interval has a higher q at the same hazard, so it is q / width that is smoothed.
    """
    used = (np.isfinite(table["end"]) & (table["effective_at_risk"] > 0)).to_numpy()
    start, end, events, at_risk = (
        table[name].to_numpy(float)[used]
        for name in ("start", "end", "events", "effective_at_risk")
    )
    middle, width = (start + end) / 2, end - start

    def smooth(q: np.ndarray) -> np.ndarray:
        return super_smooth(middle, q / width) * width

    fitted = smooth(events / at_risk)
    chance = np.minimum(_pooled_rate(events, at_risk * width) * width, 1)
    total, squares = np.zeros((2, len(width)))
    for noise in _binomial_noise(at_risk, chance, seed):
        change = smooth(fitted + noise) - fitted
        total += change.sum(axis=0)
        squares += (change**2).sum(axis=0)
    estimate, se = np.full((2, len(table)), np.nan)
    estimate[used] = np.clip(fitted, 0, 1)
    se[used] = np.sqrt(np.maximum(squares - total**2 / _REPLICATES, 0) / (_REPLICATES - 1))
    return table.assign(q_smooth=estimate, q_smooth_se=se)


def _binomial_noise(at_risk: np.ndarray, chance: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    """Yield batches of ``[replicates, intervals]`` sampling errors in q."""
    # Withdrawals can leave half a trial, so whole ones are drawn and their errors rescaled.
    rng, trials = np.random.default_rng(seed), np.ceil(at_risk).astype(np.int64)
    for run in slices(_REPLICATES, len(trials)):
        drawn = rng.binomial(trials, chance, (len(range(_REPLICATES)[run]), len(trials)))
        yield (drawn / trials - chance) * np.sqrt(trials / at_risk)


def _pooled_rate(events: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Pool each interval with as few neighbours on either side as give it several events.

    Drawn at its own rate, a stretch that happened to see no event would seem free of error.
    """
    place, size = np.arange(len(events)), len(events)

    def within(values: np.ndarray, reach: np.ndarray) -> np.ndarray:
        running = np.r_[0, np.cumsum(values)]
        return running[np.minimum(place + reach + 1, size)] - running[np.maximum(place - reach, 0)]

    short, enough = np.full(size, -1), np.full(size, size)
    while (undecided := enough - short > 1).any():
        reach = np.where(undecided, (short + enough) // 2, enough)
        suffices = within(events, reach) >= _FEWEST_POOLED_EVENTS
        short, enough = np.where(suffices, short, reach), np.where(suffices, reach, enough)
    return within(events, enough) / within(exposure, enough)
