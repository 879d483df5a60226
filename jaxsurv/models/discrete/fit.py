"""The fitted discrete-hazard model."""

from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from jaxsurv.binning import slices
from jaxsurv.data.formula.time_basis import TimeBasis, increasing
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.tables.groups import level_labels
from jaxsurv.engine.delta import elementwise, standard_errors
from jaxsurv.errors import DataError, listing, require_choice, warn
from jaxsurv.estimators.round_times import FEWEST_EVENTS
from jaxsurv.fitting import nesting
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.inference import FAR
from jaxsurv.fitting.prediction import asking
from jaxsurv.fitting.prediction.asking import PerRow
from jaxsurv.fitting.prediction.estimate import Errors
from jaxsurv.fitting.prediction.predictor import Patients, Question
from jaxsurv.fitting.prediction.stepped import Stepped
from jaxsurv.fitting.regression import SurvivalFit
from jaxsurv.fitting.saving.formulas import Saved, Supplied
from jaxsurv.fitting.saving.options import Saving, needs_exact_file
from jaxsurv.fitting.saving.parts import dump_estimates
from jaxsurv.models.discrete import join as joins
from jaxsurv.models.discrete.averaged import OnOdds
from jaxsurv.models.discrete.cells import stratum_rows
from jaxsurv.models.discrete.objective import DiscreteEvaluation, DiscreteObjective
from jaxsurv.models.discrete.pooled import pooled_estimates, runs_of_intervals
from jaxsurv.models.discrete.predict import IntervalHazard
from jaxsurv.models.discrete.saving import dump_structure, load_structure
from jaxsurv.models.discrete.structure import CubicLinear, Structure
from jaxsurv.results import curves
from jaxsurv.results.curves import Curves, read_times
from jaxsurv.results.report import Report
from jaxsurv.results.testing import Test

_EXTREMES = {-1: "No events, so a hazard of 0", 1: "No survivors, so a hazard of 1"}
_SCALES = {"hazard": "hazard", "log-survival": "cumulative", "link": "link"}


def _for_all_time(estimated: list[Array], known: list[Array]) -> Array:
    """Add to the cumulative hazard what a log-linear fall in the hazard has still to give."""
    cumulative, rate, earlier_link, last_link = estimated
    slope = (last_link - earlier_link) / known[0]
    return jnp.where(slope < 0, cumulative - rate / slope, jnp.inf + 0 * slope)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DiscreteFit(SurvivalFit):
    """What `discrete_hazard` returns.

    Its predictions take the arguments of any `SurvivalFit`. By default `times` are the ends of the
    intervals, at which a binomial survival curve steps down. With frailties, `difference` and
    `surviving_fraction` are for a typical group.

    Attributes:
        family: ``"logit"``, ``"cloglog"`` or ``"poisson"``.
        deviance: twice the log-likelihood lost against a hazard for each row and interval or,
            for subjects without covariates, for each stratum and interval.
    """

    family: str
    deviance: float
    _structure: Structure
    # For each stratum's intervals. A file to share has only the first of these.
    _followed: list[np.ndarray]  # whether each has a hazard
    _tallies: list[tuple[np.ndarray, np.ndarray, np.ndarray]] | None  # events, size, expected
    _counted_events: list[np.ndarray] | None  # without weights
    _joined: bool = False  # whether a file to share has pooled some intervals
    _KIND = "discrete"

    def log_survival(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        given: Column = None,
        conf: str = "log-log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
        frailty: str = "known",
        groups: Column = None,
    ) -> Curves:
        """Predict the logarithm of `survival`."""
        per_row = PerRow(given, strata, offset, groups=groups, frailty=frailty)
        prediction = self._prediction(newdata, per_row)
        return prediction.curves("log survival", times, conf, level, extend)

    def hazard(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
        frailty: str = "known",
        groups: Column = None,
    ) -> Curves:
        """Predict the hazard per unit time in the interval (a, b] that holds each time.

        For the binomial families this is the interval's probability over its width. By default
        the times are the midpoints.
        """
        per_row = PerRow(None, strata, offset, groups=groups, frailty=frailty)
        model = self._predictor("hazard")
        prediction = asking.prediction(self, model, self._encoder, newdata, per_row, self._about)
        times = self._grid(times, prediction.patients, midpoints=True)
        return prediction.rates(times, level, self._hazard().in_interval)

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
        times, labels, value, (se,) = self._contrast(
            first, second, times, scale, self._estimates.cov
        )
        return curves.normal_curves(f"{scale} difference", times, value, se, labels, level)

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
        cov, held = self._estimates.model_cov, list(self._structure.joins)
        known = cov - cov[:, held] @ np.linalg.solve(cov[np.ix_(held, held)], cov[held])
        times, labels, _, errors = self._contrast(newdata, versus, times, scale, cov, known)
        with np.errstate(invalid="ignore"):
            return pd.DataFrame(errors[0] / errors[1], labels, pd.Index(times, name="time"))

    def join_profile(self, at: Data = None) -> pd.DataFrame:
        """Give the ``deviance`` with each estimated join held `at` other times, or on a grid."""
        self._require_join()
        fitted, structure = self._refittable("A profile"), self._structure
        task, solution = fitted.task, fitted.solution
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
        if self._tallies is None:
            raise needs_exact_file("counts of events")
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
        seen = table["observed"]
        expected = table["expected"]
        size = table[size_name]
        half = special.kl_div(seen, expected)
        if self.family != "poisson":
            half += special.kl_div(np.maximum(size - seen, 0), np.maximum(size - expected, 0))
        table["deviance_residual"] = np.sign(seen - expected) * np.sqrt(2 * np.maximum(half, 0))
        df = len(table) - int(np.count_nonzero(~self._estimates.aliased[: structure.first_effect]))
        statistic, notes = float(2 * half.sum()), []
        if self.robust and self._weighted:
            statistic = np.nan
            notes = ["With sampling weights, the deviance is not chi-squared."]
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
        patients = self._typical(newdata, strata, offset)
        hazard, se = np.full((2, len(patients), 1), np.nan)
        for stratum in np.unique(patients.strata[patients.complete]):
            rows = np.flatnonzero(patients.complete & (patients.strata[:, 0] == stratum))
            for run in slices(len(rows), 8 * self._structure.size):
                hazard[rows[run], 0], se[rows[run], 0] = self._total(
                    patients.take(rows[run]), stratum
                )
        return curves.fraction_table(hazard, se, patients.labels, level)

    def _typical(self, newdata: Data, strata: Column = None, offset: Column = None) -> Patients:
        """Read rows without any frailties' groups."""
        self._warn_if_unusual()
        return self._predictor().patients(self._encoder.encode_lazily(newdata, strata, offset))

    def _total(self, patients: Patients, stratum: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the cumulative hazard for all time, if the tail goes on as it ends."""
        times = self._structure.midpoints(stratum)[-3:]
        end = self._structure.grids[stratum][-1:]
        link, link_slopes = self._gradients("link", patients, times)
        steps = np.diff(link) / np.diff(times)
        if (
            self._structure.baseline == "step"
            or len(times) < 3
            or not np.allclose(steps[:, 0], steps[:, 1], 1e-8, 1e-14)
        ):
            raise DataError(
                'The baseline does not end in a straight line. Use a `CubicLinear`, `ns` or "t".'
            )
        parts = [self._gradients(quantity, patients, end) for quantity in ("cumulative", "hazard")]
        values, gradients = (
            np.concatenate(p, axis=1)
            for p in zip(*parts, (link[:, 1:], link_slopes[:, 1:]), strict=True)
        )
        total, slopes = elementwise(_for_all_time, [values.T], [np.diff(times)[1:]])  # type: ignore[list-item]
        return total, standard_errors(
            np.einsum("qn,nqp->np", slopes, gradients), self._estimates.cov
        )

    @property
    def _pooled(self) -> bool:
        return self._joined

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
        return np.concatenate([*map(self._structure.midpoints, range(len(self._followed)))])

    def _fitted_design(self) -> np.ndarray:
        return cast(DiscreteObjective, self._task().likelihood).x()

    def _martingale_residuals(self, kind: str) -> np.ndarray:
        if kind == "deviance" and self._task().sample.grouped is not None:
            raise DataError(
                "For `Intervals`, `goodness_of_fit().table` has the deviance residuals."
            )
        return cast(DiscreteEvaluation, self._evaluation.conditional).martingale_residuals()

    def _hazard(self, quantity: str = "cumulative") -> IntervalHazard:
        return IntervalHazard(self._structure, self._estimates, self._followed, quantity)

    def _predictor(self, quantity: str = "cumulative") -> Stepped:
        return (OnOdds if self.family == "logit" else Stepped)(
            [self._hazard(quantity)], Errors(self._estimates.cov), self._influence_if_known
        )

    def _gradients(
        self, quantity: str, patients: Patients, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        model, question = self._predictor(quantity), Question("cumulative", times)
        if quantity != "cumulative":
            question = Question("rate", times, weights=self._hazard().in_interval)
        value, gradient = model.gradients(patients, question)
        value[times > model.follow_up(patients)[1][:, None]] = np.nan
        return value, gradient

    def _grid(self, times: Numbers, patients: Patients, midpoints: bool) -> np.ndarray:
        if times is None:
            structure, strata = self._structure, np.unique(patients.strata)
            parts = [
                structure.midpoints(s) if midpoints else structure.grids[s][1:] for s in strata
            ]
            times = np.unique(np.concatenate([[], *parts]))
        times = read_times(times, len(patients))
        # Beside the results, one row at least has a derivative for each time and parameter.
        needed = len(times) * (
            34.0 * len(patients) + 24 * self._structure.size * bool(len(patients))
        )
        curves.require_curve_memory(len(patients), len(times), needed)
        return times

    def _contrast(
        self, first: Data, second: Data, times: Numbers, scale: str, *covariances: np.ndarray
    ) -> tuple[np.ndarray, pd.Index, np.ndarray, np.ndarray]:
        """Give the times, labels and values of `first` less any `second`, and their errors."""
        require_choice("scale", scale, _SCALES)
        one, *others = (self._typical(rows) for rows in (first, second)[: 1 + (second is not None)])
        if others and len(others[0]) not in (1, len(one)):
            raise DataError("Pass one row to compare with, or one for each of the first rows.")
        times = self._grid(times, one, midpoints=scale != "log-survival")
        values = np.empty((len(one), len(times)))
        errors = np.empty((len(covariances), len(one), len(times)))
        for run in slices(len(one), len(times) * self._structure.size // 8):
            rows = np.arange(len(one))[run]
            value, gradient = self._gradients(_SCALES[scale], one.take(rows), times)
            for other in others:
                less = self._gradients(_SCALES[scale], other.take(rows % len(other)), times)
                with np.errstate(invalid="ignore"):
                    value, gradient = value - less[0], gradient - less[1]
            values[run] = -value if scale == "log-survival" else value
            errors[:, run] = [standard_errors(gradient, cov) for cov in covariances]
        return times, one.labels, values, np.where(np.isfinite(values), errors, np.nan)

    def _require_join(self) -> None:
        if not self._structure.joins:
            raise DataError("This fit has no estimated join. Use `baseline=CubicLinear()`.")

    def _report(self, level: float = 0.95) -> Report:
        report, estimates = super()._report(level), self._estimates
        notes = list(report.notes)
        in_baseline = np.arange(len(estimates.names)) < self._structure.first_effect
        for sign, what in _EXTREMES.items() if self._structure.baseline == "step" else ():
            extreme = in_baseline & estimates.infinite & (estimates.values == sign * FAR)
            if extreme.any():
                notes.append(f"{what}: {listing(estimates.named(extreme), 8)}.")
        return report._replace(
            footer=[f"Deviance = {self.deviance:,.3f}", *report.footer], notes=notes
        )

    def _saved(self, how: Saving) -> Saved:
        fit, change = (self, None) if how.exact else self._shareable(how.times)
        return {
            "frailties": self._saved_frailties(how, change),
            "estimates": dump_estimates(fit._estimates),
            "deviance": self.deviance,
            "followed": fit._followed,
            "tallies": fit._tallies,
            "counted_events": fit._counted_events,
            "joined": fit._joined,
            "times": fit._times if how.times is None else how.times,
            **dump_structure(self._structure),
        }

    def _shareable(self, times: np.ndarray | None) -> tuple["DiscreteFit", np.ndarray | None]:
        """Drop the counts, and pool the intervals of a step baseline that have few events.

        Also give the derivative of the pooled parameters, if there are such.
        """
        structure = self._structure
        without_counts = partial(replace, self, _tallies=None, _counted_events=None)
        if structure.baseline != "step":
            return without_counts(
                _followed=[np.ones(len(edges) - 1, bool) for edges in structure.grids]
            ), None
        if self._tallies is None and times is None:
            return self, None
        if self._counted_events is None:
            raise DataError(
                "Pooling the intervals needs their numbers of events, which this loaded fit lacks. "
                "Save the original fit, or pass `exact=True`."
            )
        strata, runs = self._encoder.strata, []
        for stratum, (edges, events) in enumerate(
            zip(structure.grids, self._counted_events, strict=True)
        ):
            extreme = self._hazard().steps(stratum).known[1]
            usable = self._followed[stratum] & (np.cumsum(extreme == np.inf) == 0)
            name = "the fit" if strata is None else f"stratum `{level_labels(strata)[stratum]}`"
            runs.append(runs_of_intervals(edges, events, usable, times, name))
            if not runs[-1]:
                warn(f"With under {FEWEST_EVENTS} events, the file keeps no baseline for {name}.")
        usual_row = cache(self._usual_row)
        estimates, followed, change = pooled_estimates(
            structure, self._estimates, runs, self._followed, usual_row
        )
        joined = any(run.stop - run.start > 1 for stratum_runs in runs for run in stratum_runs)
        if joined and times is None:
            pairs = zip(structure.grids, runs, strict=True)
            ends = [edges[[run.stop for run in of_stratum]] for edges, of_stratum in pairs]
            shared = reduce(np.intersect1d, [closings for closings in ends if len(closings)])
            times = shared if len(shared) else None
        return without_counts(
            _estimates=estimates, _followed=followed, _joined=joined, _times=times
        ), change.toarray() if self._frailties else None

    def _usual_row(self) -> np.ndarray:
        self._with_rows(
            "Without `exact=True`, saving intervals with few events and effects in time"
        )
        return np.array([float(f"{mean:.2g}") for mean in self._fitted_design().mean(axis=0)])

    @classmethod
    def _restored(cls, plain: Fit, saved: Saved, supplied: Supplied) -> Self:
        assert plain._encoder is not None
        structure = load_structure(saved, supplied, plain._encoder.design)
        tallies = saved["tallies"]
        if "followed" not in saved:  # before format 3, the printout held its notes on the baseline
            counted = None if plain._weighted else [tally[0] for tally in tallies]
            saved = {
                **saved,
                "followed": [tally[1] > 0 for tally in tallies],
                "counted_events": counted,
            }
            notes = tuple(
                note for note in plain._notes if not note.startswith(tuple(_EXTREMES.values()))
            )
            plain = replace(plain, _notes=notes)
        return cls._from(
            plain,
            family=structure.family,
            deviance=saved["deviance"],
            _structure=structure,
            _followed=saved["followed"],
            _tallies=tallies,
            _counted_events=saved["counted_events"],
            _joined=saved.get("joined", False),
        )

    def _check_nests(self, reduced: Fit) -> None:
        assert isinstance(reduced, DiscreteFit)
        super()._check_nests(reduced)
        totals = [sum(tally[1].sum() for tally in fit._tallies or ()) for fit in (reduced, self)]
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
