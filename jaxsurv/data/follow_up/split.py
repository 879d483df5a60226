"""Cut follow-up at fixed times, on any time scale."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxsurv.data.follow_up.pieces import OUTCOME, FollowUp, on_one_scale
from jaxsurv.data.formula.time_basis import increasing
from jaxsurv.data.given import Column, Data
from jaxsurv.data.tables.columns import as_series, kind_of
from jaxsurv.errors import DataError

_NAMED_IN_YEARS = re.compile(r"(^|[\W_])(age|years?)(?![a-z])(?!.*(day|week|month))", re.I)
_LONGEST_LIFE = 130


def split(
    outcome: str,
    data: Data,
    at: object,
    *,
    scale: Column = None,
    unit: float | str | None = None,
    name: str = "period",
) -> pd.DataFrame:
    """Cut each row's follow-up into a (start, stop] row for each period that it passes through.

    Args:
        outcome: ``"Surv(time, event)"`` or ``"Surv(start, stop, event)"``.
        data: a table of n rows.
        at: the increasing cut points. An event on one belongs to the period that it ends.
        scale: to cut on another time scale, where each row stands on it at time zero: a column
            name or ``[n]`` values, such as an age, or a date if `at` has dates.
        unit: the follow-up time in one step of that scale, such as 365.25 days in a year of age.
            With dates, the outcome's unit by name, such as ``"days"`` or ``"years"``; it is needed
            unless the outcome shows it, as `elapsed` does.
        name: that of the new column of periods.

    Returns:
        The table's columns, with ``start``, ``stop`` and ``event`` in place of the outcome's, and
        the period as ordered categories. Times stay on the outcome's own scale. A row whose
        outcome or `scale` is missing stays whole, without a period.

    Example:
        >>> rows = js.split("Surv(days, died)", cohort, at=[50, 70], scale="age", unit=365.25)

    Reference:
        Clayton and Hills (1993), Statistical Models in Epidemiology, chapter 6.
    """
    if scale is None and unit not in (None, 1):
        raise DataError("`unit` belongs to another time scale. Pass `scale` too, or leave it out.")
    if not isinstance(name, str) or name in OUTCOME:
        raise DataError(f"`name` must be text, and not that of an outcome's part; got {name!r}.")
    rows = FollowUp.of(outcome, data)
    rows.require_free(OUTCOME, "Rename that column.")
    rows.require_free([name], "Pass another `name`.")

    origin, dated = np.zeros(len(rows.stop)), False
    if scale is not None:
        given = as_series(at if pd.api.types.is_list_like(at) else [at], "at").rename("at")
        clock = rows.column(scale, "scale")
        if clock.name == rows.columns.get("start"):
            raise DataError(f"The outcome is already on the scale of `{scale}`. Leave out `scale`.")
        if kind_of(clock) == "time" and kind_of(given) == "number" and (given < 1e6).all():
            raise DataError(f'`{clock.name}` holds dates, so `at` needs dates, as "2017-12-31".')
        origin, at, dated = on_one_scale(clock, given, stated=True)
        shorter_unit = rows.unit not in (None, "years") or np.nanmax(rows.stop) > _LONGEST_LIFE
        if unit is None and not dated and shorter_unit and _NAMED_IN_YEARS.search(str(clock.name)):
            raise DataError(
                f"`{clock.name}` seems to be in years, and the outcome not. Pass as `unit` the "
                "follow-up time in one of its steps, such as 365.25, or 1 if they are alike."
            )
    step = rows.time_in_a_step(unit, dated)
    cuts = increasing(at, "`at`" if scale is not None else "Without a `scale` of dates, `at`")
    cuts = cuts[np.isfinite(cuts)]

    # NaN comes after every cut, so such a row has none.
    first = np.searchsorted(cuts, origin + (rows.start + rows.round_off) / step, "right")
    beyond = np.searchsorted(cuts, origin + (rows.stop - rows.round_off) / step)
    pieces = rows.cut(first, beyond, lambda row, cut: (cuts[cut] - origin[row]) * step)
    codes = np.where(np.isnan(origin + rows.stop)[pieces.row], -1, pieces.cut)
    from_zero = scale is None and np.nanmin(rows.start) >= 0 and not np.any(cuts <= 0)
    periods = pd.Categorical.from_codes(codes, _labels(cuts, dated, from_zero), ordered=True)
    return rows.frame(pieces, {name: periods})


def _labels(cuts: np.ndarray, dated: bool, from_zero: bool) -> pd.Index:
    if dated:
        moments = np.rint(cuts * 86_400e6).astype(np.int64).astype("datetime64[us]")
        edges = np.datetime_as_string(moments, "auto").tolist()
    else:
        edges = [f"{cut:.10g}" for cut in cuts]
        edges = edges if len(set(edges)) == len(edges) else list(map(repr, cuts.tolist()))
    edges = ["0" if from_zero else "-inf", *edges]
    return pd.Index([*(f"({low}, {high}]" for low, high in pairwise(edges)), f"({edges[-1]}, inf)"])
