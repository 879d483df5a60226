"""The fitted shared-frailty model."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self, cast

import jax
import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import Encoder, NewRows, per_row
from jaxsurv.data.tables import groups as tables
from jaxsurv.data.tables.comparisons import positions
from jaxsurv.engine.devices import back_on
from jaxsurv.errors import DataError, listing, quietly, refuse_rows, require_choice
from jaxsurv.fitting import inference, nesting
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.formula_format import Saved, Supplied
from jaxsurv.fitting.holding import Fitting
from jaxsurv.fitting.task import DEFAULT_STEPS
from jaxsurv.models.cox.assembly import assemble
from jaxsurv.models.cox.baseline import Increments, RiskTable
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.hazard_sums import Predictor
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.risks import Reference
from jaxsurv.models.cox.task import linear_task
from jaxsurv.models.frailty.distributions import DISTRIBUTIONS
from jaxsurv.models.frailty.effects import Frailty, Groups
from jaxsurv.models.frailty.solving import solve, with_frailty
from jaxsurv.models.frailty.state import Baseline, Fitted, Loaded, Uncertainty
from jaxsurv.results import curves
from jaxsurv.results.curves import Curves
from jaxsurv.results.evidence import Evidence
from jaxsurv.results.ratio_table import RatioTable
from jaxsurv.results.report import Report

_KINDS = ("known", "typical", "averaged")
_OTHERS = 'For a patient of no known group, pass `frailty="averaged"` or `frailty="typical"`.'


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FrailtyFit(Fit):
    """What `cox` returns for a model with a frailty.

    Its hazard ratios compare patients within a group, and `loglik` is the marginal likelihood.
    Errors take the frailty's variance as known. Predictions take a Cox fit's arguments, and:

    - `frailty`: ``"known"`` for each row's own group, which must be among those fitted;
      ``"typical"`` for a group whose effect is zero; or ``"averaged"`` over all possible groups.
    - `groups`: the rows' groups, if the fit was given these as an array.

    Attributes:
        ties: the method used for tied event times.
    """

    ties: str
    _encoder: Encoder
    _reference: Reference
    _scale: np.ndarray
    _groups: Groups
    _baselines: Fitted | Loaded

    @property
    def frailty(self) -> Frailty:
        """The groups' variance and effects."""
        return Frailty(self._groups, self._variance_limits, self._uncertainty)

    def survival(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        frailty: str = "known",
        conf: str = "log",
        level: float = 0.95,
        extend: bool = False,
        groups: Column = None,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict ``[m, times]`` survival. Limits count the errors of the groups' effects too."""
        rows, own = self._new_rows(newdata, frailty, groups, strata, offset)
        return self._cumulative("survival", rows, own, times, frailty, conf, level, extend)

    def cumulative_hazard(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        frailty: str = "known",
        conf: str = "log",
        level: float = 0.95,
        extend: bool = False,
        groups: Column = None,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` cumulative hazard: minus the log of `survival`."""
        rows, own = self._new_rows(newdata, frailty, groups, strata, offset)
        return self._cumulative("cumulative hazard", rows, own, times, frailty, conf, level, extend)

    def linear_predictor(self, newdata: Data, *, offset: Column = None) -> pd.Series:
        """Give xβ + offset for each row, uncentred, and without its group's effect."""
        self._warn_if_unusual()
        x, own, _, labels = self._encoder.encode(newdata, offset=offset, needs=["offset"])
        return pd.Series(x @ self._estimates.values + own, labels, name="linear_predictor")

    def report(self, **options: Any) -> RatioTable:
        """Do as `Fit.report`, with a note on the frailty."""
        table, frailty = super().report(**options), self.frailty
        about = f"{frailty._report_title()}, with variance {frailty.variance:.3g}"
        return replace(table, _notes=[*table._notes, f"{about}. Ratios are within groups."])

    def test_ph(self, transform: object = "km") -> pd.DataFrame:
        """Test proportional hazards as after a Cox fit, with the groups' effects as an offset."""
        return self._given_effects("The test of proportional hazards").test_ph(transform)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Give ``"martingale"``, ``"deviance"`` or ``"schoenfeld"`` residuals, within groups."""
        require_choice("kind", kind, ("martingale", "deviance", "schoenfeld"))
        return self._given_effects("A residual").residuals(kind)

    def _variance_limits(self, level: float) -> tuple[float, float]:
        with back_on(self._devices):
            return self._baselines.limits(level)

    def _uncertainty(self) -> Uncertainty:
        with back_on(self._devices):
            return self._baselines.uncertainty

    def _codes(self, newdata: Data, groups: Column, labels: pd.Index) -> np.ndarray:
        """Look up each row's group; -1 where it is missing."""
        column, levels = self._groups.column, self._groups.levels
        if (groups is None) == (column is None):
            problem = (
                "Pass the rows' `groups`." if groups is None else f"Put `{column}` in `newdata`."
            )
            raise DataError(f"{problem} {_OTHERS}")
        if column is not None and (
            newdata is None or column not in self._encoder.table(newdata).names
        ):
            raise DataError(f"`newdata` has no column `{column}`. {_OTHERS}")
        given = (
            per_row(groups, "groups", labels)
            if column is None
            else self._encoder.table(newdata)[column]
        )
        codes, present = np.full(len(labels), -1), given.notna().to_numpy()
        codes[present] = positions(given[present], levels.tolist()) if present.any() else -1
        unseen = listing(map(repr, given[present & (codes < 0)].unique().tolist()))
        problem = f"`{levels.name}` has a group unseen in the fit ({unseen})"
        refuse_rows(present & (codes < 0), problem, _OTHERS, labels)
        return codes

    def _new_rows(
        self, newdata: Data, frailty: str, groups: Column, strata: Column, offset: Column
    ) -> tuple[NewRows, np.ndarray]:
        """Give rows whose offset is their whole score, and whose `x` is its derivative."""
        require_choice("frailty", frailty, _KINDS)
        if groups is not None and frailty != "known":
            raise DataError('`groups` goes with `frailty="known"`. Leave it out.')
        self._warn_if_unusual()
        rows, (_, loadings, own) = (
            self._encoder.encode(newdata, strata, offset),
            self._uncertainty(),
        )
        x = rows.x - self._reference.centre
        score = x @ self._estimates.values + rows.offset - self._reference.offset
        slopes, variance = np.zeros((len(x), loadings.shape[1])), np.zeros(len(x))
        if frailty == "known":
            codes = self._codes(newdata, groups, rows.labels)
            slopes, variance = loadings[codes], own[codes]
            score += np.r_[self._groups.effects, np.nan][codes]
        slopes[:, : x.shape[1]] += x / self._scale
        return rows._replace(x=slopes, offset=score), variance

    def _cumulative(
        self,
        quantity: str,
        rows: NewRows,
        own: np.ndarray,
        times: Numbers,
        frailty: str,
        conf: str,
        level: float,
        extend: bool,
    ) -> Curves:
        (table, increments), cov = self._baselines.baseline, self._uncertainty().cov
        predictor = Predictor(table, increments, increments.hazard, np.zeros(len(cov)), cov)
        grid, span = predictor.grid(rows, times)
        hazard, se = predictor.cumulative(rows, grid, None)
        se = np.hypot(se, hazard * np.sqrt(own[:, None]))
        if frailty == "averaged" and self._groups.variance:
            frailties = DISTRIBUTIONS[self._groups.distribution](self._groups.variance)
            hazard, slope = frailties.averaged(hazard)
            se *= slope
        end = table.end[rows.stratum]
        if not extend:
            hazard[grid > end[:, None]] = se[grid > end[:, None]] = np.nan
        return curves.from_cumulative_hazard(
            quantity, grid, hazard, se, rows.labels, conf, level, span, overwrite=True
        )

    def _state(self, what: str) -> Fitted:
        self._with_rows(what)
        return cast(Fitted, self._baselines)

    @jax.enable_x64(True)
    def _given_effects(self, what: str) -> CoxFit:
        """With the effects as an offset, the coefficients are an ordinary fit's."""
        marginal = self._state(what).marginal
        self._warn_if_unusual()
        problem, design = marginal.problem, self._encoder.design
        effects = self._groups.effects[marginal.codes]
        offset = effects if problem.offset is None else effects + problem.offset
        task = linear_task(replace(problem, offset=offset), design, None)
        with quietly():
            start = self._estimates.values * self._scale
            return assemble(inference.estimate(task, start, DEFAULT_STEPS, False), design)

    def _problem(self) -> Problem:
        return self._state("This").marginal.problem

    def _fitted_design(self) -> np.ndarray:
        return self._problem().x() * self._scale + self._reference.centre

    def _without(self, held: np.ndarray) -> Evidence:
        """The frailty stays in a crude model, and its variance is estimated afresh."""
        marginal, own = self._state("A crude or subgroup ratio").marginal, self._groups
        task = replace(self._task(), aliased=self._task().aliased | held)
        with back_on(self._devices), jax.enable_x64(True):
            plain = task.maximise(task.start, task.free, DEFAULT_STEPS, task.start_point)
            variance = None if own.estimated else own.variance
            state = solve(task, plain, marginal.codes, own.distribution, variance, DEFAULT_STEPS)
            estimates = with_frailty(self._estimates, state)
        return Evidence(
            [replace(estimates, aliased=estimates.aliased & ~held)], state.peak.converged
        )

    def _refittable(self, what: str) -> Fitting:
        raise DataError(f"{what} is not available with a frailty. Use `summary` and `frailty`.")

    def _averager(self) -> NoReturn:
        raise DataError(
            "`standardise` is not available with a frailty. For a population's risks, fit the "
            "groups as `cluster`."
        )

    def _check_nests(self, reduced: Fit) -> None:
        assert isinstance(reduced, FrailtyFit)
        super()._check_nests(reduced)
        inner, outer = (fit._state("A comparison").marginal for fit in (reduced, self))
        mine, theirs = inner.problem, outer.problem
        if not (
            (inner.distribution, mine.ties) == (outer.distribution, theirs.ties)
            and np.array_equal(inner.codes, outer.codes)
            and nesting.same_partition(mine.sample, theirs.sample)
        ):
            raise DataError("The fits differ in their frailty, `ties` or strata. Use the same.")
        if not reduced._groups.estimated and (self._groups.estimated, self._groups.variance) != (
            False,
            reduced._groups.variance,
        ):
            raise DataError(
                "The fits differ in their variance. Use `frailty.test` or `.interval()`."
            )
        gap = nesting.offset_gap(mine.sample, theirs.sample)
        nesting.require_spanned(np.c_[mine.x(), gap], theirs.x(), theirs.sample.strata_codes)

    def _report(self, level: float = 0.95) -> Report:
        report, frailty = super()._report(level), self.frailty
        usable = self.converged or self.infinite
        lines = frailty._lines(level if self._fitting else 0.95) if usable else []
        footer = [*lines, f"Marginal l{report.footer[0][1:]}", *report.footer[1:]]
        return report._replace(footer=footer, notes=[*frailty._notes(), *report.notes])

    def _saved(self, times: np.ndarray | None) -> Saved:
        if times is not None:
            raise DataError("A frailty fit has no file to share. Share its predictions instead.")
        (table, increments), reference = self._baselines.baseline, self._reference
        limited = self._groups.estimated and (self.converged or self.infinite)
        groups = self._groups
        if isinstance(self._baselines, Fitted):
            fitted = tables.Groups(self._baselines.marginal.codes, groups.levels)
            groups = groups._replace(levels=self._without_ids(fitted))
        return {
            "kind": "frailty",
            "ties": self.ties,
            "reference": [reference.centre, reference.offset, reference.mean_weight],
            "scale": self._scale,
            "groups": list(groups),
            "uncertainty": list(self._uncertainty()),
            "table": vars(table),
            "increments": list(increments),
            "limits": self._variance_limits(0.95) if limited else None,
        }

    @classmethod
    def _restored(cls, plain: Fit, saved: Saved, supplied: Supplied) -> Self:
        baseline = Baseline(RiskTable(**saved["table"]), Increments(*saved["increments"]))
        own: Any = {
            "_reference": Reference(*saved["reference"]),
            "_scale": saved["scale"],
            "_groups": Groups(*saved["groups"]),
            "_baselines": Loaded(Uncertainty(*saved["uncertainty"]), baseline, saved["limits"]),
        }
        return cls._from(plain, ties=saved["ties"], **own)
