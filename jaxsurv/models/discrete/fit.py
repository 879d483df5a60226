"""The fitted discrete-hazard model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from jaxsurv.binning import bucket
from jaxsurv.data.groups import level_labels
from jaxsurv.data.new_rows import Encoder, NewRows
from jaxsurv.data.time_basis import increasing
from jaxsurv.engine.blocks import widen
from jaxsurv.engine.delta import standard_errors
from jaxsurv.errors import DataError, require_choice
from jaxsurv.losses.hazards import cell_losses, event_rate
from jaxsurv.models import nesting
from jaxsurv.models.discrete import join as joins
from jaxsurv.models.discrete.baselines import CubicLinear, Structure
from jaxsurv.models.fit import Fit
from jaxsurv.results import curves
from jaxsurv.results.curves import Curves, read_times
from jaxsurv.results.report import Report
from jaxsurv.results.testing import Test

# Values [rows, times] and their derivatives [rows, times, parameters].
Linear = tuple[np.ndarray, np.ndarray]
_CHUNK_CELLS = 1 << 21


@partial(jax.jit, static_argnums=(0, 1))
def _transform(family: str, rate: bool, score: Array) -> tuple[Array, Array]:
    """Give the event rate or else the hazard accumulated by a survivor, with its slope."""
    one = jax.numpy.ones_like(score)
    function = (
        partial(event_rate, family) if rate else lambda s: cell_losses(family, s, 0 * one, one)
    )
    return jax.jvp(function, (score,), (one,))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DiscreteFit(Fit):
    """What `discrete_hazard` returns.

    `newdata`, `conf`, `level`, `strata` and `offset` are as for a Cox fit. Curves are NaN beyond
    the last interval. A binomial survival curve steps down at the end of each interval.

    Attributes:
        family: ``"logit"``, ``"cloglog"`` or ``"poisson"``.
        deviance: twice the log-likelihood lost against a hazard for each row and interval or,
            for subjects without covariates, for each stratum and interval.
    """

    family: str
    deviance: float
    _encoder: Encoder
    _structure: Structure
    _tallies: list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # events, size, expected events

    def survival(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        conf: str = "log-log",
        level: float = 0.95,
        strata: Any = None,
        offset: Any = None,
    ) -> Curves:
        """Predict ``[m, times]`` survival; by default at the ends of the intervals."""
        return self._cumulative("survival", self._rows(newdata, strata, offset), times, conf, level)

    def log_survival(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        conf: str = "log-log",
        level: float = 0.95,
        strata: Any = None,
        offset: Any = None,
    ) -> Curves:
        """Predict the logarithm of `survival`."""
        return self._cumulative(
            "log survival", self._rows(newdata, strata, offset), times, conf, level
        )

    def cumulative_hazard(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        conf: str = "log-log",
        level: float = 0.95,
        strata: Any = None,
        offset: Any = None,
    ) -> Curves:
        """Predict minus the logarithm of `survival`."""
        return self._cumulative(
            "cumulative hazard", self._rows(newdata, strata, offset), times, conf, level
        )

    def hazard(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        level: float = 0.95,
        strata: Any = None,
        offset: Any = None,
    ) -> Curves:
        """Predict the hazard per unit time in the interval (a, b] that holds each time.

        For the binomial families this is the interval's probability over its width. By default
        the times are the midpoints.
        """
        rows = self._rows(newdata, strata, offset)
        times = self._times(times, rows, midpoints=True)
        rate, se = self._predict(
            partial(self._linear, "hazard", times), len(times), self._estimates.cov, rows
        )
        return curves.hazard_curves(times, rate, se, rows.labels, level)

    def difference(
        self,
        first: Any,
        second: Any,
        times: Any = None,
        *,
        scale: str = "hazard",
        level: float = 0.95,
    ) -> Curves:
        """Compare new rows in pairs: `first` minus `second`, as ``[m, times]``.

        Args:
            scale: ``"hazard"``, ``"log-survival"``, or ``"link"`` (also ``"logit"`` for that
                family), which leaves out the offset for the interval's width.
        """
        function, times, rows = self._contrast(first, second, times, scale)
        value, se = self._predict(function, len(times), self._estimates.cov, *rows)
        return curves.normal_curves(f"{scale} difference", times, value, se, rows[0].labels, level)

    def join_penalty(
        self, newdata: Any = None, times: Any = None, *, versus: Any = None, scale: str = "hazard"
    ) -> pd.DataFrame:
        """Divide the standard error with the join estimated by that with it known.

        Returns:
            A row per new row and a column per time, for the quantity `scale` or, with `versus`,
            for its `difference`. Both errors are model-based.
        """
        self._require_join()
        function, times, rows = self._contrast(newdata, versus, times, scale)
        cov, held = self._estimates.model_cov, list(self._structure.joins)
        known = cov - cov[:, held] @ np.linalg.solve(cov[np.ix_(held, held)], cov[held])
        errors = [self._predict(function, len(times), matrix, *rows)[1] for matrix in (cov, known)]
        with np.errstate(invalid="ignore"):
            return pd.DataFrame(errors[0] / errors[1], rows[0].labels, pd.Index(times, name="time"))

    def join_profile(self, at: Any = None) -> pd.DataFrame:
        """Give the ``deviance`` with each estimated join held ``at`` other times, or on its grid."""
        self._require_join()
        (task, solution), structure = self._refittable("A profile"), self._structure
        start, held, rows = task.start.copy(), list(structure.joins), []
        start[held] = solution.theta[held]
        with jax.enable_x64(True):
            for which, position in enumerate(held):
                for time in joins.candidates(structure, which) if at is None else read_times(at, 1):
                    found = joins.fit_at(task, start, task.free & ~task.searched, position, time)
                    excess = (
                        2 * (found.point.loss - solution.point.loss) if found.converged else np.nan
                    )
                    rows.append((task.names[position], time, self.deviance + excess))
        return pd.DataFrame(rows, columns=["parameter", "join", "deviance"])

    def goodness_of_fit(self, periods: Any = None) -> Test:
        """Compare observed with expected events, pooled over periods within each stratum.

        Args:
            periods: limits chosen among the intervals' own; by default, all of them.

        Returns:
            The sum of the squared deviance residuals, on the number of periods less that of the
            baseline's parameters. Its `table` has the counts and the signed residuals.
        """
        structure, frames = self._structure, []
        for stratum, (edges, tally) in enumerate(zip(structure.grids, self._tallies, strict=True)):
            limits = edges if periods is None else increasing(periods, "`periods`")
            limits = np.unique(np.clip(limits, edges[0], edges[-1]))
            at = (
                np.abs(limits[:, None] - edges).argmin(axis=1)
                if periods is not None
                else np.arange(len(edges))
            )
            if (
                not np.allclose(edges[at], limits, rtol=1e-9)
                or at[0] != 0
                or at[-1] != len(edges) - 1
            ):
                raise DataError("`periods` must be chosen among the `breaks`, and cover them all.")
            events, size, expected = tally
            if structure.baseline == "step":  # intervals held at a hazard of 1 are not in the sums
                expected = np.where(expected == 0, events, expected)
            sums = [np.add.reduceat(values, at[:-1]) for values in (size, events, expected)]
            size_name = "exposure" if self.family == "poisson" else "at_risk"
            frame = pd.DataFrame(
                dict(
                    zip(
                        ("end", size_name, "observed", "expected"), (limits[1:], *sums), strict=True
                    )
                )
            )
            frame.insert(0, "start", limits[:-1])
            if self._encoder.strata is not None:
                frame.insert(0, "stratum", level_labels(self._encoder.strata)[stratum])
            frames.append(frame[sums[0] > 0])
        table = pd.concat(frames, ignore_index=True)
        seen, expected, size = table["observed"], table["expected"], table[size_name]
        half = special.kl_div(seen, expected)
        if self.family != "poisson":
            half += special.kl_div(np.maximum(size - seen, 0), np.maximum(size - expected, 0))
        table["deviance_residual"] = np.sign(seen - expected) * np.sqrt(2 * np.maximum(half, 0))
        df = len(table) - int(np.count_nonzero(~self._estimates.aliased[: structure.first_effect]))
        statistic = np.nan if self.robust and self._weighted else 2 * half.sum()
        return Test(float(statistic), max(df, 0), "Observed against expected events", _table=table)

    def surviving_fraction(
        self, newdata: Any = None, *, level: float = 0.95, strata: Any = None, offset: Any = None
    ) -> pd.DataFrame:
        """Give the share that never fails if the hazard's log-linear fall goes on for ever.

        This is S exp(h / slope), with S, h and the slope from the last interval; zero if the
        slope is not negative. It needs a baseline that ends in a straight line.

        Returns:
            A row per new row: ``estimate``, ``se``, ``lower``, ``upper``.
        """

        def total(stratum: int, x: np.ndarray, offset: np.ndarray) -> Linear:
            times = self._structure.midpoints(stratum)[-3:]
            score, slopes = self._linear("link", times, stratum, x, offset)
            steps = np.diff(score) / np.diff(times)
            if (
                self._structure.baseline == "step"
                or len(times) < 3
                or not np.allclose(steps[:, 0], steps[:, 1], 1e-8, 1e-14)
            ):
                raise DataError(
                    'The baseline does not end in a straight line. Use a `CubicLinear`, `ns` or "t".'
                )
            slope, slope_change = steps[:, 1:], np.diff(slopes, axis=1)[:, 1:] / np.diff(times)[1]
            end = self._structure.grids[stratum][-1:]
            hazard, hazard_change = self._linear("cumulative", end, stratum, x, offset)
            rate, rate_change = self._linear("hazard", end, stratum, x, offset)
            with np.errstate(all="ignore"):
                change = (
                    hazard_change
                    - (rate_change - (rate / slope)[..., None] * slope_change) / slope[..., None]
                )
                return np.where(slope < 0, hazard - rate / slope, np.inf), change

        rows = self._rows(newdata, strata, offset)
        return curves.fraction_table(
            *self._predict(total, 1, self._estimates.cov, rows), rows.labels, level
        )

    def _rows(self, newdata: Any, strata: Any = None, offset: Any = None) -> NewRows:
        self._warn_if_unusual()
        return self._encoder.encode(newdata, strata, offset)

    def _times(self, times: Any, rows: NewRows, midpoints: bool) -> np.ndarray:
        if times is None:
            structure, strata = self._structure, np.unique(rows.stratum)
            parts = [
                structure.midpoints(s) if midpoints else structure.grids[s][1:] for s in strata
            ]
            times = np.unique(np.concatenate(parts))
        return read_times(times, len(rows.x))

    def _linear(
        self, kind: str, times: np.ndarray, stratum: int, x: np.ndarray, offset: np.ndarray
    ) -> Linear:
        structure, edges = self._structure, self._structure.grids[stratum]
        value, slopes = structure.scores(self._estimates.values, stratum, x)
        value += offset[:, None]
        factor = np.ones_like(value)
        if kind != "link":
            score = widen((value + structure.log_width(stratum)).ravel(), bucket(value.size, 1024))
            with jax.enable_x64(True):
                parts = _transform(self.family, kind == "hazard", score)
            value, factor = (np.array(part)[: value.size].reshape(value.shape) for part in parts)
        if structure.baseline == "step":
            size = self._tallies[stratum][1]
            own = self._estimates.coef().to_numpy()[structure.starts[stratum] :][: len(size)]
            factor[:, np.isinf(own)] = 0
            if kind != "hazard":
                value[:, own == np.inf] = np.inf
                value[:, own == -np.inf] = -np.inf if kind == "link" else 0
            value[:, size <= 0] = np.nan
        # Times that miss an edge by round-off belong to the interval that it closes.
        slack = 1e-9 * np.minimum(np.abs(edges), np.ptp(edges))
        interval = np.clip(np.searchsorted(edges + slack, times) - 1, 0, len(edges) - 2)
        outside = times > edges[-1] + slack[-1]
        if kind in ("hazard", "link"):
            unit = 1 / np.exp(structure.log_width(stratum)) if kind == "hazard" else 1
            value, slopes = (
                (value * unit)[:, interval],
                (slopes * (factor * unit)[..., None])[:, interval],
            )
            return np.where(outside | (times < edges[0]), np.nan, value), slopes
        passed = np.clip(times[:, None] - edges[:-1], 0, structure.widths(stratum))
        if self.family != "poisson":
            passed = (times[:, None] >= (edges - slack)[1:]).astype(float)
        total = np.nan_to_num(value, posinf=0) @ passed.T
        total[(np.isnan(value) @ passed.T > 0) | outside] = np.nan
        total[np.isinf(value) @ passed.T > 0] = np.inf
        sign = -1 if kind == "log-survival" else 1
        return sign * total, sign * passed @ (slopes * factor[..., None])

    def _predict(
        self,
        function: Callable[..., Linear],
        width: int,
        cov: np.ndarray,
        rows: NewRows,
        minus: NewRows | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Apply the delta method to `function` of the rows, less that of their partners."""
        value, se = np.full((2, len(rows.x), width), np.nan)
        other = rows if minus is None else minus
        complete = np.flatnonzero(~np.isnan(rows.offset + other.offset))
        size = max(_CHUNK_CELLS // (len(cov) * max(width, *map(len, self._structure.grids))), 1)
        pairs = rows.stratum[complete] * len(self._tallies) + other.stratum[complete]
        for members in pd.Series(pairs).groupby(pairs).indices.values():
            for part in np.split(complete[members], range(size, len(members), size)):
                result, slopes = function(rows.stratum[part[0]], rows.x[part], rows.offset[part])
                with np.errstate(invalid="ignore"):
                    if minus is not None:
                        less = function(minus.stratum[part[0]], minus.x[part], minus.offset[part])
                        result, slopes = result - less[0], slopes - less[1]
                    value[part], se[part] = result, standard_errors(slopes, cov) + 0 * result
        return value, se

    def _contrast(
        self, first: Any, second: Any, times: Any, scale: str
    ) -> tuple[Any, np.ndarray, list[NewRows]]:
        require_choice(
            "scale",
            scale,
            ("hazard", "log-survival", "link", *["logit"] * (self.family == "logit")),
        )
        rows = [self._rows(first), *([] if second is None else [self._rows(second)])]
        if len(rows[-1].x) not in (1, len(rows[0].x)):
            raise DataError("Pass one row to compare with, or one for each of the first rows.")
        rows[-1] = NewRows(*(part[np.arange(len(rows[0].x)) % len(part)] for part in rows[-1]))
        times = self._times(times, rows[0], midpoints=scale != "log-survival")
        return partial(self._linear, "link" if scale == "logit" else scale, times), times, rows

    def _cumulative(
        self, quantity: str, rows: NewRows, times: Any, conf: str, level: float
    ) -> Curves:
        grid = self._times(times, rows, midpoints=False)
        span = None
        if times is None and self.family != "poisson":
            begin, end = np.array([edges[[0, -1]] for edges in self._structure.grids])[
                rows.stratum
            ].T
            span = (begin, end)
        hazard, se = self._predict(
            partial(self._linear, "cumulative", grid), len(grid), self._estimates.cov, rows
        )
        return curves.from_cumulative_hazard(
            quantity, grid, hazard, se, rows.labels, conf, level, span
        )

    def _require_join(self) -> None:
        if not self._structure.joins:
            raise DataError("This fit has no estimated join. Use `baseline=CubicLinear()`.")

    def _report(self, level: float = 0.95) -> Report:
        report = super()._report(level)
        return report._replace(footer=[f"Deviance = {self.deviance:,.3f}", *report.footer])

    def _check_nests(self, reduced: Fit) -> None:
        assert isinstance(reduced, DiscreteFit)
        super()._check_nests(reduced)
        totals = [sum(tally[1].sum() for tally in fit._tallies) for fit in (reduced, self)]
        if reduced.family != self.family or not np.isclose(*totals, rtol=1e-10):
            raise DataError(
                "The fits differ in their family, `breaks` or `withdrawals`, so their likelihoods "
                "are on different scales. Use the same for both."
            )
        bent = self._structure.joins and isinstance(reduced._structure.baseline, CubicLinear)
        if not (bent or self._task().sample.scanned):
            nesting.require_spanned(reduced._example_design(), self._example_design(), None)

    def _example_design(self) -> np.ndarray:
        """Give the design of some rows, each at an arbitrary time in its own follow-up."""
        task: Any = self._task()
        structure, sample, objective = self._structure, task.sample, task.objective
        rng = np.random.default_rng(0)
        chosen = np.zeros(len(sample.stop), bool)
        chosen[rng.permutation(len(chosen))[:2000]] = True
        begin = 0 if sample.start is None else sample.start
        times = begin + (sample.stop - begin) * rng.uniform(0.01, 1, len(chosen))
        design = np.zeros((chosen.sum(), structure.size))
        place, (centre, scale) = np.cumsum(chosen) - 1, objective.standardiser
        for stratum, (rows, parts) in enumerate(
            zip(objective.members, objective.blocks, strict=True)
        ):
            x = (
                np.concatenate([block.x for block in parts], axis=1).T[: len(rows)][chosen[rows]]
                * scale
                + centre
            )
            rows, edges = rows[chosen[rows]], structure.grids[stratum]
            interval = np.clip(np.searchsorted(edges, times[rows]) - 1, 0, len(edges) - 2)
            _, own, base = structure.baseline_at(self._estimates.values, stratum)
            design[np.ix_(place[rows], own)] = base[interval]
            design[place[rows], structure.first_effect :] = (
                x[:, structure.effect_columns] * structure.multipliers[stratum][interval]
            )
        return design / np.maximum(np.abs(design).max(axis=0), 1e-300)
