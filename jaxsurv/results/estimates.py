"""Named coefficients with their covariance: tables and Wald tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import ConvergenceError, DataError, quoted, suggestion
from jaxsurv.results.tails import two_sided_p
from jaxsurv.results.testing import Test, critical_value, quadratic_form
from jaxsurv.term_names import find_terms

_as_index = lru_cache(64)(pd.Index)


@dataclass(frozen=True)
class Estimates:
    """Values stay finite here: zero where aliased, and the last iterate where infinite."""

    names: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]]
    values: np.ndarray  # [p]
    cov: np.ndarray  # [p, p]
    model_cov: np.ndarray  # [p, p]
    aliased: np.ndarray  # [p] bool
    infinite: np.ndarray  # [p] bool
    effects: np.ndarray  # [p] bool: covariate effects, as against baseline parameters
    bounds: np.ndarray | None = None  # [3, p]: lower, upper, and -1 or 1 where it lies on one

    @property
    def on_bound(self) -> np.ndarray:
        return np.zeros(len(self.names), bool) if self.bounds is None else self.bounds[2] != 0

    @property
    def shown(self) -> np.ndarray:
        """The values, but exactly on any bound that they touch."""
        if self.bounds is None:
            return self.values.copy()
        lower, upper, side = self.bounds
        return np.select([side < 0, side > 0], [lower, upper], self.values)

    @property
    def ordinary(self) -> np.ndarray:
        return ~(self.aliased | self.infinite | self.on_bound)

    @property
    def _index(self) -> pd.Index:
        return _as_index(tuple(self.names)).copy(deep=True)  # a tenth of the cost of a new one

    def named(self, mask: np.ndarray) -> tuple[str, ...]:
        return tuple(name for name, chosen in zip(self.names, mask, strict=True) if chosen)

    def coef(self) -> pd.Series:
        shown = np.where(self.infinite, np.copysign(np.inf, self.values), self.shown)
        shown[self.aliased] = np.nan
        return pd.Series(shown, self._index, name="coef", copy=False)

    def matrix(self, cov: np.ndarray) -> pd.DataFrame:
        shown = np.where(np.outer(self.ordinary, self.ordinary), cov, np.nan)
        return pd.DataFrame(shown, index=self._index, columns=self._index)

    def se(self, cov: np.ndarray) -> pd.Series:
        variance = np.where(self.ordinary, np.maximum(cov.diagonal(), 0), np.nan)
        return pd.Series(np.sqrt(variance), self._index, name="se", copy=False)

    def table(self, level: float) -> pd.DataFrame:
        coef, se = self.coef(), self.se(self.cov)
        z, margin = coef / se, critical_value(level) * se
        p, (lower, upper) = two_sided_p(z), self._limits(coef, margin)
        return pd.DataFrame(
            {"coef": coef, "se": se, "z": z, "p": p, "lower": lower, "upper": upper}
        )

    def _limits(self, coef: pd.Series, margin: pd.Series) -> list[pd.Series]:
        """Within bounds, they are symmetric in the log of the distance to one, or in the logit."""
        if self.bounds is None:
            return [coef - margin, coef + margin]
        below, above = coef - self.bounds[0], self.bounds[1] - coef
        rate, limits = 1 / below + 1 / above, []
        for sign, ahead, behind in ((-1, below, above), (1, above, below)):
            shrink = -np.expm1(-margin * rate)
            reach = shrink / (1 / ahead + (1 - shrink) / behind)
            limits.append(coef + sign * reach.where(rate > 0, margin))
        return limits

    def positions(self, name: str) -> tuple[int, ...]:
        """Find a term's columns, or one coefficient."""
        terms = find_terms(name, self.terms, loosely=name not in self.names)
        return tuple(at for term in terms for at in self.terms[term]) or (self.position(name),)

    def picking(self, positions: Sequence[int]) -> np.ndarray:
        """Give those rows of the identity matrix."""
        return 1.0 * (np.array(positions)[:, None] == np.arange(len(self.names)))

    def position(self, name: str) -> int:
        if name not in self.names:
            if len(alike := find_terms(name, self.names, loosely=False)) == 1:
                return self.names.index(alike[0])
            known = list(dict.fromkeys([*self.names, *self.terms]))
            raise DataError(f"The fit has no coefficient `{name}`. {suggestion(name, known)}")
        return self.names.index(name)

    def wald(self, hypothesis: object, value: object) -> Test:
        contrast, label = self._contrast(hypothesis)
        target = np.asarray(value, float)
        if target.shape not in ((), (len(contrast),)):
            raise DataError(f"`value` must be one number or {len(contrast)}; got {value!r}.")
        touched = np.any(contrast != 0, axis=0)
        if not touched.any() or (touched & self.aliased).any():
            aliased = self.named(touched & self.aliased)
            cause = f"{quoted(aliased)} is aliased" if aliased else "it involves no coefficient"
            raise DataError(f"Cannot test this hypothesis: {cause}. Use estimated coefficients.")
        if (touched & self.infinite).any():
            raise ConvergenceError(
                f"{quoted(self.named(touched & self.infinite))} is infinite, so a Wald test means "
                "nothing. Use `compare` on the fits with and without it."
            )
        if (touched & self.on_bound).any():
            raise ConvergenceError(
                f"{quoted(self.named(touched & self.on_bound))} lies on a bound, so a Wald test "
                "means nothing. Use `profile_intervals`, or `compare`."
            )
        estimate, cov = contrast @ self.values, contrast @ self.cov @ contrast.T
        table = pd.DataFrame({"estimate": estimate, "se": np.sqrt(np.diag(cov))}, index=label)
        return Test(*quadratic_form(estimate - target, cov), "Wald test", _table=table)

    def _contrast(self, hypothesis: object) -> tuple[np.ndarray, list[str]]:
        size = len(self.names)
        if isinstance(hypothesis, pd.DataFrame):
            hypothesis = hypothesis.to_dict("records")
        items: Any = (
            [hypothesis] if isinstance(hypothesis, str | Mapping | pd.Series) else hypothesis
        )
        items = list(items) if np.iterable(items) else [items]
        if items and all(isinstance(item, str) for item in items):
            chosen = list(dict.fromkeys(at for name in items for at in self.positions(name)))
            chosen = [at for at in chosen if not self.aliased[at]] or chosen
            return self.picking(chosen), [self.names[at] for at in chosen]
        if items and all(isinstance(item, Mapping | pd.Series) for item in items):
            contrast = np.zeros((len(items), size))
            for row, item in zip(contrast, items, strict=True):
                for name, multiplier in item.items():
                    row[self.position(name)] = multiplier
        else:
            contrast = np.atleast_2d(np.asarray(items, float))
        if contrast.ndim != 2 or contrast.shape[1] != size or not np.isfinite(contrast).all():
            raise DataError(
                f"A contrast needs a finite number for each of {quoted(self.names)}; "
                f"got shape {contrast.shape}. You can also pass term names or a dict."
            )
        return contrast, [f"contrast {row + 1}" for row in range(len(contrast))]
