"""Estimators for scikit-learn's pipelines, searches and cross-validation.

`y` is scikit-survival's structured array: a flag for the event, and then the time. `outcome` makes
one. `predict` gives a risk score, higher for earlier failure, and `score` is Harrell's concordance.

`sample_weight` holds sampling weights. scikit-learn's rule that a weight of 2 equals a repeated row
fails under Efron's ties, the default of `CoxPH` and `CoxNet`, since a repeated event ties with
itself. It holds with ``ties="breslow"``.
"""

from typing import Any, Self

import numpy as np
import pandas as pd

import jaxsurv as js

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import validation
except ImportError as error:
    raise ImportError(
        '`jaxsurv.sklearn` needs scikit-learn. Install it: `pip install "jaxsurv[sklearn]"`.'
    ) from error

__all__ = ["CoxNet", "CoxPH", "DiscreteHazard", "Parametric", "outcome"]
_LABELS = ("object", "str", "string", "category")


def outcome(time: Any, event: Any) -> np.ndarray:
    """Put ``[n]`` times and events into the structured array that the estimators take as `y`.

    Example:
        >>> from jaxsurv.sklearn import CoxPH, outcome
        >>> concordance = CoxPH().fit(x, y := outcome(trial.days, trial.event)).score(x, y)
    """
    checked = js.Surv(time, event)._outcome
    if any(gap.any() for gap in checked.missing().values()):
        raise js.DataError("`y` cannot hold a missing time or event. Drop those rows.")
    y = np.empty(len(checked.time), [("event", bool), ("time", float)])
    y["event"], y["time"] = checked.event > 0, checked.time
    return y


def _surv(y: Any) -> "js.Surv":
    if y is None:
        raise js.DataError("This estimator requires y to be passed, but the target y is None.")
    names: Any = getattr(getattr(y, "dtype", None), "names", None) or ()
    flags = [name for name in names if y.dtype[name].kind == "b"]
    if len(names) != 2 or len(flags) != 1:
        raise js.DataError(
            "`y` must be a structured array of a boolean event and a time. Make it with "
            "`jaxsurv.sklearn.outcome(time, event)`."
        )
    return js.Surv(y[names[names[0] == flags[0]]], y[flags[0]])


class _Estimator(BaseEstimator):
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to ``[n, p]`` numbers, dense or sparse. `fit_` is then jaxsurv's own result."""
        surv, x = _surv(y), self._checked(X, reset=True)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        if weights is not None and not weights.any():
            raise js.DataError("Every `sample_weight` is zero, so there are no rows to fit.")
        self.fit_ = self._fitted(surv, x, weights)
        self.coef_ = self.fit_.coef[[f"x{at}" for at in range(x.shape[1])]].to_numpy()
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Give ``[m]`` risk scores."""
        x = self._checked(X)
        return self.fit_.linear_predictor(x).to_numpy(copy=True)

    def predict_survival(self, X: Any, times: Any = None) -> "js.Curves":
        """Give the ``[m, times]`` survival curves."""
        x = self._checked(X)
        return self.fit_.survival(x, times)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Give Harrell's concordance."""
        weights = None if sample_weight is None else np.asarray(sample_weight)
        return float(js.metrics.concordance(_surv(y), self.predict(X), weights=weights)["estimate"])

    def _checked(self, x: Any, reset: bool = False) -> Any:
        if not reset:
            validation.check_is_fitted(self)
        options = {"accept_sparse": "csc", "dtype": np.float64, "ensure_min_samples": 1 + reset}
        kinds = x.dtypes if isinstance(x, pd.DataFrame) else {}
        if labels := [name for name, kind in dict(kinds).items() if str(kind) in _LABELS]:
            try:
                x[labels].astype(float)
            except ValueError:
                raise js.DataError(f"{labels} hold labels. Put a `OneHotEncoder` first.") from None
        return validation.validate_data(self, x, reset=reset, **options)

    def _fitted(self, surv: "js.Surv", x: Any, weights: Any) -> Any:
        raise NotImplementedError

    def _options(self, surv: "js.Surv", weights: Any) -> dict[str, Any]:
        """A fit's penalty grows with the events' mean weight. In scikit-learn it does not."""
        options = self.get_params()
        if weights is not None and self.penalty is not None and weights.shape == (len(surv),):
            of_events = weights[surv._outcome.event & (weights > 0)]
            options["penalty"] = self.penalty / (of_events.mean() if len(of_events) else 1)
        return options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        return tags


class CoxPH(_Estimator):
    """A Cox model. `penalty` is a ridge's strength, and `ties` is as in `cox`.

    A whole-number `sample_weight` equals repeated rows with ``ties="breslow"``, but not with
    Efron's ties, where a repeated event ties with itself.
    """

    def __init__(self, penalty: float | None = None, ties: str = "efron") -> None:
        self.penalty, self.ties = penalty, ties

    def _fitted(self, surv: "js.Surv", x: Any, weights: Any) -> Any:
        return js.cox(surv, x, weights=weights, **self._options(surv, weights))


class CoxNet(_Estimator):
    """An elastic net at the penalty `lam` or, without it, at the best by its own cross-validation.

    The other arguments are those of `cox_path`. As in `CoxPH`, a whole-number `sample_weight`
    equals repeated rows with ``ties="breslow"``, but not with Efron's ties.
    """

    def __init__(
        self,
        lam: float | None = None,
        l1_ratio: float = 1.0,
        penalty_factors: Any = None,
        standardise: bool = True,
        ties: str = "efron",
        folds: int = 5,
        seed: int = 0,
    ) -> None:
        self.lam, self.l1_ratio, self.penalty_factors = lam, l1_ratio, penalty_factors
        self.standardise, self.ties, self.folds, self.seed = standardise, ties, folds, seed

    def _fitted(self, surv: "js.Surv", x: Any, weights: Any) -> Any:
        options = self.get_params() | {"weights": weights, "progress": False}
        if (lam := options.pop("lam")) is None:
            return js.cox_path(surv, x, **options).best
        # A few larger penalties lead the way there.
        lambdas = np.multiply(lam, [16, 8, 4, 2, 1])
        return js.cox_path(surv, x, lambdas=lambdas, **options | {"folds": None}).at(lam)


class _WithBaseline(_Estimator):
    def predict(self, X: Any) -> np.ndarray:
        """Give ``[m]`` risk scores. A ratio of times has its sign reversed."""
        x, fit = self._checked(X), self.fit_
        values = fit._estimates.values[fit._estimates.effects]
        return (x @ values) * (-1 if fit._ratio == "time_ratio" else 1)


class Parametric(_WithBaseline):
    """A parametric model, with the `family` and ridge `penalty` of `parametric`."""

    def __init__(self, family: str = "weibull", penalty: float | None = None) -> None:
        self.family, self.penalty = family, penalty

    def _fitted(self, surv: "js.Surv", x: Any, weights: Any) -> Any:
        return js.parametric(surv, x, weights=weights, **self._options(surv, weights))


class DiscreteHazard(_WithBaseline):
    """Hazards over intervals, as in `discrete_hazard`.

    `breaks` may also be a number of intervals, over which the Kaplan-Meier curve then falls by
    equal amounts. A binomial curve steps down only at the end of each interval, so in between it
    lags by up to that amount: with the default of 100, by at most 0.01 on average.
    """

    def __init__(
        self,
        breaks: Any = 100,
        family: str = "logit",
        baseline: str = "step",
        penalty: float | None = None,
    ) -> None:
        self.breaks, self.family, self.baseline, self.penalty = breaks, family, baseline, penalty

    def _fitted(self, surv: "js.Surv", x: Any, weights: Any) -> Any:
        options = self._options(surv, weights)
        if isinstance(self.breaks, int | np.integer):
            options["breaks"] = _equal_falls(surv, weights, int(self.breaks))
        return js.discrete_hazard(surv, x, weights=weights, **options)


def _equal_falls(surv: "js.Surv", weights: Any, intervals: int) -> np.ndarray:
    """Equal numbers of events would make the last intervals, where few are at risk, too wide."""
    time = surv._outcome.time
    times = np.unique(time if weights is None else time[weights > 0])
    risk = 1 - js.kaplan_meier(surv, weights=weights).survival(times).estimate[0]
    ends = np.searchsorted(risk, np.linspace(0, risk[-1], intervals + 1)[1:])
    return np.unique([0, *times[ends], times[-1]])
