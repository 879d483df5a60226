"""Reduce a fit to one that can be shared: curves at a few times, each behind many events."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.tables.groups import level_labels
from jaxsurv.errors import DataError
from jaxsurv.fitting.fit import Fit
from jaxsurv.memory import require_memory
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.models.cox.baseline import Increments, RiskTable
from jaxsurv.models.cox.covariance import Factored, batches, square_root
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.influence import FromOrigin, Influence
from jaxsurv.models.cox.risks import Reference
from jaxsurv.models.discrete.fit import DiscreteFit
from jaxsurv.models.saving.baselines import SavedBaselines, influence_to_save
from jaxsurv.models.saving.shared_fits import (
    SharedContinuousFit,
    SharedCoxFit,
    require_held,
    written,
)
from jaxsurv.results.curves import read_times

FEWEST_EVENTS = 11
_LEARNS_FROM_TIMES = re.compile(r"\b(bs|ns|cr|cs|cc)\(")


def to_share(fit: Fit, times: Any) -> SharedCoxFit | SharedContinuousFit:
    times = np.unique(read_times(times, 1))
    if not len(times) or np.isinf(times).any():
        raise DataError("`times` must list at least one finite time, as in `[365, 730]`.")
    if isinstance(fit, SharedCoxFit | SharedContinuousFit):
        require_held(times, fit._times)
    if isinstance(fit, CoxFit):
        return _cox(fit, times)
    if isinstance(fit, ContinuousFit):
        return _continuous(fit, times)
    if isinstance(fit, DiscreteFit):
        raise DataError(
            "A discrete-hazard fit cannot be saved with `times`: it needs the events and numbers "
            "at risk in each of its own intervals, as `goodness_of_fit().table` shows them. Choose "
            "`breaks` wide enough to share those, and leave out `times`; or use `cox`."
        )
    raise DataError("This fit has no curves, and its file holds only estimates. Leave out `times`.")


def _changed(fit: Fit, cls: type, **changes: Any) -> Any:
    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)}
    return cls(**fields | changes | {"_fitting": None})


def _require_events(
    times: np.ndarray,
    time: np.ndarray,
    events: np.ndarray,
    stratum: np.ndarray,
    levels: pd.Index | None,
) -> None:
    """Count `events`, which are never weighted, up to each of `times` in each stratum."""
    strata, width = 1 if levels is None else len(levels), len(times) + 1
    require_memory(32 * strata * width, "Curves at these times", "Pass fewer `times`.")
    cell = stratum * width + np.searchsorted(times, time)
    counts = np.bincount(cell, events, strata * width).reshape(strata, width)
    if (counts[:, :-1] >= FEWEST_EVENTS).all():
        return

    def name(code: Any) -> str:
        return "the fit" if levels is None else f"stratum `{level_labels(levels)[code]}`"

    kept: list[float] = []
    totals, since = counts.sum(axis=1), np.zeros(strata)
    for at, column in zip(times, counts.T, strict=False):
        if (since := since + column).min() >= FEWEST_EVENTS:
            kept, since = [*kept, at], 0 * since
    if totals.min() < FEWEST_EVENTS:
        remedy = (
            f"No times would do, as {name(totals.argmin())} has {totals.min():,.0f} in all. "
            f"{'Fit more rows' if levels is None else 'Pool the small strata'}, and refit."
        )
    else:
        kept = kept or [_first_time(time, events, stratum)]
        remedy = f"`times=[{', '.join(written(kept))}]` would do."
    interval, code = np.argwhere(counts[:, :-1].T < FEWEST_EVENTS)[0]
    begin, end = ["the origin", *written(times)][interval : interval + 2]
    raise DataError(
        f"A file to share needs {FEWEST_EVENTS} events between neighbouring times in each stratum, "
        f"but {name(code)} has {counts[code, interval]:.0f} from {begin} to {end}. {remedy}"
    )


def _first_time(time: np.ndarray, events: np.ndarray, stratum: np.ndarray) -> float:
    """Find a round time by which every stratum has enough events; the exact one is a patient's."""
    rows = pd.DataFrame({"time": time, "events": events, "stratum": stratum}).sort_values("time")
    enough = rows[rows.groupby("stratum").events.cumsum() >= FEWEST_EVENTS]
    least = float(enough.groupby("stratum").time.min().max())
    step = 10.0 ** (np.floor(np.log10(abs(least) or 1)) - 1)
    return max(float(f"{(np.floor(least / step) + 1) * step:.3g}"), least)


def _continuous(fit: ContinuousFit, times: np.ndarray) -> SharedContinuousFit:
    if fit._time_basis and any(map(_LEARNS_FROM_TIMES.search, fit._time_basis[0].names)):
        raise DataError(
            "This fit cannot be saved with `times`, as the knots and bounds of a spline in `t` are "
            "patients' own times. Write the terms out, as in `log(t) + t`, or use `cox`."
        )
    if not isinstance(fit, SharedContinuousFit):
        sample = fit._task("Counting the events between `times`").sample
        stratum = np.zeros(len(sample.stop), int) if sample.strata is None else sample.strata.codes
        events = sample.row_counts * sample.event
        _require_events(times, sample.stop, events, stratum.astype(int), fit._encoder.strata)
    return _changed(fit, SharedContinuousFit, _horizon=float(times[-1]), _times=times)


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

    def root(self, covariance: Any, stratum: int) -> np.ndarray:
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


def _require_steps_at(fit: CoxFit, times: np.ndarray) -> None:
    """An interval is one number only if the effects are constant within it."""
    if fit._effects is None:
        return
    time = np.unique(fit._baselines.table.time)
    time = time[time <= times[-1]]
    cuts = [basis.cuts for basis in fit._effects.bases.values()]
    if not all(cuts):
        raise DataError(
            "Effects that follow a formula in `t` need the baseline at every event time, so this "
            "fit cannot be saved with `times`. Refit with cut points in `varying`, among `times`."
        )
    ends = times[np.searchsorted(times, time)]
    if not np.array_equal(fit._effects.multipliers(time), fit._effects.multipliers(ends)):
        absent = np.setdiff1d([cut for own in cuts for cut in own if cut < times[-1]], times)
        raise DataError(
            f"`times` must include the cut points of `varying`. Add {', '.join(written(absent))}."
        )


def _cox(fit: CoxFit, times: np.ndarray) -> SharedCoxFit:
    """Keep one baseline: two would differ by what a few tied patients add."""
    source, name, old = fit._baselines, fit._baseline_name(None), fit._reference
    table, whole, strata = source.table, getattr(source, name), len(source.table.end)
    _require_steps_at(fit, times)
    _require_events(times, table.time, table.events, table.stratum, fit._encoder.strata)
    pooled, time = _Intervals(table, whole.hazard, times), np.tile(times, strata)

    # The fitted centre is an exact mean, of perhaps one patient in a rare column. The new one
    # follows from the pooled sums, so it adds nothing to them. Aliased columns need neither.
    used, (columns, multipliers) = fit._estimates.model_cov.any(axis=0), fit._multipliers(time)
    moment = pooled.total(whole.moment)
    centre = np.where(used, old.centre[columns] + moment.mean(axis=0), 0)[: len(old.centre)]
    shift = (centre - old.centre)[columns] * multipliers
    increments = Increments(
        np.ones(len(time)),
        np.zeros(len(time)) if fit.robust else pooled.total(whole.variance, 2),
        np.where(used, moment - shift, 0),
    )
    influences = {}
    if fit.robust:
        if (influence := influence_to_save(source, name)) is None:
            raise DataError(
                "This robust fit was saved in format 1, which lacks the right errors for its "
                "curves. Refit it, and save that with `times`."
            )
        influences[name] = pooled.influence(influence, increments)
    # No counts are kept. `events` is their lower bound, and `end` says only whether follow-up
    # reaches the last time.
    coarse = RiskTable(
        time=time,
        edges=np.arange(strata + 1) * len(times),
        at_risk=np.zeros(len(time)),
        events=np.full(len(time), FEWEST_EVENTS),
        event_weight=np.zeros(len(time)),
        log_effective=pooled.log_effective - shift @ fit._estimates.values + old.offset,
        begin=np.full(strata, -np.inf),
        end=np.where(table.end < times[-1], np.nextafter(times[-1], -np.inf), times[-1]),
    )
    return _changed(
        fit,
        SharedCoxFit,
        _baselines=SavedBaselines(coarse, None, {name: increments}, influences),
        _reference=Reference(centre, 0.0, 1.0),
        _times=times,
    )
