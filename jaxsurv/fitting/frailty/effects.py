"""What a frailty fit says of its groups."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from jaxsurv.engine.delta import standard_errors
from jaxsurv.errors import DataError
from jaxsurv.fitting.frailty.analysis import Frailties, Groups
from jaxsurv.results.report import Report, Reported, format_p
from jaxsurv.results.testing import BoundaryTest, Test, critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AT_ZERO = (
    "The variance{} is estimated at zero: the groups differ no more than chance would have them. "
    "The coefficients are those of the model without this frailty."
)


@dataclass(frozen=True, repr=False, eq=False)
class Frailty(Reported):
    """One of a fit's `frailties`: how much its groups differ, and each one's effect.

    A frailty multiplies the hazard or, in the logit family, the odds.
    """

    _all: Frailties
    _at: int
    _on_odds: bool

    @property
    def _groups(self) -> Groups:
        return self._all.terms[self._at]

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
        return BoundaryTest(
            max(2 * self._all.analysis.fall_at_zero(self._at), 0.0), 1, name, _notes=(note,)
        )

    def interval(self, level: float = 0.95) -> pd.DataFrame:
        """Give profile-likelihood limits, from further fits at other variances.

        Returns:
            ``estimate``, ``lower`` and ``upper``, for ``variance`` and ``median_hazard_ratio``.
        """
        critical_value(level)
        self._require_estimated("The interval")
        own = [self.variance, *self._all.analysis.limits(self._at, level)]
        rows = {"variance": own, "median_hazard_ratio": [*map(self._ratio, own)]}
        return pd.DataFrame(rows, ["estimate", "lower", "upper"]).T

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Give each group's ``events``, ``effect`` and ``se``, with ``lower`` and ``upper`` limits.

        All are on the log scale. Errors are those of prediction.
        """
        cov, loadings, own, _ = self._all.analysis.uncertainty
        rows, effect = slice(*self._all.starts[self._at :][:2]), self._groups.effects
        se = np.sqrt(standard_errors(loadings[rows], cov) ** 2 + own[rows])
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
        if self.distribution == "gamma":
            return float(scipy.special.fdtri(2 / variance, 2 / variance, 0.75))
        return float(np.exp(np.sqrt(2 * variance) * scipy.special.ndtri(0.75)))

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
            p = p if p[0] == "<" else f"= {p}"
            last = [f"Test of no frailty{self._of}: {test.statistic:,.2f}, p {p}"]
        variance, ratio = (pattern.format(*own) for own in figures)
        fixed = "" if self._groups.estimated else ", fixed"
        median = f"Median {'odds' if self._on_odds else 'hazard'} ratio{self._of} = {ratio}"
        return [f"Frailty variance{self._of} = {variance}{fixed}", median, *last]

    @property
    def _of(self) -> str:
        return f" for {self._groups.name}" if len(self._all.terms) > 1 else ""

    def _notes(self) -> list[str]:
        return [_AT_ZERO.format(self._of)] if self._groups.estimated and not self.variance else []

    def _report_title(self) -> str:
        name, distribution, *_ = groups = self._groups
        return f"{distribution.capitalize()} frailty for {len(groups.levels):,} groups of {name}"

    def _report(self) -> Report:
        return Report(self._report_title(), [], None, self._lines(), self._notes())


class ByName(Mapping[str, Frailty]):
    """It also finds a nested frailty as it was written, ``"network/facility"``."""

    def __init__(self, frailties: Frailties | None, on_odds: bool) -> None:
        self._found = {}
        if frailties is not None:
            terms = enumerate(frailties.terms)
            self._found = {term.name: Frailty(frailties, at, on_odds) for at, term in terms}

    def __getitem__(self, name: str) -> Frailty:
        parts = [name] if name in self._found else [own.strip() for own in str(name).split("/")]
        if not set(parts) <= self._found.keys():
            raise KeyError(f"{name!r} is not among {list(self._found)}")
        return self._found[parts[-1]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self.values())) or "<No frailties>"


def in_title(frailties: Frailties | None, before: str = "") -> str:
    """Give the words that follow a model's name."""
    if frailties is None:
        return ""
    first, *others = frailties.terms
    what = f"{1 + len(others)} frailties" if others else f"a {first.distribution} frailty"
    return f"{before} with {what}"
