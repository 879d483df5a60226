"""Pool the intervals of a step baseline that have few events, for a file to share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy

from jaxsurv.errors import DataError, listing
from jaxsurv.estimators import round_times
from jaxsurv.estimators.round_times import FEWEST_EVENTS, Events
from jaxsurv.models.discrete.structure import Structure
from jaxsurv.results.estimates import Estimates


def runs_of_intervals(
    edges: np.ndarray, events: np.ndarray, usable: np.ndarray, times: np.ndarray | None, name: str
) -> list[slice]:
    """Join the `usable` intervals into runs with enough `events`. The rest are left out."""
    counted = Events(np.arange(1.0, len(edges)), events * usable)
    if counted.number.sum() < FEWEST_EVENTS:
        return []
    first, last = np.flatnonzero(usable)[[0, -1]]
    enough = np.flatnonzero(counted.number >= FEWEST_EVENTS)
    if len(enough) and counted.number[enough[-1] + 1 :].sum() < FEWEST_EVENTS:
        last = enough[-1]  # to join the few events after it would only spoil it
    if times is not None:
        if len(other := np.setdiff1d(times, edges[1:])):
            raise DataError(f"`times` must be among the `breaks`, unlike {listing(other)}.")
        round_times.require_events(times, {name: counted._replace(time=edges[1:])})
        cuts = np.searchsorted(edges, times)
    elif (events[first : last + 1] >= FEWEST_EVENTS).all():
        cuts = np.arange(first, last + 1) + 1
    else:
        span = round_times.round_span(first, last + 1, events[last])
        cuts = np.array(round_times.round_cuts(counted, *span), int)
    return [slice(*pair) for pair in pairwise([first, *cuts])]


def pooled_estimates(
    structure: Structure,
    estimates: Estimates,
    runs: Sequence[Sequence[slice]],
    followed: Sequence[np.ndarray],
    usual_row: Callable[[], np.ndarray],
) -> tuple[Estimates, list[np.ndarray], "scipy.sparse.csr_array"]:
    """Give each run one hazard, which keeps its total, and say which intervals still have one.

    The total is that of the odds for the logit family and, if effects vary, that of a usual row.
    The last result is the derivative of the new parameters in the old.
    """
    theta = estimates.values.copy()
    change = scipy.sparse.eye_array(len(estimates.names), format="lil")
    pooled, kept = np.zeros(structure.starts[-1], bool), []
    for stratum, (stratum_runs, has_hazard) in enumerate(zip(runs, followed, strict=True)):
        kept.append(np.zeros(len(has_hazard), bool))
        for run in stratum_runs:
            intervals = np.arange(len(has_hazard))[run][has_hazard[run]]
            at = structure.starts[stratum] + intervals
            kept[-1][intervals] = pooled[at] = True
            if len(at) == 1:
                continue
            # The derivatives of the usual row's link, less the baseline's own, in the parameters.
            slopes = np.zeros((len(at), len(theta)))
            if structure.effects is not None:
                columns = usual_row()[structure.effect_columns]
                slopes[:, structure.first_effect :] = (
                    columns * structure.multipliers[stratum][intervals]
                )
            shift = slopes @ estimates.values
            width = structure.widths(stratum)[intervals]
            terms = estimates.values[at] + shift + np.log(width / width.sum())
            theta[at] = scipy.special.logsumexp(terms) - shift
            of_mean = scipy.special.softmax(terms) @ slopes
            of_mean[at] += scipy.special.softmax(terms)
            change[at] = of_mean - slopes
    dropped = np.pad(~pooled, (0, len(theta) - len(pooled)))
    change = scipy.sparse.diags_array(1.0 * ~dropped) @ change.tocsr()
    in_baseline = np.arange(len(theta)) < len(pooled)
    found = replace(
        estimates,
        values=np.where(dropped, 0, theta),
        cov=change @ (change @ estimates.cov).T,
        model_cov=change @ (change @ estimates.model_cov).T,
        aliased=np.where(in_baseline, dropped, estimates.aliased),
        infinite=estimates.infinite & ~in_baseline,
    )
    return found, kept, change
