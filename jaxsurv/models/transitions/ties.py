"""Tied event times, in a model that turns several hazards into probabilities.

Efron's likelihood takes the d events of one time in d turns. So does a prediction: a patient whose
increment of hazard is h makes the transition with the chance 1 − (1 − h/d)^d. That is h for a lone
event, and tends to 1 − exp(−h) for many.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.errors import DataError
from jaxsurv.estimators.baseline import Baseline
from jaxsurv.estimators.covariance import ModelBased
from jaxsurv.fitting.prediction.baseline_hazard import proportional_hazard
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.transitions.joint import Part

# The share of a risk set that fails together, beyond which the transitions' scores are correlated
# enough to move an error by a few percent.
_CORRELATED = 0.05


def tied_share(events: np.ndarray, at_risk: np.ndarray) -> float:
    """Give the share of those at risk who fail at the same time as an average event."""
    return float(np.average((events - 1) / at_risk, weights=events))


def is_coarse(events: np.ndarray, at_risk: np.ndarray) -> bool:
    """Say whether a hazard and a chance differ by over 0.5%, and by about a standard error.

    The relative difference is about half the share that fails together.
    """
    return bool(tied_share(events, at_risk) / 2 > max(0.005, 0.75 / np.sqrt(events.sum())))


def chance_in_turns(
    scores: Sequence[Array], levels: Sequence[Array], known: Sequence[Array]
) -> Array:
    """The rule of a transition's hazard. The second constant is the number of turns."""
    hazard, turns = proportional_hazard(scores, levels, known), known[1]
    in_one_turn = jnp.minimum(hazard / turns, 1 - 1e-16)
    return jnp.where(turns > 1, -jnp.expm1(turns * jnp.log1p(-in_one_turn)), hazard)


def model_based_noise(
    baselines: Sequence[Baseline], stratum: np.ndarray, risk_sets: Sequence[int] | None
) -> ModelBased:
    """Give the covariance of all transitions' increments, with the coefficients held fixed.

    Transitions with the same number in `risk_sets` leave one state, and have the same strata.
    Without those, ties are taken as Poisson counts.
    """
    variance = np.concatenate([baseline.noise.diagonal() for baseline in baselines])
    if risk_sets is None:
        return ModelBased(stratum, variance)
    tables = [baseline.table for baseline in baselines]
    rows = pd.concat(
        pd.DataFrame(
            {"set": number, "stratum": table.stratum, "time": table.time}
            | {"events": table.events, "share": table.events / table.at_risk}
        )
        for number, table in zip(risk_sets, tables, strict=True)
    )
    occasion = rows.groupby(["set", "stratum", "time"], sort=False).ngroup().to_numpy()
    events, share = rows["events"].to_numpy(), rows["share"].to_numpy()
    tied = np.bincount(occasion, events)[occasion] > 1
    # Without covariates, this is Greenwood's variance.
    factor = np.where(share < 1, np.maximum(1 - share, 1e-300) ** (1 / events - 1), 0)
    variance = np.where(tied, variance * factor, variance)
    return ModelBased(stratum, variance, np.where(tied, np.sqrt(variance * share), 0), occasion)


def score_covariance(
    analyses: Sequence[Analysis], parts: Sequence[Part], origins: np.ndarray, size: int
) -> np.ndarray | None:
    """Give the ``[size, size]`` covariance between different transitions' scores, or None if small.

    It is minus the sum, over all at risk at each time, of the two hazards times the two deviations
    from the mean covariates. Those who leave stand for the others, by their inverse chance of it.
    """
    problems = [analysis.problem for analysis in analyses]
    shares = [
        tied_share(
            problem.event_count[: len(problem.bins.time)], problem.sample.at_risk(problem.bins)
        )
        if problem.event_count.max() > 1
        else 0
        for problem in problems
    ]
    if len(set(origins)) == len(origins) or max(shares) < _CORRELATED:
        return None
    if problems[0].sample.scanned:
        raise DataError(
            "So many events are tied that the causes' estimates are correlated, which on a scan "
            "only a sandwich can count. Pass `robust=True`, or load the rows with `read`."
        )
    at_risk, leaving = np.zeros((2, len(parts), len(parts[0].rows)))
    deviations = []
    for at, (analysis, problem, part) in enumerate(zip(analyses, problems, parts, strict=True)):
        sample, table, (first, last, *_) = problem.sample, analysis.table, problem.bins
        baseline, x = analysis.baseline("efron", errors=False), analysis.state.design_at_exit()
        score = x @ analysis.evaluation.theta + (0 if problem.offset is None else problem.offset)
        hazard = baseline.increment[last] * np.exp(
            np.minimum(score - table.log_effective[last], 300)
        )
        hazard = np.maximum(hazard, 1e-300)
        at_risk[at, part.rows] = hazard * ((first <= last) & (table.time[last] == sample.stop))
        leaving[at, part.rows] = sample.mass * sample.event * hazard / -np.expm1(-hazard)
        deviation = np.zeros((len(part.rows), len(part.columns)))
        mean = -baseline.slopes / baseline.increment[:, None]
        deviation[part.rows] = x @ analysis.from_solver - mean[last]
        deviations.append(deviation)
    covariance = np.zeros((size, size))
    for one, other in np.argwhere((origins[:, None] == origins) & ~np.eye(len(parts), dtype=bool)):
        block = np.ix_(parts[one].columns, parts[other].columns)
        covariance[block] -= (deviations[one].T * leaving[one] * at_risk[other]) @ deviations[other]
    return (covariance + covariance.T) / 2
