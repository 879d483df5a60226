"""The fitted shared-frailty model."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.tables import groups as tables
from jaxsurv.engine.devices import back_on
from jaxsurv.errors import DataError, quietly, require_choice
from jaxsurv.estimators.round_times import FEWEST_EVENTS
from jaxsurv.fitting import inference, nesting
from jaxsurv.fitting.bootstrap import Resampler
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.fitted_rows import FittedRows
from jaxsurv.fitting.prediction import asking
from jaxsurv.fitting.prediction.baseline_hazard import Reference
from jaxsurv.fitting.prediction.estimate import Influence
from jaxsurv.fitting.prediction.front import Prediction
from jaxsurv.fitting.prediction.proportional import predictor_for
from jaxsurv.fitting.prediction.standardised import Standardised
from jaxsurv.fitting.prediction.stepped import Stepped
from jaxsurv.fitting.regression import SurvivalFit
from jaxsurv.fitting.saving.baselines import SavedBaselines, dump_hazard
from jaxsurv.fitting.saving.formulas import Saved, Supplied
from jaxsurv.fitting.saving.ids import labels_without_ids
from jaxsurv.fitting.saving.older_formats import upgraded_baseline, upgraded_table
from jaxsurv.fitting.saving.options import Saving
from jaxsurv.fitting.task import DEFAULT_STEPS
from jaxsurv.models.cox.assembly import assemble
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.risks import linear_predictor
from jaxsurv.models.cox.task import linear_task
from jaxsurv.models.frailty import refits
from jaxsurv.models.frailty.distributions import DISTRIBUTIONS
from jaxsurv.models.frailty.effects import Frailty, Groups
from jaxsurv.models.frailty.prediction import FrailtyHazard, GroupEncoder
from jaxsurv.models.frailty.solving import with_frailty
from jaxsurv.models.frailty.state import Fitted, Loaded, Uncertainty, padded_scale
from jaxsurv.results.curves import Curves
from jaxsurv.results.evidence import Evidence
from jaxsurv.results.ratio_table import RatioTable
from jaxsurv.results.report import Report

_KINDS = ("known", "typical", "averaged")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FrailtyFit(SurvivalFit):
    """What `cox` returns for a model with a frailty.

    Its hazard ratios compare patients within a group, and `loglik` is the marginal likelihood.
    Errors take the frailty's variance as known. The bootstrap and `influence` take the groups as
    the independent units. Predictions take the arguments of any `SurvivalFit`, and:

    - `frailty`: ``"known"`` for each row's own group, which must be among those fitted;
      ``"typical"`` for a group whose effect is zero; or ``"averaged"`` over all possible groups.
    - `groups`: the rows' groups, if the fit was given these as an array.

    Attributes:
        ties: the method used for tied event times.
    """

    ties: str
    _reference: Reference
    _groups: Groups
    _KIND = "frailty"

    @property
    def frailty(self) -> Frailty:
        """The groups' variance and effects."""
        return Frailty(self._groups, self._variance_limits, self._uncertainty)

    def survival(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        given: Column = None,
        frailty: str = "known",
        conf: str = "log",
        level: float = 0.95,
        extend: bool = False,
        groups: Column = None,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict ``[m, times]`` survival. Limits count the errors of the groups' effects too."""
        prediction = self._prediction(newdata, given, strata, offset, frailty, groups)
        return prediction.curves("survival", times, conf, level, extend)

    def cumulative_hazard(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        given: Column = None,
        frailty: str = "known",
        conf: str = "log",
        level: float = 0.95,
        extend: bool = False,
        groups: Column = None,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` cumulative hazard: minus the log of `survival`."""
        prediction = self._prediction(newdata, given, strata, offset, frailty, groups)
        return prediction.curves("cumulative hazard", times, conf, level, extend)

    def survival_along(
        self,
        path: Data,
        times: Numbers = None,
        *,
        start: Column = None,
        stop: Column = None,
        frailty: str = "known",
        conf: str = "log",
        level: float = 0.95,
        groups: Column = None,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Do as `SurvivalFit.survival_along`. The subject's group may change too.

        ``"averaged"`` is over all groups as they are at entry. `given` instead averages over those
        that have survived since the origin.
        """
        pieces = self._prediction(path, None, strata, offset, frailty, groups)
        return pieces.along(self._encoder, path, start, stop).curves("survival", times, conf, level)

    def standardise(
        self,
        data: Data,
        settings: Mapping[str, Any] | None = None,
        *,
        given: Column = None,
        frailty: str = "known",
        weights: Column = None,
        level: float = 0.95,
        extend: bool = False,
        groups: Column = None,
        strata: Column = None,
        offset: Column = None,
        cluster: Column = None,
    ) -> Standardised:
        """Do as `SurvivalFit.standardise`: by default, for the very groups that the rows are in.

        Errors take the population as independent of the fit.
        """
        per_row = asking.PerRow(given, strata, offset, weights, cluster, groups)
        rows = asking.population(
            self, self._reader_for(frailty, groups), self._covariates(), data, settings, per_row
        )
        options = (partial(self._predictor, frailty), rows, level, extend, self._about)
        return asking.standardised(Standardised, self, *options)

    def linear_predictor(self, newdata: Data, *, offset: Column = None) -> pd.Series:
        """Give xβ + offset for each row, uncentred, and without its group's effect."""
        self._warn_if_unusual()
        rows = self._encoder.encode_lazily(newdata, offset=offset, needs=["offset"])
        return linear_predictor(rows, self._estimates.values)

    def report(self, **options: Any) -> RatioTable:
        """Do as `Regression.report`, with a note on the frailty."""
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
            return self._analysis.limits(level)

    def _uncertainty(self) -> Uncertainty:
        with back_on(self._devices):
            return self._analysis.uncertainty

    @property
    def _pooled(self) -> bool:
        return self._stored is not None and self._stored.baseline.table.pooled

    def _kind_of_model(self) -> tuple:
        return *super()._kind_of_model(), self._groups.distribution

    def _hazard(self, method: str | None = None, errors: bool = True) -> FrailtyHazard:
        baseline, loadings = self._analysis.baseline, self._uncertainty().loadings
        theta = np.pad(self._estimates.values, (0, loadings.shape[1] - len(self._estimates.values)))
        of_groups = {"effects_of_groups": self._groups.effects, "loadings": loadings}
        return FrailtyHazard(baseline, theta, self._reference, **of_groups)  # type: ignore[arg-type]

    def _predictor(self, frailty: str = "known") -> Stepped:
        hazard = self._hazard()
        groups = self._groups
        cov, _, variances = self._uncertainty()
        if frailty == "averaged" and groups.variance:
            hazard = replace(
                hazard, marginal=DISTRIBUTIONS[groups.distribution](groups.variance).averaged
            )
        return predictor_for(hazard, cov, groups=np.nan_to_num(variances))

    def _reader_for(self, frailty: str, groups: Column) -> Encoder:
        require_choice("frailty", frailty, _KINDS)
        if frailty == "known":
            return GroupEncoder(
                *(getattr(self._encoder, p.name) for p in fields(Encoder)), self._groups, groups
            )  # type: ignore[call-arg]
        if groups is not None:
            raise DataError('`groups` goes with `frailty="known"`. Leave it out.')
        return self._encoder

    def _prediction(
        self,
        newdata: Data,
        given: Column,
        strata: Column,
        offset: Column,
        frailty: str = "known",
        groups: Column = None,
    ) -> Prediction:
        reader = self._reader_for(frailty, groups)
        per_row = asking.PerRow(given, strata, offset)
        return asking.prediction(
            self, self._predictor(frailty), reader, newdata, per_row, self._about
        )

    def _state(self, what: str) -> Fitted:
        return self._with_rows(what).analysis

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
            start = self._estimates.values * problem.standardiser.scale
            return assemble(inference.estimate(task, start, DEFAULT_STEPS, False), design)

    def _fitted_design(self) -> np.ndarray:
        problem = self._state("This").marginal.problem
        return problem.x() * problem.standardiser.scale + self._reference.centre

    def _without(self, held: np.ndarray) -> Evidence:
        """The frailty stays in a crude model."""
        codes = self._state("A crude or subgroup ratio").marginal.codes
        task = replace(self._task(), aliased=self._task().aliased | held)
        with back_on(self._devices), jax.enable_x64(True):
            state = refits.refit(task, task.start, codes, self._groups)
            estimates = with_frailty(self._estimates, state)
        return Evidence(
            [replace(estimates, aliased=estimates.aliased & ~held)], state.peak.converged
        )

    def _resampler(self, fitted: FittedRows) -> Resampler:
        return Resampler(
            "groups", partial(refits.resampled, fitted.analysis, self._groups, self._encoder.design)
        )

    @jax.enable_x64(True)
    def _profile_limits(self, fitted: FittedRows, at: int, reach: float) -> tuple[float, float]:
        return refits.profile_limits(fitted.task, fitted.analysis, self._groups, at, reach)

    @jax.enable_x64(True)
    def _influence(self) -> Influence:
        return refits.influence(self._analysis, self._groups)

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
        lines = frailty._lines(level if self._fitted else 0.95) if usable else []
        footer = [*lines, f"Marginal l{report.footer[0][1:]}", *report.footer[1:]]
        return report._replace(footer=footer, notes=[*frailty._notes(), *report.notes])

    def _saved(self, how: Saving) -> Saved:
        groups, uncertainty = self._groups, self._uncertainty()
        if self._fitted is not None:
            fitted = tables.Groups(self._analysis.marginal.codes, groups.levels)
            sample = self._task().sample
            groups = groups._replace(
                levels=labels_without_ids(fitted, sample, self._estimates.names)
            )
        if not (how.exact or self._pooled):
            groups, uncertainty = _without_small_groups(groups, uncertainty)
        limited = groups.estimated and (self.converged or self.infinite)
        return {
            "ties": self.ties,
            "groups": list(groups),
            "uncertainty": list(uncertainty),
            "limits": self._variance_limits(0.95) if limited else None,
            **dump_hazard(self, self._hazard, self.ties, how),
        }

    @classmethod
    def _restored(cls, plain: Fit, saved: Saved, supplied: Supplied) -> Self:
        uncertainty = Uncertainty(*saved["uncertainty"])
        if "scale" in saved:  # format 2 has standardised coefficients
            baseline = upgraded_baseline(upgraded_table(saved["table"]), saved["increments"])
            factor = padded_scale(saved["scale"], len(uncertainty.cov))
            baseline = replace(baseline, slopes=baseline.slopes * factor)
            uncertainty = uncertainty.rescaled(saved["scale"])
        else:
            baseline = SavedBaselines.load(saved).baseline(saved["ties"])
        return cls._from(
            plain,
            ties=saved["ties"],
            _reference=Reference(*saved["reference"]),
            _groups=Groups(*saved["groups"]),
            _stored=Loaded(uncertainty, baseline, saved["limits"]),
        )


def _without_small_groups(groups: Groups, uncertainty: Uncertainty) -> tuple[Groups, Uncertainty]:
    """Blank those with few events, and more until what the totals give away is of enough."""
    hidden = groups.events < FEWEST_EVENTS
    if hidden.any() and groups.events[hidden].sum() < FEWEST_EVENTS:
        hidden[np.argmin(np.where(hidden, np.inf, groups.events))] = True
    blank = np.where(hidden, np.nan, 0)
    kept = groups._replace(effects=groups.effects + blank, events=groups.events + blank)
    return kept, Uncertainty(
        uncertainty.cov, uncertainty.loadings + blank[:, None], uncertainty.own + blank
    )
