"""The fitted Fine-Gray model."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.outcome.causes import find
from jaxsurv.errors import DataError
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.formula_format import Saved, Supplied
from jaxsurv.fitting.meaning.standardised import StandardisedIncidence
from jaxsurv.models.cox import saving
from jaxsurv.models.cox.analysis import Baselines
from jaxsurv.models.cox.predict import Predictions
from jaxsurv.models.cox.risks import Reference
from jaxsurv.models.fine_gray.analysis import FineGrayAnalysis, proportionality
from jaxsurv.models.fine_gray.coarse import IncidenceAverager, ProductAverager
from jaxsurv.models.transitions.ties import is_coarse
from jaxsurv.results.curves import Curves, Target, from_cumulative_hazard
from jaxsurv.results.testing import test_table


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FineGrayFit(Fit):
    """What `fine_gray` returns. Its ratios are subdistribution hazard ratios.

    Its predictions' arguments are a Cox fit's.

    Attributes:
        cause: the kind of event that is modelled.
    """

    cause: Any
    _competing: bool  # whether any row has another kind of event
    _encoder: Encoder
    _reference: Reference
    _baselines: Baselines
    _STANDARDISED = StandardisedIncidence
    _INSTEAD: ClassVar = {
        "survival": "Use `incidence`. Survival takes every cause: fit `cause_specific`."
    }

    def incidence(
        self,
        newdata: Data = None,
        times: Numbers = None,
        *,
        cause: Any = None,
        conf: str = "log-log",
        level: float = 0.95,
        extend: bool = False,
        strata: Column = None,
        offset: Column = None,
    ) -> Curves:
        """Predict the ``[m, times]`` cumulative incidence.

        It is 1 - exp(-Λ) or, where many events are tied, 1 - ∏(1 - dΛ).

        Errors count the coefficients, the baseline and the estimation of censoring. `conf` is a
        scale of one minus the incidence. `cause` can only be the fit's own.
        """
        find(pd.Index([self.cause]), cause)
        self._warn_if_unusual()
        averager, risks = self._averager(), self._risks
        if isinstance(averager, ProductAverager):
            rows = self._encoder.encode_lazily(newdata, strata, offset)
            grid, span = risks.predictor(None).grid(rows, times)
            value, se = averager.each(rows, grid)
            if not extend:
                beyond = grid > self._baselines.table.end[rows.stratum, None]
                value[beyond] = se[beyond] = np.nan
            with np.errstate(divide="ignore", invalid="ignore"):
                hazard, se = -np.log1p(-np.minimum(value, 1)), se / (1 - value)
            curves = from_cumulative_hazard(
                "distribution", grid, hazard, se, rows.labels, conf, level, span
            )
        else:
            rows = risks.rows(newdata, strata, offset)
            curves = risks.cumulative("distribution", rows, times, None, None, conf, level, extend)
        return replace(curves, quantity="cumulative incidence", _target=averager.target)

    def standardise(
        self, data: Data, settings: Any = None, *, cause: Any = None, **options: Any
    ) -> StandardisedIncidence:
        """Average the incidence, as `Fit.standardise` does survival."""
        find(pd.Index([self.cause]), cause)
        return super().standardise(data, settings, **options)

    def linear_predictor(self, newdata: Data, *, offset: Column = None) -> pd.Series:
        """Give xβ + offset for each row, uncentred."""
        self._warn_if_unusual()
        return self._risks.linear_predictor(newdata, offset)

    def test_ph(self, transform: object = "km") -> pd.DataFrame:
        """Test that the subdistribution hazards are proportional, by a robust score test.

        `transform` and the result are as for a Cox fit.

        Reference:
            Zhou, Fine and Laird (2013), Statistics in Medicine 32, 3804-3811.
        """
        self._with_rows("The test of proportionality")
        self._warn_if_unusual()
        if not self._estimates.ordinary.any():
            raise DataError("The fit has no finite coefficient whose constancy could be tested.")
        point = cast(FineGrayAnalysis, self._baselines).evaluation
        return test_table(proportionality(point, transform, self._estimates))

    @property
    def _risks(self) -> Predictions:
        parts = (self._encoder, self._reference, None, None, self._baselines)
        return Predictions(self._estimates, *parts, "breslow", True)

    def _fitted_design(self) -> np.ndarray:
        return cast(FineGrayAnalysis, self._baselines).design()

    @property
    def _has_likelihood(self) -> bool:
        return False

    def _averager(self) -> IncidenceAverager:
        table, target = self._baselines.table, Target(self.cause, self._competing)
        kind = ProductAverager if is_coarse(table.events, table.at_risk) else IncidenceAverager
        return kind(self._estimates.cov, self._in_memory, self._risks, target)

    def _check_nests(self, reduced: Fit) -> None:
        raise DataError("A pseudo-likelihood has no likelihood-ratio test. Use `full.wald(terms)`.")

    def _saved(self, times: np.ndarray | None) -> Saved:
        if times is not None:
            raise DataError("A Fine-Gray fit has no file to share. Share its `incidence` instead.")
        own = {"kind": "fine-gray", "cause": self.cause, "competing": self._competing}
        return {**saving.dump(self._risks, ["breslow"]), **own}

    @classmethod
    def _restored(cls, plain: Fit, saved: Saved, supplied: Supplied) -> Self:
        own = saving.restore(plain, saved, supplied)
        parts = {"_reference": own.reference, "_baselines": own.baselines}
        return cls._from(
            plain, cause=saved["cause"], _competing=saved.get("competing", True), **parts
        )
