"""Chi-squared tests."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError
from jaxsurv.inverses import plain_inverse
from jaxsurv.results.report import Report, Reported, format_p
from jaxsurv.results.tails import chi_squared_p

# A singular covariance may have negative eigenvalues up to this share of its largest.
_ROUND_OFF = 1e-8


@dataclass(frozen=True, repr=False, eq=False)
class Test(Reported):
    """A chi-squared test.

    Attributes:
        statistic: the chi-squared statistic.
        df: its degrees of freedom.
        name: what was tested.

    Example:
        >>> p = fit.wald("sex").p
    """

    __test__ = False  # not a pytest class, despite its name

    statistic: float
    df: float
    name: str = "Test"
    _table: pd.DataFrame | None = field(default=None, kw_only=True)
    _notes: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def p(self) -> float:
        """The upper tail probability; NaN without degrees of freedom."""
        return chi_squared_p(self.statistic, self.df) if self.df else np.nan

    @property
    def table(self) -> pd.DataFrame | None:
        """The figures behind the test, where there are any."""
        return None if self._table is None else self._table.copy()

    def _line(self) -> str:
        if np.isnan(self.statistic):
            return "not available"
        p = format_p(self.p)
        return (
            f"{self.statistic:,.2f} on {round(self.df, 2):g} df, p {p if p[0] == '<' else '= ' + p}"
        )

    def _report(self) -> Report:
        footer = [f"Chi-squared = {self._line()}"]
        return Report(self.name, [], self._table, footer, list(self._notes))


class BoundaryTest(Test):
    """One of the parameters tested is at the end of its range (Self and Liang 1987)."""

    @property
    def p(self) -> float:
        if self.statistic <= 0:
            return 1.0
        interior = Test(self.statistic, self.df - 1).p if self.df > 1 else 0.0
        return (super().p + interior) / 2


def test_table(tests: Mapping[str, Test]) -> pd.DataFrame:
    rows = [(test.statistic, test.df, test.p) for test in tests.values()]
    return pd.DataFrame(rows, index=list(tests), columns=["statistic", "df", "p"])


def quadratic_form(vector: np.ndarray, covariance: np.ndarray) -> tuple[float, int]:
    """Give vᵀV⁻v and the rank of V. If V has a negative eigenvalue, the form is NaN."""
    if not (np.isfinite(vector).all() and np.isfinite(covariance).all()):
        return np.nan, len(vector)
    if (inverse := plain_inverse(covariance, covariance.diagonal())) is not None:
        return float(vector @ inverse @ vector), len(vector)
    varies = covariance.diagonal() > 0
    scale = np.sqrt(covariance.diagonal()[varies])
    values, vectors = np.linalg.eigh(covariance[varies][:, varies] / (scale[:, None] * scale))
    largest = values.max(initial=0)
    if covariance[~varies].any() or values.min(initial=0) < -_ROUND_OFF * largest:
        return np.nan, len(vector) * bool(varies.any())
    kept = values > 1e-13 * largest
    projected = (vector[varies] / scale) @ vectors[:, kept]
    return float(np.sum(projected**2 / values[kept])), int(kept.sum())


def quadratic_test(
    vector: np.ndarray, covariance: np.ndarray, name: str, table: pd.DataFrame | None = None
) -> Test:
    """Test that a normal vector has mean zero, with a note on any part that goes untested."""
    statistic, rank = quadratic_form(vector, covariance)
    notes: tuple[str, ...] = ()
    if np.isnan(statistic) or not rank:
        statistic, rank = np.nan, len(vector)
        notes = (f"The {name} is not available: its covariance is not positive definite.",)
    elif rank < len(vector):
        notes = (
            f"The {name} covers only {rank} of {len(vector)} degrees of freedom: its covariance is "
            "singular, as with few clusters or redundant contrasts.",
        )
    return Test(statistic, rank, name, _table=table, _notes=notes)


def critical_value(level: float) -> float:
    """Give the normal quantile for a two-sided interval."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise DataError(f"`level` must lie between 0 and 1, as in 0.95; got {level!r}.")
    return -NormalDist().inv_cdf((1 - float(level)) / 2)


def wald_table(values: np.ndarray, se: np.ndarray, level: float) -> pd.DataFrame:
    """Tabulate estimates, with limits that are symmetric about them."""
    margin = critical_value(level) * se
    return pd.DataFrame(
        {"estimate": values, "se": se, "lower": values - margin, "upper": values + margin}
    )
