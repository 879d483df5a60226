"""Join repeated measurements to follow-up, each from the moment after it was taken."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsurv.data.follow_up.pieces import OUTCOME, FollowUp, on_one_scale, with_named_index
from jaxsurv.data.given import Data
from jaxsurv.data.outcome.subjects import irregular_rows
from jaxsurv.data.tables.columns import Table, kind_of, numbers
from jaxsurv.data.tables.dates import are_date_codes
from jaxsurv.data.tables.kinds import plain
from jaxsurv.data.tables.round_off import merge_ranks
from jaxsurv.errors import DataError, listing, quoted, refuse_rows, require_choice, warn

_FATES = (
    "at or before entry",
    "during follow-up",
    "at exit",
    "after exit",
    "repeated",
    "without follow-up",
    "incomplete",
)


def time_updated(
    outcome: str,
    patients: Data,
    measurements: Data,
    *,
    subject: str,
    at: str,
    values: str | Sequence[str] | None = None,
    origin: str | None = None,
    unit: float | str | None = None,
    repeated: str = "last",
) -> pd.DataFrame:
    """Make (start, stop] rows that carry each measurement forward until the next.

    A value measured at t counts only after t. So the last one at or before entry holds from
    entry, and those at or after exit are unused. Before a subject's first, the value is missing.
    A missing cell leaves the earlier value in force.

    Args:
        outcome: ``"Surv(time, event)"``, or ``"Surv(start, stop, event)"``, in `patients`.
        patients: a row for each subject, or rows that do not overlap, such as an earlier result.
        measurements: a row for each subject and time, in any order.
        subject: the column of ids in both tables.
        at: the column of the measurements' times: on the outcome's scale, unless `origin` is given.
        values: the columns to carry forward; by default all the others.
        origin: the column of `patients` with time zero on the scale of `at`.
        unit: as in `split`. With dates, it is the outcome's unit by name, such as ``"years"``.
        repeated: what stands for a subject's several values at one time: the ``"last"`` or
            ``"first"`` in the table, or their ``"mean"``.

    Returns:
        The patients' columns, with ``start``, ``stop`` and ``event`` in place of the outcome's, and
        the `values`. ``attrs["measurements"]`` counts the measurements by what became of them.

    Example:
        >>> labs = pd.DataFrame({"id": [0, 0, 1], "day": [0, 90, 30], "hb": [9.8, 11.2, 10.5]})
        >>> patients = cohort.assign(id=cohort.index)
        >>> rows = js.time_updated("Surv(days, died)", patients, labs, subject="id", at="day")

    Reference:
        Therneau and Grambsch (2000), Modeling Survival Data, section 3.7.
    """
    require_choice("repeated", repeated, ("last", "first", "mean"))
    for option, name in (("subject", subject), ("at", at), ("origin", origin or "")):
        if not isinstance(name, str):
            raise DataError(f"`{option}` must be the name of a column.")
    rows, labs = FollowUp.of(outcome, patients), Table(with_named_index(measurements))
    carried = _carried(labs, values, (subject, at), repeated)
    rows.require_free(OUTCOME, "Rename that column.")
    rows.require_free(
        carried,
        "If the patients' column is the value at entry, move it into the measurements, at that "
        "time. Otherwise rename it in one of the tables, or leave it out of `values`.",
    )

    owner, ids = _subjects(rows, subject)
    known = _match(ids, labs[subject], subject)
    time = _times(rows, owner, known, labs[at].rename(at), origin, unit)
    blank = np.all([column.isna() for column in carried.values()], axis=0)
    fate = np.full(len(known), _FATES.index("incomplete"))
    fate[(known < 0) & labs[subject].notna().to_numpy()] = _FATES.index("without follow-up")
    used = np.flatnonzero((known >= 0) & ~np.isnan(time) & ~blank)

    # One key puts subjects, and their times, in order. Rows without follow-up come before all.
    whole = np.flatnonzero(owner >= 0)
    both = np.r_[rows.start[whole], rows.stop[whole], time[used]]
    (times, place), _ = merge_ranks(both)
    keys = np.r_[owner[whole], owner[whole], known[used]] * len(times) + place
    entering, leaving = np.full(len(owner), -1), np.full(len(owner), -1)
    entering[whole], leaving[whole], keys = np.split(keys, [len(whole), 2 * len(whole)])
    order = np.argsort(keys, kind="stable")
    used, keys = used[order], keys[order]
    opens = np.diff(keys, prepend=-1) != 0
    moments, moment = keys[opens], np.cumsum(opens) - 1

    entry, exit_ = np.full(len(ids), keys.max(initial=0) + 1), np.full(len(ids), -1)
    np.minimum.at(entry, owner[whole], entering[whole])
    np.maximum.at(exit_, owner[whole], leaving[whole])
    own_entry, own_exit = entry[known[used]], exit_[known[used]]
    passed = np.sum([keys > own_entry, keys >= own_exit, keys > own_exit], axis=0)
    fate[used] = np.where(opens, passed, _FATES.index("repeated"))

    first, beyond = np.searchsorted(moments, entering, "right"), np.searchsorted(moments, leaving)
    pieces = rows.cut(first, beyond, lambda _, cut: times[moments[cut] % len(times)])
    whose, added = np.r_[-2, moments // len(times)], {}
    for name, column in carried.items():
        value = _one_for_each(column.iloc[used], moment, repeated)
        latest = np.zeros(len(whose), int)  # places count from 1, with 0 for none
        latest[value.index + 1] = np.arange(1, len(value) + 1)
        latest = np.maximum.accumulate(latest)[pieces.cut]
        own = whose[np.r_[0, value.index + 1][latest]] == owner[pieces.row]
        added[name] = value.array.take(np.where(own, latest - 1, -1), allow_fill=True)
    frame = rows.frame(pieces, added)
    counts = np.bincount(fate, minlength=len(_FATES)).tolist()
    frame.attrs["measurements"] = dict(zip(_FATES, counts, strict=True))
    return frame


def _carried(
    labs: Table, values: str | Sequence[str] | None, keys: tuple[str, str], repeated: str
) -> dict[str, pd.Series]:
    for key in keys:
        labs[key]  # says so if it is absent
    others = [name for name in labs.names if name not in keys]
    names = others if values is None else [values] if isinstance(values, str) else list(values)
    if not names:
        raise DataError("The measurements have no values. Give them a column to carry forward.")
    if taken := [name for name in names if name in OUTCOME]:
        raise DataError(f"The result needs the name {quoted(taken)}. Rename that measurement.")
    columns = {name: labs[name] for name in names}
    labelled = [name for name in names if repeated == "mean" and _is_code(columns[name])]
    if labelled:
        raise DataError(f'{quoted(labelled)} has no mean. Pass `repeated="last"` or "first".')
    return columns


def _is_code(values: pd.Series) -> bool:
    """Recognise what floats cannot hold: labels, and integers that they would round."""
    if values.dtype.kind in "iu":
        return bool(((values > 2**53) | (values < -(2**53))).any())
    return kind_of(values) != "number"


def _subjects(rows: FollowUp, subject: str) -> tuple[np.ndarray, pd.Index]:
    """Code the rows' subjects, with -1 for a row without a complete outcome."""
    given = rows.column(subject, "subject")
    remedy = "Give each patient an id."
    refuse_rows(given.isna().to_numpy(), f"`{subject}` is missing", remedy, rows.labels)
    owner, whole = np.full(len(given), -1), ~np.isnan(rows.stop)
    owner[whole], ids = pd.factorize(plain(given[whole]))
    parts = (rows.start[whole], rows.stop[whole], rows.event[whole] == 1)
    if len(overlapping := irregular_rows(owner[whole], *parts).overlap):
        raise DataError(
            f"The patients' rows overlap in time for `{subject}` {listing(ids[overlapping])}. "
            "Give each subject one row, or rows that follow each other."
        )
    return owner, ids


def _match(ids: pd.Index, given: pd.Series, subject: str) -> np.ndarray:
    known, present = np.full(len(given), -1), given.notna().to_numpy()
    known[present] = ids.get_indexer(plain(given[present]))
    if len(given) and not np.any(known >= 0):
        raise DataError(
            f"No `{subject}` of the measurements, such as {given.tolist()[0]!r}, is a patient's, "
            f"such as {ids[:1].tolist()[0]!r}. Store the ids alike, as numbers or as text."
        )
    if (strangers := given[present & (known < 0)]).size:
        warn(
            f"{len(strangers):,} measurements are unused, as their `{subject}` has no follow-up: "
            f"{listing(map(repr, strangers.unique().tolist()))}."
        )
    return known


def _times(
    rows: FollowUp,
    owner: np.ndarray,
    known: np.ndarray,
    at: pd.Series,
    origin: str | None,
    unit: object,
) -> np.ndarray:
    """Put the measurements on the outcome's scale."""
    if origin is None:
        if kind_of(at) != "number":
            raise DataError(
                f"`{at.name}` does not hold numbers. For dates, pass the patients' column with the "
                "date of time zero as `origin`."
            )
        time = numbers(at, str(at.name), at.index)
        if are_date_codes(time[~np.isnan(time)]) and not are_date_codes(np.nanmax(rows.stop)):
            raise DataError(f"`{at.name}` holds dates. Pass the date of time zero as `origin`.")
        return time * rows.time_in_a_step(unit, dated=False)
    zero, time, dated = on_one_scale(rows.column(origin, "origin"), at)
    whole, own = owner >= 0, np.full(owner.max() + 2, np.nan)
    own[owner[whole]] = zero[whole]
    remedy = "Give each subject one time zero."
    problem = f"`{origin}` is missing, or differs from the subject's other rows,"
    refuse_rows(whole & (own[owner] != zero), problem, remedy, rows.labels)
    return (time - own[known]) * rows.time_in_a_step(unit, dated)


def _one_for_each(values: pd.Series, moment: np.ndarray, repeated: str) -> pd.Series:
    """Give a value for each subject and time that has any, indexed by that `moment`."""
    values = values.set_axis(moment).dropna()
    if values.dtype == bool or (values.dtype.kind in "iu" and _is_code(values)):
        values = values.convert_dtypes()  # it may get gaps
    if repeated == "mean":
        return values.astype(float).groupby(level=0).mean()
    return values[~values.index.duplicated(keep=repeated)]
