"""A simulation study's table (Morris, White and Crowther 2019)."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    listing,
    quoted,
    require_count,
    warn,
)
from jaxsurv.fitting.fit import Fit
from jaxsurv.progress import progress_bar
from jaxsurv.research.estimate import Estimated
from jaxsurv.results.report import Report, Reported
from jaxsurv.results.testing import critical_value

_COLUMNS = ["estimate", "se", "lower", "upper"]
_FEW_TRIES = 10  # after which a function that has only raised errors is taken to be faulty


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Reported):
    """What `replicate` returns.

    Attributes:
        n_failed: the replicates that raised, did not converge, or lack one of the estimates.
            Summaries leave them out.
    """

    n_failed: int
    _replicates: pd.DataFrame
    _truth: pd.Series
    _failures: pd.Series
    _level: float

    @property
    def replicates(self) -> pd.DataFrame:
        """``estimate``, ``se``, ``lower`` and ``upper``, in a row for each seed and name."""
        return self._replicates.copy()

    @property
    def failures(self) -> pd.Series:
        """Why each failed, by its seed. Call the function with that seed to see it again."""
        return self._failures.copy()

    def summary(self) -> pd.DataFrame:
        """Give a row for each estimate.

        Returns:
            ``truth``, ``bias``, ``empirical_se``, ``mean_se`` (the root of the mean variance),
            ``rmse`` and ``coverage``. The columns that end in ``_mcse`` are Monte Carlo errors.
        """
        rows = {}
        for name, truth in self._truth.items():
            own = self._replicates.xs(name, level="name")
            error, count = own["estimate"] - truth, len(own)
            spread = error.std()
            covered = np.mean((own["lower"] <= truth) & (truth <= own["upper"]))
            rows[name] = {
                "truth": truth,
                "bias": error.mean(),
                "bias_mcse": spread / np.sqrt(count),
                "empirical_se": spread,
                "empirical_se_mcse": spread / np.sqrt(2 * max(count - 1, 1)),
                "mean_se": np.sqrt(np.mean(own["se"] ** 2)),
                "rmse": np.sqrt(np.mean(error**2)),
                "coverage": covered,
                "coverage_mcse": np.sqrt(covered * (1 - covered) / count),
            }
        return pd.DataFrame.from_dict(rows, orient="index")

    def _report(self) -> Report:
        table = self.summary().drop(columns="empirical_se_mcse")
        table = table.rename(columns=lambda name: name.replace("_", " "))
        count = len(self._replicates) // len(self._truth) + self.n_failed
        header = [
            f"{count:,} replicates, {self.n_failed:,} failed; {100 * self._level:g}% intervals"
        ]
        causes = Counter(self._failures).most_common(3)
        notes = [f"{number:,} failed: {cause}" for cause, number in causes]
        return Report("Simulation study", header, table, [], notes)


def replicate(
    fn: Callable[[int], Any],
    n: int,
    *,
    truth: Any,
    seed: int = 0,
    level: float = 0.95,
    progress: bool | None = None,
) -> Simulation:
    """Repeat an analysis of simulated data, and tabulate its bias, errors and coverage.

    A `ConvergenceError` or `DataError` counts as a failed replicate. Any other error is raised.

    Args:
        fn: takes an integer seed, draws the data, and returns a fit, a result of `estimate`, or a
            table with the columns ``coef`` or ``estimate``, and ``se``. A table's own ``lower``
            and ``upper`` are used as they are, so they should be at this `level`.
        n: the number of replicates.
        truth: the true values, as a dict or Series of some by name, or as an array of all.
        seed: from which the replicates' seeds are drawn. More replicates begin with the same ones.
        progress: whether to show a progress bar; by default, on a terminal.

    Example:
        >>> def analysis(seed):
        ...     rng = np.random.default_rng(seed)
        ...     arm = rng.integers(2, size=200)
        ...     return js.cox(js.Surv(rng.exponential(np.exp(-0.5 * arm))), arm)
        >>> table = js.replicate(analysis, 20, truth={"x0": 0.5}).summary()

    Reference:
        Morris, White and Crowther (2019), Statistics in Medicine 38, 2074-2102.
    """
    require_count("n", n, 2)
    require_count("seed", seed)
    critical_value(level)
    tables, failures = dict[int, pd.DataFrame](), dict[int, str]()
    known: pd.Series | None = None
    for own in progress_bar(n, "Replicates", progress, iterable=_seeds(seed, n)):
        try:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                result = fn(own)
        except (ConvergenceError, DataError) as error:
            failures[own] = str(error)
            if isinstance(error, DataError) and known is None and len(failures) >= _FEW_TRIES:
                raise
            continue
        table = _table(result, level)
        known = _true_values(truth, table.index) if known is None else known
        table = table.reindex(known.index)
        if isinstance(result, Fit) and not result.converged:
            failures[own] = "The fit did not converge, or has an infinite coefficient."
        elif not np.isfinite(table[["estimate", "se"]].to_numpy()).all() or table.isna().any(
            axis=None
        ):
            failures[own] = "An estimate or its error is missing or infinite."
        else:
            tables[own] = table
    if known is None or not tables:
        raise ConvergenceError(f"Every replicate failed. {next(iter(failures.values()))}")
    if failures:
        warn(
            f"{len(failures):,} of {n:,} replicates failed, and the table describes only the rest. "
            "`failures` says why.",
            ConvergenceWarning,
        )
    causes = pd.Series(failures, dtype=object, name="failure").rename_axis("seed")
    return Simulation(
        len(failures), pd.concat(tables, names=["seed", "name"]), known, causes, level
    )


def _seeds(seed: int, count: int) -> list[int]:
    """They are distinct, and small enough for any generator."""
    rng, seeds = np.random.default_rng(seed), dict[int, None]()
    while len(seeds) < count:
        seeds[int(rng.integers(2**31))] = None
    return list(seeds)


def _table(result: Any, level: float) -> pd.DataFrame:
    table = result.summary(level) if isinstance(result, Fit | Estimated) else result
    if isinstance(table, pd.DataFrame):
        table = table if "estimate" in table else table.rename(columns={"coef": "estimate"})
    if not isinstance(table, pd.DataFrame) or not {"estimate", "se"} <= set(table):
        raise DataError(
            "`fn` must return a fit, a result of `estimate`, or a table with the columns "
            f"`estimate` and `se`; it gave a {type(result).__name__}."
        )
    if not table.index.is_unique or table.index.nlevels > 1:
        raise DataError("The table that `fn` returns needs one name for each row, as its index.")
    margin = critical_value(level) * table["se"]
    limits = {"lower": table["estimate"] - margin, "upper": table["estimate"] + margin}
    table = table.assign(**{name: own for name, own in limits.items() if name not in table})
    return table[_COLUMNS].astype(float)


def _true_values(truth: Any, names: pd.Index) -> pd.Series:
    if isinstance(truth, Mapping | pd.Series):
        known = pd.Series(truth, dtype=float)
        if len(unknown := known.index.difference(names, sort=False)):
            raise DataError(f"`truth` names {quoted(unknown)}, but `fn` gives {listing(names)}.")
    elif np.size(truth) == len(names):
        known = pd.Series(np.ravel(truth), names, dtype=float)
    else:
        raise DataError(
            f"`truth` has {np.size(truth)} values for {len(names)} estimates. Pass one for each, "
            "or a dict of some by name."
        )
    if not (len(known) and np.isfinite(known).all()):
        raise DataError("`truth` must hold finite numbers, and at least one.")
    return known
