"""What a frailty fit says of its groups."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.engine.delta import standard_errors
from jaxsurv.errors import DataError
from jaxsurv.models.frailty.distributions import DISTRIBUTIONS
from jaxsurv.models.frailty.state import Uncertainty
from jaxsurv.results.report import Report, Reported, format_p
from jaxsurv.results.testing import BoundaryTest, Test, critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AT_ZERO = (
    "The variance is estimated at zero: the groups differ no more than chance would have them. The "
    "coefficients are those of the ordinary Cox model."
)


class Groups(NamedTuple):
    """The fields' order is part of the file format."""

    distribution: str
    variance: float
    estimated: bool
    gain: float  # in log-likelihood, over the ordinary Cox fit
    column: str | None  # None if the groups came as an array
    levels: pd.Index
    effects: np.ndarray
    events: np.ndarray


@dataclass(frozen=True, repr=False, eq=False)
class Frailty(Reported):
    """The `frailty` of a Cox fit: how much its groups differ, and each one's effect."""

    _groups: Groups
    _limits: Callable[[float], tuple[float, float]]
    _uncertainty: Callable[[], Uncertainty]

    @property
    def distribution(self) -> str:
        """``"gamma"``, for a frailty of mean 1; or ``"gaussian"``, for a log frailty of mean 0."""
        return self._groups.distribution

    @property
    def variance(self) -> float:
        """That of the gamma frailty, or of the Gaussian log frailty."""
        return self._groups.variance

    @property
    def effects(self) -> pd.Series:
        """Each group's log frailty."""
        return pd.Series(self._groups.effects.copy(), self._groups.levels, name="effect")

    @property
    def median_hazard_ratio(self) -> float:
        """The median ratio between like patients in two random groups, the worse over the better.

        Austin, Wagner and Merlo (2017), Statistics in Medicine 36, 928-938.
        """
        return self._ratio(self.variance)

    @property
    def test(self) -> Test:
        """The likelihood-ratio test of no variance. Zero is a boundary, so its p is halved."""
        self._require_estimated("The test")
        name = "Likelihood-ratio test of no frailty"
        note = "The p is that of an equal mixture of chi-squared on 0 and 1 df."
        return BoundaryTest(max(2 * self._groups.gain, 0.0), 1, name, _notes=(note,))

    def interval(self, level: float = 0.95) -> pd.DataFrame:
        """Give profile-likelihood limits, from further fits at other variances.

        Returns:
            ``estimate``, ``lower`` and ``upper``, for ``variance`` and ``median_hazard_ratio``.
        """
        critical_value(level)
        self._require_estimated("The interval")
        own = [self.variance, *self._limits(level)]
        rows = {"variance": own, "median_hazard_ratio": [*map(self._ratio, own)]}
        return pd.DataFrame(rows, ["estimate", "lower", "upper"]).T

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Give each group's ``events``, ``effect`` and ``se``, with ``lower`` and ``upper`` limits.

        All are on the log scale. Errors are those of prediction, with the variance taken as known.
        """
        cov, loadings, own = self._uncertainty()
        effect, se = self._groups.effects, np.sqrt(standard_errors(loadings, cov) ** 2 + own)
        margin = critical_value(level) * se
        columns = {"effect": effect, "se": se, "lower": effect - margin, "upper": effect + margin}
        return pd.DataFrame({"events": self._groups.events} | columns, self._groups.levels)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the caterpillar plot: each group's hazard ratio, in order. Returns the axes."""
        from jaxsurv.results.facility_plots import plot_caterpillar

        return plot_caterpillar(self.to_frame(level), level, ax)

    def _ratio(self, variance: float) -> float:
        if not 0 < variance < np.inf:
            return 1 + variance
        return DISTRIBUTIONS[self.distribution](variance).median_ratio()

    def _require_estimated(self, what: str) -> None:
        if not self._groups.estimated:
            raise DataError(f"{what} needs an estimated variance. Leave out `variance`.")

    def _lines(self, level: float = 0.95) -> list[str]:
        figures: Any = [[self.variance], [self.median_hazard_ratio]]
        pattern, last = "{:.4g}", []
        if self._groups.estimated:
            figures, test = self.interval(level).to_numpy(), self.test
            pattern += f" ({100 * level:g}% limits {{:.4g}} to {{:.4g}})"
            p = format_p(test.p)
            last = [
                f"Test of no frailty: {test.statistic:,.2f}, p {p if p[0] == '<' else '= ' + p}"
            ]
        variance, ratio = (pattern.format(*own) for own in figures)
        fixed = "" if self._groups.estimated else ", fixed"
        return [f"Frailty variance = {variance}{fixed}", f"Median hazard ratio = {ratio}", *last]

    def _notes(self) -> list[str]:
        return [_AT_ZERO] * (self._groups.estimated and not self.variance)

    def _report_title(self) -> str:
        levels = self._groups.levels
        return (
            f"{self.distribution.capitalize()} frailty for {len(levels):,} groups of {levels.name}"
        )

    def _report(self) -> Report:
        return Report(self._report_title(), [], None, self._lines(), self._notes())
