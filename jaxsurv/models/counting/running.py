"""Running totals within strata, and the infinitesimal jackknife's variance at every time."""

import numpy as np
import pandas as pd

from jaxsurv.binning import Bins


def totals_within(values: np.ndarray, group: np.ndarray, backward: bool = False) -> np.ndarray:
    """Give running totals that restart with each run of `group`, so none cancels another's."""
    if backward:
        return totals_within(values[::-1], group[::-1])[::-1]
    if not values.size or group[0] == group[-1]:
        return np.cumsum(values, axis=0)
    frame = pd.DataFrame(values, copy=False)
    return frame.groupby(group, sort=False).cumsum().to_numpy(copy=True).reshape(values.shape)


def earlier_totals(totals: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Leave each term out of its own running total."""
    earlier = np.zeros_like(totals)
    earlier[1:] = totals[:-1]
    earlier[1:][group[1:] != group[:-1]] = 0
    return earlier


def running_variance(
    bins: Bins,
    weight: np.ndarray,
    cluster: np.ndarray | None,
    jumps: list[np.ndarray],
    drifts: list[np.ndarray],
    factors: list[np.ndarray | float],
) -> np.ndarray:
    """Give the variance of Σ factor × total at each time, over some running totals.

    A row raises a total by its jump when it leaves, and lowers it by the drift while at risk.
    So a cluster's influence on each is a + b × drift, where a and b change only when one of its
    rows enters or leaves, and the sum of squares needs just running totals of their products.
    """
    first, last, size = bins.first, bins.last, len(bins.time)
    when, entering = np.r_[first, last], [weight * np.r_[0, drift][first] for drift in drifts]
    leaving = [weight * (jump - drift[last]) for jump, drift in zip(jumps, drifts, strict=True)]
    steps = [*map(np.append, entering, leaving), np.r_[-weight, weight]]
    if cluster is None:
        before = [np.r_[np.zeros(len(weight)), step[: len(weight)]] for step in steps]
    else:
        owner = np.tile(cluster, 2)
        order = np.argsort(owner * size + when)
        when, steps = when[order], [step[order] for step in steps]
        before = [earlier_totals(totals_within(s, owner[order]), owner[order]) for s in steps]
    after = [old + step for old, step in zip(before, steps, strict=True)]
    slopes = [*factors, sum(map(np.multiply, factors, drifts))]
    variance, magnitude = np.zeros((2, size))
    for i, j in zip(*np.triu_indices(len(steps)), strict=True):
        change = np.bincount(when, after[i] * after[j] - before[i] * before[j], size)
        term = (1 + (i != j)) * slopes[i] * slopes[j] * np.cumsum(change)
        variance, magnitude = variance + term, magnitude + np.abs(term)
    return np.where(variance > 1e-13 * magnitude, variance, 0)
