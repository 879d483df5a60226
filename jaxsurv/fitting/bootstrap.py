"""The bootstrap as reweighting: a resample is the same rows with other counts."""

from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd

from jaxsurv.data.sample import Sample
from jaxsurv.engine.blocks import problems_at_once
from jaxsurv.errors import ConvergenceError, ConvergenceWarning, DataError, require_count, warn
from jaxsurv.fitting.fitted_rows import FittedRows
from jaxsurv.fitting.frailty.units import by_groups
from jaxsurv.fitting.resamples import Resamples
from jaxsurv.fitting.task import Task
from jaxsurv.memory import require_memory
from jaxsurv.progress import progress_bar
from jaxsurv.results.report import Report, Reported
from jaxsurv.results.testing import critical_value

_MOST_REPLICATES = 10_000_000
_MOST_FAILED = 0.01  # more would take a real part of a 2.5% tail away
_MOST_ROWS = 1 << 21  # with more, fewer resamples are solved together, to bound their counts


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Reported):
    """Bootstrap replicates of a fit's coefficients.

    Attributes:
        n_failed: the replicates without a finite, converged estimate, which summaries leave out.
            If they are over 1%, errors and limits are NaN.
    """

    n_failed: int
    _coef: pd.Series
    _values: np.ndarray
    _unit: str

    @property
    def replicates(self) -> pd.DataFrame:
        """``[replicates, p]`` coefficients, NaN where a replicate failed."""
        return pd.DataFrame(self._values, columns=self._coef.index, copy=True)

    @property
    def se(self) -> pd.Series:
        """The standard deviation of the replicates."""
        with np.errstate(invalid="ignore"):
            return self._usable.std().rename("se")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Give ``coef``, ``se`` and the percentile limits ``lower`` and ``upper``."""
        critical_value(level)
        with np.errstate(invalid="ignore"):
            lower, upper = (self._usable.quantile((1 + sign * level) / 2) for sign in (-1, 1))
        return pd.DataFrame({"coef": self._coef, "se": self.se, "lower": lower, "upper": upper})

    @property
    def _usable(self) -> pd.DataFrame:
        too_many = self.n_failed > _MOST_FAILED * len(self._values)
        return self.replicates * np.nan if too_many else self.replicates

    def _report(self) -> Report:
        header = [f"{len(self._values):,} resamples of {self._unit}, {self.n_failed:,} failed"]
        return Report("Bootstrap with 95% percentile limits", header, self.summary(), [], [])


def resample(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """Draw each row's count in one resample."""
    if (units := sample.resampled) is None and sample.counts is not None:
        return rng.multinomial(sample.n, sample.counts / sample.n).astype(float)
    size = len(sample.stop) if units is None else len(units.levels)
    drawn = np.bincount(rng.integers(size, size=size), minlength=size)
    return drawn if units is None else drawn[units.codes] * sample.row_counts


def bootstrap(
    fitted: FittedRows,
    coef: pd.Series,
    replicates: int,
    seed: int,
    progress: bool | None,
    has_factors: bool,
) -> Bootstrap:
    units, name = _resampled_units(fitted.task)
    require_count("replicates", replicates, 2)
    remedy = "A few thousand `replicates` are enough for percentile limits."
    if replicates > _MOST_REPLICATES:
        raise DataError(f"{replicates:,} replicates would take hours or days. {remedy}")
    require_memory(16 * int(replicates) * len(coef), f"{replicates:,} replicates", remedy)
    task, solution = fitted.task, fitted.solution
    if solution.infinite.any():
        raise ConvergenceError("An infinite estimate has no bootstrap. Refit with a `penalty`.")
    rng, values = np.random.default_rng(seed), np.empty((replicates, len(coef)))
    with jax.enable_x64(True), progress_bar(replicates, "Bootstrap", progress) as bar:
        refits = Resamples(task, solution, units)
        at_once = max(int(problems_at_once() * min(_MOST_ROWS / len(units.stop), 1)), 1)
        # Single precision holds small counts exactly.
        room = np.empty((at_once, len(units.stop)), np.float32 if units.counts is None else float)
        for begin in range(0, replicates, at_once):
            counts = room[: replicates - begin]
            for row in counts:
                row[:] = resample(units, rng)
            values[begin : begin + at_once] = refits.estimates(counts)
            bar.update(len(counts))
    failed = int(np.isnan(values).all(axis=1).sum()) if len(coef) else 0
    values[:, ~task.free] = np.nan
    if failed > _MOST_FAILED * replicates:
        remedy = "Pool rare levels" if has_factors else "Use fewer parameters"
        warn(
            f"{failed} of {replicates} bootstrap replicates have no finite estimate. The rest "
            f"would understate the spread, so errors and limits are NaN. {remedy}, or add a "
            "`penalty`.",
            ConvergenceWarning,
        )
    return Bootstrap(failed, coef, values, name)


def _resampled_units(task: Task) -> tuple[Sample, str]:
    """Give the sample whose independent units are drawn, and what those are called."""
    sample = by_groups(task, "A bootstrap") if task.frailties else task.sample
    if sample.grouped is not None and sample.cluster is None:
        raise DataError("The rows of `Intervals` are not subjects to resample. Fit with `cluster`.")
    sample.require_independent_rows("they would be resampled apart")
    replace(sample, cluster=sample.resampled).require_units()
    units = "subjects" if sample.resampled is sample.subject else "clusters"
    units = "groups" if task.frailties else "rows" if sample.resampled is None else units
    return sample, units
