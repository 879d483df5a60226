"""Fit several families to the same rows, and choose among them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.new_rows import NewRows
from jaxsurv.data.outcome.surv import Surv
from jaxsurv.data.tables.groups import Groups, level_labels
from jaxsurv.errors import ConvergenceError, ConvergenceWarning, DataError, quietly, quoted, warn
from jaxsurv.fitting.prediction.predictor import Question
from jaxsurv.fitting.ratios.contrasts import spelt
from jaxsurv.losses.distributions import FAMILIES
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.models.continuous.flexible import flexible
from jaxsurv.models.continuous.parametric import parametric
from jaxsurv.models.counting.kaplan_meier import kaplan_meier
from jaxsurv.models.intervals.turnbull import from_sample
from jaxsurv.results.report import Report, Reported

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SPLINE = re.compile(r"(hazard|odds|normal)-([1-9]\d*)")
_MOST_AVERAGED, _MOST_GROUPS, _POINTS = 4096, 8, 100


@dataclass(frozen=True, repr=False, eq=False)
class Families(Reported):
    """What `compare_families` returns.

    Attributes:
        fits: each family's fit, by name.
    """

    fits: dict[str, ContinuousFit]
    _table: pd.DataFrame
    _doubts: tuple[str, ...]

    @property
    def best(self) -> ContinuousFit:
        """The fit with the lowest AIC, of those that converged to a possible hazard."""
        if np.isnan(self._table["aic"].iloc[0]):
            raise ConvergenceError("No family has a usable fit. The printout says why.")
        return self.fits[self._table.index[0]]

    def to_frame(self) -> pd.DataFrame:
        """Give ``df``, ``loglik``, ``aic``, ``delta_aic``, ``bic`` and ``status``, best first.

        With sampling weights, ``aic`` is the design-based one and ``bic`` is NaN.
        """
        return self._table.copy()

    def plot(
        self, ax: "Axes | None" = None, *, by: str | None = None, until: float | None = None
    ) -> "Axes":
        """Draw each family's average curve over Kaplan-Meier's or Turnbull's. Returns the axes.

        Net survival has no such curve to compare with, and is drawn alone.

        Args:
            by: a covariate with a few values, each of which gets its own curves. By default that
                is the model's only covariate, if it has up to four.
            until: how far to extrapolate.
        """
        from jaxsurv.results import plots
        from jaxsurv.results.figure_style import Style

        best, ax = self.best, plots.new_axes(ax)
        if not (until is None or (isinstance(until, Real) and 0 < until < np.inf)):
            raise DataError(f"`until` must be a positive time; got {until!r}.")
        sample, groups = best._with_rows("This plot").task.sample, _groups(best, by)
        times = np.linspace(0, until or best._horizon, _POINTS)
        if sample.left is not None and sample.start is None and not best._excess:
            from_sample(sample, groups).plot(ax, greyscale=True)
        elif sample.left is None and not best._excess:
            outcome = Surv(*[sample.start] * (sample.start is not None), sample.stop, sample.event)
            named = pd.DataFrame(
                {
                    "group": pd.Categorical.from_codes(
                        groups.codes, level_labels(groups.levels).map(str)
                    )
                }
            )
            with quietly():
                seen = kaplan_meier(outcome, named, weights=sample.weights, counts=sample.counts)
            seen.survival().plot(ax, band=len(groups.levels) == 1, greyscale=True)
        elif len(groups.levels) > 1:
            for code, label in enumerate(groups.levels):
                ax.plot([], [], label=plots.literal(label), **Style(greyscale=True).line(code))
        x = best._fitted_design()
        offset = np.zeros(len(x)) if sample.offset is None else sample.offset
        for at, name in enumerate(self._table.index[self._table["aic"].notna()]):
            for code in range(len(groups.levels)):
                rows = np.flatnonzero(groups.codes == code)
                rows = rows[:: len(rows) // _MOST_AVERAGED + 1]
                members = NewRows(x[rows], offset[rows], sample.row_strata[rows], pd.Index(rows))
                share = sample.mass[rows] / sample.mass[rows].sum()
                model = self.fits[name]._predictor()
                mean = model.average(model.patients(members), share, Question("chance", times))
                look: Any = Style(greyscale=True).line(code) | {"color": f"C{at}", "linewidth": 1.1}
                ax.plot(times, mean.value, label=None if code else name, **look)
        ax.set(xlim=(0, times[-1]), ylim=(0, 1.02), xlabel="Time")
        ax.set_ylabel("Net survival" if best._excess else "Survival")
        plots.add_legend(ax)
        return ax

    def _report(self) -> Report:
        first = next(iter(self.fits.values()))
        table = self._table.rename(columns={"delta_aic": "delta aic"}).round({"delta aic": 2})
        notes = [*self._doubts, "A close fit says little of what happens after follow-up ends."]
        if first._weighted:
            title = "Families, by design-based AIC"
            return Report(title, list(first._header), table.drop(columns="bic"), [], notes)
        return Report("Families, by AIC", list(first._header), table, [], notes)


def _groups(fit: ContinuousFit, by: str | None) -> Groups:
    rows, known = fit._covariates(), list(fit._encoder.design.variables)
    assert rows is not None
    if by is not None and by not in known:
        raise DataError(f"`by` must be one of the model's covariates: {quoted(known)}.")
    if by is not None or len(known) == 1:
        name = known[0] if by is None else by
        groups = Groups.of({name: rows.values(Expression.column(name))})
        if len(groups.levels) <= (4 if by is None else _MOST_GROUPS):
            return replace(
                groups, levels=pd.Index([f"{name} = {spelt(own)}" for own in groups.levels])
            )
        if by is not None:
            raise DataError(f"`{by}` has over {_MOST_GROUPS} values. Band it, and refit.")
    return Groups(np.zeros(len(rows.sample.stop), np.int64), pd.Index(["Observed"]))


def _fit(name: str, formula: object, data: object, options: dict[str, Any]) -> ContinuousFit:
    if spline := _SPLINE.fullmatch(name):
        return flexible(formula, data, scale=spline[1], df=int(spline[2]), **options)
    return parametric(formula, data, family=name, **options)


def _criteria(fit: ContinuousFit) -> tuple[float, float, float]:
    """Give the log-likelihood, AIC and BIC.

    Sampling weights are scaled to a mean of one, and each parameter counts by its design effect.
    """
    sample = fit._task().sample
    mean_weight = np.average(sample.row_weights, weights=sample.row_counts)
    loglik = fit.loglik / mean_weight
    if not fit.converged or fit._impossible:
        return loglik, np.nan, np.nan
    if not fit._weighted:
        return loglik, fit.aic, fit.bic
    ordinary = np.ix_(*[fit._estimates.ordinary] * 2)
    robust, model_based = fit._estimates.cov[ordinary], fit._estimates.model_cov[ordinary]
    errors = np.sqrt(np.outer(model_based.diagonal(), model_based.diagonal()))
    design_effects = np.trace(np.linalg.solve(model_based / errors, robust / errors)) / mean_weight
    return loglik, -2 * loglik + 2 * design_effects, np.nan


def _status(fit: ContinuousFit) -> str:
    if not fit.converged:
        return "infinite" if fit.infinite else "not converged"
    return "impossible hazard" if fit._impossible else "see note" if fit._alerts else "ok"


def compare_families(
    formula: object,
    data: object = None,
    *,
    families: Sequence[str] = (*FAMILIES, "hazard-3"),
    **options: Any,
) -> Families:
    """Fit several parametric families, to rank them by AIC and see them over the data.

    With sampling `weights` the AIC is the design-based one, which their scale does not affect.

    Args:
        families: those of `parametric`, and `flexible` models as a scale and df: ``"odds-4"``.
        formula, data, options: what both of those take, such as `cure`, `background` or `counts`.

    Example:
        >>> tried = ["weibull", "lognormal", "odds-2"]
        >>> ranked = js.compare_families("Surv(days, event) ~ arm", trial, families=tried)
        >>> means = ranked.best.mean({"arm": ["A", "B"]}, tau=3650)

    References:
        Latimer (2013), Medical Decision Making 33, 743-754. Lumley and Scott (2015), Journal of
        Survey Statistics and Methodology 3, 1-18.
    """
    names = list(dict.fromkeys([families] if isinstance(families, str) else families))
    if unknown := [n for n in names or [""] if n not in FAMILIES and not _SPLINE.fullmatch(str(n))]:
        raise DataError(
            f"`families` has {unknown[0]!r}. Choose from {quoted(FAMILIES, 9)}, or write a "
            'flexible model as "hazard-3", "odds-2" or "normal-4".'
        )
    for name in options.keys() & {
        "family",
        "df",
        "scale",
        "knots",
        "init",
        "strata",
        "ancillary",
        "varying",
    }:
        raise DataError(f"`{name}` is for one model. Fit that alone, and compare its `aic`.")
    if options.get("weights") is not None and options.get("robust") is False:
        raise DataError(
            "With sampling weights, the ranking needs the robust variance. Leave out `robust` or, "
            "if the weights are numbers of patients, pass them as `counts`."
        )
    fits: dict[str, ContinuousFit] = {}
    lines, doubts, failure = {}, [], None
    for name in names:
        try:
            with quietly(bool(fits)):  # the first fit says what there is to say of the rows
                fits[name] = fit = _fit(name, formula, data, options)
        except (ConvergenceError, DataError) as error:
            failure, lines[name] = failure or error, (np.nan,) * 4 + ("failed",)
            doubts.append(f"{name}: {error}")
            continue
        lines[name] = (fit.df, *_criteria(fit), _status(fit))
        doubts += [f"{name}: {alert}" for alert in fit._alerts]
    if failure is not None and not fits:
        raise failure
    table = pd.DataFrame.from_dict(lines, "index", columns=["df", "loglik", "aic", "bic", "status"])
    table = table.sort_values("aic", kind="stable").rename_axis("family")
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    if len(flawed := table.index[table["status"] != "ok"]):
        warn(
            f"There are doubts about {quoted(flawed, 12)}. The printout has them.",
            ConvergenceWarning,
        )
    return Families(fits, table, tuple(doubts))
