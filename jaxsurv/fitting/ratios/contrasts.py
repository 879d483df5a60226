"""Compare values of one variable, as contrasts of a fit's coefficients."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.formula.terms import term_label
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.formula.variables import Variable, Variables
from jaxsurv.errors import DataError, listing
from jaxsurv.memory import require_memory
from jaxsurv.results.evidence import Evidence
from jaxsurv.results.ratio_table import is_ratio
from jaxsurv.results.testing import Test

QUARTILES = (0.25, 0.5, 0.75)
_FEW_VALUES = 6
Grid = Mapping[Variable, Sequence[Any]]


class Pair(NamedTuple):
    value: Any
    reference: Any


class Moment(NamedTuple):
    """When an effect is taken. If it moves in steps, the time stands for its whole period."""

    time: float | None = None
    period: tuple[float, float] | None = None

    @property
    def label(self) -> str:
        if self.period is None:
            return "" if self.time is None else f"t = {spelt(self.time)}"
        begin, end = map(spelt, self.period)
        if np.isinf(self.period).any():
            return f"t ≤ {end}" if np.isinf(self.period[0]) else f"t > {begin}"
        return f"{begin} < t ≤ {end}"


def spelt(value: object) -> str:
    number = isinstance(value, Real) and not isinstance(value, bool)
    return f"{value:.6g}" if number and value % 1 else str(int(value) if number else value)  # type: ignore[call-overload, operator]


def combinations(grid: Grid) -> Iterator[dict[Variable, Any]]:
    return (dict(zip(grid, own, strict=True)) for own in itertools.product(*grid.values()))


@dataclass(frozen=True)
class Contrasts:
    """A fit, or the fits to several imputations, as far as its ratios need it."""

    variables: Variables
    evidence: Evidence
    ratio: str  # such as "hazard_ratio"
    effects: TimeEffects | None
    event_times: np.ndarray  # or others that span follow-up
    copies: Sequence[Covariates]  # the rows; none once saved, or for a scan
    alerts: tuple[str, ...]
    # Refits with each of several sets of parameters held at zero.
    without: Callable[[Sequence[np.ndarray]], list[Evidence]]

    @property
    def notes(self) -> tuple[str, ...]:
        return ()

    def quantiles(self, variable: Variable, shares: Sequence[float], remedy: str) -> list[float]:
        if not self.copies:
            raise DataError(
                f"A saved or scanned fit does not know the values of `{variable.name}`. {remedy}"
            )
        values, counts = self._observed(variable)
        found = np.quantile(values, shares, weights=counts, method="inverted_cdf")
        return [float(f"{value:.{6 if variable.source.call() else 12}g}") for value in found]

    def _observed(self, variable: Variable) -> tuple[np.ndarray, np.ndarray]:
        parts = [rows.values(variable.source) for rows in self.copies]
        if parts[0].dtype.kind not in "biuf":
            raise DataError(f"`{variable.name}` is no number. Name a term of the model instead.")
        values = np.concatenate([part.to_numpy(float, na_value=np.nan) for part in parts])
        pairs = zip(self.copies, parts, strict=True)
        counts = np.concatenate(
            [rows.sample.counts_without_repeats([part.array]) for rows, part in pairs]
        )
        return values[~np.isnan(values)], counts[~np.isnan(values)]

    def levels(self, variable: Variable, as_groups: bool = False) -> list[Any] | None:
        """List those of a factor or a flag or, `as_groups`, a number's few values."""
        if variable.levels is not None:
            return variable.levels.tolist()
        if not self.copies:
            return None
        distinct = pd.unique(self._observed(variable)[0])
        if len(distinct) <= 2 and np.isin(distinct, (0, 1)).all():
            return [0, 1]
        banded = all(factor.label in self.variables.design.levels for factor in variable.factors)
        if len(distinct) <= (100 if banded else _FEW_VALUES * as_groups):
            return [float(f"{value:.12g}") for value in np.sort(distinct)]
        return None

    def checked(self, variable: Variable, values: Any, option: str) -> list[Any]:
        listed = list(values) if pd.api.types.is_list_like(values) else [values]
        if variable.levels is not None:
            known = variable.levels.tolist()
            if not listed or not all(np.ndim(value) == 0 and value in known for value in listed):
                raise DataError(
                    f"`{option}` must be among the levels of `{variable.name}`: "
                    f"{listing(map(repr, known), 10)}; got {values!r}."
                )
            return [known[known.index(value)] for value in listed]
        if not listed or not all(
            isinstance(v, Real | np.bool_) and math.isfinite(v) for v in listed
        ):
            raise DataError(f"`{option}` must be finite numbers, for `{variable.name}`.")
        return [float(value) for value in listed]

    def held(self, modifiers: Sequence[Variable]) -> dict[Variable, list[Any]]:
        """Give each level of the factors, and the median of the numbers."""
        remedy = "The effect depends on it. Pass its values, as in `by={name: [0, 1]}`."
        return {m: self.levels(m) or self.quantiles(m, [0.5], remedy) for m in modifiers}

    def reference_level(self, variable: Variable, levels: list[Any], grid: Grid) -> Any:
        """Find the level that is coded as zeros; by default, the first."""
        first = {modifier: [values[0]] * len(levels) for modifier, values in grid.items()}
        x = self.variables.encode(variable, {variable: levels, **first})
        main = self.variables.design.terms.get(variable.source.label)
        return levels[0 if main is None else int(np.argmin(x[:, main].any(axis=1)))]

    def is_linear(self, variable: Variable, grid: Grid) -> bool:
        if self.variables.is_plain(variable) or not self.copies:
            return self.variables.is_plain(variable)
        points = self.spanning(variable)
        rises = self.matrix(variable, [Pair(at, points[0]) for at in points[1:]], grid, [Moment(1)])
        slopes = rises[:, 0] / (np.array(points[1:]) - points[0])[:, None]
        return bool(np.all(np.ptp(slopes, axis=1) <= 1e-9 * np.abs(slopes).max(axis=1)))

    def origin(self, variable: Variable, remedy: str) -> float:
        """Give the value from which a linear effect's step is taken."""
        if self.variables.is_plain(variable):
            return 0.0
        return self.quantiles(variable, [0.5], remedy)[0]

    def spanning(self, variable: Variable) -> list[Any]:
        """Give enough of the observed values to show every bend of an effect."""
        if (levels := self.levels(variable)) is not None:
            return levels
        distinct = np.unique(self._observed(variable)[0])
        points = 2 if self.variables.is_plain(variable) else 40
        picked = np.linspace(0, len(distinct) - 1, points).astype(int)
        return np.unique(distinct[picked]).tolist()

    def moments(self, variable: Variable, smooth: Callable[[], np.ndarray]) -> list[Moment]:
        """Give each period of an effect that moves in steps, or else the times of `smooth`."""
        bases = {} if self.effects is None else self.effects.bases
        own = [bases[t] for t in map(term_label, self.variables.terms_of(variable)) if t in bases]
        if not own:
            return [Moment()]
        if any(basis.design is not None for basis in own):
            return [Moment(float(time)) for time in smooth()]
        cuts = sorted({cut for basis in own for cut in basis.cuts})
        periods = itertools.pairwise([-np.inf, *cuts, np.inf])
        return [Moment(min(end, np.nextafter(cuts[-1], np.inf)), (a, end)) for a, end in periods]

    def parameters_of(self, terms: Sequence[str]) -> np.ndarray:
        """Mark the parameters of these terms, with those of their change over time."""
        design, estimates = self.variables.design, self.evidence.first
        columns = np.arange(len(design.names)) if self.effects is None else self.effects.columns
        marked = np.zeros(len(estimates.names), bool)
        marked[estimates.effects] = np.isin(columns, [at for t in terms for at in design.terms[t]])
        return marked

    def matrix(
        self, variable: Variable, pairs: Sequence[Pair], grid: Grid, moments: Sequence[Moment]
    ) -> np.ndarray:
        """Give the log ratios' contrasts: ``[grid's combinations, moments, pairs, p + 1]``.

        After the multipliers of the p parameters comes the change in the offset.
        """
        effects = self.evidence.first.effects
        cells = np.prod([2.0 * len(pairs), len(moments), *map(len, grid.values())])
        require_memory(cells * (24 * len(effects) + 500), "These ratios", "Pass fewer values.")
        groups, sides = list(combinations(grid)), [side for pair in pairs for side in pair]
        settings = {m: [group[m] for group in groups for _ in sides] for m in grid}
        settings = {variable: sides * len(groups), **settings}
        x = self.variables.encode(variable, settings)
        offset = self.variables.offset(self.variables.offsets_of(variable), settings)
        change = (x[0::2] - x[1::2]).reshape(len(groups), 1, len(pairs), -1)
        if self.effects is not None:
            times = [self.event_times[0] if at.time is None else at.time for at in moments]
            multipliers = self.effects.multipliers(np.array(times, float))
            change = change[..., self.effects.columns] * multipliers[:, None]
        contrast = np.zeros((len(groups), len(moments), len(pairs), len(effects) + 1))
        contrast[..., np.flatnonzero(effects)] = change
        contrast[..., -1] = (offset[0::2] - offset[1::2]).reshape(len(groups), 1, len(pairs))
        return contrast

    def ratios(
        self, contrast: np.ndarray, level: float, evidence: Evidence | None = None
    ) -> pd.DataFrame:
        rows = contrast.reshape(-1, contrast.shape[-1])
        table = (evidence or self.evidence).intervals(rows[:, :-1], level, known=rows[:, -1])
        if not is_ratio(self.ratio):
            return table[["estimate", "lower", "upper", "p", "status"]]
        with np.errstate(over="ignore"):
            return np.exp(table[["estimate", "lower", "upper"]]).join(table[["p", "status"]])

    def interaction(
        self,
        variable: Variable,
        pairs: Sequence[Pair],
        grid: Grid,
        tested: Sequence[Variable],
        moments: Sequence[Moment],
        evidence: Evidence | None = None,
    ) -> Test:
        """Test that the effect is the same at all values of the `tested` modifiers."""
        rest = {modifier: values for modifier, values in grid.items() if modifier not in tested}
        varied = {
            m: self.spanning(m) if self.copies or m.levels is not None else grid[m] for m in tested
        }
        if self.copies or variable.levels is not None:
            first, *others = self.spanning(variable)
            pairs = [Pair(value, first) for value in others] or pairs
        contrast = self.matrix(variable, pairs, varied | rest, moments[:: len(moments) // 12 + 1])
        contrast = contrast.reshape(len(list(combinations(varied))), -1, contrast.shape[-1])[
            ..., :-1
        ]
        apart = contrast[1:] - contrast[:1]
        apart[np.abs(apart) <= 1e-12 * np.abs(contrast).max(axis=(0, 1))] = 0
        name = f"Interaction of {variable.name} with {', '.join(m.name for m in tested)}"
        return (evidence or self.evidence).test(apart.reshape(-1, apart.shape[-1]), name)
