"""From a network's scores to the chances of survival and of each cause."""

from collections.abc import Sequence

import numpy as np

from jaxsurv.estimators.readout import share_elapsed
from jaxsurv.fitting.prediction.stepped import Stepped
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.neural.objective import Objective
from jaxsurv.models.transitions.hazards import TransitionHazard


def in_intervals(
    objective: Objective,
    scores: np.ndarray,
    times: np.ndarray,
    given: np.ndarray | None,
    cause: int | None,
) -> np.ndarray:
    """Give the ``[rows, times]`` cumulative hazard of any event or, with `cause`, its incidence."""
    edges, poisson = np.array(objective.edges), objective.family == "poisson"
    scores = scores.reshape(len(scores), len(edges) - 1, objective.causes)
    spans = (edges[:-1] if poisson else edges[1:], edges[1:])
    with np.errstate(invalid="ignore"):
        total = np.logaddexp.reduce(scores, axis=2)
        whole = (
            np.logaddexp(0, total)
            if objective.family == "logit"
            else np.exp(np.minimum(total, 700))
        )
    whole = whole * np.diff(edges) if poisson else whole
    elapsed = share_elapsed(times[:, None], *spans)
    if cause is None and given is None:
        return whole @ elapsed.T
    before, values = 0 if given is None else share_elapsed(given[:, None], *spans), []
    for share in elapsed:
        hazard = whole * np.maximum(share - before, 0)
        if cause is not None:
            earlier = np.cumsum(np.c_[np.zeros(len(hazard)), hazard[:, :-1]], axis=1)
            hazard = np.exp(scores[..., cause] - total - earlier) * -np.expm1(-hazard)
        values.append(hazard.sum(axis=1))
    return np.reshape(values, (len(times), len(scores))).T


def competing(fits: Sequence[CoxFit]) -> Stepped:
    """Join the causes' baselines, as `cause_specific` does."""
    none, causes = np.zeros(0, int), np.arange(len(fits))
    hazards = [fit._hazard(errors=False) for fit in fits]
    joined = TransitionHazard.of_all(hazards, fits[0].ties == "efron", [none] * len(fits))
    return Stepped(joined, None, edges=np.c_[0 * causes, causes + 1])
