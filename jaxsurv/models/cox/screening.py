"""Score tests of many columns, each as one more covariate of a fitted Cox model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import scipy

from jaxsurv.binning import bucket
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.columns import Table, is_table, numbers, shared_index
from jaxsurv.data.tables.matrices import as_matrix
from jaxsurv.data.tables.sparse import SparseColumns, side_by_side
from jaxsurv.engine.by_rows import RowCurvature
from jaxsurv.engine.by_rows import Table as RiskTable
from jaxsurv.engine.in_eta import InEta
from jaxsurv.engine.mixed import Mixed
from jaxsurv.engine.rows import units_of_rows
from jaxsurv.engine.runtime.blas import one_blas_thread
from jaxsurv.engine.runtime.lanes import in_lanes
from jaxsurv.errors import DataError, warn
from jaxsurv.fitting.engine_rows import units_of
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.cox.problem import Problem
from jaxsurv.results.tails import two_sided_p

_BLOCK_CELLS, _LEAST_COLUMNS = 1 << 19, 16
_FEW_EVENTS, _EXPLAINED = 10, 1e-9


def _reader(candidates: Any, sample: Sample) -> tuple[pd.Index, Callable[[slice], Any]]:
    """Give the names, and what reads a run of columns, dense or sparse."""
    if isinstance(candidates, pd.Series):
        candidates = candidates.to_frame()
    if is_table(candidates):
        table = Table(candidates)
        if table.index is not None and not isinstance(candidates, dict):
            shared_index(
                {"the fitted data": pd.DataFrame(index=sample.index), "candidates": candidates}
            )
        names, rows = pd.Index(table.names), len(table)

        def read(run: slice) -> Any:
            found = table.read(names[run], names)
            sparse = {
                n: own.array for n, own in found.items() if isinstance(own.dtype, pd.SparseDtype)
            }
            columns = [sparse[n] if n in sparse else numbers(own, n) for n, own in found.items()]
            x = side_by_side(columns, rows)
            return x.matrix if isinstance(x, SparseColumns) else x[:]
    else:
        sparse = scipy.sparse.issparse(candidates)
        x = SparseColumns.of(candidates).matrix if sparse else np.asanyarray(candidates)
        x = x[:, None] if x.ndim == 1 else x
        if x.ndim != 2:
            raise DataError(f"`candidates` has shape {x.shape}. Pass rows by columns.")
        names, rows = pd.Index([f"x{at}" for at in range(x.shape[1])]), x.shape[0]

        def read(run: slice) -> Any:
            return x[:, run] if sparse else as_matrix(x[:, run])

    if rows != len(sample.kept):
        raise DataError(
            f"`candidates` has {rows:,} rows. Pass one for each of the {len(sample.kept):,} that "
            "the fit was given, in that order."
        )
    return names, read if sample.kept.all() else lambda run: read(run)[sample.kept]


@dataclass(eq=False)
class _Null:
    sample: Sample
    point: RowCurvature
    x: np.ndarray  # [rows, p], with the identity as its information
    robust: bool

    def __post_init__(self) -> None:
        self.bent = np.ascontiguousarray(self.point.product(self.x).T)
        self.expected = np.maximum(self.point.diagonal, 0)
        self.table = cast(RiskTable, self.point.table)

    @cached_property
    def _units(self) -> Any:
        return units_of_rows(units_of(self.sample))

    @cached_property
    def _own_scores(self) -> np.ndarray:
        return self._units @ self.point.scores(self.x)

    def test(self, block: Any) -> np.ndarray:
        """Give each column's z, one-step coefficient, its error, and its effective events."""
        with np.errstate(all="ignore"):
            x = Mixed.of(block, self.sample.mass, once=True)[0]
            table = x.mapped(self.point.to_table).columns()
            squares, cross = x.power_sums(self.expected, 2), x.rmatvec(self.bent)
            information = squares + self.table.forms(table)
            information -= np.einsum("pm,pm->m", cross, cross)
            information[information <= _EXPLAINED * squares] = 0
            variance, score = information, -x.rmatvec(self.point.slopes[None])[0]
            if self.robust:
                scores = self._units @ self.point.scores(x.columns())
                variance = np.sum((scores - self._own_scores @ cross) ** 2, axis=0)
            # For a rare indicator, this is the number of events expected of its carriers.
            events = squares**2 / x.power_sums(self.expected, 4) / self.sample.mean_weight
            unit = np.where(information > 0, information, np.nan)
            se = np.sqrt(variance) / unit
            return np.array([score / unit, se, np.where(np.isfinite(squares), events, -1)])


def score_tests(
    outcome: Problem, scores: np.ndarray, x: np.ndarray, robust: bool, candidates: Any
) -> pd.DataFrame:
    """`x` has the fit's estimated columns, and `scores` its linear predictor."""
    sample, (names, read) = outcome.sample, _reader(candidates, outcome.sample)
    point = InEta(CoxObjective.of(outcome.with_offset(None)))(scores).row_curvature
    if x.shape[1]:
        x = np.linalg.solve(np.linalg.cholesky(x.T @ point.product(x)), x.T).T
    null = _Null(sample, point, x, robust)
    longest = max(len(x), null.table.size)
    step = max(bucket(_BLOCK_CELLS // longest) // 2, _LEAST_COLUMNS)

    def lane(begins: Any) -> Iterator[np.ndarray]:
        return [null.test(read(slice(begin, begin + step))) for begin in begins]  # type: ignore[return-value]

    with one_blas_thread():
        found = [part for own in in_lanes(lane, range(0, len(names), step)) for part in own]
    coef, se, events = np.hstack([np.zeros((3, 0)), *found])
    flags = {"missing": events < 0, "aliased": np.isnan(se), "rare": events < _FEW_EVENTS}
    table = pd.DataFrame({"statistic": (coef / se) ** 2, "p": two_sided_p(coef / se)}, names)
    table = table.assign(coef=coef, se=se, effective_events=np.where(events < 0, np.nan, events))
    table["status"] = np.select(list(flags.values()), list(flags), "ok")
    for status, problem in _PROBLEMS.items():
        if count := np.count_nonzero(table["status"] == status):
            warn(f"{count:,} of the candidates {problem} `status` marks them.")
    return table


_PROBLEMS = {
    "missing": "have missing or infinite values, and so no test. Impute them, or refit without.",
    "rare": f"rest on fewer than {_FEW_EVENTS} events, where a small p can be far too small.",
}
