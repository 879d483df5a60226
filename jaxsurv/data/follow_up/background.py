"""Look up each patient's mortality in a population's life table."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from jaxsurv.data.given import Data
from jaxsurv.data.tables.columns import Table, kind_of, numbers
from jaxsurv.data.tables.dates import are_date_codes, as_dates
from jaxsurv.errors import DataError, listing, refuse_rows, require_choice

_ROUND_OFF, _OLDEST = 1e-9, 130
# The bounds on a population's mortality, as a multiple of `_typical_rate`.
_LEAST_MULTIPLE, _MOST_MULTIPLE = 1 / 6, 50


def _years(values: pd.Series, name: str) -> np.ndarray:
    if kind_of(values) == "number":
        years = numbers(values, name)
        if not are_date_codes(years[~np.isnan(years)]):
            return years
    dates = as_dates(values.dropna()).reindex(values.index).dt
    return (dates.year + (dates.day_of_year - 1) / (365 + dates.is_leap_year)).to_numpy(
        float, na_value=np.nan
    )


def _yearly_rates(table: Table) -> np.ndarray:
    if len(given := [name for name in ("rate", "q") if name in table.names]) != 1:
        raise DataError(
            "The life table needs one column of mortality: `rate`, for deaths per person-year, or "
            "`q`, for the chance of dying within the year."
        )
    values = numbers(table[given[0]], given[0])
    wrong = (values < 0) | (values > (1 if given == ["q"] else 5))
    refuse_rows(wrong, f"The life table's `{given[0]}` is out of range", "Give it for one person.")
    with np.errstate(divide="ignore"):
        rates = -np.log1p(-values) if given == ["q"] else values
    return np.where(np.isinf(rates), np.nan, rates)  # a closing q of 1 is no rate


def _typical_rate(age: pd.Series) -> pd.Series:
    """Give a Gompertz-Makeham curve, on which half of all people reach the age of 82."""
    return 1e-4 + 2.5e-5 * np.exp(0.095 * age)


def _refuse_absurd_life_span(known: pd.DataFrame, rates: np.ndarray) -> None:
    """Compare each year's and group's cumulative hazard, over its ages, with a typical one."""
    within = known["age"].between(1, 100).to_numpy()
    known, rates = known[within], rates[within]
    groups = [known[name] for name in known if name != "age"] or np.zeros(len(known))
    hazards = {"given": rates, "typical": _typical_rate(known["age"])}
    hazards["deadly"] = pd.Series(rates > 0.5, known.index).where(known["age"] <= 85).astype(float)
    means = pd.DataFrame(hazards).groupby(groups).mean()
    multiple = means["given"] / means["typical"]
    if (multiple < _LEAST_MULTIPLE).any():
        problem = f"people would live for ages: it is {multiple.min():.2g} times"
        cause = "for a day or a month"
    elif (multiple > _MOST_MULTIPLE).any() or (means["deadly"] > 0.5).any():
        problem = f"few people would live for long: it is {multiple.max():.2g} times"
        cause = "per 100 or per 1,000, nor the chance of surviving"
    else:
        return
    raise DataError(
        f"By the life table's mortality {problem} that of a typical population. It must be for one "
        f"person and one year, not {cause}. If the table is meant so, look up each row's rate "
        "yourself, and pass those as `background`."
    )


def background_rates(
    patients: Data,
    life_table: Data,
    *,
    time: str,
    unit: float,
    age: str = "age",
    year: str | None = "year",
    by: str | Sequence[str] | None = "sex",
    extend: bool = False,
) -> pd.Series:
    """Give the population's death rate at the end of each row, for an excess-hazard model.

    Args:
        patients: a table of n rows.
        life_table: a row for each whole ``age``, ``year`` and value of `by`, with either ``rate``,
            in deaths per person-year, or ``q``, the chance of dying within the year.
        time: the column of the time at which a row ends.
        unit: the units of that time in a year: 365.25 for days, 12 for months, or 1.
        age: the column of age in years at time zero.
        year: the column of the date at time zero, or of the year with its fraction. None is for
            a life table without years.
        by: further columns that both tables have, or None.
        extend: whether ages and years beyond the table's take its nearest. Otherwise they raise.

    Returns:
        ``[n]`` rates in the unit of `time`, at the attained age and year; NaN for incomplete rows.

    Example:
        >>> table = pd.DataFrame({"age": range(111), "rate": 4e-5 * 1.1 ** np.arange(111)})
        >>> options = {"time": "days", "unit": 365.25, "year": None, "by": None}
        >>> cohort["expected"] = js.background_rates(cohort, table, **options)

    Reference:
        Dickman et al. (2004), Statistics in Medicine 23, 51-64.
    """
    require_choice("extend", extend, (True, False))
    if not (isinstance(unit, Real) and 0 < unit < np.inf):
        raise DataError(f"`unit` must be a positive number, such as 365.25; got {unit!r}.")
    rows, table = Table(patients), Table(life_table)
    groups = [] if by is None else [by] if isinstance(by, str) else list(by)
    origins = {"age": numbers(rows[age], age)} | (
        {"year": _years(rows[year].reset_index(drop=True), year)} if year else {}
    )
    for name in (name for name in (*origins, *groups) if name not in table.names):
        raise DataError(
            f"The life table has no column `{name}`. Rename its own, or set `by` or `year`."
        )
    rates, elapsed = _yearly_rates(table), numbers(rows[time], time) / unit + _ROUND_OFF
    known = pd.DataFrame(
        {name: numbers(table[name], f"The life table's {name}") for name in origins}
    )
    known = known.assign(**{name: table[name].to_numpy(object) for name in groups})[
        ~np.isnan(rates)
    ]
    if (twice := known.duplicated()).any():
        raise DataError(
            f"The life table has several rows for {_cells(known[twice])}. Keep one, or name what "
            "tells them apart in `by` or `year`."
        )
    _refuse_absurd_life_span(known, rates[~np.isnan(rates)])
    wanted = pd.DataFrame({name: np.floor(values + elapsed) for name, values in origins.items()})
    remedy = "`age` is in years, and `unit` says how many units of `time` make one."
    refuse_rows(
        (wanted["age"] > _OLDEST).to_numpy(),
        f"The attained age is over {_OLDEST}",
        remedy,
        rows.index,
    )
    if extend:
        wanted = wanted.clip(known[[*origins]].min(), known[[*origins]].max(), axis=1)
    wanted = wanted.assign(**{name: rows[name].to_numpy(object) for name in groups})
    place = pd.MultiIndex.from_frame(known).get_indexer(pd.MultiIndex.from_frame(wanted))
    complete = wanted.notna().all(axis=1).to_numpy()
    if (lacking := complete & (place < 0)).any():
        raise DataError(f"{lacking.sum():,} rows have no rate. {_lack(wanted[lacking], known)}")
    found = np.r_[rates[~np.isnan(rates)], np.nan][np.where(complete, place, -1)] / unit
    return pd.Series(found, rows.index, name="background")


def _spelt(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else repr(value)


def _cells(cells: pd.DataFrame) -> str:
    records = cells.drop_duplicates().to_dict("records")
    return listing(f"({', '.join(f'{k} {_spelt(v)}' for k, v in own.items())})" for own in records)


def _lack(wanted: pd.DataFrame, known: pd.DataFrame) -> str:
    absent = {name: own[~own.isin(known[name])].unique().tolist() for name, own in wanted.items()}
    parts = [
        f"`{name}` {listing(map(_spelt, sorted(own, key=str)))}"
        for name, own in absent.items()
        if own
    ]
    return (
        f"The life table lacks {'; '.join(parts) or _cells(wanted)}. Give it a row for each single "
        "year of age, and the patients' own labels. `extend=True` carries on its first and last "
        "ages and years."
    )
