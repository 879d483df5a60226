"""Functions of follow-up time `t`, for effects and baselines that change over it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from jaxsurv.data.formula.context import resolve
from jaxsurv.data.formula.design_spec import DesignSpec, build_design
from jaxsurv.data.formula.smooths import Smooth
from jaxsurv.data.formula.terms import Term, parse_terms
from jaxsurv.data.tables.columns import Cells
from jaxsurv.data.tables.round_off import merge_times
from jaxsurv.errors import DataError

MOST_INTERVALS = 100_000


@dataclass(frozen=True)
class TimeBasis:
    """Columns without a constant: a formula's, or indicators of the periods after each cut."""

    design: DesignSpec | None
    cuts: tuple[float, ...] = ()

    @classmethod
    def learn(
        cls,
        spec: object,
        times: np.ndarray,
        counts: np.ndarray | None = None,
        span: tuple[float, float] | None = None,
    ) -> "TimeBasis":
        """Read a formula in `t`, with knots placed among `times`, or a list of cut points.

        With `span`, B-splines without stated bounds reach over all of it.
        """
        if not isinstance(spec, str):
            return cls(None, tuple(increasing(spec, "Cut points in time").tolist()))
        if span is not None and "_bound" not in spec:
            spec = re.sub(
                r"\bbs\(\s*t\s*(,[^()]*)?\)",
                rf"bs(t\1, lower_bound={span[0]}, upper_bound={span[1]})",
                spec,
            )
        return cls.from_terms(parse_terms(spec.strip().removeprefix("~"))[0], times, counts)

    @classmethod
    def from_terms(
        cls, terms: list[Term], times: np.ndarray, counts: np.ndarray | None = None
    ) -> "TimeBasis":
        context = resolve([factor for term in terms for factor in term], ["t"], -1)
        return cls(build_design(terms, Cells({"t": times}, _labels(times)), context, counts)[0])

    @cached_property
    def names(self) -> tuple[str, ...]:
        if self.design is not None:
            return self.design.names
        ends = [*(f"{cut:g}]" for cut in self.cuts[1:]), "inf)"]
        return tuple(f"t({cut:g}, {end}" for cut, end in zip(self.cuts, ends, strict=True))

    @property
    def knots(self) -> list[float]:
        """The knots of splines that are in `t` itself."""
        states = {} if self.design is None else self.design.context.state
        plain = [state for call, state in states.items() if re.match(r"\w+\(t[,)]", call)]
        return [float(knot) for state in plain for knot in state.get("knots", ())]

    def smooths_among(self, names: Sequence[str], columns: Sequence[int]) -> dict[str, Smooth]:
        """Do as `DesignSpec.smooths_among`, for any ``s(t)``."""
        return {} if self.design is None else self.design.smooths_among(names, columns)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Evaluate as ``[times, columns]``."""
        if self.design is not None:
            return self.design.encode(pd.DataFrame({"t": times}), _labels(times))
        return np.eye(len(self.cuts) + 1)[np.searchsorted(self.cuts, times), 1:]


def _labels(times: np.ndarray) -> pd.Index:
    return pd.Index(times, name="t")


def increasing(values: object, what: str) -> np.ndarray:
    try:
        array = np.atleast_1d(np.array(values, float))
    except (TypeError, ValueError):
        array = np.zeros(0)
    if (
        array.ndim != 1
        or not array.size
        or np.isnan(array).any()
        or np.any(array[1:] <= array[:-1])
    ):
        raise DataError(f"{what} must be a list of increasing numbers; got {values!r}.")
    return array


def read_breaks(breaks: object, groups: int = 1) -> np.ndarray:
    if breaks is None:
        raise DataError("Pass `breaks`: the limits of the intervals, as in `[0, 90, 365, 730]`.")
    edges = increasing(breaks, "`breaks`")
    if len(edges) < 2 or np.isinf(edges[0]):
        raise DataError(f"`breaks` needs a finite start and at least one end; got {breaks!r}.")
    if len(edges) - 1 > MOST_INTERVALS or len(edges) * groups > 100 * MOST_INTERVALS:
        raise DataError(
            f"{len(edges) - 1:,} intervals in each of {groups:,} groups exceed the limits of "
            f"{MOST_INTERVALS:,} each and {100 * MOST_INTERVALS:,} in all. Use wider intervals."
        )
    return edges


def locate(
    times: np.ndarray, edges: np.ndarray, side: Literal["left", "right"], merge: bool
) -> np.ndarray:
    """Find each time's interval: [a, b) for "right", (a, b] for "left"; -1 before the first."""
    if merge:
        both = merge_times(np.r_[edges, times])[0]
        edges, times = both[: len(edges)], both[len(edges) :]
    return np.searchsorted(edges, times, side) - 1
