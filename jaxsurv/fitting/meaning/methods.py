"""The questions that a paper asks of any regression, fitted once or to several imputations."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsurv.data.given import Numbers
from jaxsurv.fitting.meaning import manuscript
from jaxsurv.fitting.meaning.contrasts import Contrasts
from jaxsurv.fitting.meaning.hazard_ratio import HazardRatios, hazard_ratio
from jaxsurv.results.ratio_table import RatioTable


class Interpreted:
    """Every regression fit has these, and so has the result of `pool`."""

    def hazard_ratio(
        self,
        variable: str,
        values: Any = None,
        *,
        reference: Any = None,
        per: float | None = None,
        by: Any = None,
        times: Numbers = None,
        level: float = 0.95,
    ) -> HazardRatios:
        """Compare values of one variable, through every term that reads it.

        By default a factor's levels are compared with its reference, a linear effect is given per
        unit, and a curved one along its central 98% against its median. A Weibull or exponential
        fit's time ratios are converted. The logit family gives odds ratios. Other parametric
        models' hazard ratios change with time, and are for a usual patient, whom the table names.

        Args:
            variable: a column, or a term such as ``"log(creatinine)"``.
            values, reference: what to compare, and with what.
            per: the size of a step, such as 10 years. On a curve it starts from each of `values`.
            by: a variable that interacts with it, a list of them, or a dict of their values. Any
                others are shown at each level or, if numbers, at their median.
            times: when to take an effect that varies; by default in each period, or on a grid.

        Example:
            >>> table = fit.hazard_ratio("age", [40, 80], reference=60).to_frame()

        Reference:
            Harrell (2015), Regression Modeling Strategies, sections 2.3 and 20.9.
        """
        model = self._contrasts(of_hazards=True)
        return hazard_ratio(model, variable, values, reference, per, by, times, level)

    def report(
        self,
        *,
        crude: bool = False,
        labels: Mapping[Any, str] | None = None,
        per: Mapping[str, float] | None = None,
        level: float = 0.95,
    ) -> RatioTable:
        """Make a manuscript's table, with a row for each level, and its patients and events.

        A curved effect is shown at its quartiles, an interaction within each level of the other
        variable, and a varying effect in each period. The ratios are those of `summary`.

        Args:
            crude: whether to add each variable's ratios alone: on the same rows, with the same
                strata, offset, weights, clusters and penalty.
            labels: what to print for a variable's name, or for a pair of name and level.
            per: the steps of numbers. On a curve, they go either way from the median.

        Example:
            >>> fit.report(crude=True, labels={"age": "Age"}, per={"age": 10}).save("2.html")

        Reference:
            von Elm et al. (2007), PLoS Medicine 4, e296 (STROBE), item 16.
        """
        return manuscript.report(self._contrasts(), crude, labels, per, level)

    def subgroups(
        self,
        variable: str,
        *,
        labels: Mapping[Any, str] | None = None,
        per: float | None = None,
        level: float = 0.95,
    ) -> RatioTable:
        """Tabulate a variable's effect in all patients, and by each factor it interacts with.

        The model is refitted with no interaction of the variable, and then with each alone.
        `labels` is as in `report`, and `per` as in `hazard_ratio`.

        Example:
            >>> model = js.cox("Surv(days, died) ~ diabetes * (sex + access)", cohort)
            >>> axes = model.subgroups("diabetes").plot()

        Reference:
            Wang et al. (2007), New England Journal of Medicine 357, 2189-2194.
        """
        return manuscript.subgroups(self._contrasts(), variable, labels, per, level)

    def anova(self) -> pd.DataFrame:
        """Test each term, and the non-linear part of each spline, by Wald's test.

        A term that is also in an interaction is tested where the other variable is at zero or at
        its reference. `compare` gives likelihood-ratio tests.

        Returns:
            ``statistic``, ``df`` and ``p``, in a row for each term and ``"term: non-linear"``.

        Example:
            >>> tests = js.cox("Surv(days, died) ~ ns(age, df=3) + access", cohort).anova()

        Reference:
            Harrell (2015), Regression Modeling Strategies, section 2.7.
        """
        return self._anova()

    def _contrasts(self, of_hazards: bool = False) -> Contrasts:
        raise NotImplementedError

    def _anova(self) -> pd.DataFrame:
        raise NotImplementedError
