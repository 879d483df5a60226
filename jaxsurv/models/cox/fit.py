"""The fitted Cox model, and its diagnostics."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.engine.delta import standard_errors
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.fitting import nesting
from jaxsurv.fitting.fit import Fit
from jaxsurv.models.counting.concordance import concordance
from jaxsurv.models.cox.analysis import RESIDUALS, Analysis
from jaxsurv.models.cox.predicting import CoxPredictions
from jaxsurv.results.curves import normal_curves
from jaxsurv.results.testing import test_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CoxFit(CoxPredictions):
    """What `cox` returns.

    Attributes:
        ties: the method used for tied event times.
    """

    @property
    def _analysis(self) -> Analysis:
        self._with_rows("A diagnostic")
        return self._baselines

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Give residuals in input order, with the input's index and NaN for dropped rows.

        Args:
            kind: ``"martingale"`` or ``"deviance"`` (``[rows]``); ``"score"``, ``"dfbeta"`` or
                ``"dfbetas"`` (``[rows, p]``); ``"schoenfeld"`` or ``"scaled-schoenfeld"``
                (``[events, p]``). As in R, only the dfbetas are multiplied by the weights.

        Reference:
            Therneau, Grambsch and Fleming (1990), Biometrika 77, 147-160.
        """
        kind = kind.replace("_", "-") if isinstance(kind, str) else kind
        require_choice("kind", kind, RESIDUALS)
        self._warn_if_unusual()
        analysis, estimates = self._analysis, self._estimates
        sample, cov = analysis.problem.sample, estimates.model_cov
        if kind in ("martingale", "deviance"):
            return pd.Series(sample.spread(getattr(analysis, kind)()), sample.index, name=kind)
        if kind == "schoenfeld":
            values, index = analysis.schoenfeld(), sample.labels[sample.event]
        elif kind == "scaled-schoenfeld":
            self._require_constant_effects("A scaled Schoenfeld residual")
            values, index = analysis.schoenfeld(self.n_events * cov), sample.labels[sample.event]
            values += estimates.values
        else:
            if kind == "dfbetas":
                cov = cov / np.where(estimates.aliased, 1, np.sqrt(np.diag(cov)))
            values, index = analysis.score(None if kind == "score" else cov), sample.index
            if kind != "score" and sample.weights is not None:
                values *= sample.weights[:, None]
            values = sample.spread(values)
        values[:, estimates.aliased] = np.nan
        return pd.DataFrame(values, index, list(estimates.names), copy=False)

    def test_ph(self, transform: Any = "km") -> pd.DataFrame:
        """Test proportional hazards, as R's ``cox.zph`` does, with the model-based variance.

        Args:
            transform: the function of time that effects might follow: ``"km"``, ``"rank"``,
                ``"identity"``, ``"log"``, or a function of an array of times.

        Returns:
            ``statistic``, ``df`` and ``p``, in a row per term and ``global``.

        Reference:
            Grambsch and Therneau (1994), Biometrika 81, 515-526.
        """
        self._require_constant_effects("The test of proportional hazards")
        self._warn_if_unusual()
        if self.robust and not 0.25 <= self._reference.mean_weight <= 4:
            warn(
                f"As in R, this result's precision treats weights as counts, and they average "
                f"{self._reference.mean_weight:.3g}. Rescale them to average 1, and refit."
            )
        estimates = self._estimates
        if not estimates.ordinary.any():
            raise DataError("The fit has no finite coefficient whose constancy could be tested.")
        return test_table(
            self._analysis.proportionality(transform, estimates.terms, estimates.ordinary)
        )

    def concordance(self) -> pd.Series:
        """Give Harrell's C on the fitted rows, comparing within strata.

        Returns:
            ``estimate``, ``se``, and the pairs ``concordant``, ``discordant`` and ``tied_risk``.

        Reference:
            Harrell et al. (1982), JAMA 247, 2543-2546.
        """
        self._require_constant_effects("Concordance")
        self._warn_if_unusual()
        problem = self._analysis.problem
        return concordance(self._analysis.scores(), problem.sample, problem.bins)

    def plot_schoenfeld(self, name: str, ax: "Axes | None" = None) -> "Axes":
        """Draw one coefficient's scaled Schoenfeld residuals, and a spline that estimates β(t)."""
        from jaxsurv.data.formula.transforms import ns
        from jaxsurv.results.plots import plot_residual_trend

        column, *more = self._estimates.positions(name)
        if more or not self._estimates.ordinary[column]:
            usable = list(self._estimates.named(self._estimates.ordinary))
            raise DataError(f"`{name}` is not a single finite coefficient. Choose from {usable}.")
        sample = self._analysis.problem.sample
        time, mass = sample.stop[sample.event], sample.mass[sample.event]
        residual = self.residuals("scaled-schoenfeld").iloc[:, column].to_numpy()
        distinct = np.unique(time)
        if len(distinct) < 3:
            raise DataError("A trend needs at least three distinct event times.")
        grid = np.linspace(distinct[0], distinct[-1], 200)
        knots = np.unique(np.quantile(time, [0.25, 0.5, 0.75]))[: len(distinct) - 3]
        knots = knots[(knots > distinct[0]) & (knots < distinct[-1])]
        both = np.r_[time, grid]
        basis = np.column_stack([np.ones(len(both)), *ns(both, knots=knots).values()])
        fitted, shown = basis[: len(time)], basis[len(time) :]
        bread = np.linalg.pinv((fitted.T * mass) @ fitted)
        # The weights' scale is in the covariance that scaled the residuals; take it out again.
        coef = self._estimates.values[column]
        residual = coef + (residual - coef) * mass.sum() / self.n_events
        trend = bread @ (fitted.T @ (mass * residual))
        variance = mass.sum() * self._estimates.cov[column, column]
        se = standard_errors(shown, variance * bread)
        labels = pd.Index([self._estimates.names[column]])
        smooth = normal_curves(
            "log hazard ratio", grid, (shown @ trend)[None], se[None], labels, 0.95
        )
        return plot_residual_trend(time, residual, smooth, coef, ax)

    def _check_nests(self, reduced: Fit) -> None:
        assert isinstance(reduced, CoxFit)
        super()._check_nests(reduced)
        inner, outer = reduced._baselines.problem, self._baselines.problem
        if inner.ties != outer.ties or not nesting.same_partition(inner.sample, outer.sample):
            raise DataError(
                "The fits differ in their `ties` or strata, so their partial likelihoods are on "
                "different scales. Use the same for both."
            )
        if self._log_risk is not None or reduced._log_risk is not None or outer.sample.scanned:
            return
        gap = nesting.offset_gap(inner.sample, outer.sample)
        designs = [inner.x(), outer.x()]
        if reduced._effects is not None:
            # Compare the columns at an arbitrary event time for each row.
            times = np.random.default_rng(0).choice(outer.bins.time, len(gap))
            pairs = zip(
                designs, (reduced._multipliers(times), self._multipliers(times)), strict=True
            )
            designs = [x[:, columns] * values for x, (columns, values) in pairs]
        nesting.require_spanned(np.c_[designs[0], gap], designs[1], outer.sample.strata_codes)
