"""Reduce a Cox fit's baseline to one increment for each interval between a few times."""

from dataclasses import replace

import numpy as np

from jaxsurv.errors import DataError
from jaxsurv.fitting.sharing import FEWEST_EVENTS, require_events, written
from jaxsurv.memory import require_memory
from jaxsurv.models.cox.baseline import Increments, RiskTable, baseline_name
from jaxsurv.models.cox.predict import Predictions
from jaxsurv.models.cox.risks import Reference
from jaxsurv.models.cox.robust.covariance import Covariance, Factored, batches, square_root
from jaxsurv.models.cox.robust.influence import FromOrigin, Influence
from jaxsurv.models.cox.saving import SavedBaselines, influence_to_save


class _Intervals:
    """Pool the increments up to each time, in units that make every interval's hazard one."""

    def __init__(self, table: RiskTable, hazard: np.ndarray, times: np.ndarray) -> None:
        self.table, self.size, self.interval = table, len(times), np.searchsorted(times, table.time)
        self.kept = kept = np.flatnonzero(self.interval < len(times))
        cell = (table.stratum * len(times) + self.interval)[kept]
        self.starts = np.flatnonzero(np.diff(cell, prepend=-1))
        self.ends = kept[np.r_[self.starts[1:], len(kept)] - 1]
        steps = (np.log(hazard) - table.log_effective)[kept]
        self.log_effective = -np.logaddexp.reduceat(steps, self.starts)
        self.unit = np.zeros(len(hazard))
        self.unit[kept] = np.exp(self.log_effective[cell] - table.log_effective[kept])

    def total(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        return np.add.reduceat((values.T * self.unit**power).T[self.kept], self.starts)

    def root(self, covariance: Covariance, stratum: int) -> np.ndarray:
        part, block = self.table.part(stratum), covariance.within(self.table.part(stratum))
        unit, interval = self.unit[part, None], self.interval[part]
        starts, matrix = np.searchsorted(interval, np.arange(self.size)), np.eye(self.size)
        for run in batches(self.size, block.cells):
            weights = unit * (interval[:, None] == np.arange(self.size)[run])
            matrix[:, run] = np.add.reduceat(unit * block.apply(weights), starts)
        return square_root(matrix)

    def influence(self, whole: Influence, increments: Increments) -> Influence:
        """Covariances between strata are left out, as no curve of one row needs them."""
        covariance, strata, known = None, len(self.table.end), whole.from_origin
        if whole.covariance is not None:
            require_memory(
                32 * strata * self.size**2, "Errors at these times", "Pass fewer `times`."
            )
            covariance = Factored(
                np.hstack([self.root(whole.covariance, s) for s in range(strata)]), by_stratum=True
            )
        if known is not None:
            known = FromOrigin(*(values[self.ends] for values in known))
        return Influence(increments, self.total(whole.cross), known, covariance, False, whole.lack)


def _require_steps_at(fit: Predictions, times: np.ndarray) -> None:
    """An interval is one number only if the effects are constant within it."""
    if fit.effects is None:
        return
    time = np.unique(fit.baselines.table.time)
    time = time[time <= times[-1]]
    cuts = [basis.cuts for basis in fit.effects.bases.values()]
    if not all(cuts):
        raise DataError(
            "Effects that follow a formula in `t` need the baseline at every event time, so this "
            "fit cannot be saved with `times`. Refit with cut points in `varying`, among `times`."
        )
    ends = times[np.searchsorted(times, time)]
    if not np.array_equal(fit.effects.multipliers(time), fit.effects.multipliers(ends)):
        absent = np.setdiff1d([cut for own in cuts for cut in own if cut < times[-1]], times)
        raise DataError(
            f"`times` must include the cut points of `varying`. Add {', '.join(written(absent))}."
        )


def pooled(fit: Predictions, times: np.ndarray) -> Predictions:
    """Keep one baseline: two would differ by what a few tied patients add."""
    source, name, old = fit.baselines, baseline_name(None, fit.ties), fit.reference
    table, whole, strata = source.table, source.increments(name), len(source.table.end)
    _require_steps_at(fit, times)
    require_events(times, table.time, table.events, table.stratum, fit.encoder.strata)
    intervals, time = _Intervals(table, whole.hazard, times), np.tile(times, strata)

    # The fitted centre is an exact mean, of perhaps one patient in a rare column. The new one
    # follows from the pooled sums, so it adds nothing to them. Aliased columns need neither.
    used, (columns, multipliers) = fit.estimates.model_cov.any(axis=0), fit.multipliers(time)
    moment = intervals.total(whole.moment)
    centre = np.where(used, old.centre[columns] + moment.mean(axis=0), 0)[: len(old.centre)]
    shift = (centre - old.centre)[columns] * multipliers
    increments = Increments(
        np.ones(len(time)),
        np.zeros(len(time)) if fit.robust else intervals.total(whole.variance, 2),
        np.where(used, moment - shift, 0),
    )
    influences = {}
    if fit.robust:
        if (influence := influence_to_save(source, name)) is None:
            raise DataError(
                "This robust fit was saved in format 1, which lacks the right errors for its "
                "curves. Refit it, and save that with `times`."
            )
        influences[name] = intervals.influence(influence, increments)
    # No counts are kept. `events` is their lower bound, and `end` says only whether follow-up
    # reaches the last time.
    coarse = RiskTable(
        time=time,
        edges=np.arange(strata + 1) * len(times),
        at_risk=np.zeros(len(time)),
        events=np.full(len(time), FEWEST_EVENTS),
        event_weight=np.zeros(len(time)),
        log_effective=intervals.log_effective - shift @ fit.estimates.values + old.offset,
        begin=np.full(strata, -np.inf),
        end=np.where(table.end < times[-1], np.nextafter(times[-1], -np.inf), times[-1]),
    )
    baselines = SavedBaselines(coarse, None, {name: increments}, influences)
    return replace(fit, baselines=baselines, reference=Reference(centre, 0.0, 1.0))
