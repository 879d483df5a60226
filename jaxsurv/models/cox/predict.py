"""The curves that a Cox fit predicts. They need the baseline, but none of the fitted rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.inputs import evaluate
from jaxsurv.data.new_rows import NewRows, per_row
from jaxsurv.data.tables.columns import numbers
from jaxsurv.data.tables.groups import level_labels
from jaxsurv.errors import DataError, refuse_rows, require_choice
from jaxsurv.models.cox.baseline import METHODS, baseline_frame, baseline_name
from jaxsurv.models.cox.hazard_sums import Predictor
from jaxsurv.models.cox.risks import Risks
from jaxsurv.models.cox.robust.errors import RobustPredictor
from jaxsurv.models.cox.robust.influence import Influence
from jaxsurv.results import curves
from jaxsurv.results.curves import Curves, read_times
from jaxsurv.results.smoothing import GRID_POINTS, Smoother

_FORMAT_1 = "A robust fit saved in format 1 lacks what they need. Refit it, and save it again."


@dataclass(frozen=True)
class Predictions(Risks):
    """The arguments are those of `CoxFit`'s methods, but that the new `rows` are encoded."""

    ties: str
    robust: bool

    def baseline(self, method: str | None, at: Data) -> pd.DataFrame:
        predictor = self.predictor(method, METHODS)
        table, rows = predictor.table, self.reference_rows(at)
        own = table.stratum if len(rows.x) > 1 else 0
        score = np.sum(self.coefficients(table.time) * rows.x[own], axis=-1) + rows.offset[own]
        frame = baseline_frame(table, predictor.estimate, score, method or "", self.encoder.strata)
        return frame[~np.isnan(score)].reset_index(drop=True) if np.isnan(score).any() else frame

    def hazard(
        self,
        rows: NewRows,
        times: Numbers,
        bandwidth: float | None,
        kernel: str,
        method: str | None,
        level: float,
    ) -> Curves:
        predictor = self.predictor(method, errors=True)
        table = predictor.table
        if times is None:
            last = table.time.max()
            times = np.linspace(table.begin[rows.stratum].min(initial=last), last, GRID_POINTS)
        times = read_times(times, len(rows.x))

        def smoother(stratum: int) -> Smoother:
            part, span = table.part(stratum), (table.begin[stratum], table.end[stratum])
            return Smoother(table.time[part], table.events[part], span, kernel, bandwidth)

        rate, se = predictor.smoothed(rows, times, smoother, method == "kalbfleisch-prentice")
        return curves.hazard_curves(times, rate, se, rows.labels, level)

    def along(
        self,
        rows: NewRows,
        path: Data,
        times: Numbers,
        start: Column,
        stop: Column,
        method: str | None,
        conf: str,
        level: float,
    ) -> Curves:
        predictor = self.predictor(method, errors=True)
        begin, end = (
            self._path_times(path, role, given, rows.labels)
            for role, given in (("start", start), ("time", stop))
        )
        order = np.argsort(begin)
        rows, begin, end = NewRows(*(part[order] for part in rows)), begin[order], end[order]
        joined = np.isclose(begin, np.r_[begin[0], end[:-1]], 1e-9, 0)
        broken = np.isnan(rows.offset) | ~(begin < end) | ~joined
        remedy = "Pass the complete rows of one subject, each starting where the last one stops."
        refuse_rows(
            broken, "The path has a gap, an overlap or a missing value", remedy, rows.labels
        )
        asked = None if times is None else read_times(times, 1)
        grid, (hazard, se) = predictor.path(rows, np.r_[begin[0], end[:-1]], end, asked)
        last = min(end[-1], predictor.table.end[rows.stratum[-1]])
        hazard[:, grid > last] = se[:, grid > last] = np.nan
        span = (begin[:1], np.array([last])) if times is None else None
        labels = pd.Index(["path"])
        return curves.from_cumulative_hazard(
            "survival", grid, hazard, se, labels, conf, level, span
        )

    def of_strata(self, at: Data) -> Curves:
        """Give each stratum's cumulative hazard, to be drawn on logarithmic scales."""
        levels = self.encoder.strata
        if levels is None:
            raise DataError("This plot compares strata. Refit with the factor in `strata(...)`.")
        x, offset, _, _ = self.reference_rows(at)
        shown = np.flatnonzero(~np.isnan(np.broadcast_to(offset, len(levels))))
        own = shown if len(x) > 1 else 0 * shown
        rows = NewRows(x[own], offset[own], shown, level_labels(levels)[shown])
        times = np.unique(self.baselines.table.time)
        if len(times) > 2000:
            times = times[np.unique(np.geomspace(1, len(times), 2000).astype(int) - 1)]
        return self.cumulative(
            "cumulative hazard", rows, times, None, None, "log-log", 0.95, False, errors=False
        )

    def rows(self, newdata: Data, strata: Column, offset: Column) -> NewRows:
        return self.centred(self.encoder.encode_lazily(newdata, strata, offset))

    def predictor(
        self, method: str | None, allowed: tuple[str, ...] = METHODS[:3], errors: bool = False
    ) -> Predictor:
        require_choice("method", method, (None, *allowed))
        source, estimates = self.baselines, self.estimates
        efron = method == "efron" or (
            self.ties == "efron" and method in (None, "kalbfleisch-prentice")
        )
        increments = source.increments("efron" if efron else "breslow")
        estimate = (
            source.kalbfleisch_prentice if method == "kalbfleisch-prentice" else increments.hazard
        )
        varying = () if self.effects is None else self.multipliers(source.table.time)
        rest = (estimate, estimates.values, estimates.cov, *varying)
        if not (errors and self.robust):
            return Predictor(source.table, increments, *rest)
        influence = source.influence(baseline_name(method, self.ties))
        influence = influence or Influence.unknown(increments, _FORMAT_1)
        increments = influence.increments._replace(variance=np.zeros(len(estimate)))
        return RobustPredictor(source.table, increments, *rest, influence=influence)

    def event_times(self, rows: NewRows) -> np.ndarray:
        table = self.baselines.table
        used = np.isin(np.arange(len(table.end)), rows.stratum)
        return np.unique(table.time[np.repeat(used, np.diff(table.edges))])

    def cumulative(
        self,
        quantity: str,
        rows: NewRows,
        times: Numbers,
        given: Numbers,
        method: str | None,
        conf: str,
        level: float,
        extend: bool,
        errors: bool = True,
    ) -> Curves:
        predictor = self.predictor(method, errors=errors)
        grid = read_times(self.event_times(rows) if times is None else times, len(rows.x))
        if given is not None:
            given = numbers(per_row(given, "given", rows.labels), "given", rows.labels)
            rows = rows._replace(offset=rows.offset + 0 * given)
        hazard, se = predictor.cumulative(rows, grid, given)
        table, span = predictor.table, None
        if not extend and (grid > table.end.min()).any():
            beyond = (grid > table.end[rows.stratum, None]) & ~np.isinf(hazard)
            hazard[beyond] = se[beyond] = np.nan
        if not extend and given is not None:
            unseen = given > table.end[rows.stratum]
            hazard[unseen] = se[unseen] = np.nan
        if times is None:
            span = (table.begin[rows.stratum] if given is None else given, table.end[rows.stratum])
        return curves.from_cumulative_hazard(
            quantity, grid, hazard, se, rows.labels, conf, level, span, overwrite=True
        )

    def _path_times(self, path: Data, role: str, given: Numbers, labels: pd.Index) -> np.ndarray:
        table, name = self.encoder.table(path), "stop" if role == "time" else role
        if given is not None and not isinstance(given, str):
            return numbers(per_row(given, name, labels), name)
        written = self.encoder.sources.get(role) if "start" in self.encoder.sources else None
        source = written[0] if written and given is None else Expression.column(given or name)
        assert source is not None
        context = self.encoder.context
        frame = pd.DataFrame({n: table[n].array for n in source.names()[0] if n not in context})
        return numbers(evaluate(source, frame, context, frame.index), name)
