"""Intervals and tests for contrasts of the coefficients of one fit, or of several imputations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from jaxsurv.results.estimates import Estimates
from jaxsurv.results.report import format_p
from jaxsurv.results.tails import two_sided_p
from jaxsurv.results.testing import Test, critical_value, quadratic_form


@dataclass(frozen=True, repr=False, eq=False)
class _PooledTest(Test):
    """The statistic over its `df` is F-distributed."""

    _denominator: float = np.inf

    @property
    def p(self) -> float:
        return float(scipy.special.fdtrc(self.df, self._denominator, self.statistic / self.df))

    def _line(self) -> str:
        degrees = f"{self.df:g} and {self._denominator:,.1f} df"
        return f"{self.statistic:,.2f} (F on {degrees}), p {format_p(self.p)}"


def barnard_rubin(share: np.ndarray, m: int, complete: np.ndarray | float) -> np.ndarray:
    """Give the degrees of freedom, from the `share` of the variance between m imputations."""
    observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
    return 1 / (share**2 / (m - 1) + 1 / observed)


def _unidentified(fit: Estimates) -> np.ndarray:
    """An infinite effect takes its rows out of the likelihood, on which others may rest."""
    se = np.sqrt(np.abs(fit.model_cov.diagonal()))
    return fit.infinite.any() & ~fit.infinite & (se > 100 * np.maximum(np.abs(fit.values), 1))


@dataclass(frozen=True)
class Evidence:
    """Several `fits` are combined by Rubin's rules."""

    fits: Sequence[Estimates]
    converged: bool = True
    df_complete: np.ndarray | float = np.inf  # one number, or one for each coefficient

    @property
    def first(self) -> Estimates:
        return self.fits[0]

    @property
    def aliased(self) -> np.ndarray:
        return np.any([fit.aliased | _unidentified(fit) for fit in self.fits], axis=0)

    @property
    def infinite(self) -> np.ndarray:
        return np.any([fit.infinite for fit in self.fits], axis=0)

    def moments(self, contrast: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the estimates, and their covariances within and (inflated) between imputations."""
        values, m = np.array([contrast @ fit.values for fit in self.fits]), len(self.fits)
        within = contrast @ np.mean([fit.cov for fit in self.fits], axis=0) @ contrast.T
        apart = values - values.mean(axis=0)
        return values.mean(axis=0), within, (1 + 1 / m) * apart.T @ apart / max(m - 1, 1)

    def intervals(
        self, contrast: np.ndarray, level: float, known: np.ndarray | float = 0.0
    ) -> pd.DataFrame:
        """Tabulate ``[rows, p]`` contrasts, plus any `known` part.

        `status` says why one has no ordinary estimate.
        """
        values, m = np.array([known + contrast @ fit.values for fit in self.fits]), len(self.fits)
        cov = np.mean([fit.cov for fit in self.fits], axis=0)
        estimate, within = values.mean(axis=0), np.sum(contrast @ cov * contrast, axis=1)
        between = (1 + 1 / m) * values.var(axis=0) * m / max(m - 1, 1)
        touched = contrast != 0
        aliased, infinite = touched @ self.aliased, (touched & self.infinite).sum(axis=1)
        se = np.where(aliased | (infinite > 0), np.nan, np.sqrt(np.maximum(within + between, 0)))
        direction = np.sign(contrast * self.first.values) @ self.infinite
        estimate = np.where(infinite == 1, np.copysign(np.inf, direction), estimate)
        estimate[aliased | (infinite > (m == 1))] = np.nan
        with np.errstate(all="ignore"):
            z, share, critical = estimate / se, between / se**2, critical_value(level)
            df, p = np.full(len(z), np.inf), two_sided_p(z)
            if m > 1:
                df = self._barnard_rubin(np.nan_to_num(share), touched)
                critical = scipy.special.stdtrit(df, (1 + level) / 2)
                p = 2 * scipy.special.stdtr(df, -np.abs(z))
        rest = "ok" if self.converged else "not converged"
        table = {"estimate": estimate, "se": se, "z": z, "df": df, "p": p, "share": share}
        table |= {"lower": estimate - critical * se, "upper": estimate + critical * se}
        status = np.select([aliased, infinite > 0], ["aliased", "infinite"], rest)
        return pd.DataFrame(table | {"status": status})

    def _barnard_rubin(self, share: np.ndarray, touched: np.ndarray) -> np.ndarray:
        """A contrast takes the least `df_complete` of the coefficients that it has `touched`."""
        complete = np.where(touched, self.df_complete, np.max(self.df_complete)).min(axis=-1)
        return barnard_rubin(share, len(self.fits), complete)

    def test(self, contrast: np.ndarray, name: str = "Wald test") -> Test:
        """Test that the estimable contrasts are zero. They may repeat one another."""
        contrast = contrast[~((contrast != 0) @ self.aliased)]
        used = (contrast != 0).any(axis=0)
        if not used.any():
            return Test(np.nan, 0, name)
        size = np.abs(contrast[:, used]).max(axis=0)
        _, spread, directions = np.linalg.svd(contrast[:, used] / size, full_matrices=False)
        basis = np.zeros((np.sum(spread > 1e-9 * spread[0]), len(used)))
        whole = len(basis) == len(size)
        basis[:, used] = np.eye(len(size)) if whole else directions[: len(basis)] * size
        if (used & self.infinite).any():
            return Test(np.nan, len(basis), name)
        estimate, within, between = self.moments(basis)
        statistic, df = quadratic_form(estimate, within)
        if len(self.fits) == 1 or np.isnan(statistic) or not df:
            return Test(statistic, df, name)
        # The D1 of Li, Raghunathan and Rubin (1991); for one contrast, the square of Rubin's t.
        scale = np.sqrt(np.outer(within.diagonal(), within.diagonal()))
        increase = np.trace(np.linalg.pinv(within / scale) @ (between / scale)) / df
        t = df * (len(self.fits) - 1)
        with np.errstate(divide="ignore"):
            if df == 1:
                rest = self._barnard_rubin(increase / (1 + increase), used)
            elif t > 4:
                rest = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
            else:
                rest = t * (1 + 1 / df) * (1 + 1 / increase) ** 2 / 2
        return _PooledTest(statistic / (1 + increase), df, name, min(float(rest), 1e9))
