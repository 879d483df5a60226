"""The one curve type."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.errors import DataError
from jaxsurv.results import intervals
from jaxsurv.results.report import Report, Reported
from jaxsurv.results.testing import critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 100_000_000
_FIELDS = ("estimate", "se", "lower", "upper")
# Products that should equal a round probability miss it by round-off.
_PLATEAU_TOLERANCE = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class Curves(Reported):
    """Functions of time with pointwise confidence limits. The arrays are read-only.

    Attributes:
        time: ``[times]``.
        estimate, se, lower, upper: ``[curves, times]``; NaN where nothing can be estimated.
        labels: ``[curves]`` names.
        quantity: what is estimated, such as ``"survival"``.
        level: the confidence level of the limits.
    """

    time: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    labels: pd.Index
    quantity: str
    level: float
    # For a step function evaluated at all its jumps: where each curve begins and ends.
    _span: tuple[np.ndarray, np.ndarray] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("time", *_FIELDS):
            getattr(self, name).flags.writeable = False

    def __len__(self) -> int:
        return len(self.estimate)

    def to_frame(self) -> pd.DataFrame:
        """Give a row per curve and time: ``curve``, ``time``, ``estimate``, ``se`` and limits."""
        columns = {"curve": self.labels.to_flat_index().repeat(len(self.time))}
        columns["time"] = np.tile(self.time, len(self))
        return pd.DataFrame(columns | {name: getattr(self, name).ravel() for name in _FIELDS})

    def plot(self, ax: "Axes | None" = None, *, band: bool | None = None, **style: Any) -> "Axes":
        """Draw the curves, with bands if there are at most six or `band` is true.

        Other keywords go to matplotlib's ``plot``. Returns the axes.
        """
        from jaxsurv.results.plots import plot_curves

        return plot_curves(self, ax, band, style)

    def quantiles(self, probs: Any = (0.25, 0.5, 0.75)) -> pd.DataFrame:
        """Give the times by which the fractions `probs` have failed, with limits from the bands.

        It needs step survival curves at their default times. Where a curve sits exactly on
        1 - p, the middle of that plateau is taken, as in R. NaN means not reached.

        Returns:
            A row per curve and probability: ``estimate``, ``lower``, ``upper``.

        Reference:
            Brookmeyer and Crowley (1982), Biometrics 38, 29-41.
        """
        if self.quantity != "survival" or self._span is None:
            raise DataError("Quantiles need step survival curves at every jump. Leave out `times`.")
        probs = probabilities(probs)
        parts = (self.estimate, self.lower, self.upper)
        rows = [
            [first_crossing(self.time, curve[at], 1 - p, end) for curve in parts]
            for at, end in enumerate(self._span[1])
            for p in probs
        ]
        labels = self.labels.to_flat_index().repeat(len(probs))
        index = pd.MultiIndex.from_arrays(
            [labels, np.tile(probs, len(self))], names=[self.labels.name or "curve", "probability"]
        )
        return pd.DataFrame(rows, index, ["estimate", "lower", "upper"])

    def _report(self) -> Report:
        shown = slice(min(len(self), 20))
        parts = [getattr(self, name)[shown, :20] for name in _FIELDS]
        head = Curves(self.time[:20], *parts, self.labels[shown], self.quantity, self.level)  # type: ignore[call-arg, arg-type]
        table = head.to_frame().set_index("curve").head(20)
        title = f"{self.quantity.capitalize()} with {100 * self.level:g}% limits"
        more = ["... `to_frame()` gives all rows."] * (self.estimate.size > len(table))
        return Report(
            title, [f"curves = {len(self):,}, times = {len(self.time):,}"], table, more, []
        )


def probabilities(probs: Any) -> np.ndarray:
    values = np.atleast_1d(np.asarray(probs, float))
    if values.ndim != 1 or not np.all((values > 0) & (values < 1)):
        raise DataError(f"`probs` must lie strictly between 0 and 1; got {probs!r}.")
    return values


def first_crossing(time: np.ndarray, survival: np.ndarray, target: float, end: float) -> float:
    reached = np.flatnonzero(survival <= target + _PLATEAU_TOLERANCE)
    if not len(reached):
        return np.nan
    below = np.flatnonzero(survival < target - _PLATEAU_TOLERANCE)
    return float(time[reached[0]] + (time[below[0]] if len(below) else end)) / 2


def read_times(times: Any, curves: int) -> np.ndarray:
    """Check the times to evaluate at, and that the result will fit in memory."""
    try:
        if np.asarray(times).dtype.kind in "mM":
            raise TypeError
        values = np.atleast_1d(np.array(times, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or np.isnan(values).any():
        raise DataError("`times` must be a list of numbers, in the unit of the follow-up times.")
    if curves * len(values) > MOST_POINTS:
        raise DataError(
            f"{curves:,} curves at {len(values):,} times exceed the limit of {MOST_POINTS:,} "
            "points. "
            "Pass fewer `times`, or predict for the rows in batches."
        )
    return values


def from_cumulative_hazard(
    quantity: str,
    time: np.ndarray,
    hazard: np.ndarray,
    se: np.ndarray,
    labels: pd.Index,
    conf: str,
    level: float,
    span: tuple[np.ndarray, np.ndarray] | None = None,
    overwrite: bool = False,
) -> Curves:
    """Express H = -log S and its error as cumulative hazard, survival or a distribution.

    With `overwrite`, the result takes over the memory of `hazard` and `se`.
    """
    parts = [hazard, se] if overwrite else []
    parts += [np.empty(hazard.shape) for _ in _FIELDS[len(parts) :]]
    for rows in slices(max(len(hazard), 1), 8 * len(time)):  # even no rows check the options
        expressed = _expressed(quantity, hazard[rows], se[rows], conf, level)
        for part, values in zip(parts, expressed, strict=True):
            part[rows] = values
    estimate, error, lower, upper = parts
    return Curves(time, estimate, error, lower, upper, labels, quantity, level, _span=span)


def _expressed(
    quantity: str, hazard: np.ndarray, se: np.ndarray, conf: str, level: float
) -> tuple[np.ndarray, ...]:
    low, high = intervals.cumulative_hazard_limits(hazard, se, conf, level)
    if quantity == "cumulative hazard":
        return hazard, se, low, high
    if quantity == "log survival":
        return -hazard, se, -high, -low
    survival = np.exp(-hazard)
    with np.errstate(invalid="ignore"):
        error = np.where(np.isinf(hazard), np.nan, survival * se)
    if quantity == "survival":
        return survival, error, np.exp(-high), np.exp(-low)
    return -np.expm1(-hazard), error, -np.expm1(-low), -np.expm1(-high)


def hazard_curves(
    time: np.ndarray, rate: np.ndarray, se: np.ndarray, labels: pd.Index, level: float
) -> Curves:
    return Curves(time, rate, se, *intervals.log_limits(rate, se, level), labels, "hazard", level)


def normal_curves(
    quantity: str,
    time: np.ndarray,
    value: np.ndarray,
    se: np.ndarray,
    labels: pd.Index,
    level: float,
) -> Curves:
    margin = critical_value(level) * se
    return Curves(time, value, se, value - margin, value + margin, labels, quantity, level)


def fraction_table(
    hazard: np.ndarray, se: np.ndarray, labels: pd.Index, level: float
) -> pd.DataFrame:
    """Tabulate the share that outlasts a total ``[rows, 1]`` cumulative hazard."""
    curve = from_cumulative_hazard(
        "survival", np.full(1, np.inf), hazard, se, labels, "log-log", level
    )
    return pd.DataFrame({name: getattr(curve, name)[:, 0] for name in _FIELDS}, labels)
