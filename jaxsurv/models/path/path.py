"""The fitted path."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
import pandas as pd

from jaxsurv.data.new_rows import Encoder
from jaxsurv.engine.devices import Addresses, back_on
from jaxsurv.engine.protocols import Points
from jaxsurv.errors import ConvergenceWarning, DataError, warn
from jaxsurv.fitting.pickling import Dormant
from jaxsurv.fitting.saving.ids import encoder_or_refusal
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.cox.baseline import default_method
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.fine_gray.analysis import FineGrayAnalysis
from jaxsurv.models.fine_gray.objective import FineGrayObjective
from jaxsurv.models.path.fit import UNSOLVED, PathFit
from jaxsurv.models.path.problem import Penalised
from jaxsurv.models.path.validation import DEFAULT_FOLDS, Validation, assign_folds, cross_validate
from jaxsurv.progress import progress_bar
from jaxsurv.results.report import Report, Reported

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PRINTED = 10


@dataclass(repr=False, eq=False)
class CoxPath(Reported):
    """What `cox_path` returns. It keeps its rows; to keep a model, `save` one of its points."""

    _rows: Penalised | Dormant
    _lambdas: np.ndarray
    _points: Points
    _violations: np.ndarray
    _converged: np.ndarray
    _scale: np.ndarray
    _encoder: Encoder
    _cause: Any
    _title: str
    _header: list[str]
    _notes: list[str]
    _folds: Any
    _seed: int
    _progress: bool | None
    _devices: Addresses

    @property
    def lambdas(self) -> np.ndarray:
        """The penalties, falling."""
        return self._lambdas.copy()

    @property
    def coef(self) -> pd.DataFrame:
        """The ``[lambdas, columns]`` coefficients, in the columns' own units. Zeros are exact."""
        index, names = pd.Index(self._lambdas, name="lambda"), list(self._encoder.design.names)
        return pd.DataFrame(self._points.theta / self._scale + 0.0, index, names)

    @property
    def best(self) -> PathFit:
        """The fit with the least cross-validated deviance. Without `folds`, ten are drawn now."""
        return self.at(self._lambdas[self._validation.best])

    @property
    def best_1se(self) -> PathFit:
        """The most penalised fit within one standard error of the `best`."""
        return self.at(self._lambdas[self._validation.within_one_se])

    def at(self, lam: float) -> PathFit:
        """Give the fit at any positive λ. Between the `lambdas` it is solved, not interpolated."""
        if not (isinstance(lam, Real) and 0 < lam < np.inf):
            raise DataError(f"`lam` must be a positive number; got {lam!r}. For none, use `cox`.")
        nearest, lambdas = np.argmin(abs(np.log(self._lambdas / lam))), np.array([float(lam)])
        point = Points(*(own[[nearest]] for own in self._points))
        with self._awake() as rows:
            if lam != self._lambdas[nearest]:
                point = rows.path(lambdas, lambda _: None, (self._lambdas[nearest], point))
            if not (solved := bool(rows.violations(lambdas, point)[0] <= rows.tolerance)):
                warn(UNSOLVED, ConvergenceWarning)
            baselines, outcome = _baselines(rows, point.theta), rows.outcome
            hazard = baselines.baseline(default_method(outcome.ties)).increment
            coarse = isinstance(of := rows.x.objective, FineGrayObjective) and of.weighting.coarse
        values = point.theta[0] / self._scale + 0.0
        level = float(rows.standardiser.centre @ values + outcome.offset_centre)
        facts = (float(lam), float(-point.loss[0] * rows.solver.total), solved, self._cause)
        shown = (self._title, self._header, baselines.table, self._encoder)
        to_save = encoder_or_refusal(self._encoder, outcome.sample)
        weighted = outcome.sample.weights is not None
        return PathFit(*facts, values, level, hazard, *shown, coarse, to_save, weighted)

    def to_frame(self) -> pd.DataFrame:
        """Give a row for each λ.

        Returns:
            ``nonzero``, ``loglik``, the worst ``violation`` of the conditions of optimality, and
            ``converged``. Once cross-validated, also ``cv_deviance`` and its ``cv_se``: the
            held-out deviance for each row, as in ``cv.glmnet``.
        """
        with self._awake() as rows:
            loglik = -self._points.loss * rows.solver.total
        columns = {"nonzero": np.count_nonzero(self._points.theta, axis=1), "loglik": loglik}
        columns |= {"violation": self._violations, "converged": self._converged}
        if "_validation" in vars(self):
            columns |= {"cv_deviance": self._validation.deviance, "cv_se": self._validation.se}
        return pd.DataFrame(columns, pd.Index(self._lambdas, name="lambda"))

    def plot(self, ax: "Axes | None" = None, *, names: int = 8) -> "Axes":
        """Draw the coefficients for each standard deviation, naming the first `names` to enter."""
        from jaxsurv.results.path_plots import plot_path

        return plot_path(self.coef * self._scale, self._converged, names, ax)

    def plot_cv(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the cross-validated deviance, with its errors and the two choices."""
        from jaxsurv.results.path_plots import plot_validation

        chosen = self._validation.best, self._validation.within_one_se
        return plot_validation(self.to_frame(), *chosen, ax)

    @cached_property
    def _validation(self) -> Validation:
        with self._awake() as rows:
            sample = rows.outcome.sample
            folds = DEFAULT_FOLDS if self._folds is None else self._folds
            codes = assign_folds(sample, folds, self._seed)
            total = len(self._lambdas) * (codes.max() + 1)
            with progress_bar(total, "Cross-validation", self._progress) as bar:
                found = cross_validate(rows, self._lambdas, self._points.theta, codes, bar.update)
        if not found.solved.all():
            count = np.count_nonzero(~found.solved)
            warn(
                f"A fold did not converge at {count} lambdas. Raise `max_iter`.", ConvergenceWarning
            )
        if found.best == len(self._lambdas) - 1 > 0:
            self._notes = [
                *self._notes,
                "The best λ is the last. A lower `min_ratio` may do better.",
            ]
        return found

    @contextmanager
    def _awake(self) -> Iterator[Penalised]:
        with back_on(self._devices), jax.enable_x64(True):
            if isinstance(self._rows, Dormant):
                self._rows = cast(Penalised, self._rows.wake())
            assert isinstance(self._rows, Penalised)
            yield self._rows

    def __getstate__(self) -> dict[str, Any]:
        with self._awake() as rows:
            return vars(self) | {"_rows": Dormant(rows)}

    def _report(self) -> Report:
        table, footer = self.to_frame().drop(columns="violation"), []
        shown = np.linspace(0, len(table) - 1, _PRINTED).round().astype(int).tolist()
        if "cv_se" in table:
            chosen = {"best": self._validation.best, "best_1se": self._validation.within_one_se}
            shown += chosen.values()
            footer = [
                f"{name}: lambda = {self._lambdas[at]:.4g}, {table['nonzero'].iloc[at]:,} not zero"
                for name, at in chosen.items()
            ]
        failed = int(np.sum(~self._converged))
        table = table.iloc[sorted(set(shown))].drop(columns=[] if failed else "converged")
        footer.append(
            f"Worst violation of the conditions of optimality: {self._violations.max():.1e}"
        )
        alerts = (unsolved(failed),) * bool(failed)
        table = table.rename(index="{:.4g}".format, columns=lambda name: name.replace("_", " "))
        return Report(self._title, self._header, table, footer, self._notes, alerts)


def unsolved(count: int) -> str:
    return (
        f"The conditions of optimality fail at {count} lambdas; `to_frame()` says which. Raise "
        "`max_iter` or `min_ratio`."
    )


def _baselines(rows: Penalised, theta: np.ndarray) -> Analysis:
    """With the scores as an offset, they are those of a model without covariates."""
    outcome, of, none = rows.outcome, rows.x.objective, np.zeros((0, 0))
    offset = rows.x.scores(theta[0]) + (0 if outcome.offset is None else outcome.offset)
    problem = outcome.without_design().with_offset(offset)
    if isinstance(of, FineGrayObjective):
        objective = of.of(problem, of.weighting)
        return FineGrayAnalysis(objective(np.zeros(0)), none, none)
    return Analysis(CoxObjective.of(problem)(np.zeros(0)), none, none)
