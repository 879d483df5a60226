"""Rubin's rules."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from jaxsurv.data.formula.variables import Variables
from jaxsurv.data.given import Numbers
from jaxsurv.errors import ConvergenceError, DataError, quoted, warn
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.ratios import manuscript
from jaxsurv.fitting.ratios.anova import anova, with_smooths
from jaxsurv.fitting.ratios.contrasts import Contrasts
from jaxsurv.fitting.ratios.hazard_ratio import HazardRatios, hazard_ratio
from jaxsurv.fitting.ratios.sections import Sections
from jaxsurv.fitting.regression import Regression
from jaxsurv.fitting.smoothness import tested_directions
from jaxsurv.results.curves import Curves
from jaxsurv.results.evidence import Evidence
from jaxsurv.results.ratio_table import RatioTable
from jaxsurv.results.report import Report, Reported
from jaxsurv.results.rubin import pool_curves, pool_tables
from jaxsurv.results.testing import test_table


def pool(
    fits: Iterable[Any], *, df_complete: float | None = None, level: float | None = None
) -> Any:
    """Combine one analysis of m imputed data sets, by Rubin's rules.

    Args:
        fits: two or more, with the same coefficients. A spline or `scale` of an imputed column
            must have its knots or constants stated, so that all the fits share them. Or else each
            data set's `Curves` at the same times, or its table of ``estimate`` and ``se``, such as
            that of `restricted_mean` or `delta`.
        df_complete: the degrees of freedom without missing values. By default the events less the
            parameters, as R's mice takes for a Cox fit, and for several causes each one's own.
            Infinity, the default for curves and tables, gives Rubin's of 1987.
        level: for curves, by default their own; for tables, by default 0.95.

    Returns:
        A `PooledFit`, or else curves or a table like the others. Their estimates are the means. The
        limits of a probability are symmetric on the log-log scale.

    Example:
        >>> imputed = [cohort.assign(bmi=cohort.bmi + noise) for noise in np.eye(3, len(cohort))]
        >>> pooled = js.pool(js.cox("Surv(days, died) ~ age + bmi", copy) for copy in imputed)

    Reference:
        Barnard and Rubin (1999), Biometrika 86, 948-955.
    """
    listed = list(fits) if np.iterable(fits) else []
    if not (df_complete is None or (isinstance(df_complete, Real) and df_complete > 0)):
        raise DataError(f"`df_complete` must be a positive number; got {df_complete!r}.")
    for kind, combine in ((Curves, pool_curves), (pd.DataFrame, pool_tables)):
        if len(listed) > 1 and all(isinstance(result, kind) for result in listed):
            return combine(listed, df_complete or np.inf, level)
    if len(listed) < 2 or not all(isinstance(fit, Fit) for fit in listed):
        raise DataError(
            "`pool` needs a list of two or more fits, curves or tables: one for each imputation."
        )
    if level is not None:
        raise DataError(
            "For pooled fits, pass `level` to `summary` or to the table that you ask for."
        )
    first = listed[0]
    for number, fit in enumerate(listed, start=1):
        _require_alike(first, fit, number)
    if len({fit.n for fit in listed}) > 1:
        warn("The fits differ in their numbers of rows. Check that every gap was imputed.")
    if df_complete is None:
        complete = np.maximum(np.mean([_residual_df(fit) for fit in listed], axis=0), 1.0)
    else:
        complete = np.full(len(first.coef), float(df_complete))
    return PooledFit(len(listed), float(complete.min(initial=np.inf)), tuple(listed), complete)


def _residual_df(fit: Fit) -> np.ndarray:
    """Give each coefficient's events, less the parameters fitted to the same events: ``[p]``."""
    events = fit._events_by_coefficient()
    _, model, sizes = np.unique(events, return_inverse=True, return_counts=True)
    return events - fit.df * sizes[model] / len(events)


def _require_alike(first: Fit, fit: Fit, number: int) -> None:
    if fit._kind_of_model() != first._kind_of_model():
        raise DataError(
            f"Fit {number} is another kind of model than the first, or has other weights or "
            "errors. Fit one model."
        )
    if fit._estimates.names != first._estimates.names:
        odd = sorted({*fit._estimates.names} ^ {*first._estimates.names})
        raise DataError(
            f"Fit {number} has other coefficients than the first ({quoted(odd) or 'their order'}). "
            "Use one formula, and pool any level that some imputations lack."
        )
    if fit._formula != first._formula:
        raise DataError(f"Fit {number} has another formula than the first. Use one for all.")
    mine, theirs = first._learnt(), fit._learnt()
    if odd := [call for call in mine if mine[call] != theirs.get(call)]:
        raise DataError(
            f"{quoted(odd)} took other knots or constants from data set {number} than from the "
            "first, so the coefficients differ in meaning. State them, as in "
            "`ns(x, knots=[3, 4], bounds=[1, 6])`, `I(x - 3.5)` or `knots=[...]`. An `s(x)` is "
            "centred on its data, so for an imputed x write `ns`."
        )
    if not (fit.converged or fit.infinite):
        raise ConvergenceError(f"Fit {number} did not converge. {' '.join(fit._alerts[:1])}")


@dataclass(frozen=True, repr=False, eq=False)
class PooledFit(Reported):
    """What `pool` returns. After several causes or transitions, its tables take their key too.

    Its tests of several coefficients at once are the D1 of Li, Raghunathan and Rubin (1991).

    Attributes:
        m: the number of imputations.
        df_complete: the degrees of freedom without missing values; for several causes, the least.
    """

    m: int
    df_complete: float
    _fits: Sequence[Fit]
    _df_by_coefficient: np.ndarray
    _INSTEAD: ClassVar = dict.fromkeys(
        ("survival", "incidence", "standardise", "save"),
        "Call it on each imputation's fit, and `pool` any curves or tables that come of that.",
    )

    @property
    def coef(self) -> pd.Series:
        """The mean of the fits' coefficients; NaN where any is aliased or infinite."""
        return self.summary()["coef"]

    @property
    def se(self) -> pd.Series:
        """The standard errors, within and between imputations together."""
        return self.summary()["se"]

    @property
    def cov(self) -> pd.DataFrame:
        """The ``[p, p]`` total covariance."""
        evidence = self._evidence
        _, within, between = evidence.moments(np.eye(len(evidence.aliased)))
        flags = {"aliased": evidence.aliased, "infinite": evidence.infinite}
        return replace(evidence.first, **flags).matrix(within + between)  # type: ignore[arg-type]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients with t intervals.

        Returns:
            A row per coefficient: ``coef``, ``se``, ``t``, ``df``, ``p``, ``lower``, ``upper``,
            ``fmi`` (the fraction of missing information), then exp(coef) with its limits.
        """
        estimates, ratio = self._evidence.first, self._fits[0]._exp_coef
        found = self._evidence.intervals(np.eye(len(estimates.names)), level)
        found = found.rename(columns={"estimate": "coef", "z": "t"}).set_axis(list(estimates.names))
        table = found[["coef", "se", "t", "df", "p", "lower", "upper"]].assign(
            fmi=found["share"] + 2 * (1 - found["share"]) / (found["df"] + 3)
        )
        if ratio is not None:
            for suffix, column in (("", "coef"), ("_lower", "lower"), ("_upper", "upper")):
                with np.errstate(over="ignore"):
                    table[f"{ratio}{suffix}"] = np.exp(table[column].where(estimates.effects))
        return table if (found["status"] == "ok").all() else table.join(found["status"])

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
        **key: Any,
    ) -> HazardRatios:
        """Do as `Regression.hazard_ratio`."""
        options = {"reference": reference, "per": per, "by": by, "times": times, "level": level}
        if found := self._sections(key):
            return found[0].hazard_ratio(found[1], variable, values, **options)
        return hazard_ratio(self._contrasts(of_hazards=True), variable, values, **options)

    def report(
        self,
        *,
        crude: bool = False,
        labels: Mapping[Any, str] | None = None,
        per: Mapping[str, float] | None = None,
        level: float = 0.95,
        **key: Any,
    ) -> RatioTable:
        """Do as `Regression.report`."""
        if found := self._sections(key):
            return found[0].report(found[1], labels, per, crude=crude, level=level)
        return manuscript.report(self._contrasts(), crude, labels, per, level)

    def subgroups(
        self,
        variable: str,
        *,
        labels: Mapping[Any, str] | None = None,
        per: float | None = None,
        level: float = 0.95,
        **key: Any,
    ) -> RatioTable:
        """Do as `Regression.subgroups`."""
        if found := self._sections(key):
            return found[0].subgroups(found[1], variable, labels=labels, per=per, level=level)
        return manuscript.subgroups(self._contrasts(), variable, labels, per, level)

    def anova(self) -> pd.DataFrame:
        """Do as `Fit.anova`. A smooth is tested as in the fit where it has its median `edf`."""
        first, evidence, smooths = self._fits[0], self._evidence, {}
        for label, smooth in first._smooth_columns.items():
            middle = sorted(self._fits, key=lambda fit: fit.smooths["edf"][label])[self.m // 2]
            penalty = middle.smooths["penalty"][label]
            smooths[label] = evidence.test(tested_directions(smooth, penalty, middle._estimates)[1])
        variables = None if first._encoder is None else Variables(first._encoder.design)
        table = anova(evidence, variables)
        return with_smooths(table, evidence.first, test_table(smooths), first._smooth_columns)

    def _sections(self, key: dict[str, Any]) -> tuple[Sections, Any] | None:
        """For several causes or transitions, pool each one's fits, and read which is asked for."""
        parts = [fit._sections() for fit in self._fits]
        if unknown := key.keys() - {parts[0] and parts[0].noun}:
            raise DataError(f"These fits take no {quoted(sorted(unknown))}. Leave it out.")
        if parts[0] is None:
            return None
        pools = []
        for at, columns in enumerate(parts[0].columns):
            fits = [cast(Sections, part).fits[at] for part in parts]
            df = self._df_by_coefficient[columns]
            pools.append(PooledFit(self.m, float(df.min(initial=np.inf)), fits, df))
        return replace(parts[0], answering=pools), key.get(parts[0].noun)

    @property
    def _evidence(self) -> Evidence:
        return Evidence([fit._estimates for fit in self._fits], True, self._df_by_coefficient)

    @property
    def _alerts(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(alert for fit in self._fits for alert in fit._alerts))

    def _joined(self, parts: Sequence[Evidence]) -> Evidence:
        converged = all(part.converged for part in parts)
        return Evidence([part.first for part in parts], converged, self._df_by_coefficient)

    def _contrasts(self, of_hazards: bool = False) -> Contrasts:
        if not isinstance(self._fits[0], Regression):
            raise DataError("A ratio needs a model with covariates in a design. Use `summary`.")
        parts = [cast(Regression, fit)._contrasts(of_hazards) for fit in self._fits]
        return replace(
            parts[0],
            evidence=self._joined([part.evidence for part in parts]),
            copies=[part.copies[0] for part in parts] if all(p.copies for p in parts) else [],
            alerts=self._alerts,
            without=lambda held: [
                *map(self._joined, zip(*(p.without(held) for p in parts), strict=True))
            ],
        )

    def _report(self) -> Report:
        first, table = self._fits[0], self.summary()
        notes = ["`fmi` is the fraction of missing information."]
        if first._exp_coef is not None and first._time_effects is None:
            table = table.drop(columns=["lower", "upper"])
            table.columns = table.columns.str.replace(f"{first._exp_coef}_", "95% ")
        elif first._exp_coef is not None:
            table = table.drop(columns=table.filter(like=first._exp_coef).columns)
            notes.append("Effects vary with time. `hazard_ratio` and `report` give their ratios.")
        table = table.assign(df=table["df"].round())
        title = f"{first._title}, pooled over {self.m} imputations"
        table = table.rename(columns=lambda name: name.replace("_", " "))
        return Report(title, list(first._header), table, [], notes, self._alerts)
