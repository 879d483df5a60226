"""The one curve type."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.errors import DataError, require_choice
from jaxsurv.memory import require_memory
from jaxsurv.results import confidence, crossings
from jaxsurv.results.bands import LOG_MINUS_LOG, Bands
from jaxsurv.results.report import Report, Reported
from jaxsurv.results.testing import critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 100_000_000
_FIELDS = ("estimate", "se", "lower", "upper")
# The four fields, and a mask or two while they are filled.
_POINT_BYTES = 34
_FEWER = "Pass fewer `times`, or take fewer rows or groups at once."
_SURVIVAL = ("survival", "net survival")
_RISKS = ("distribution", "cumulative incidence", "probability")
_CUMULATIVE = ("cumulative hazard", "cumulative excess hazard")


class Target(NamedTuple):
    """The cause or the state that curves are about."""

    name: Any
    competing: bool = False  # whether the curves allow for other events that prevent it
    final: bool = True  # False for a state that can be left

    @classmethod
    def of_state(cls, states: list[Any], edges: np.ndarray, at: int) -> "Target":
        """Describe one of the `states`, given the ``[transitions, 2]`` moves from and to each."""
        left, entered = edges.T
        return cls(states[at], len(np.setdiff1d(entered, left)) > 1, at not in left)


class About(NamedTuple):
    """What a reader must know of curves, besides their quantity."""

    origin: np.ndarray | None = None  # [curves]: the time from which each counts
    conditional: bool = False  # whether that time was `given`
    weighted: bool = False
    net: bool = False  # whether other ways to fail are taken away
    interpolated: bool = False  # whether they come from a file that pools events
    condition: str = "no event by"  # what holds at a time that is `given`
    excess: bool = False  # whether the hazard is that beyond a population's, which makes it net

    def lines(self) -> list[str]:
        lines = []
        if self.origin is not None and np.isfinite(self.origin).any():
            low, high = np.nanmin(self.origin), np.nanmax(self.origin)
            time = f"time {low:g}" if low == high else f"each curve's own time, {low:g} to {high:g}"
            if self.conditional:
                lines.append(f"Given {self.condition} {time}")
            elif low == high == 0:
                lines.append("From time 0")
            else:
                lines.append(f"From the first entry, at {time}. `given` starts them later.")
        if self.weighted:
            lines.append("Weighted: for the population that the sampling weights describe")
        if self.net or self.excess:
            lines.append("Net: as if nothing else could happen first")
        if self.interpolated:
            lines.append("From a file that pools events: interpolated between its saved times")
        return lines


@dataclass(frozen=True, eq=False)
class Source:
    """What curves can still ask of the estimate behind them. A pickle leaves it, and its rows."""

    # Gives ``[units, curves, times]``, and the units' labels.
    influence: Callable[[], tuple[np.ndarray, pd.Index]] | None = None
    # For curves at default times that are not all their jumps: gives one curve at other times.
    finer: "Callable[[int, np.ndarray], Curves] | None" = None
    jumps: np.ndarray | None = None  # None if they are smooth
    end: np.ndarray | None = None  # [curves]: where steps end

    def __reduce__(self) -> tuple:
        return Source, ()

    def __deepcopy__(self, memo: object) -> "Source":
        return self


@dataclass(frozen=True, repr=False, eq=False)
class Curves(Bands, Reported):
    """Functions of time with pointwise confidence limits. The arrays are read-only.

    Attributes:
        time: ``[times]``.
        estimate, se, lower, upper: ``[curves, times]``; NaN where nothing can be estimated.
        labels: ``[curves]`` names; for predictions, the index of the rows.
        quantity: what is estimated, such as ``"survival"``.
        level: the confidence level of the limits.

    Example:
        >>> curves = fit.survival(cohort[:2], [365, 730])
        >>> one_year, table = curves.estimate[:, 0], curves.to_frame()
    """

    _target: Target | None = field(default=None, kw_only=True)
    _about: About = field(default=About(), kw_only=True)
    _source: Source = field(default=Source(), kw_only=True)

    def __post_init__(self) -> None:
        for name in ("time", *_FIELDS):
            getattr(self, name).flags.writeable = False

    @property
    def cause(self) -> Any:
        """The cause or the state that the curves are about, or else None."""
        return None if self._target is None else self._target.name

    @property
    def origin(self) -> np.ndarray | None:
        """``[curves]``: the time from which each counts, which is `given` or the first entry."""
        return None if self._about.origin is None else self._about.origin.copy()

    def __len__(self) -> int:
        return len(self.estimate)

    def to_frame(self) -> pd.DataFrame:
        """Give a row per curve and time: ``curve``, ``time``, ``estimate``, ``se`` and limits."""
        labels = self.labels.to_flat_index()
        require_memory(
            self.estimate.size * (40 + _label_bytes(labels)),
            f"A table of {len(self):,} curves at {len(self.time):,} times",
            f"{_FEWER} The arrays `estimate`, `se`, `lower` and `upper` need no more memory.",
        )
        columns = {"curve": labels.repeat(len(self.time)), "time": np.tile(self.time, len(self))}
        fields = {name: getattr(self, name).flatten() for name in _FIELDS}
        return pd.DataFrame(columns | fields, copy=False)

    def influence(self) -> pd.DataFrame:
        """Give each estimate's derivative in a factor on each independent unit's weights.

        Returns:
            A row per cluster, subject or fitted row, and a column per curve and time. The columns'
            sums of squares are the robust variances.

        Example:
            >>> robust_se = (fit.survival(cohort[:2], [365]).influence() ** 2).sum() ** 0.5

        Reference:
            Efron (1982), The Jackknife, the Bootstrap and Other Resampling Plans, chapter 6.
        """
        if self._source.influence is None:
            raise DataError(
                "Influence needs the rows behind the curves, which are gone once a fit is saved or "
                "the curves are pickled or pooled. Take it from the original estimate's curves."
            )
        values, units = self._source.influence()
        columns = pd.MultiIndex.from_product(
            [self.labels.to_flat_index(), self.time], names=[self.labels.name or "curve", "time"]
        )
        values = np.where(np.isnan(self.estimate), np.nan, values)
        return pd.DataFrame(values.reshape(len(units), -1), units, columns, copy=False)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        band: bool | None = None,
        scale: str | None = None,
        **style: object,
    ) -> "Axes":
        """Draw the curves, with bands if there are at most six or `band` is true.

        `scale` draws a probability or a cumulative hazard as ``"survival"``, as the risk
        (``"distribution"``) or as ``"log-minus-log"``. It takes the keywords of `KaplanMeier.plot`
        from `xlabel` on. Others go to matplotlib's ``plot``. Returns the axes.
        """
        from jaxsurv.results.figure_style import plot_styled

        return plot_styled(self if scale is None else self._on_scale(scale), ax, band, style)

    def quantiles(self, probs: object = (0.25, 0.5, 0.75)) -> pd.DataFrame:
        """Give the times by which the fractions `probs` have failed, with limits from the bands.

        For an incidence or a state, they are the first times at which its chance reaches `probs`.
        The curves must be at their default times. Where a step curve sits exactly on the
        probability, the middle of that plateau is taken, as in R. NaN means not reached.

        Returns:
            A row per curve and probability: ``estimate``, ``lower``, ``upper``.

        Reference:
            Brookmeyer and Crowley (1982), Biometrics 38, 29-41.
        """
        self._require_probability("Quantiles need")
        if self._span is None and self._source.finer is None:
            raise DataError(
                "Quantiles need the whole curves: ask for them without `times`. If they have been "
                "pickled, take the quantiles first."
            )
        probs = probabilities(probs)
        require_quantile_memory(len(self), len(probs), numbers=4)
        table = np.empty((len(self), len(probs), 3))
        for at in range(len(self)):
            table[at] = self._crossings(at, 1 - probs).T
        index = quantile_index(self.labels, probs, "curve")
        return pd.DataFrame(table.reshape(-1, 3), index, ["estimate", "lower", "upper"], copy=False)

    def _crossings(self, curve: int, target: np.ndarray) -> np.ndarray:
        bands, source = self._as_survival(curve), self._source
        if self._span is not None:
            end = self._span[1][curve]
            return np.array([crossings.first_crossing(self.time, b, target, end) for b in bands])

        def evaluate(times: np.ndarray) -> np.ndarray:
            assert source.finer is not None
            return source.finer(curve, times)._as_survival(0)

        if source.jumps is None or source.end is None:
            time, origin = self.time, self._about.origin
            if origin is not None and -np.inf < origin[curve] < time[0]:
                time, bands = np.r_[origin[curve], time], np.c_[np.ones(3), bands]
            return crossings.smooth_crossings(time, bands, target, evaluate)
        steps = (source.end[curve], evaluate, source.jumps)
        return crossings.step_crossings(self.time, bands, target, *steps)

    def _require_probability(self, what: str) -> None:
        if self.quantity not in (*_SURVIVAL, *_RISKS, *_CUMULATIVE, "log survival"):
            raise DataError(
                f"{what} survival, a risk or a cumulative hazard; these curves are of the "
                f"{self.quantity}."
            )

    def _as_survival(self, curves: int | slice) -> np.ndarray:
        """Give the chance of not yet having failed, and its lower and upper limit."""
        bands = np.array([self.estimate[curves], self.lower[curves], self.upper[curves]])
        if self.quantity in _SURVIVAL:
            return bands
        if self.quantity == "log survival":
            return np.exp(bands)
        return (1 - bands if self.quantity in _RISKS else np.exp(-bands))[[0, 2, 1]]

    def _on_scale(self, scale: str) -> Bands:
        require_choice("scale", scale, ("survival", "distribution", "log-minus-log"))
        self._require_probability("`scale` needs")
        estimate, lower, upper = self._as_survival(slice(None))
        net = self.quantity in ("net survival", "cumulative excess hazard")
        if scale == "survival":
            name = "net survival" if net else "survival"
            if self._target is not None and self.quantity in _RISKS:
                name = f"1 - {self.quantity}"
            return replace(self, estimate=estimate, lower=lower, upper=upper, quantity=name)
        if scale == "distribution":
            name = self.quantity if self.quantity in _RISKS else "net risk" if net else "risk"
            return replace(
                self, estimate=1 - estimate, lower=1 - upper, upper=1 - lower, quantity=name
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            logged = np.log(-np.log([estimate, upper, lower]))
        estimate, lower, upper = np.where(np.isfinite(logged), logged, np.nan)
        return replace(self, estimate=estimate, lower=lower, upper=upper, quantity=LOG_MINUS_LOG)

    def _report(self) -> Report:
        shown = slice(min(len(self), 20))
        parts = [getattr(self, name)[shown, :20] for name in _FIELDS]
        head = Curves(self.time[:20], *parts, self.labels[shown], self.quantity, self.level)  # type: ignore[call-arg, arg-type]
        table = head.to_frame().set_index("curve").head(20)
        title = f"{self.quantity.capitalize()} with {100 * self.level:g}% limits"
        more = ["... `to_frame()` gives all rows."] * (self.estimate.size > len(table))
        header = [f"curves = {len(self):,}, times = {len(self.time):,}", *self._about.lines()]
        return Report(title, header, table, more, [])


def probabilities(probs: object) -> np.ndarray:
    values = np.atleast_1d(np.asarray(probs, float))
    if values.ndim != 1 or not np.all((values > 0) & (values < 1)):
        raise DataError(f"`probs` must lie strictly between 0 and 1; got {probs!r}.")
    return values


def _label_bytes(labels: pd.Index) -> float:
    """Give what each repeat of a label takes: Arrow copies text, where NumPy points to it."""
    return 8 if isinstance(labels.dtype, np.dtype) else 8 + labels.nbytes / max(len(labels), 1)


def require_quantile_memory(curves: int, probs: int, numbers: int) -> None:
    """Check for room to hold so many `numbers` for each curve and probability."""
    require_memory(
        8.0 * numbers * curves * probs,
        f"{probs:,} quantiles of {curves:,} curves",
        "Pass fewer `probs`, or take fewer rows at once.",
    )


def quantile_index(labels: pd.Index, probs: np.ndarray, unnamed: str) -> pd.MultiIndex:
    return pd.MultiIndex.from_product(
        [labels.to_flat_index(), probs], names=[labels.name or unnamed, "probability"]
    )


def read_times(times: object, curves: int) -> np.ndarray:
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
            f"points. {_FEWER}"
        )
    require_curve_memory(curves, len(values), _POINT_BYTES * curves * len(values))
    return values


def require_curve_memory(curves: int, times: int, needed: float) -> None:
    require_memory(needed, f"{curves:,} curves at {times:,} times", _FEWER)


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
    require_curve_memory(len(hazard), len(time), 8 * hazard.size * (len(_FIELDS) - len(parts)))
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
    low, high = confidence.cumulative_hazard_limits(hazard, se, conf, level)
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


def probability_curves(
    quantity: str,
    time: np.ndarray,
    value: np.ndarray,
    se: np.ndarray,
    labels: pd.Index,
    conf: str,
    level: float,
    span: tuple[np.ndarray, np.ndarray] | None = None,
) -> Curves:
    """Give limits that are symmetric on the scale `conf` of any probability."""
    value = np.clip(value, 0, 1)
    with np.errstate(all="ignore"):
        low, high = confidence.cumulative_hazard_limits(-np.log(value), se / value, conf, level)
    certain = (se == 0) | ((value % 1 == 0) & ~np.isnan(se))
    lower, upper = (np.where(certain, value, np.exp(-limit)) for limit in (high, low))
    return Curves(time, value, se, lower, upper, labels, quantity, level, _span=span)


def hazard_curves(
    time: np.ndarray, rate: np.ndarray, se: np.ndarray, labels: pd.Index, level: float
) -> Curves:
    return Curves(time, rate, se, *confidence.log_limits(rate, se, level), labels, "hazard", level)


def normal_curves(
    quantity: str,
    time: np.ndarray,
    value: np.ndarray,
    se: np.ndarray,
    labels: pd.Index,
    level: float,
) -> Curves:
    margin = critical_value(level) * se
    lower = value - margin
    return Curves(
        time, value, se, lower, np.add(value, margin, out=margin), labels, quantity, level
    )


def fraction_table(
    hazard: np.ndarray, se: np.ndarray, labels: pd.Index, level: float
) -> pd.DataFrame:
    """Tabulate the share that outlasts a total ``[rows, 1]`` cumulative hazard."""
    curve = from_cumulative_hazard(
        "survival", np.full(1, np.inf), hazard, se, labels, "log-log", level
    )
    return pd.DataFrame({name: getattr(curve, name)[:, 0] for name in _FIELDS}, labels)
