"""Predictions over intervals, with their derivatives for the delta method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.binning import bucket
from jaxsurv.data.new_rows import NewRows
from jaxsurv.engine.blocks import widen
from jaxsurv.engine.delta import standard_errors
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.errors import DataError
from jaxsurv.losses.hazards import cell_losses, event_rate
from jaxsurv.memory import require_memory
from jaxsurv.models.discrete.structure import Structure
from jaxsurv.results.estimates import Estimates

# Values [rows, times] and their derivatives [rows, times, parameters].
Linear = tuple[np.ndarray, np.ndarray]
_CHUNK_CELLS = 1 << 21


@kernel(static=2)
def _transform(family: str, rate: bool, score: Array) -> tuple[Array, Array]:
    """Give the event rate or else the hazard accumulated by a survivor, with its slope."""
    one = jax.numpy.ones_like(score)
    function = (
        partial(event_rate, family) if rate else lambda s: cell_losses(family, s, 0 * one, one)
    )
    return jax.jvp(function, (score,), (one,))


@dataclass(frozen=True)
class Predictor:
    structure: Structure
    estimates: Estimates
    tallies: list[tuple[np.ndarray, np.ndarray, np.ndarray]]

    def linear(
        self, kind: str, times: np.ndarray, stratum: int, x: np.ndarray, offset: np.ndarray
    ) -> Linear:
        structure, edges = self.structure, self.structure.grids[stratum]
        value, slopes = structure.scores(self.estimates.values, stratum, x)
        value += offset[:, None]
        factor = np.ones_like(value)
        if kind != "link":
            score = widen((value + structure.log_width(stratum)).ravel(), bucket(value.size, 1024))
            with jax.enable_x64(True):
                parts = _transform(self.structure.family, kind == "hazard", score)
            value, factor = (np.array(part)[: value.size].reshape(value.shape) for part in parts)
        if structure.baseline == "step":
            size = self.tallies[stratum][1]
            own = self.estimates.coef().to_numpy()[structure.starts[stratum] :][: len(size)]
            factor[:, np.isinf(own)] = 0
            if kind != "hazard":
                value[:, own == np.inf] = np.inf
                value[:, own == -np.inf] = -np.inf if kind == "link" else 0
            value[:, size <= 0] = np.nan
        # Times that miss an edge by round-off belong to the interval that it closes.
        slack = 1e-9 * np.minimum(np.abs(edges), np.ptp(edges))
        interval = np.clip(np.searchsorted(edges + slack, times) - 1, 0, len(edges) - 2)
        outside = times > edges[-1] + slack[-1]
        if kind in ("hazard", "link"):
            unit = 1 / np.exp(structure.log_width(stratum)) if kind == "hazard" else 1
            value = (value * unit)[:, interval]
            slopes = (slopes * (factor * unit)[..., None])[:, interval]
            return np.where(outside | (times < edges[0]), np.nan, value), slopes
        require_memory(
            16 * len(times) * len(edges),
            f"A curve at {len(times):,} times over {len(edges) - 1:,} intervals",
            "Pass fewer `times`.",
        )
        passed = np.clip(times[:, None] - edges[:-1], 0, structure.widths(stratum))
        if self.structure.family != "poisson":
            passed = (times[:, None] >= (edges - slack)[1:]).astype(float)
        total = np.nan_to_num(value, posinf=0) @ passed.T
        total[(np.isnan(value) @ passed.T > 0) | outside] = np.nan
        total[np.isinf(value) @ passed.T > 0] = np.inf
        sign = -1 if kind == "log-survival" else 1
        return sign * total, sign * passed @ (slopes * factor[..., None])

    def predict(
        self,
        function: Callable[..., Linear],
        width: int,
        cov: np.ndarray,
        rows: NewRows,
        minus: NewRows | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Apply the delta method to `function` of the rows, less that of their partners."""
        value, se = np.full((2, len(rows.x), width), np.nan)
        other = rows if minus is None else minus
        complete = np.flatnonzero(~np.isnan(rows.offset + other.offset))
        size = max(_CHUNK_CELLS // (len(cov) * max(width, *map(len, self.structure.grids))), 1)
        pairs = rows.stratum[complete] * len(self.tallies) + other.stratum[complete]
        for members in pd.Series(pairs).groupby(pairs).indices.values():
            for part in np.split(complete[members], range(size, len(members), size)):
                result, slopes = function(rows.stratum[part[0]], rows.x[part], rows.offset[part])
                with np.errstate(invalid="ignore"):
                    if minus is not None:
                        less = function(minus.stratum[part[0]], minus.x[part], minus.offset[part])
                        result, slopes = result - less[0], slopes - less[1]
                    value[part], se[part] = result, standard_errors(slopes, cov) + 0 * result
        return value, se

    def total(self, stratum: int, x: np.ndarray, offset: np.ndarray) -> Linear:
        """Give the cumulative hazard for all time, if the tail goes on as it ends."""
        times = self.structure.midpoints(stratum)[-3:]
        score, slopes = self.linear("link", times, stratum, x, offset)
        steps = np.diff(score) / np.diff(times)
        if (
            self.structure.baseline == "step"
            or len(times) < 3
            or not np.allclose(steps[:, 0], steps[:, 1], 1e-8, 1e-14)
        ):
            raise DataError(
                'The baseline does not end in a straight line. Use a `CubicLinear`, `ns` or "t".'
            )
        slope, slope_change = steps[:, 1:], np.diff(slopes, axis=1)[:, 1:] / np.diff(times)[1]
        end = self.structure.grids[stratum][-1:]
        hazard, hazard_change = self.linear("cumulative", end, stratum, x, offset)
        rate, rate_change = self.linear("hazard", end, stratum, x, offset)
        with np.errstate(all="ignore"):
            change = (
                hazard_change
                - (rate_change - (rate / slope)[..., None] * slope_change) / slope[..., None]
            )
            return np.where(slope < 0, hazard - rate / slope, np.inf), change
