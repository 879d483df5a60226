"""The fitted Cox model."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self, cast

import jax
import numpy as np
import pandas as pd

from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import Encoder, NewRows
from jaxsurv.engine.parameters import UserFunction
from jaxsurv.errors import DataError, require_choice
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.formula_format import Saved, Supplied
from jaxsurv.fitting.sharing import curves_at
from jaxsurv.losses.cox.likelihood import POOLED_TIES
from jaxsurv.models.counting.concordance import concordance
from jaxsurv.models.cox import diagnostics, saving, sharing
from jaxsurv.models.cox.analysis import Analysis, Baselines
from jaxsurv.models.cox.averager import CoxAverager
from jaxsurv.models.cox.baseline import baseline_name
from jaxsurv.models.cox.predict import Predictions
from jaxsurv.models.cox.problem import without_columns
from jaxsurv.models.cox.proportionality import proportionality
from jaxsurv.models.cox.risks import Reference
from jaxsurv.models.cox.screening import score_tests
from jaxsurv.results.curves import Curves, Target
from jaxsurv.results.testing import test_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CoxFit(Fit):
    """What `cox` returns. Its predictions share these arguments:

    - `newdata`: a table of m rows, or an ``[m, p]`` array for a fit to an array. A row with a
      missing value gives NaN. Without covariates it may be left out, for a curve per stratum.
    - `times`: where to evaluate; by default at every event time.
    - `strata`, `offset`: values for the new rows, if the fit was given these as arrays.
    - `method`: the baseline's; by default Efron's for Efron ties and otherwise Breslow's.
    - `conf`, `level`: the scale of survival on which limits are symmetric, and their level.
    - `extend`: whether to carry a curve past its stratum's last follow-up, or give NaN there.

    A robust fit's errors come from the influence function of the baseline and the coefficients.

    Attributes:
        ties: the method used for tied event times.
    """

    ties: str
    _encoder: Encoder
    _reference: Reference
    _baselines: Baselines
    _effects: TimeEffects | None = None
    _log_risk: UserFunction | None = None
    _target: Target | None = None  # the cause or transition, for a part of a larger fit
    _INSTEAD: ClassVar = {"quantiles": "Use `median_survival`, or read them from `survival`."}

    def linear_predictor(self, newdata: Data, *, offset: Column = None) -> pd.Series:
        """Give xβ + offset for each row, uncentred: zero covariates score zero."""
        return self._predict.linear_predictor(newdata, offset)

    def relative_risk(
        self, newdata: Data, *, reference: Data = None, offset: Column = None
    ) -> pd.Series:
        """Give each row's hazard ratio to zero covariates, or to a `reference` as in `baseline`.

        The ratio holds within a stratum. `offset` is that of `newdata`: if the fit was given an
        array, a reference row has none.
        """
        if isinstance(reference, str) and reference == "mean":
            self._refuse_if_shared('"mean" row')
        return self._predict.relative_risk(newdata, reference, offset)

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
            probability), ``cumulative_hazard`` and ``survival``, and any ``stratum``.

        References:
            Breslow (1972), JRSS B 34, 216-217. Kalbfleisch and Prentice (1973), Biometrika 60,
            267-278. Hanley (2008), Epidemiology 19, 101-102.
        """
        self._refuse_if_shared("`baseline`")
        return self._predict.baseline(method, at)

    def survival(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        given: Numbers = None,
        method: str | None = None,
        conf: str = "log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict ``[m, times]`` survival, with limits that include the error in β.

        `given`, one time or ``[m]``, makes it conditional on having survived beyond that time.
        `times` still count from the origin.

        Example:
            >>> curves = fit.survival(cohort[:2], [365, 730], given=90)

        Reference:
            Tsiatis (1981), Annals of Statistics 9, 93-108.
        """
        rows = self._risks.rows(newdata, strata, offset)
        return self._cumulative("survival", rows, times, given, method, conf, level, extend)

    def cumulative_hazard(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        given: Numbers = None,
        method: str | None = None,
        conf: str = "log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` cumulative hazard: minus the log of `survival`."""
        rows = self._risks.rows(newdata, strata, offset)
        return self._cumulative(
            "cumulative hazard", rows, times, given, method, conf, level, extend
        )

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
    ) -> Curves:
        """Predict the ``[m, times]`` hazard rate by smoothing the increments.

        Args:
            bandwidth: the kernel's half-width; by default a normal-reference rule per stratum.
            kernel: ``"epanechnikov"``, ``"biweight"``, ``"triweight"`` or ``"uniform"``.
            method: with ``"kalbfleisch-prentice"``, the probabilities 1 - α are smoothed.

        Reference:
            Müller and Wang (1994), Biometrics 50, 61-76.
        """
        self._refuse_if_shared("`hazard`")
        rows = self._risks.rows(newdata, strata, offset)
        return self._predict.hazard(rows, times, bandwidth, kernel, method, level)

    def median_survival(
        self,
        newdata: Data = None,
        *,
        method: str | None = None,
        strata: Column = None,
        offset: Column = None,
    ) -> pd.Series:
        """Give each row's median, NaN if not reached; ``survival(...).quantiles`` adds limits."""
        self._refuse_if_shared("`median_survival`")
        rows = self._risks.rows(newdata, strata, offset)
        medians = self._predict.predictor(method).median(rows)
        return pd.Series(medians, rows.labels, name="median_survival")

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
    ) -> Curves:
        """Predict one subject's survival from entry, as covariates change over (start, stop] rows.

        `start` and `stop` are columns of `path` or arrays; by default, those of the formula. The
        rows must join up in time. This is a probability only if the path is fixed in advance.

        Reference:
            Therneau and Grambsch (2000), Modeling Survival Data, section 10.2.4.
        """
        self._refuse_if_shared("`survival_along`")
        rows = self._risks.rows(path, strata, offset)
        return self._predict.along(rows, path, times, start, stop, method, conf, level)

    def plot_log_minus_log(self, ax: "Axes | None" = None, *, at: Data = "mean") -> "Axes":
        """Draw each stratum's log cumulative hazard against log time, with `at` as in `baseline`.

        The lines are parallel if the strata's hazards are proportional. Returns the axes.
        """
        self._refuse_if_shared("`plot_log_minus_log`")
        from jaxsurv.results.plots import plot_log_minus_log

        return plot_log_minus_log(self._predict.of_strata(at), ax, band=False)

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
        return diagnostics.residuals(self._analysis(constant), self._estimates, kind)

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
        analysis = self._analysis(None, reads_scan=True)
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
        analysis = self._analysis("A score test")
        if self._penalised or self._log_risk or self.infinite or self.ties not in POOLED_TIES:
            raise DataError(
                "`score_test` needs a finite, linear fit without a penalty or `s(...)`, and "
                "Efron's or Breslow's ties. Refit it so."
            )
        problem, scores = analysis.state.problem, diagnostics.scores(analysis.state)
        x, outcome = (
            problem.x()[:, self._estimates.ordinary],
            without_columns(problem.sample, self.ties),
        )
        return score_tests(outcome, scores, x, self.robust, candidates)

    def concordance(self) -> pd.Series:
        """Give Harrell's C on the fitted rows, comparing within strata.

        Returns:
            ``estimate``, ``se``, and the pairs ``concordant``, ``discordant`` and ``tied_risk``.

        Reference:
            Harrell et al. (1982), JAMA 247, 2543-2546.
        """
        state = self._analysis("Concordance").by_scores
        return concordance(diagnostics.scores(state), state.problem.sample, state.problem.bins)

    def plot_schoenfeld(self, name: str, ax: "Axes | None" = None) -> "Axes":
        """Draw one coefficient's scaled Schoenfeld residuals, and a spline that estimates β(t)."""
        from jaxsurv.results.plots import plot_residual_trend

        analysis = self._analysis("A scaled Schoenfeld residual")
        trend = diagnostics.schoenfeld_trend(analysis, self._estimates, name)
        return plot_residual_trend(*trend, ax)

    @property
    def _risks(self) -> Predictions:
        parts = (self._encoder, self._reference, self._effects, self._log_risk, self._baselines)
        return Predictions(self._estimates, *parts, self.ties, self.robust)

    @property
    def _predict(self) -> Predictions:
        self._warn_if_unusual()
        return self._risks

    @property
    def _time_effects(self) -> TimeEffects | None:
        return self._effects

    def _event_times(self) -> np.ndarray:
        if self._effects is None:
            return super()._event_times()
        table = self._baselines.table
        return np.repeat(table.time, table.events.astype(int))

    def _fitted_design(self) -> np.ndarray:
        return cast(Analysis, self._baselines).design()

    def _averager(self) -> CoxAverager:
        return CoxAverager(self._estimates.cov, self._in_memory, self._risks)

    def _cumulative(
        self,
        quantity: str,
        rows: NewRows,
        times: Numbers,
        given: Numbers,
        method: str | None,
        conf: str,
        level: float,
        extend: bool,
    ) -> Curves:
        if method not in (None, own := baseline_name(None, self.ties)):
            self._refuse_if_shared(f"{method!r} baseline, but only {own!r}")
        predict = self._predict

        def at(times: Numbers) -> Curves:
            found = predict.cumulative(quantity, rows, times, given, method, conf, level, extend)
            return replace(found, _target=self._target)

        return curves_at(self._times, rows, times, given, at)

    def _analysis(self, needs_constant_effects: str | None, reads_scan: bool = False) -> Analysis:
        if needs_constant_effects:
            self._risks.require_constant_effects(needs_constant_effects)
        self._warn_if_unusual()
        if not (reads_scan and self._task("A diagnostic").sample.scanned):
            self._with_rows("A diagnostic")
        elif self._task().objective is None:
            raise DataError(
                "The test of proportional hazards reads the scan again, which an unpickled fit "
                "cannot. Call it before pickling, or refit."
            )
        return cast(Analysis, self._baselines)

    def _check_nests(self, reduced: Fit) -> None:
        assert isinstance(reduced, CoxFit)
        super()._check_nests(reduced)
        diagnostics.require_nested(reduced._risks, self._risks)

    def _saved(self, times: np.ndarray | None) -> Saved:
        return saving.dump(self._risks if times is None else sharing.pooled(self._risks, times))

    @classmethod
    def _restored(cls, plain: Fit, saved: Saved, supplied: Supplied) -> Self:
        own = saving.restore(plain, saved, supplied)
        parts = {"_reference": own.reference, "_effects": own.effects, "_log_risk": own.log_risk}
        return cls._from(plain, ties=saved["ties"], _baselines=own.baselines, **parts)
