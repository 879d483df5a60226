"""Pool a baseline between round times, so that no patient can be had from its file."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxsurv.data.tables.groups import level_labels
from jaxsurv.errors import DataError, listing, warn
from jaxsurv.estimators import round_times
from jaxsurv.estimators.baseline import Baseline, RiskTable
from jaxsurv.estimators.covariance import Covariance, Factored, ModelBased, Unknown, square_root
from jaxsurv.estimators.round_times import FEWEST_EVENTS, Events
from jaxsurv.fitting.prediction.baseline_hazard import (
    BaselineHazard,
    Reference,
    proportional_hazard,
)
from jaxsurv.fitting.saving.options import Saving

# Finer steps would change no curve by a twentieth of its error.
_MOST_STEPS, _MOST_ROBUST_STEPS = 4096, 512
_MOST_LINKED, _MOST_PIECES = 2048, 64
_FEWEST_AT_RISK, _NEARLY_ALL = 5, 0.8
_BETWEEN_STRATA = (
    "They need the covariances between strata, which were too many for a file to share. Use the "
    "fit, or save it with `exact=True`."
)


def most_steps(tables: Sequence[RiskTable], robust: bool) -> int:
    """A robust fit keeps the covariance of every pair of steps, so it can have fewer."""
    if not robust:
        return _MOST_STEPS
    strata = sum(np.sum(np.bincount(t.stratum, t.events) >= FEWEST_EVENTS) for t in tables)
    return int(np.clip(2 * _MOST_ROBUST_STEPS // max(strata, 1), 16, _MOST_ROBUST_STEPS))


class Pooling(NamedTuple):
    table: RiskTable  # of the steps
    # [steps, cells]: what turns the increments into those of the steps, which are each 1 or -1
    weights: "scipy.sparse.csr_array"

    @classmethod
    def of(
        cls, hazard: BaselineHazard, how: Saving, strata: pd.Index | None, robust: bool
    ) -> "Pooling":
        table, increment = hazard.baseline.table, hazard.baseline.increment
        most = how.most_steps or most_steps([table], robust)
        begin, end, cuts = _cuts(hazard, how, strata, most)
        edges = np.cumsum([0, *(len(cuts.get(stratum, ())) for stratum in range(len(end)))])
        step = np.full(len(increment), -1)
        for stratum, times in cuts.items():
            part = table.part(stratum)
            place = np.searchsorted(times, table.time[part])
            step[part] = np.where(place < len(times), edges[stratum] + place, -1)
        cells = np.flatnonzero(step >= 0)
        step, steps = step[cells], edges[-1]
        log_hazard = (np.log(np.abs(increment) + 1e-300) - table.log_effective)[cells]
        log_total = np.logaddexp.reduceat(log_hazard, np.flatnonzero(np.diff(step, prepend=-1)))
        squares = np.exp(2 * (log_hazard - log_total[step]))
        squares /= 1 if table.pieces is None else table.pieces[cells]
        pieces = np.clip(np.round(1 / np.bincount(step, squares, steps)), 1, _MOST_PIECES)
        # Exact counts, taken from the printout's total, would leave those of the few left out.
        counted = np.bincount(step, table.events[cells], steps)
        events = 5 * np.round(counted / 5)
        time, nothing = np.concatenate([[], *cuts.values()]), np.zeros(steps)
        closes = table.time[cells] == time[step]
        if table.pooled:
            closes &= False if table.at_once is None else table.at_once[cells]
        together = np.bincount(step, closes * table.events[cells], steps)
        at_once = together >= np.maximum(FEWEST_EVENTS, _NEARLY_ALL * counted)
        pieces[at_once] = 1
        coarse = RiskTable(
            time, edges, nothing, events, nothing, -log_total, begin, end, None, pieces, at_once
        )
        unit = np.exp(-log_total[step] - table.log_effective[cells])
        return cls(coarse, scipy.sparse.csr_array((unit, (step, cells)), (steps, len(increment))))


def _cuts(
    hazard: BaselineHazard, how: Saving, strata: pd.Index | None, most: int
) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """Give each stratum's rounded span, and the cuts of those that have enough events."""
    table, times = hazard.baseline.table, how.times
    begin, end = np.zeros(len(table.end)), np.full(len(table.end), np.nan)
    counts = np.maximum(table.events, FEWEST_EVENTS) if table.pooled else table.events
    labels = None if strata is None else level_labels(strata)
    names, events, cuts = {}, {}, {}
    for at in np.flatnonzero(np.bincount(table.stratum, counts) >= FEWEST_EVENTS).tolist():
        names[at] = "the fit" if labels is None else f"stratum `{labels[at]}`"
        events[at] = Events(table.time[table.part(at)], counts[table.part(at)])
        span = table.begin[at], table.end[at]
        if not table.pooled:
            shared = 0 if table.followed_to_end is None else table.followed_to_end[at]
            span = round_times.round_span(*span, shared)
        if times is None:
            if not (how.with_tail or table.pooled):
                span = _without_tail(events[at], table.at_risk[table.part(at)], *span)
            chosen = _chosen(events[at], span, _periods(hazard), most)
        else:
            _require_known(table, at, times)
            span = span[0], _last_closing(times, span[0], table.end[at], table.pooled)
            chosen = np.minimum(times, span[1])
            if how.finer:
                chosen = _chosen(events[at], span, times[:-1], most)
        if len(chosen):
            (begin[at], end[at]), cuts[at] = span, chosen
    if times is not None and events:
        _require_constant_between(hazard, times)
        round_times.require_events(times, {names[at]: events[at] for at in events})
    if len(left_out := np.flatnonzero(np.isnan(end) & ~np.isnan(table.end))):
        which = "" if labels is None else f" for the strata {listing(labels[left_out])}"
        warn(
            f"With under {FEWEST_EVENTS} events, the file keeps no baseline{which}, and cannot "
            "predict such curves. `exact=True` keeps everything, in a file that is not to share."
        )
    return begin, end, cuts


def _last_closing(times: np.ndarray, begin: float, end: float, rounded: bool) -> float:
    """The last step closes at its stated time or, if follow-up ends first, at a round time then."""
    if times[-1] <= end or rounded:
        return min(times[-1], end)
    opening = times[-2] if len(times) > 1 else begin
    return round_times.round_down(end, end - opening)


def _without_tail(
    events: Events, at_risk: np.ndarray, begin: float, end: float
) -> tuple[float, float]:
    """End before any last few events that would bend all of the step that they joined.

    They do so if almost nobody is at risk, or if they follow a heap of tied events.
    """
    later = events.number.sum() - np.cumsum(events.number)
    heaps = np.flatnonzero((events.number >= 5 * FEWEST_EVENTS) & (later < FEWEST_EVENTS))
    if len(heaps) and later[heaps[0]]:
        return begin, events.time[heaps[0]]
    enough = np.flatnonzero(at_risk >= _FEWEST_AT_RISK)
    if not len(enough) or enough[-1] == len(at_risk) - 1:
        return begin, end
    before = np.nextafter(events.time[enough[-1] + 1], -np.inf)
    earlier = min(end, round_times.round_down(before, before - begin))
    return begin, earlier if events.through(np.array(earlier)) >= FEWEST_EVENTS else end


def _periods(hazard: BaselineHazard) -> np.ndarray:
    bases = {} if hazard.effects is None else hazard.effects.bases
    return np.unique([cut for basis in bases.values() for cut in basis.cuts])


def _chosen(
    events: Events, span: tuple[float, float], periods: np.ndarray, most: int
) -> np.ndarray:
    """Cut first where an effect steps, as far as the events allow, and then at round times."""
    total, edges, before = events.through(np.array(span[1])), [span[0]], 0
    for cut, through in zip(periods, events.through(periods), strict=True):
        if min(through - before, total - through) >= FEWEST_EVENTS:
            edges.append(cut)
            before = through
    cuts, fewest = [], max(FEWEST_EVENTS, total / most)
    for begin, end in pairwise([*edges, span[1]]):
        later = slice(0 if begin == span[0] else np.searchsorted(events.time, begin, "right"), None)
        within = Events(events.time[later], events.number[later])
        cuts += round_times.round_cuts(within, begin, end, fewest) or [end]
    return np.array(cuts if total >= FEWEST_EVENTS else [])


def _require_known(table: RiskTable, stratum: int, times: np.ndarray) -> None:
    held = table.time[table.part(stratum)]
    if table.pooled and len(other := np.setdiff1d(times[times < held[-1]], held)):
        raise DataError(
            "This model was saved to share, and is not exact at "
            f"{listing(round_times.written(other))}. Choose `times` among its own, or save the "
            "original fit."
        )


def _require_constant_between(hazard: BaselineHazard, times: np.ndarray) -> None:
    """A long step is one number only if the effects are constant within it."""
    if hazard.effects is None:
        return
    if not all(basis.cuts for basis in hazard.effects.bases.values()):
        raise DataError(
            "Effects that follow a formula in `t` need short steps. Leave out `times`, to have "
            "them chosen."
        )
    time = hazard.baseline.table.time
    time = time[time <= times[-1]]
    ends = times[np.searchsorted(times, time)]
    if not np.array_equal(hazard.effects.multipliers(time), hazard.effects.multipliers(ends)):
        absent = np.setdiff1d(_periods(hazard)[_periods(hazard) < times[-1]], times)
        raise DataError(
            "`times` must include the cut points of `varying`. Add "
            f"{', '.join(round_times.written(absent))}."
        )


def pooled_noise(
    noise: Covariance, weights: "scipy.sparse.csr_array", stratum: np.ndarray
) -> Covariance:
    """Give the covariance of the steps, each of which has a `stratum`."""
    if isinstance(noise, Unknown):
        return Unknown(stratum, noise.reason)
    if isinstance(noise, ModelBased):
        return _pooled_model_based(noise, weights, stratum)
    whole = len(stratum) <= _MOST_LINKED and not noise.lacking
    apart = noise.apart()
    position = np.arange(len(stratum)) - (0 if whole else np.searchsorted(stratum, stratum))
    columns = np.arange(position.max(initial=-1) + 1)
    matrix = np.empty((len(stratum), len(columns)))
    for run in noise.batches(len(columns)):
        chosen = weights.T @ (1.0 * (position[:, None] == columns[run]))
        matrix[:, run] = weights @ (noise if whole else apart).apply(chosen)
    if np.isnan(matrix).any():
        return Unknown(stratum, noise.lacking)
    for block in np.split(matrix, np.flatnonzero(position == 0)[1:]) if len(matrix) else ():
        block[:, : len(block)] = square_root(block[:, : len(block)]).T
    lacking = "" if whole or (apart is noise and not noise.lacking) else _BETWEEN_STRATA
    return Factored(stratum, matrix.T[matrix.any(axis=0)], not whole, lacking)


def _pooled_model_based(
    noise: ModelBased, weights: "scipy.sparse.csr_array", stratum: np.ndarray
) -> ModelBased:
    """Ties between transitions stay where a step is a single time. Elsewhere they are slight."""
    variance = weights**2 @ noise.diagonal()
    if noise.shared is None or noise.occasion is None:
        return ModelBased(stratum, variance)
    shared = np.where(np.diff(weights.indptr) == 1, weights @ noise.shared, 0)
    occasion = np.where(shared != 0, noise.occasion[weights.indices[weights.indptr[:-1]]], -1)
    return ModelBased(stratum, variance + shared**2, shared, pd.factorize(occasion)[0])


def pooled_hazard(hazard: BaselineHazard, pooling: Pooling, unused: np.ndarray) -> BaselineHazard:
    """`unused` marks the aliased parameters, whose columns leave no trace."""
    old, (table, weights) = hazard.baseline, pooling
    increment = weights @ old.increment
    slopes = np.where(unused, 0, weights @ old.slopes)
    multipliers, reference = None, hazard.reference
    if hazard.effects is not None:
        multipliers = weights @ (old.increment[:, None] * hazard.multipliers) / increment[:, None]
    if hazard.rule is proportional_hazard:
        # The fitted centre is an exact mean, of perhaps one patient in a rare column. The new one
        # follows from the pooled sums, so it adds nothing to them.
        size = len(reference.centre)
        centre = reference.centre - slopes[:, :size].mean(axis=0) if len(slopes) else np.zeros(size)
        centre = np.where(unused[:size], 0, centre)
        shift = np.zeros(slopes.shape)
        if hazard.effects is None:
            shift[:, :size] = centre - reference.centre
        else:
            shift[:, : len(hazard.theta)] = (centre - reference.centre)[
                hazard.effects.columns
            ] * multipliers
        slopes = np.where(unused, 0, slopes + shift)
        log_effective = (
            table.log_effective - shift[:, : len(hazard.theta)] @ hazard.theta + reference.offset
        )
        table = replace(table, log_effective=log_effective)
        reference = Reference(centre, 0.0, 1.0)
    noise = pooled_noise(old.noise, weights, table.stratum)
    cross = None if old.cross is None else weights @ old.cross
    baseline = Baseline(table, increment, slopes, noise, cross, None, multipliers)
    return replace(hazard, baseline=baseline, reference=reference)


def shareable(
    hazard: BaselineHazard, how: Saving, strata: pd.Index | None, robust: bool, unused: np.ndarray
) -> BaselineHazard:
    """Give the hazard as it goes into a file."""
    if how.exact or (hazard.pooled and how.times is None):
        return hazard
    return pooled_hazard(hazard, Pooling.of(hazard, how, strata, robust), unused)
