"""The fitted Fine-Gray model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.outcome.causes import find
from jaxsurv.errors import DataError, require_choice
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.prediction import asking
from jaxsurv.fitting.prediction.baseline_hazard import (
    BaselineHazard,
    Reference,
    proportional_hazard,
)
from jaxsurv.fitting.prediction.front import Prediction
from jaxsurv.fitting.prediction.proportional import predictor_for
from jaxsurv.fitting.prediction.standardised import StandardisedIncidence
from jaxsurv.fitting.prediction.stepped import Stepped
from jaxsurv.fitting.regression import Regression
from jaxsurv.fitting.saving.baselines import SavedBaselines, dump_hazard
from jaxsurv.fitting.saving.formulas import Saved, Supplied, dump_effects, load_effects
from jaxsurv.fitting.saving.options import Saving
from jaxsurv.models.cox import diagnostics
from jaxsurv.models.cox.risks import linear_predictor
from jaxsurv.models.fine_gray.analysis import proportionality
from jaxsurv.models.transitions.ties import is_coarse
from jaxsurv.results.curves import Curves, Target
from jaxsurv.results.testing import test_table


def _log_product(scores: Sequence[Array], levels: Sequence[Array], known: Sequence[Array]) -> Array:
    chance, pieces = proportional_hazard(scores, levels, known), known[1]
    return -pieces * jnp.log1p(-jnp.minimum(chance / pieces, 1))


def as_product(hazard: BaselineHazard) -> BaselineHazard:
    """With coarse times an increment is the chance of the event, and 1 − exp(−Λ) falls short."""
    table = hazard.baseline.table
    pieces = np.ones(len(table.time)) if table.pieces is None else table.pieces
    return replace(hazard, rule=_log_product, known=[pieces])


def refuse_given(given: Column) -> None:
    if given is not None:
        raise DataError(
            "The risk among those with no event by a `given` time depends on every cause, and a "
            "Fine-Gray model has only one. Use `cause_specific`, or refit from that landmark."
        )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FineGrayFit(Regression):
    """What `fine_gray` returns. Its ratios are subdistribution hazard ratios.

    Its predictions' arguments are a Cox fit's.

    Attributes:
        cause: the kind of event that is modelled.
    """

    cause: Any
    _competing: bool  # whether any row has another kind of event
    _coarse: bool  # whether so many events are tied that the incidence is a product
    _reference: Reference
    _effects: TimeEffects | None = None
    _KIND = "fine-gray"
    _INSTEAD: ClassVar = {
        "survival": "Use `incidence`. Survival takes every cause: fit `cause_specific`."
    }

    def incidence(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        cause: Any = None,
        given: Column = None,
        conf: str = "log-log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` cumulative incidence.

        It is 1 - exp(-Λ) or, where many events are tied, 1 - ∏(1 - dΛ).

        Errors count the coefficients, the baseline and the estimation of censoring. `conf` is a
        scale of one minus the incidence. `cause` can only be the fit's own. `given` needs every
        cause, so it is refused.
        """
        prediction = self._prediction(newdata, cause, asking.PerRow(given, strata, offset))
        found = prediction.curves("distribution", times, conf, level, extend)
        return replace(found, quantity="cumulative incidence")

    def time_lost(
        self,
        newdata: Data = None,
        tau: float | None = None,
        *,
        cause: Any = None,
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> pd.DataFrame:
        """Predict each row's mean time lost to the cause by `tau`, with its error and limits."""
        prediction = self._prediction(newdata, cause, asking.PerRow(None, strata, offset))
        return prediction.means(tau, level, extend, of_risk=True)

    def standardise(
        self,
        data: Data,
        settings: Mapping[str, Any] | None = None,
        *,
        cause: Any = None,
        given: Column = None,
        weights: Column = None,
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
        cluster: Column = None,
    ) -> StandardisedIncidence:
        """Average the incidence, as `SurvivalFit.standardise` does survival."""
        find(pd.Index([self.cause]), cause)
        refuse_given(given)
        per_row = asking.PerRow(None, strata, offset, weights, cluster)
        rows = asking.population(self, self._encoder, self._covariates(), data, settings, per_row)
        options = (self._predictor, rows, level, extend, self._about)
        return asking.standardised(
            StandardisedIncidence, self, *options, _target=self._target, _check_given=refuse_given
        )

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Give a Cox fit's residuals, but for ``"deviance"``, for the subdistribution hazard.

        Those from scores count the estimation of censoring.
        """
        require_choice("kind", kind, [name for name in diagnostics.RESIDUALS if name != "deviance"])
        if kind == "scaled-schoenfeld":
            self._require_constant_effects("A scaled Schoenfeld residual")
        self._warn_if_unusual()
        return diagnostics.residuals(self._with_rows("A residual").analysis, self._estimates, kind)

    def linear_predictor(self, newdata: Data, *, offset: Column = None) -> pd.Series:
        """Give xβ + offset for each row, uncentred."""
        self._require_constant_effects("A linear predictor")
        rows = self._encoder.encode_lazily(newdata, offset=offset, needs=["offset"])
        return linear_predictor(rows, self._estimates.values)

    def test_ph(self, transform: object = "km") -> pd.DataFrame:
        """Test that the subdistribution hazards are proportional, by a robust score test.

        `transform` and the result are as for a Cox fit.

        Reference:
            Zhou, Fine and Laird (2013), Statistics in Medicine 32, 3804-3811.
        """
        self._with_rows("The test of proportionality")
        self._require_constant_effects("The test of proportionality")
        if not self._estimates.ordinary.any():
            raise DataError("The fit has no finite coefficient whose constancy could be tested.")
        return test_table(proportionality(self._analysis.evaluation, transform, self._estimates))

    @property
    def _target(self) -> Target:
        return Target(self.cause, self._competing)

    @property
    def _pooled(self) -> bool:
        return self._stored is not None and self._stored.table.pooled

    @property
    def _has_likelihood(self) -> bool:
        return False

    @property
    def _time_effects(self) -> TimeEffects | None:
        return self._effects

    def _event_times(self) -> np.ndarray:
        return np.ones(1) if self._effects is None else self._analysis.table.event_times

    def _fitted_design(self) -> np.ndarray:
        return self._analysis.design()

    def _hazard(self, method: str = "breslow", errors: bool = True) -> BaselineHazard:
        baseline = self._analysis.baseline(method, errors)
        return BaselineHazard(baseline, self._estimates.values, self._reference, self._effects)

    def _predictor(self) -> Stepped:
        hazard = as_product(self._hazard()) if self._coarse else self._hazard()
        cov = self._estimates.cov
        if self._in_memory is None:
            return predictor_for(hazard, cov)
        return predictor_for(hazard, cov, partial(self._analysis.influence, "breslow"))

    def _prediction(self, newdata: Data, cause: Any, per_row: asking.PerRow) -> Prediction:
        find(pd.Index([self.cause]), cause)
        refuse_given(per_row.given)
        about = (newdata, per_row, self._about, self._target)
        return asking.prediction(self, self._predictor(), self._encoder, *about)

    def _check_nests(self, reduced: Fit) -> None:
        raise DataError("A pseudo-likelihood has no likelihood-ratio test. Use `full.wald(terms)`.")

    def _saved(self, how: Saving) -> Saved:
        flags = {"cause": self.cause, "competing": self._competing, "coarse": self._coarse}
        flags["varying"] = dump_effects(self._effects)
        return {**dump_hazard(self, self._hazard, "breslow", how), **flags}

    @classmethod
    def _restored(cls, plain: Fit, saved: Saved, supplied: Supplied) -> Self:
        stored = SavedBaselines.load(saved)
        table = stored.table
        assert plain._encoder is not None
        return cls._from(
            plain,
            cause=saved["cause"],
            _competing=saved.get("competing", True),
            _coarse=saved["coarse"]
            if "coarse" in saved
            else is_coarse(table.events, table.at_risk),
            _reference=Reference(*saved["reference"]),
            _effects=load_effects(saved.get("varying"), plain._encoder.design, supplied),
            _stored=stored,
        )
