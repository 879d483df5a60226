"""Read a table's follow-up, and cut it into (start, stop] pieces."""

import ast
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.inputs import evaluated, select
from jaxsurv.data.tables.columns import Table, as_series, floats, kind_of, numbers, shared_index
from jaxsurv.data.tables.dates import DAYS_IN, are_date_codes, as_dates, refuse_placeholders
from jaxsurv.errors import DataError, quoted, refuse_rows, require_choice
from jaxsurv.memory import require_memory

OUTCOME = ("start", "stop", "event")
_STEPS_OF_OTHER_SCALES = (7, 12, 52, 365, 365.25)  # and so no time in one day
_NAMES = {"start": "start", "time": "stop", "event": "event"}
_ALONE = re.compile(r"\s*(Surv\s*\((?:(?!\)\s*~).)*\))\s*(?:~\s*[.1]\s*)?", re.S)


class Pieces(NamedTuple):
    row: np.ndarray  # of the table
    cut: np.ndarray  # the index of the cut that ends each piece, or would if follow-up went on
    start: np.ndarray
    stop: np.ndarray
    event: np.ndarray


@dataclass(frozen=True)
class FollowUp:
    """Every row of a table. Where the outcome is incomplete, all three parts are NaN."""

    table: Table
    labels: pd.Index
    start: np.ndarray
    stop: np.ndarray
    event: np.ndarray
    replaced: set[str]  # the columns that would mislead if they were repeated in every piece
    columns: dict[str, str]  # the parts of the outcome that are columns as they stand
    endings: pd.Index | None  # with several causes, what each value of `event` stands for
    unit: str | None  # of the times, if the outcome shows it

    @classmethod
    def of(cls, outcome: object, data: object) -> "FollowUp":
        if not isinstance(outcome, str) or not (alone := _ALONE.fullmatch(outcome)):
            raise DataError(
                'Write the outcome alone, as "Surv(time, event)" or "Surv(start, stop, event)"; '
                f"got {outcome!r}."
            )
        data = with_named_index(data)
        chosen = select(f"{alone[1]} ~ 1", data, {})
        if not len(chosen.cells) or chosen.formula is None:
            raise DataError("No row has a complete outcome. Check its columns for gaps.")
        found, written = evaluated(chosen).outcome, chosen.formula.outcome
        endings, event = None, found.event
        if found.cause is not None and found.causes is not None:
            endings, event = pd.Index([*found.censored[:1], *found.causes]), found.cause + 1
        parts = np.full((3, len(chosen.index)), np.nan)
        for part, values in zip(parts, (found.start, found.time, event), strict=True):
            part[chosen.kept] = 0 if values is None else values
        refuse_rows(
            parts[1] == parts[0],
            f"`{found.names['time']}` is zero",
            "A piece needs a length: drop these rows, or give them half a unit of time.",
            chosen.index,
        )
        times = [source for role, source in written.items() if role != "event"]
        ending = set(chosen.context.columns_of(s for r, s in written.items() if r == "event"))
        replaced = ending - set(chosen.context.columns_of(times))
        plain = {_NAMES[role]: name for role, s in written.items() if (name := s.column_name)}
        replaced |= set(plain.values())
        units = {_unit_of(source) for source in times}
        unit = units.pop() if len(units) == 1 else None
        if [source.column_name for source in times] == ["start", "stop"]:
            # Pieces note their unit, which holds unless their times have been changed since.
            noted, last = getattr(data, "attrs", {}).get("unit", (None, None))
            unit = noted if last == np.nanmax(parts[1]) else None
        start, stop, event = parts
        return cls(Table(data), chosen.index, start, stop, event, replaced, plain, endings, unit)

    def time_in_a_step(self, unit: object, dated: bool) -> float:
        """Check the option `unit`, and give the follow-up time in one step of another scale."""
        number = isinstance(unit, Real) and not isinstance(unit, bool) and 0 < float(unit) < np.inf
        if not dated:
            if unit is not None and not number:
                raise DataError(f"`unit` must be a positive number, such as 365.25; got {unit!r}.")
            return 1.0 if unit is None else float(unit)  # type: ignore[arg-type]
        if unit is None and self.unit is None:
            raise DataError(
                "To set follow-up against dates, say what its times are in: pass `unit` as "
                '"hours", "days", "weeks", "months" or "years".'
            )
        if number and unit in _STEPS_OF_OTHER_SCALES:
            raise DataError(
                'With dates, name the unit of the outcome, as in `unit="years"`. A number would be '
                f"its time in one day; got {unit!r}."
            )
        if number:
            step = float(unit)  # type: ignore[arg-type]
        else:
            require_choice("unit", name := self.unit if unit is None else unit, DAYS_IN)
            step = 1 / DAYS_IN[str(name)]
        if self.unit is not None and not np.isclose(step * DAYS_IN[self.unit], 1, rtol=0.02):
            raise DataError(f"The outcome is in {self.unit}, but `unit` is {unit!r}. Leave it out.")
        return step

    @property
    def round_off(self) -> float:
        """A cut as near as this to either end of a row is taken to be on it."""
        return min(1e-6, 1e-9 * np.nanmax(np.abs([self.start, self.stop])))

    def column(self, given: object, option: str) -> pd.Series:
        """Read an option that is a column's name, or has a value for each row."""
        if isinstance(given, str):
            return self.table[given].set_axis(self.labels).rename(given)
        shared_index({"data": self.table, option: given})
        return as_series(given, option).set_axis(self.labels).rename(option)

    def cut(
        self,
        first: np.ndarray,
        beyond: np.ndarray,
        time_of: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> Pieces:
        """Cut each row at the cuts from `first` to before `beyond`, placed by ``(row, cut)``."""
        sizes = np.maximum(beyond - first, 0) + 1
        require_memory(
            8.0 * sizes.sum() * (len(self.table.names) + 10),
            f"A table of {sizes.sum():,} pieces",
            "Cut at fewer times, or keep fewer columns.",
        )
        ends, row = np.cumsum(sizes), np.repeat(np.arange(len(sizes)), sizes)
        cut, early = np.arange(len(row)) - (ends - sizes - first)[row], np.ones(len(row), bool)
        early[ends - 1] = False
        start, stop, event = np.empty(len(row)), np.empty(len(row)), np.zeros(len(row))
        stop[early], stop[ends - 1] = time_of(row[early], cut[early]), self.stop
        start[1:], start[ends - sizes] = stop[:-1], self.start
        event[ends - 1] = self.event
        return Pieces(row, cut, start, stop, event)

    def require_free(self, names: Collection[str], remedy: str) -> None:
        if taken := [n for n in names if n in self.table.names and n not in self.replaced]:
            raise DataError(f"The result needs the name {quoted(taken)}, which is in use. {remedy}")

    def frame(self, pieces: Pieces, added: dict[str, object]) -> pd.DataFrame:
        kept = [name for name in self.table.names if name not in self.replaced]
        columns = {name: self.table[name].array.take(pieces.row) for name in kept}
        event = pieces.event if np.isnan(self.event).any() else pieces.event.astype(np.int64)
        columns |= dict(zip(OUTCOME, (pieces.start, pieces.stop, event), strict=True)) | added
        for part, name in self.columns.items():  # an incomplete row keeps what is known of it
            if part == "event" and self.endings is not None:
                continue
            if (gaps := np.isnan(columns[part])).any() and kind_of(self.table[name]) == "number":
                columns[part][gaps] = floats(self.table[name])[pieces.row[gaps]]
        if self.endings is not None:
            code = np.nan_to_num(pieces.event, nan=-1).astype(np.int64)
            columns["event"] = pd.Series(self.endings).reindex(code).array
        frame = pd.DataFrame(columns, copy=False)
        if self.unit is not None:
            frame.attrs["unit"] = (self.unit, float(np.nanmax(self.stop)))
        if self.table.value_labels:
            frame.attrs["value_labels"] = self.table.value_labels
        return frame


def _unit_of(time: Expression) -> str | None:
    """Read the unit from a call of `elapsed`, or from a column named as `days` or `fu_years` is."""
    if time.column_name is not None:
        last_word = re.split(r"[\W_]", time.column_name.lower())[-1]
        return last_word if last_word in DAYS_IN else None
    function, given, named = time.call() or ("", [], {})
    if function != "elapsed":
        return None
    stated = given[2] if len(given) > 2 else named.get("unit")
    if stated is None:
        return "days"
    return str(stated.tree.value) if isinstance(stated.tree, ast.Constant) else None


def with_named_index(data: object) -> object:
    """Ids are often kept in the index, which the pieces do not inherit."""
    if not isinstance(data, pd.DataFrame):
        return data
    names = [name for name in data.index.names if isinstance(name, str) and name not in data]
    return (
        data.assign(**{name: data.index.get_level_values(name) for name in names})
        if names
        else data
    )


def in_days(values: pd.Series, stated: bool = False) -> np.ndarray:
    """Count the days of dates since 1970, with NaN for gaps. A `stated` date is no placeholder."""
    days, present = np.full(len(values), np.nan), values.notna().to_numpy()
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        raise DataError(
            f"`{values.name}` has a time zone, in which days differ in length. Keep its local "
            "clock alone, with `.dt.tz_localize(None)`."
        )
    if present.any():
        try:
            dates = as_dates(values[present].reset_index(drop=True)).dt.tz_localize(None)
        except DataError as error:
            remedy = "Convert the column with `pd.to_datetime`, and say which with `dayfirst=`."
            raise DataError(re.sub(r"Add `order=.*", remedy, str(error))) from None
        moments = dates.to_numpy("datetime64[us]")
        refuse_placeholders(moments, None if stated else values.name, beside=moments[:0])
        days[present] = moments.astype(np.int64) / 86_400e6
    return days


def on_one_scale(
    one: pd.Series, other: pd.Series, stated: bool = False
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Read two columns as numbers or, if either has dates, both as days. Say which."""
    if kind_of(one) == kind_of(other) == "number":
        both = numbers(one, str(one.name), one.index), numbers(other, str(other.name))
        if not all(are_date_codes(values[~np.isnan(values)]) for values in both):
            return *both, False
    return in_days(one), in_days(other, stated), True
