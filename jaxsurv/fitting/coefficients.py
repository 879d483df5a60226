"""A fit's table of coefficients, as `summary` gives it and as it is printed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.testing import Test, test_table

_SUFFIXES = {"": "coef", "_lower": "lower", "_upper": "upper"}
_STEPS = (
    "Each period's row is the whole effect in that period. In `coef` and `summary()`, a later "
    "period's coefficient is its change from the first."
)
_SMOOTH = "Where an effect changes smoothly, `hazard_ratio(variable, times=...)` gives its ratios."


@dataclass(frozen=True)
class Coefficients:
    estimates: Estimates
    ratio: str | None
    robust: bool
    converged: bool
    effects: TimeEffects | None

    def summary(self, level: float) -> pd.DataFrame:
        table = self._table(self.estimates, level)
        if self._stepped().any():
            periods = self._table(self._by_period(), level).set_axis(table.index)
            for name in (f"{self.ratio}{suffix}" for suffix in _SUFFIXES):
                table[f"period_{name}"] = periods[name].where(self._stepped())
        return table

    def as_read(self, level: float) -> pd.DataFrame:
        """Give a ratio only where it is one: each period's own, and none for a smooth effect."""
        table = self._table(self._by_period(), level)
        if (smooth := self._varying() & ~self._stepped()).any():
            table.loc[smooth, [f"{self.ratio}{suffix}" for suffix in _SUFFIXES]] = np.nan
        return table

    def notes(self) -> list[str]:
        smooth = self._varying() & ~self._stepped()
        return [_STEPS] * bool(self._stepped().any()) + [_SMOOTH] * bool(smooth.any())

    def _table(self, estimates: Estimates, level: float) -> pd.DataFrame:
        table = estimates.table(level)
        for suffix, column in _SUFFIXES.items() if self.ratio is not None else ():
            with np.errstate(over="ignore"):
                table[f"{self.ratio}{suffix}"] = np.exp(table[column].where(estimates.effects))
        if self.robust:
            table["model_se"] = estimates.se(estimates.model_cov)
        if not (self.converged and estimates.ordinary.all()):
            rest = "ok" if self.converged or self.estimates.infinite.any() else "not converged"
            flags = [estimates.aliased, estimates.infinite, estimates.on_bound & self.converged]
            table["status"] = np.select(flags, ["aliased", "infinite", "on a bound"], rest)
        return table

    def _courses(self) -> list[tuple[np.ndarray, tuple[float, ...]]]:
        """List each varying column's parameters, the constant one first, and any cut points."""
        if (effects := self.effects) is None:
            return []
        positions, columns = np.flatnonzero(self.estimates.effects), effects.columns
        return [
            (positions[columns == column], basis.cuts)
            for term, basis in effects.bases.items()
            for column in effects.design.terms[term]
        ]

    def _varying(self, in_steps: bool = False) -> np.ndarray:
        marked = np.zeros(len(self.estimates.names), bool)
        for own, cuts in self._courses():
            marked[own] = bool(cuts) or not in_steps
        return marked

    def _stepped(self) -> np.ndarray:
        return self._varying(in_steps=True)

    def _by_period(self) -> Estimates:
        """Add each step to its first period's coefficient."""
        estimates, names = self.estimates, list(self.estimates.names)
        if not self._stepped().any():
            return estimates
        total = np.eye(len(names))
        for (first, *later), cuts in (course for course in self._courses() if course[1]):
            total[later, first] = 1
            names[first] += f":t({0 if cuts[0] > 0 else -np.inf:g}, {cuts[0]:g}]"
        # The sum of two infinite parameters is not known, although the data may settle it.
        infinite = total @ estimates.infinite
        return replace(
            estimates,
            names=tuple(names),
            values=total @ estimates.values,
            cov=total @ estimates.cov @ total.T,
            model_cov=total @ estimates.model_cov @ total.T,
            aliased=(total @ estimates.aliased > 0) | (infinite > 1),
            infinite=infinite == 1,
        )


def printed(table: pd.DataFrame, ratio: str | None, robust: bool, level: float) -> pd.DataFrame:
    """Spell out the headings. With a `ratio`, only its limits are shown."""
    if ratio is None:
        table = table.drop(columns=table.filter(like="_ratio").columns)
    else:
        table = table.drop(columns=["lower", "upper"])
    prefix = "" if ratio is None else f"{ratio}_"
    names = {f"{prefix}{side}": f"{100 * level:g}% {side}" for side in ("lower", "upper")}
    names |= {"se": "robust se"} if robust else {}
    return table.rename(columns=lambda name: names.get(name, name.replace("_", " ")))


def smooth_table(smooths: Mapping[str, list[float]]) -> pd.DataFrame:
    tests = test_table({label: Test(own[2], own[3]) for label, own in smooths.items()})
    sizes = pd.DataFrame([own[:2] for own in smooths.values()], tests.index, ["edf", "penalty"])
    return sizes.join(tests)
