"""The fitted discrete-hazard model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self, cast

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.data.formula.time_basis import TimeBasis, increasing
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import Encoder, NewRows
from jaxsurv.data.tables.groups import level_labels
from jaxsurv.errors import DataError, require_choice
from jaxsurv.fitting import nesting
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.formula_format import Saved, Supplied
from jaxsurv.models.discrete import join as joins
from jaxsurv.models.discrete.averager import DiscreteAverager
from jaxsurv.models.discrete.cells import stratum_rows
from jaxsurv.models.discrete.objective import DiscreteObjective
from jaxsurv.models.discrete.predict import Linear, Predictor
from jaxsurv.models.discrete.saving import dump_structure, load_structure
from jaxsurv.models.discrete.structure import CubicLinear, Structure
from jaxsurv.results import curves
from jaxsurv.results.curves import Curves, read_times
from jaxsurv.results.report import Report
from jaxsurv.results.testing import Test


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
        newdata: Data = None,
        times: Numbers = None,
        *,
        conf: str = "log-log",
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict ``[m, times]`` survival; by default at the ends of the intervals."""
        return self._cumulative("survival", self._rows(newdata, strata, offset), times, conf, level)

    def log_survival(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        conf: str = "log-log",
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the logarithm of `survival`."""
        return self._cumulative(
            "log survival", self._rows(newdata, strata, offset), times, conf, level
        )

    def cumulative_hazard(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        conf: str = "log-log",
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict minus the logarithm of `survival`."""
        return self._cumulative(
            "cumulative hazard", self._rows(newdata, strata, offset), times, conf, level
        )

    def hazard(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the hazard per unit time in the interval (a, b] that holds each time.

        For the binomial families this is the interval's probability over its width. By default
        the times are the midpoints.
        """
        rows = self._rows(newdata, strata, offset)
        times = self._grid(times, rows, midpoints=True)
        rate, se = self._predictor.predict(
            partial(self._predictor.linear, "hazard", times), len(times), self._estimates.cov, rows
        )
        return curves.hazard_curves(times, rate, se, rows.labels, level)

    def difference(
        self,
        first: Data,
        second: Data,
        times: Numbers = None,
        *,
        scale: str = "hazard",
        level: float = 0.95,
    ) -> Curves:
        """Compare new rows in pairs: `first` minus `second`, as ``[m, times]``.

        Args:
            scale: ``"hazard"``, ``"log-survival"``, or ``"link"``, which leaves out the offset
                for the interval's width.
        """
        function, times, rows = self._contrast(first, second, times, scale)
        value, se = self._predictor.predict(function, len(times), self._estimates.cov, *rows)
        return curves.normal_curves(f"{scale} difference", times, value, se, rows[0].labels, level)

    def join_penalty(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        versus: Data = None,
        scale: str = "hazard",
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
        errors = [
            self._predictor.predict(function, len(times), matrix, *rows)[1]
            for matrix in (cov, known)
        ]
        with np.errstate(invalid="ignore"):
            return pd.DataFrame(errors[0] / errors[1], rows[0].labels, pd.Index(times, name="time"))

    def join_profile(self, at: Data = None) -> pd.DataFrame:
        """Give the ``deviance`` with each estimated join held `at` other times, or on a grid."""
        self._require_join()
        (task, solution), structure = self._refittable("A profile"), self._structure
        assert task.searched is not None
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

    def goodness_of_fit(self, periods: Numbers = None) -> Test:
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
            at = np.arange(len(edges))
            if periods is not None:
                at = np.abs(limits[:, None] - edges).argmin(axis=1)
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
            totals = dict(zip((size_name, "observed", "expected"), sums, strict=True))
            frame = pd.DataFrame({"start": limits[:-1], "end": limits[1:], **totals})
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
        statistic, notes = float(2 * half.sum()), []
        if self.robust and self._weighted:
            statistic, notes = np.nan, ["With sampling weights, the deviance is not chi-squared."]
        name = "Observed against expected events"
        return Test(statistic, max(df, 0), name, _table=table, _notes=tuple(notes))

    def surviving_fraction(
        self,
        newdata: Data = None,
        *,
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
    ) -> pd.DataFrame:
        """Give the share that never fails if the hazard's log-linear fall goes on for ever.

        This is S exp(h / slope), with S, h and the slope from the last interval; zero if the
        slope is not negative. It needs a baseline that ends in a straight line.

        Returns:
            A row per new row: ``estimate``, ``se``, ``lower``, ``upper``.
        """

        rows = self._rows(newdata, strata, offset)
        hazard, se = self._predictor.predict(self._predictor.total, 1, self._estimates.cov, rows)
        return curves.fraction_table(hazard, se, rows.labels, level)

    @property
    def _predictor(self) -> Predictor:
        return Predictor(self._structure, self._estimates, self._tallies)

    @property
    def _time_effects(self) -> TimeEffects | None:
        return self._structure.effects

    def _learnt(self) -> dict[str, str]:
        baseline, learnt = self._structure.baseline, super()._learnt()
        learnt["breaks"] = repr([edges.tolist() for edges in self._structure.grids])
        if isinstance(baseline, CubicLinear):
            learnt["join"] = repr(baseline)
        elif isinstance(baseline, TimeBasis) and baseline.design is not None:
            states = baseline.design.context.state
            learnt |= {f"{call} in the baseline": repr(state) for call, state in states.items()}
        return learnt

    def _event_times(self) -> np.ndarray:
        return np.concatenate([*map(self._structure.midpoints, range(len(self._tallies)))])

    def _fitted_design(self) -> np.ndarray:
        return cast(DiscreteObjective, self._task().objective).x()

    def _averager(self) -> DiscreteAverager:
        return DiscreteAverager(self._estimates.cov, self._in_memory, self._predictor)

    def _rows(self, newdata: Data, strata: Column = None, offset: Column = None) -> NewRows:
        self._warn_if_unusual()
        return self._encoder.encode(newdata, strata, offset)

    def _grid(self, times: Numbers, rows: NewRows, midpoints: bool) -> np.ndarray:
        if times is None:
            structure, strata = self._structure, np.unique(rows.stratum)
            parts = [
                structure.midpoints(s) if midpoints else structure.grids[s][1:] for s in strata
            ]
            times = np.unique(np.concatenate([[], *parts]))
        times = read_times(times, len(rows.x))
        # Beside the results, one row at least has a derivative for each time and parameter.
        needed = len(times) * (34.0 * len(rows.x) + 24 * self._structure.size * bool(len(rows.x)))
        curves.require_curve_memory(len(rows.x), len(times), needed)
        return times

    def _contrast(
        self, first: Data, second: Data, times: Numbers, scale: str
    ) -> tuple[Callable[..., Linear], np.ndarray, list[NewRows]]:
        require_choice("scale", scale, ("hazard", "log-survival", "link"))
        rows = [self._rows(first), *([] if second is None else [self._rows(second)])]
        if len(rows[-1].x) not in (1, len(rows[0].x)):
            raise DataError("Pass one row to compare with, or one for each of the first rows.")
        rows[-1] = NewRows(*(part[np.arange(len(rows[0].x)) % len(part)] for part in rows[-1]))
        times = self._grid(times, rows[0], midpoints=scale != "log-survival")
        return partial(self._predictor.linear, scale, times), times, rows

    def _cumulative(
        self, quantity: str, rows: NewRows, times: Numbers, conf: str, level: float
    ) -> Curves:
        grid = self._grid(times, rows, midpoints=False)
        span = None
        if times is None and self.family != "poisson":
            begin, end = np.array([edges[[0, -1]] for edges in self._structure.grids])[
                rows.stratum
            ].T
            span = (begin, end)
        function = partial(self._predictor.linear, "cumulative", grid)
        hazard, se = self._predictor.predict(function, len(grid), self._estimates.cov, rows)
        return curves.from_cumulative_hazard(
            quantity, grid, hazard, se, rows.labels, conf, level, span, overwrite=True
        )

    def _require_join(self) -> None:
        if not self._structure.joins:
            raise DataError("This fit has no estimated join. Use `baseline=CubicLinear()`.")

    def _report(self, level: float = 0.95) -> Report:
        report = super()._report(level)
        return report._replace(footer=[f"Deviance = {self.deviance:,.3f}", *report.footer])

    def _saved(self, times: np.ndarray | None) -> Saved:
        if times is not None:
            raise DataError(
                "A discrete-hazard fit cannot be saved with `times`: it needs the events and "
                "numbers at risk in each of its own intervals, as `goodness_of_fit().table` shows "
                "them. Choose `breaks` wide enough to share those, and leave out `times`; or use "
                "`cox`."
            )
        own = {"kind": "discrete", "deviance": self.deviance, "tallies": self._tallies}
        return {**own, **dump_structure(self._structure)}

    @classmethod
    def _restored(cls, plain: Fit, saved: Saved, supplied: Supplied) -> Self:
        assert plain._encoder is not None
        structure = load_structure(saved, supplied, plain._encoder.design)
        own = {"deviance": saved["deviance"], "_tallies": saved["tallies"]}
        return cls._from(plain, **own, family=structure.family, _structure=structure)

    def _check_nests(self, reduced: Fit) -> None:
        assert isinstance(reduced, DiscreteFit)
        super()._check_nests(reduced)
        totals = [sum(tally[1].sum() for tally in fit._tallies) for fit in (reduced, self)]
        if reduced.family != self.family or not np.isclose(totals[0], totals[1], rtol=1e-10):
            raise DataError(
                "The fits differ in their family, `breaks` or `withdrawals`, so their likelihoods "
                "are on different scales. Use the same for both."
            )
        bent = self._structure.joins and isinstance(reduced._structure.baseline, CubicLinear)
        if not (bent or self._task().sample.scanned):
            nesting.require_spanned(reduced._example_design(), self._example_design(), None)

    def _example_design(self) -> np.ndarray:
        """Give the design of some rows, each at an arbitrary time in its own follow-up."""
        structure, sample = self._structure, self._task().sample
        whole = self._fitted_design()
        rng = np.random.default_rng(0)
        chosen = np.zeros(len(sample.stop), bool)
        chosen[rng.permutation(len(chosen))[:2000]] = True
        begin = 0 if sample.start is None else sample.start
        times = begin + (sample.stop - begin) * rng.uniform(0.01, 1, len(chosen))
        design = np.zeros((chosen.sum(), structure.size))
        place = np.cumsum(chosen) - 1
        for stratum, rows in enumerate(stratum_rows(sample)):
            rows, edges = rows[chosen[rows]], structure.grids[stratum]
            interval = np.clip(np.searchsorted(edges, times[rows]) - 1, 0, len(edges) - 2)
            _, own, base = structure.baseline_at(self._estimates.values, stratum)
            design[np.ix_(place[rows], own)] = base[interval]
            design[place[rows], structure.first_effect :] = (
                whole[rows][:, structure.effect_columns] * structure.multipliers[stratum][interval]
            )
        return design / np.maximum(np.abs(design).max(axis=0), 1e-300)
