"""The curves that a Cox fit predicts. They need the baseline, but none of the fitted rows."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.inputs import evaluate
from jaxsurv.data.new_rows import NewRows, per_row
from jaxsurv.data.tables.columns import numbers
from jaxsurv.data.tables.groups import level_labels
from jaxsurv.errors import DataError, refuse_rows, require_choice, warn
from jaxsurv.models.cox.baseline import METHODS, baseline_frame
from jaxsurv.models.cox.predictor import Predictor
from jaxsurv.models.cox.risks import CoxRisks
from jaxsurv.models.cox.robust_errors import RobustPredictor
from jaxsurv.results import curves
from jaxsurv.results.curves import Curves, read_times
from jaxsurv.results.smoothing import GRID_POINTS, Smoother

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CoxPredictions(CoxRisks):
    """Shared arguments of the methods:

    - `newdata`: a table of m rows, or an ``[m, p]`` array for a fit to an array. A row with a
      missing value gives NaN. Without covariates it may be left out, for a curve per stratum.
    - `times`: where to evaluate; by default at every event time.
    - `strata`, `offset`: values for the new rows, if the fit was given these as arrays.
    - `method`: the baseline's; by default Efron's for Efron ties and otherwise Breslow's.
    - `conf`, `level`: the scale of survival on which limits are symmetric, and their level.
    - `extend`: whether to carry a curve past its stratum's last follow-up, or give NaN there.

    A robust fit's errors come from the influence function of the baseline and the coefficients.
    """

    ties: str

    def baseline(self, method: str | None = None, *, at: Any = None) -> pd.DataFrame:
        """Tabulate the baseline at each event time of each stratum.

        Args:
            method: ``"breslow"``, ``"efron"``, ``"kalbfleisch-prentice"`` or ``"product-limit"``.
            at: the covariates it applies to: a dict or one row, or ``"mean"``. By default every
                design column and the offset are zero. If terms involve the strata, as in
                ``age * strata(site)``, there is no ``"mean"``, and naming a stratum selects it.

        Returns:
            ``time``, ``at_risk``, ``effective_at_risk`` (n′, the risk set counted in subjects like
            `at`), ``events``, ``increment`` (a jump, not a rate; for the two product forms a
            probability), ``cumulative_hazard`` and ``survival``, and any ``stratum``.

        References:
            Breslow (1972), JRSS B 34, 216-217. Kalbfleisch and Prentice (1973), Biometrika 60,
            267-278. Hanley (2008), Epidemiology 19, 101-102.
        """
        predictor = self._predictor(method, METHODS)
        table, rows = predictor.table, self._reference_rows(at)
        own = table.stratum if len(rows.x) > 1 else 0
        score = np.sum(self._coefficients(table.time) * rows.x[own], axis=-1) + rows.offset[own]
        frame = baseline_frame(table, predictor.estimate, score, method or "", self._encoder.strata)
        return frame[~np.isnan(score)].reset_index(drop=True) if np.isnan(score).any() else frame

    def survival(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        given: Any = None,
        method: str | None = None,
        conf: str = "log",
        level: float = 0.95,
        extend: bool = False,
        strata: Any = None,
        offset: Any = None,
    ) -> Curves:
        """Predict ``[m, times]`` survival, with limits that include the error in β.

        `given`, one time or ``[m]``, makes it conditional on having survived beyond that time.
        `times` still count from the origin.

        Reference:
            Tsiatis (1981), Annals of Statistics 9, 93-108.
        """
        rows = self._rows(newdata, strata, offset)
        return self._cumulative("survival", rows, times, given, method, conf, level, extend)

    def cumulative_hazard(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        given: Any = None,
        method: str | None = None,
        conf: str = "log",
        level: float = 0.95,
        extend: bool = False,
        strata: Any = None,
        offset: Any = None,
    ) -> Curves:
        """Predict the ``[m, times]`` cumulative hazard: minus the log of `survival`."""
        rows = self._rows(newdata, strata, offset)
        return self._cumulative(
            "cumulative hazard", rows, times, given, method, conf, level, extend
        )

    def hazard(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        bandwidth: float | None = None,
        kernel: str = "epanechnikov",
        method: str | None = None,
        level: float = 0.95,
        strata: Any = None,
        offset: Any = None,
    ) -> Curves:
        """Predict the ``[m, times]`` hazard rate by smoothing the increments.

        Args:
            bandwidth: the kernel's half-width; by default a normal-reference rule per stratum.
            kernel: ``"epanechnikov"``, ``"biweight"``, ``"triweight"`` or ``"uniform"``.
            method: with ``"kalbfleisch-prentice"``, the probabilities 1 - α are smoothed.

        Reference:
            Müller and Wang (1994), Biometrics 50, 61-76.
        """
        rows, predictor = self._rows(newdata, strata, offset), self._predictor(method, errors=True)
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

    def median_survival(
        self,
        newdata: Any = None,
        *,
        method: str | None = None,
        strata: Any = None,
        offset: Any = None,
    ) -> pd.Series:
        """Give each row's median, NaN if not reached; ``survival(...).quantiles`` adds limits."""
        rows = self._rows(newdata, strata, offset)
        return pd.Series(self._predictor(method).median(rows), rows.labels, name="median_survival")

    def survival_along(
        self,
        path: Any,
        times: Any = None,
        *,
        start: Any = None,
        stop: Any = None,
        method: str | None = None,
        conf: str = "log",
        level: float = 0.95,
        strata: Any = None,
        offset: Any = None,
    ) -> Curves:
        """Predict one subject's survival from entry, as covariates change over (start, stop] rows.

        `start` and `stop` are columns of `path` or arrays; by default, those of the formula. The
        rows must join up in time. This is a probability only if the path is fixed in advance.

        Reference:
            Therneau and Grambsch (2000), Modeling Survival Data, section 10.2.4.
        """
        rows, predictor = self._rows(path, strata, offset), self._predictor(method, errors=True)
        begin, end = (
            self._path_times(path, role, given, rows.labels)
            for role, given in (("start", start), ("time", stop))
        )
        order = np.argsort(begin)
        rows, begin, end = NewRows(*(part[order] for part in rows)), begin[order], end[order]
        broken = (
            np.isnan(rows.offset)
            | ~(begin < end)
            | ~np.isclose(begin, np.r_[begin[0], end[:-1]], 1e-9, 0)
        )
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

    def standardised_survival(
        self,
        population: Any,
        times: Any = None,
        *,
        weights: Any = None,
        method: str | None = None,
        conf: str = "log",
        level: float = 0.95,
        extend: bool = False,
        strata: Any = None,
        offset: Any = None,
    ) -> Curves:
        """Average the predicted survival of a population's rows, with optional `weights`.

        The limits treat the population as fixed. By default, at most 256 event times are used.
        Fits with `varying` have no such curve.

        Reference:
            Gail and Byar (1986), Biometrical Journal 28, 587-599.
        """
        self._require_constant_effects("A standardised curve")
        rows, predictor = (
            self._rows(population, strata, offset),
            self._predictor(method, errors=True),
        )
        if not len(rows.x):
            raise DataError("The population has no rows. Pass the rows to average over.")
        weights = self._encoder.table(population)[weights] if isinstance(weights, str) else weights
        share = numbers(
            per_row(1.0 if weights is None else weights, "weights", rows.labels), "weights"
        )
        unusable = np.isnan(rows.offset) | ~(share >= 0) | ~(share.sum() > 0)
        problem = "The population has a missing value or an invalid weight"
        refuse_rows(unusable, problem, "Drop or complete these rows.", rows.labels)
        table, span = predictor.table, None
        end = table.end[rows.stratum].min()
        if times is None:
            times = self._event_times(rows)
            times = times if extend else times[times <= end]
            span = (table.begin[rows.stratum].min(keepdims=True), np.array([end]))
            if len(times) > 256:
                times, span = times[np.linspace(0, len(times) - 1, 256).astype(int)], None
        times = read_times(times, 1)
        survival, se = predictor.average_survival(rows, share / share.sum(), times)
        survival = np.where((times <= end) | extend, np.minimum(survival, 1), np.nan)[None]
        with np.errstate(all="ignore"):
            hazard, se = -np.log(survival), se / survival
        labels = pd.Index(["standardised"])
        return curves.from_cumulative_hazard(
            "survival", times, hazard, se, labels, conf, level, span
        )

    def plot_log_minus_log(self, ax: "Axes | None" = None, *, at: Any = "mean") -> "Axes":
        """Draw each stratum's log cumulative hazard against log time, with `at` as in `baseline`.

        The lines are parallel if the strata's hazards are proportional. Returns the axes.
        """
        from jaxsurv.results.plots import plot_log_minus_log

        levels = self._encoder.strata
        if levels is None:
            raise DataError("This plot compares strata. Refit with the factor in `strata(...)`.")
        x, offset, _, _ = self._reference_rows(at)
        shown = np.flatnonzero(~np.isnan(np.broadcast_to(offset, len(levels))))
        own = shown if len(x) > 1 else 0 * shown
        rows = NewRows(x[own], offset[own], shown, level_labels(levels)[shown])
        times = np.unique(self._baselines.table.time)
        if len(times) > 2000:
            times = times[np.unique(np.geomspace(1, len(times), 2000).astype(int) - 1)]
        hazards = self._cumulative(
            "cumulative hazard", rows, times, None, None, "log-log", 0.95, False, errors=False
        )
        return plot_log_minus_log(hazards, ax, band=False)

    def _rows(self, newdata: Any, strata: Any, offset: Any) -> NewRows:
        return self._centred(self._encoder.encode_lazily(newdata, strata, offset))

    def _predictor(
        self, method: str | None, allowed: tuple[str, ...] = METHODS[:3], errors: bool = False
    ) -> Predictor:
        require_choice("method", method, (None, *allowed))
        self._warn_if_unusual()
        source, estimates = self._baselines, self._estimates
        efron = method == "efron" or (
            self.ties == "efron" and method in (None, "kalbfleisch-prentice")
        )
        increments = source.efron if efron else source.breslow
        estimate = (
            source.kalbfleisch_prentice if method == "kalbfleisch-prentice" else increments.hazard
        )
        varying = () if self._effects is None else self._multipliers(source.table.time)
        rest = (estimate, estimates.values, estimates.cov, *varying)
        if not (errors and self.robust):
            return Predictor(source.table, increments, *rest)
        influence = source.influence(self._baseline_name(method))
        if influence is None:
            warn(
                "This robust fit was saved in format 1, so the errors of its curves take the "
                "baseline as model-based, and may be far too small. Refit it, and save it again."
            )
            return Predictor(source.table, increments, *rest)
        increments = influence.increments._replace(variance=np.zeros(len(estimate)))
        return RobustPredictor(source.table, increments, *rest, influence=influence)

    def _baseline_name(self, method: str | None) -> str:
        return (method or ("efron" if self.ties == "efron" else "breslow")).replace("-", "_")

    def _event_times(self, rows: NewRows) -> np.ndarray:
        table = self._baselines.table
        used = np.isin(np.arange(len(table.end)), rows.stratum)
        return np.unique(table.time[np.repeat(used, np.diff(table.edges))])

    def _cumulative(
        self,
        quantity: str,
        rows: NewRows,
        times: Any,
        given: Any,
        method: str | None,
        conf: str,
        level: float,
        extend: bool,
        errors: bool = True,
    ) -> Curves:
        predictor = self._predictor(method, errors=errors)
        grid = read_times(self._event_times(rows) if times is None else times, len(rows.x))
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

    def _path_times(self, path: Any, role: str, given: Any, labels: pd.Index) -> np.ndarray:
        table, name = self._encoder.table(path), "stop" if role == "time" else role
        if given is not None and not isinstance(given, str):
            return numbers(per_row(given, name, labels), name)
        written = self._encoder.sources.get(role) if "start" in self._encoder.sources else None
        source = written[0] if written and given is None else Expression.column(given or name)
        assert source is not None
        context = self._encoder.context
        frame = pd.DataFrame({n: table[n].array for n in source.names()[0] if n not in context})
        return numbers(evaluate(source, frame, context, frame.index), name)
