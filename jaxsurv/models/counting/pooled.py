"""An estimate as a file that anyone may read holds it: values at round times, and no rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError
from jaxsurv.estimators.readout import Totals
from jaxsurv.models.counting.group_curve import GroupCurve

# Gauss and Legendre's rule on [0, 1], for the area under an interpolated step.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(16)
_NODES, _NODE_WEIGHTS = (_NODES + 1) / 2, _NODE_WEIGHTS / 2


def needs_exact(what: str) -> DataError:
    return DataError(
        f"{what} needs more than this file holds, since it pools events to protect patients. Save "
        "the original estimate with `exact=True`."
    )


@dataclass(frozen=True, eq=False)
class PooledCurve(GroupCurve):
    """It is exact at each `time`. Every field's name is part of the file format."""

    time: np.ndarray = field()  # [steps]
    opening: np.ndarray  # [steps]: equal to `time` if all of a step's events are at that time
    decay: np.ndarray  # [steps]: the fall in the log of the slope over a step; 0 for a line
    value: np.ndarray = field()  # [steps + 1]
    within: np.ndarray  # [steps + 1, steps + 1]: the covariance of the values
    with_first: np.ndarray | None  # their covariance with the first group's, unless it is zero
    begin: float = field()
    end: float = field()
    settled: bool = field()
    is_survival: bool  # then the logarithm is interpolated

    @property
    def jumps_only(self) -> bool:  # type: ignore[override]
        return bool(np.all(self.opening == self.time))

    def _interpolated(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the values, the ``[2, m]`` saved values around each, and its slopes in those."""
        passed, share, steps = Totals.at(times, self.time, self.opening)
        decay = np.r_[self.decay, 0][passed]
        np.divide(np.expm1(-decay * share), np.expm1(-decay), out=share, where=decay > 0)
        around = np.array([passed, np.minimum(passed + 1, steps)])
        ends, slopes = self.value[around], np.array([1 - share, share])
        value = np.sum(slopes * ends, axis=0)
        if self.is_survival:
            curved = (share > 0) & (ends[1] > 0)
            value[curved] = np.prod(ends**slopes, axis=0)[curved]
            slopes[:, curved] *= value[curved] / ends[:, curved]
        return value, around, slopes

    def _with(self, other: "PooledCurve") -> np.ndarray | None:
        return self.within if other is self else self.with_first

    def value_at(self, time: float) -> float:
        return float(self._interpolated(np.array([time]))[0][0])

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._interpolated(times)[0], np.maximum(self.covariance_at(times, self), 0)

    def covariance_at(self, times: np.ndarray, other: "PooledCurve") -> np.ndarray:
        if (matrix := self._with(other)) is None:
            return np.zeros(len(times))
        _, here, slopes = self._interpolated(times)
        _, there, other_slopes = other._interpolated(times)
        return np.einsum("im,ijm,jm->m", slopes, matrix[here[:, None], there], other_slopes)

    def area(self, tau: float) -> tuple[float, np.ndarray]:
        edges = np.unique(np.minimum(np.r_[self.begin, self.time, tau], tau))
        lengths = np.diff(edges)[:, None]
        value, around, slopes = self._interpolated((edges[:-1, None] + lengths * _NODES).ravel())
        weights = (lengths * _NODE_WEIGHTS).ravel()
        total = np.bincount(around.ravel(), (slopes * weights).ravel(), len(self.value))
        return float(weights @ value), total[:, None]

    def covariance(
        self, slopes: np.ndarray, other: "PooledCurve", other_slopes: np.ndarray
    ) -> float:
        matrix = self._with(other)
        return 0.0 if matrix is None else float((slopes.T @ matrix @ other_slopes).item())


@dataclass(frozen=True, eq=False)
class Pooled:
    """It stands in for an estimate's `Histories`. Every field's name is part of the file format."""

    curves: dict[Any, list[GroupCurve]]  # by what they estimate, and then by group
    groups: pd.Index
    n: list[int | None]  # the rows of each group that has a curve
    complete: bool  # whether every group is named, and has a curve
    comparable: bool  # whether the first group is here, with every covariance between groups
    kinds: pd.Index
    weighted: bool
    given: float | None
    header: list[str]
    notes: list[str]

    def has_every_kind(self, groups: list[int]) -> bool:
        """Say whether some groups have a curve for each cause or state."""
        return all(self.curves[code][at].exists for code in range(len(self.kinds)) for at in groups)

    def saved(self) -> dict[str, Any]:
        curves = {
            key: [vars(curve) if curve.exists else None for curve in by_group]
            for key, by_group in self.curves.items()
        }
        return vars(self) | {"curves": curves}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Pooled":
        curves = {
            key: [GroupCurve() if parts is None else PooledCurve(**parts) for parts in by_group]
            for key, by_group in saved["curves"].items()
        }
        return replace(cls(**saved), curves=curves)
