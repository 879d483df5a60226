"""From a network's scores to the chances of survival and of each cause."""

from collections.abc import Sequence

import numpy as np

from jaxsurv.binning import slices
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.neural.objective import Objective
from jaxsurv.models.transitions.chains import CompetingChain, Request
from jaxsurv.models.transitions.ties import chance_in_turns


def in_intervals(
    objective: Objective, scores: np.ndarray, times: np.ndarray, cause: int | None
) -> np.ndarray:
    """Give the ``[rows, times]`` cumulative hazard of any event or, with `cause`, its incidence."""
    edges = np.array(objective.edges)
    scores = scores.reshape(len(scores), len(edges) - 1, objective.causes)
    passed = times[:, None] >= edges[1:]
    if objective.family == "poisson":
        passed = np.clip(times[:, None] - edges[:-1], 0, np.diff(edges))
    with np.errstate(invalid="ignore"):
        total = np.logaddexp.reduce(scores, axis=2)
        logit = objective.family == "logit"
        each = np.logaddexp(0, total) if logit else np.exp(np.minimum(total, 700))
    if cause is None:
        return each @ passed.T
    whole = each * np.diff(edges) ** (objective.family == "poisson")
    before = np.cumsum(np.c_[0 * whole[:, :1], whole[:, :-1]], axis=1)
    entering = np.exp(scores[..., cause] - total - before)
    return np.stack([np.sum(entering * -np.expm1(-each * own), axis=1) for own in passed], axis=1)


def competing(
    fits: Sequence[CoxFit], scores: np.ndarray, stratum: np.ndarray, times: np.ndarray, state: int
) -> np.ndarray:
    """Give the ``[rows, times]`` chance of no event (state 0), or of cause `state` - 1."""
    tables = [fit._risks.baselines.table for fit in fits]
    increments = [fit.baseline()["increment"].to_numpy() for fit in fits]
    edges, chances = (
        np.c_[np.zeros(len(fits), int), 1 : len(fits) + 1],
        np.zeros((len(scores), len(times))),
    )
    for own in np.unique(stratum):
        parts = [table.part(own) for table in tables]
        grid = np.unique(np.concatenate([t.time[at] for t, at in zip(tables, parts, strict=True)]))
        baselines, rows = np.zeros((len(fits), 1, len(grid))), np.flatnonzero(stratum == own)
        turns = np.ones((len(fits), len(grid)))
        for cause, (table, at) in enumerate(zip(tables, parts, strict=True)):
            places = np.searchsorted(grid, table.time[at])
            baselines[cause, 0, places] = increments[cause][at]
            if fits[cause].ties == "efron":
                turns[cause, places] = table.events[at]
        for run in slices(len(rows), len(grid)):
            hazards = np.exp(np.minimum(scores[rows[run]].T, 700))[..., None] * baselines
            for hazard, tied in zip(hazards, turns, strict=True):
                hazard[:] = chance_in_turns(hazard, tied)[0]
            request = Request(times, state, False, 0, None)
            chances[rows[run]] = CompetingChain(hazards, grid, edges, request, 0).value
    return np.where(np.isnan(scores[:, :1]), np.nan, chances)
