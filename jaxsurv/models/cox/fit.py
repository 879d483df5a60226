"""The fitted Cox model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import NewRows
from jaxsurv.data.tables.groups import level_labels
from jaxsurv.engine.named_vector import Names
from jaxsurv.engine.parameters import UserFunction
from jaxsurv.errors import DataError, require_choice
from jaxsurv.fitting import nesting
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.prediction import asking
from jaxsurv.fitting.prediction.asking import PerRow
from jaxsurv.fitting.prediction.baseline_hazard import (
    BaselineHazard,
    Reference,
    proportional_hazard,
)
from jaxsurv.fitting.prediction.estimate import Influence
from jaxsurv.fitting.prediction.front import Prediction
from jaxsurv.fitting.prediction.proportional import predictor_for
from jaxsurv.fitting.prediction.smoothed import smoothed_hazard
from jaxsurv.fitting.prediction.stepped import Stepped
from jaxsurv.fitting.regression import SurvivalFit
from jaxsurv.fitting.saving.baselines import SavedBaselines, dump_hazard
from jaxsurv.fitting.saving.formulas import Saved, Supplied, dump_effects, load_effects
from jaxsurv.fitting.saving.options import Saving
from jaxsurv.fitting.saving.parts import dump_function, load_function
from jaxsurv.losses.cox.likelihood import POOLED_TIES
from jaxsurv.models.counting.concordance import concordance
from jaxsurv.models.cox import diagnostics
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.cox.baseline import METHODS, baseline_frame, default_method
from jaxsurv.models.cox.log_risk import linearise
from jaxsurv.models.cox.nesting import require_spanned
from jaxsurv.models.cox.problem import without_columns
from jaxsurv.models.cox.proportionality import proportionality
from jaxsurv.models.cox.risks import linear_predictor, reference_rows
from jaxsurv.models.cox.screening import score_tests
from jaxsurv.results.curves import About, Curves, Target
from jaxsurv.results.testing import test_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COMPARED = 1 << 27  # cells; past this, columns of one name are taken to be the same
_MOST_DRAWN = 2000


def _chance(scores: Sequence[Array], levels: Sequence[Array], known: Sequence[Array]) -> Array:
    return -jnp.expm1(-proportional_hazard(scores, levels, known))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CoxFit(SurvivalFit):
    """What `cox` returns.

    Its predictions take the arguments of any `SurvivalFit`, and `method`: the baseline's, which by
    default is Efron's for Efron ties and otherwise Breslow's. A robust fit's errors come from the
    influence function of the baseline and the coefficients.

    With frailties, ratios compare patients within groups, and `loglik` is the marginal likelihood.
    `baseline` is a typical group's. Diagnostics take the groups' effects as an offset.

    Attributes:
        ties: the method used for tied event times.
    """

    ties: str
    _reference: Reference
    _effects: TimeEffects | None = None
    _log_risk: UserFunction | None = None
    _target: Target | None = None  # the cause or transition, for a part of a larger fit
    _KIND = "cox"
    _INSTEAD: ClassVar = {"quantiles": "Use `median_survival`, or read them from `survival`."}

    def linear_predictor(self, newdata: Data, *, offset: Column = None) -> pd.Series:
        """Give xβ + offset for each row, uncentred, and without any groups' effects."""
        self._require_constant_effects("A linear predictor")
        rows = self._encoder.encode_lazily(newdata, offset=offset, needs=["offset"])
        return linear_predictor(self._tangent(rows), self._estimates.values)

    def relative_risk(
        self, newdata: Data, *, reference: Data = None, offset: Column = None
    ) -> pd.Series:
        """Give each row's hazard ratio to zero covariates, or to a `reference` as in `baseline`.

        The ratio holds within a stratum. `offset` is that of `newdata`: if the fit was given an
        array, a reference row has none.
        """
        score = self.linear_predictor(newdata, offset=offset)
        row = self._reference_rows(reference, by_stratum=False)
        base = (row.x[0] + self._reference.centre) @ self._estimates.values
        return np.exp(score - base - row.offset[0] - self._reference.offset).rename("relative_risk")

    def baseline(self, method: str | None = None, *, at: Data = None) -> pd.DataFrame:
        """Tabulate the baseline at each event time of each stratum.

        Args:
            method: ``"breslow"``, ``"efron"``, ``"kalbfleisch-prentice"`` or ``"product-limit"``.
            at: the covariates it applies to: a dict or one row, or ``"mean"``. By default every
                design column and the offset are zero. If terms involve the strata, as in
                ``age * strata(site)``, there is no ``"mean"``, and naming a stratum selects it.

        Returns:
            ``time``, ``at_risk``, ``effective_at_risk`` (n′, the risk set counted in subjects like
            `at`), ``events``, ``increment`` (a jump, not a rate; for the two product forms a
            probability), ``cumulative_hazard`` and ``survival``, and any ``stratum``. A file to
            share has no counts.

        References:
            Breslow (1972), JRSS B 34, 216-217. Kalbfleisch and Prentice (1973), Biometrika 60,
            267-278. Hanley (2008), Epidemiology 19, 101-102.
        """
        require_choice("method", method, (None, *METHODS))
        self._warn_if_unusual()
        hazard = self._hazard("breslow" if method == "product-limit" else method, errors=False)
        baseline, rows = hazard.baseline, self._reference_rows(at)
        chosen = baseline.table.stratum if len(rows.x) > 1 else np.zeros(1, int)
        x = rows.x[:][chosen][:, slice(None) if self._effects is None else self._effects.columns]
        x = x if self._effects is None else x * hazard.multipliers
        score = np.broadcast_to(x @ hazard.theta + rows.offset[chosen], len(baseline.increment))
        score = score + (self._frailties.typical if self._frailties else 0)
        increments = baseline.increment if baseline.estimate is None else baseline.estimate
        frame = baseline_frame(
            baseline.table, increments, score, method or "", self._encoder.strata
        )
        return frame[~np.isnan(score)].reset_index(drop=True) if np.isnan(score).any() else frame

    def survival(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        given: Column = None,
        method: str | None = None,
        conf: str = "log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
        frailty: str = "known",
        groups: Column = None,
    ) -> Curves:
        """Predict ``[m, times]`` survival, with limits that include the error in β.

        Example:
            >>> curves = fit.survival(cohort[:2], [365, 730], given=90)

        Reference:
            Tsiatis (1981), Annals of Statistics 9, 93-108.
        """
        per_row = PerRow(given, strata, offset, groups=groups, frailty=frailty)
        prediction = self._prediction(newdata, per_row, method)
        return prediction.curves("survival", times, conf, level, extend)

    def cumulative_hazard(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        given: Column = None,
        method: str | None = None,
        conf: str = "log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
        frailty: str = "known",
        groups: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` cumulative hazard: minus the log of `survival`."""
        per_row = PerRow(given, strata, offset, groups=groups, frailty=frailty)
        prediction = self._prediction(newdata, per_row, method)
        return prediction.curves("cumulative hazard", times, conf, level, extend)

    def hazard(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        bandwidth: float | None = None,
        kernel: str = "epanechnikov",
        method: str | None = None,
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
        frailty: str = "known",
        groups: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` hazard rate by smoothing the increments.

        Args:
            bandwidth: the kernel's half-width; by default a normal-reference rule per stratum.
            kernel: ``"epanechnikov"``, ``"biweight"``, ``"triweight"`` or ``"uniform"``.
            method: with ``"kalbfleisch-prentice"``, the probabilities 1 - α are smoothed.

        Reference:
            Müller and Wang (1994), Biometrics 50, 61-76.
        """
        per_row = PerRow(None, strata, offset, groups=groups, frailty=frailty)
        prediction = self._prediction(newdata, per_row, method)
        table = self._analysis.table
        if method == "kalbfleisch-prentice":
            hazard = self._hazard(method)
            chances = predictor_for(
                replace(hazard, rule=_chance), self._estimates.cov, prediction.model.influence
            )
            # Model-based errors stay those of the increments.
            model = (
                chances
                if self.robust
                else replace(self._predictor(method), estimate=chances.estimate)
            )
            prediction = replace(prediction, model=asking.with_frailties(self, model, frailty))
        return smoothed_hazard(prediction, table, times, bandwidth, kernel, level)

    def median_survival(
        self,
        newdata: Data = None,
        *,
        given: Column = None,
        method: str | None = None,
        strata: Column = None,
        offset: Column = None,
        frailty: str = "known",
        groups: Column = None,
    ) -> pd.Series:
        """Give each row's median, NaN if not reached; ``survival(...).quantiles`` adds limits."""
        model = self._predictor(method, errors=False)
        per_row = PerRow(given, strata, offset, groups=groups, frailty=frailty)
        asked = asking.prediction(self, model, self._encoder, newdata, per_row, About())
        medians = cast(Stepped, asked.model).median(asked.patients)
        return pd.Series(medians, asked.patients.labels, name="median_survival")

    def survival_along(
        self,
        path: Data,
        times: Numbers = None,
        *,
        start: Column = None,
        stop: Column = None,
        method: str | None = None,
        conf: str = "log",
        level: float = 0.95,
        strata: Column = None,
        offset: Column = None,
        frailty: str = "known",
        groups: Column = None,
    ) -> Curves:
        """Do as `SurvivalFit.survival_along`, with any `method` for the baseline."""
        per_row = PerRow(None, strata, offset, groups=groups, frailty=frailty)
        pieces = self._prediction(path, per_row, method)
        return pieces.along(self._encoder, path, start, stop).curves("survival", times, conf, level)

    def plot_log_minus_log(self, ax: "Axes | None" = None, *, at: Data = "mean") -> "Axes":
        """Draw each stratum's log cumulative hazard against log time, with `at` as in `baseline`.

        The lines are parallel if the strata's hazards are proportional. Returns the axes.
        """
        from jaxsurv.results.plots import plot_log_minus_log

        if (levels := self._encoder.strata) is None:
            raise DataError("This plot compares strata. Refit with the factor in `strata(...)`.")
        self._warn_if_unusual()
        x, offset, _, _ = self._reference_rows(at)
        shown = np.flatnonzero(~np.isnan(np.broadcast_to(offset, len(levels))))
        row = shown if len(x) > 1 else 0 * shown
        labels = level_labels(levels)[shown]
        centred = Reference(np.zeros(x.shape[1]), 0.0, 1.0)
        model = predictor_for(
            replace(self._hazard(None, False), reference=centred, tangent=None), None
        )
        times = np.unique(self._analysis.table.time)
        if len(times) > _MOST_DRAWN:
            times = times[np.unique(np.geomspace(1, len(times), _MOST_DRAWN).astype(int) - 1)]
        patients = model.patients(NewRows(x[row], offset[row], shown, labels))
        curves = Prediction(model, patients, About()).curves(
            "cumulative hazard", times, "log", 0.95
        )
        return plot_log_minus_log(curves, ax, band=False)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Give residuals in input order, with the input's index and NaN for dropped rows.

        Args:
            kind: ``"martingale"`` or ``"deviance"`` (``[rows]``); ``"score"``, ``"dfbeta"`` or
                ``"dfbetas"`` (``[rows, p]``); ``"schoenfeld"`` or ``"scaled-schoenfeld"``
                (``[events, p]``). Only ``dfbeta`` and ``dfbetas`` count a row's weight.

        Example:
            >>> influence = fit.residuals("dfbetas")

        Reference:
            Therneau, Grambsch and Fleming (1990), Biometrika 77, 147-160.
        """
        require_choice("kind", kind, diagnostics.RESIDUALS)
        constant = "A scaled Schoenfeld residual" if kind == "scaled-schoenfeld" else None
        return diagnostics.residuals(self._of_rows(constant), self._estimates, kind)

    def test_ph(self, transform: object = "km") -> pd.DataFrame:
        """Test proportional hazards, as R's ``cox.zph`` does. A robust fit's test is robust.

        A fit to a `scan` reads it again. For a term in `varying`, the test is of any change that
        is left: within each period, or beyond the formula in t.

        Args:
            transform: the function of time that effects might follow: ``"km"``, ``"rank"``,
                ``"identity"``, ``"log"``, or a function of an array of times.

        Returns:
            ``statistic``, ``df`` and ``p``, in a row per term and ``global``.

        Example:
            >>> tests = fit.test_ph()

        Reference:
            Grambsch and Therneau (1994), Biometrika 81, 515-526.
        """
        analysis = self._of_rows(None, reads_scan=True)
        state, estimates = analysis.state, self._estimates
        if not estimates.ordinary.any():
            raise DataError("The fit has no finite coefficient whose constancy could be tested.")
        return test_table(proportionality(state, transform, estimates, self._effects, self.robust))

    @jax.enable_x64(True)
    def score_test(self, candidates: Data) -> pd.DataFrame:
        """Test each of many columns as one more covariate, without refitting.

        A robust fit's tests are robust.

        Args:
            candidates: ``[n, m]`` numbers, with a row for each that the fit was given: a table, an
                array, a memory map or a SciPy sparse matrix. They are read in blocks of columns.

        Returns:
            A row for each: ``statistic`` (on 1 df) and ``p``; the one-step ``coef`` and its ``se``;
            ``effective_events``; and a ``status``. That is ``"rare"`` below 10 effective events,
            where the normal approximation is unsafe, and otherwise ``"missing"``, ``"aliased"`` or
            ``"ok"``.

        Example:
            >>> best = fit.score_test(cohort[["bmi", "diabetes"]]).nsmallest(1, "p")

        Reference:
            Rao (1948), Proceedings of the Cambridge Philosophical Society 44, 50-57.
        """
        self._require_converged("A score test")
        analysis = self._of_rows("A score test")
        shrunk = self._penalised or self._frailties
        if shrunk or self._log_risk or self.infinite or self.ties not in POOLED_TIES:
            raise DataError(
                "`score_test` needs a finite, linear fit without a penalty, a frailty or `s(...)`, "
                "and Efron's or Breslow's ties. Refit it so."
            )
        problem, scores = analysis.state.problem, diagnostics.scores(analysis.state)
        x = problem.x()[:, self._estimates.ordinary]
        outcome = without_columns(problem.sample, self.ties)
        return score_tests(outcome, scores, x, self.robust, candidates)

    def concordance(self) -> pd.Series:
        """Give Harrell's C on the fitted rows, comparing within strata.

        Returns:
            ``estimate``, ``se``, and the pairs ``concordant``, ``discordant`` and ``tied_risk``.

        Reference:
            Harrell et al. (1982), JAMA 247, 2543-2546.
        """
        state = self._of_rows("Concordance").by_scores
        return concordance(diagnostics.scores(state), state.problem.sample, state.problem.bins)

    def plot_schoenfeld(self, name: str, ax: "Axes | None" = None) -> "Axes":
        """Draw one coefficient's scaled Schoenfeld residuals, and a spline that estimates β(t)."""
        from jaxsurv.results.plots import plot_residual_trend

        analysis = self._of_rows("A scaled Schoenfeld residual")
        trend = diagnostics.schoenfeld_trend(analysis, self._estimates, name)
        return plot_residual_trend(*trend, ax)

    @property
    def _time_effects(self) -> TimeEffects | None:
        return self._effects

    @property
    def _pooled(self) -> bool:
        return self._stored is not None and self._stored.table.pooled

    @property
    def _about(self) -> About:
        return About(weighted=self._weighted, net=self._target is not None)

    def _event_times(self) -> np.ndarray:
        return np.ones(1) if self._effects is None else self._analysis.table.event_times

    def _fitted_design(self) -> np.ndarray:
        assert self._fitted is not None
        return self._fitted.analysis.design()

    def _influence(self) -> Influence:
        analysis = self._analysis
        bread = analysis.from_solver @ self._estimates.model_cov
        return Influence.of_scores(analysis.scoring, analysis.problem.sample, bread)

    def _tangent(self, rows: NewRows) -> NewRows:
        """With `log_risk`, give the rows of the linear model that touches it at the estimate."""
        if self._log_risk is None:
            return rows
        slopes, rest = linearise(self._log_risk, self._estimates.values, rows.x[:])
        return rows._replace(x=slopes, offset=rows.offset + rest)

    def _reference_rows(self, at: Data, by_stratum: bool = True) -> NewRows:
        def centred(rows: NewRows) -> NewRows:
            return self._reference.centred(self._tangent(rows))

        return reference_rows(at, self._encoder, centred, lambda: self._analysis.mean, by_stratum)

    def _hazard(self, method: str | None = None, errors: bool = True) -> BaselineHazard:
        require_choice("method", method, (None, *METHODS[:3]))
        baseline = self._analysis.baseline(method or default_method(self.ties), errors)
        about = (self._estimates.values, self._reference, self._effects)
        return BaselineHazard(baseline, *about, tangent=self._tangent)

    def _predictor(self, method: str | None = None, errors: bool = True) -> Stepped:
        hazard = self._hazard(method, errors)
        cov = self._estimates.cov if errors else None
        if self._in_memory is None or self._frailties:
            return predictor_for(hazard, cov)
        return predictor_for(
            hazard, cov, partial(self._analysis.influence, method or default_method(self.ties))
        )

    def _prediction(self, newdata: Data, per_row: PerRow, method: str | None = None) -> Prediction:
        model = self._predictor(method)
        return asking.prediction(
            self, model, self._encoder, newdata, per_row, self._about, self._target
        )

    def _of_rows(self, needs_constant_effects: str | None, reads_scan: bool = False) -> Analysis:
        if needs_constant_effects:
            self._require_constant_effects(needs_constant_effects)
        else:
            self._warn_if_unusual()
        if self._effects or not (reads_scan and self._task("A diagnostic").sample.scanned):
            self._with_rows("A diagnostic")
        elif self._task().objective is None:
            raise DataError(
                "The test of proportional hazards reads the scan again, which an unpickled fit "
                "cannot. Call it before pickling, or refit."
            )
        return self._analysis

    def _check_nests(self, reduced: Fit) -> None:
        assert isinstance(reduced, CoxFit)
        super()._check_nests(reduced)
        inner, outer = reduced._analysis.problem, self._analysis.problem
        if inner.ties != outer.ties or not nesting.same_partition(inner.sample, outer.sample):
            raise DataError(
                "The fits differ in their `ties` or strata, so their partial likelihoods are on "
                "different scales. Use the same for both."
            )
        if self._log_risk is not None or reduced._log_risk is not None or outer.sample.scanned:
            return
        gap = nesting.offset_gap(inner.sample, outer.sample)
        large = len(gap) * len(self._encoder.design.names) > _MOST_COMPARED
        if large and not gap.any() and set(reduced._estimates.names) <= set(self._estimates.names):
            return
        require_spanned(*((fit._analysis.state.problem, fit._effects) for fit in (reduced, self)))

    def _saved(self, how: Saving) -> Saved:
        saved = dump_hazard(self, self._hazard, default_method(self.ties), how, METHODS[:3])
        probe = (
            dump_function(self._log_risk, self._estimates, None)
            if self._log_risk
            else {"probe": None}
        )
        return {"ties": self.ties, "varying": dump_effects(self._effects), **saved, **probe}

    @classmethod
    def _restored(cls, plain: Fit, saved: Saved, supplied: Supplied) -> Self:
        assert plain._encoder is not None
        design, log_risk = plain._encoder.design, None
        if saved["probe"] is not None:
            about = (plain._estimates, plain._layout, Names.of(design.names, design.terms))
            log_risk = load_function("log_risk", saved, supplied, *about)
        return cls._from(
            plain,
            ties=saved["ties"],
            _reference=Reference(*saved["reference"]),
            _effects=load_effects(saved["varying"], design, supplied),
            _log_risk=log_risk,
            _stored=SavedBaselines.load(saved),
        )
