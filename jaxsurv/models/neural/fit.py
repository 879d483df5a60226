"""A model trained by gradient descent."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import Encoder, NewRows
from jaxsurv.engine import blocks
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.engine.runtime.traces import Trace
from jaxsurv.errors import DataError
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.results import curves
from jaxsurv.results.curves import Curves, read_times
from jaxsurv.results.report import Report, Reported


def _assemble(structure: Any, fixed: dict[int, Any], values: list[Any]) -> Any:
    moving = iter(values)
    return structure.unflatten(
        [fixed[at] if at in fixed else next(moving) for at in range(structure.num_leaves)]
    )


def _score_with(
    score: Callable[..., Any], assemble: Callable[..., Any], values: object, x: object
) -> Any:
    return score(assemble(values), x)


@kernel()
def _score_rows(trace: Trace, values: list[Any], x: object) -> Any:
    return jax.vmap(lambda row: trace(values, row[None])[0])(x)


class Scorer:
    """The trained function, in the precision that it was trained in."""

    def __init__(
        self, score: Callable[..., Any], params: Any, moving: list[int], row: np.ndarray
    ) -> None:
        """`score` takes `params` and ``[rows, p]``; `moving` lists the leaves that were trained."""
        leaves, structure = jax.tree.flatten(params)
        fixed = dict(enumerate(leaves))
        self._values = [fixed.pop(at) for at in moving]
        self._assemble = partial(_assemble, structure, fixed)
        self._trace = Trace("model", partial(_score_with, score, self._assemble), self._values, row)

    def params(self) -> Any:
        return self._assemble(self._values)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        parts = blocks.split(x, blocks.block_size(*x.shape))
        with jax.enable_x64(self._trace.x64):
            scores = (_score_rows(self._trace, self._values, part) for part in parts)
            return blocks.join(scores, len(x)).astype(float)

    def __getstate__(self) -> dict[str, Any]:
        # The trace comes first, because it can explain what does not pickle.
        return {"_trace": self._trace} | vars(self) | {"_values": jax.device_get(self._values)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        with jax.enable_x64(state["_trace"].x64):
            vars(self).update(state, _values=list(map(jnp.asarray, state["_values"])))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TrainedModel(Reported):
    """What `train` returns. Its curves have no standard errors or limits; those are NaN.

    Attributes:
        params: the parameters, from the best epoch if there was a validation set.
        best_epoch: the epoch that they come from; 0 means `init`.
    """

    params: Any
    best_epoch: int
    _history: pd.DataFrame
    _scores: Scorer
    _encoder: Encoder
    _cox: CoxFit | None  # the null model with the trained scores as its offset
    _breaks: np.ndarray | None
    _family: str
    _facts: str
    _notes: tuple[str, ...]

    @property
    def history(self) -> pd.DataFrame:
        """The loss per event: ``train``, during each epoch, and any ``validation``, after it."""
        return self._history.copy()

    def predict(self, newdata: Data) -> np.ndarray:
        """Give the function's output: ``[m]`` log relative risks, or ``[m, intervals]`` scores."""
        return self._scored(self._encoder.encode(newdata, needs=[]))

    def baseline(self, method: str | None = None) -> pd.DataFrame:
        """Tabulate a Cox model's baseline for a log relative risk of zero."""
        if self._cox is None:
            raise DataError("A discrete-hazard network has no separate baseline. Use `survival`.")
        return self._cox.baseline(method)

    def survival(
        self, newdata: Data, times: Numbers = None, *, extend: bool = False, strata: Column = None
    ) -> Curves:
        """Predict ``[m, times]`` survival; the arguments are as for a Cox fit."""
        return self._cumulative("survival", newdata, times, extend, strata)

    def cumulative_hazard(
        self, newdata: Data, times: Numbers = None, *, extend: bool = False, strata: Column = None
    ) -> Curves:
        """Predict minus the logarithm of `survival`."""
        return self._cumulative("cumulative hazard", newdata, times, extend, strata)

    def __deepcopy__(self, memo: Any) -> "TrainedModel":
        return replace(self, params=deepcopy(self.params, memo))

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "params"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, params=state["_scores"].params())

    def _scored(self, rows: NewRows) -> np.ndarray:
        scores = self._scores(rows.x)
        scores[np.isnan(rows.offset)] = np.nan
        return scores

    def _cumulative(
        self, quantity: str, newdata: Data, times: Numbers, extend: bool, strata: Column
    ) -> Curves:
        rows = self._encoder.encode(newdata, strata)
        scores = self._scored(rows)
        if self._cox is not None:
            rows = self._cox._risks.centred(rows._replace(x=rows.x[:, :0], offset=scores))
            curve = self._cox._cumulative(quantity, rows, times, None, None, "log", 0.95, extend)
        else:
            assert self._breaks is not None
            edges = self._breaks
            grid = read_times(edges[1:] if times is None else times, len(scores))
            passed = grid[:, None] >= edges[1:]
            if self._family == "poisson":
                passed = np.clip(grid[:, None] - edges[:-1], 0, np.diff(edges))
            logit = self._family == "logit"
            each = np.logaddexp(0, scores) if logit else np.exp(np.minimum(scores, 700))
            hazard = each @ passed.T
            hazard[:, (grid > edges[-1]) & (not extend)] = np.nan
            span = None
            if times is None and self._family != "poisson":
                span = np.full(len(scores), edges[0]), np.full(len(scores), edges[-1])
            curve = curves.from_cumulative_hazard(
                quantity, grid, hazard, 0 * hazard, rows.labels, "log", 0.95, span
            )  # type: ignore[arg-type]
        unknown = np.full(curve.estimate.shape, np.nan)
        return replace(curve, se=unknown, lower=unknown, upper=unknown)

    def _report(self) -> Report:
        last = self._history.index[-1]
        epochs = f"{last} epochs; the parameters are from epoch {self.best_epoch}"
        title, best = f"Trained {self._family} model", self._history.loc[[self.best_epoch]]
        return Report(title, [self._facts, epochs], best, [], list(self._notes))
