"""The rows that predictions are averaged over, with some columns set to the same value for all."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.given import Column, Data
from jaxsurv.data.new_rows import Encoder, NewRows, per_row
from jaxsurv.data.tables.columns import Table, floats, kind_of, numbers
from jaxsurv.errors import DataError, refuse_rows, suggestion, warn

_MOST_SETTINGS = 200


def read_shares(weights: Column, table: Table, labels: pd.Index) -> np.ndarray:
    weights = table[weights] if isinstance(weights, str) else weights
    return numbers(per_row(1.0 if weights is None else weights, "weights", labels), "weights")


def _settings(given: object, known: list[str]) -> list[dict[str, Any]]:
    if not isinstance(given, Mapping | None):
        raise DataError(f'Say what to set with a dict, as in {{"treated": [0, 1]}}; got {given!r}.')
    lists = {}
    for name, values in (given or {}).items():
        if name not in known:
            raise DataError(f"The model reads no column `{name}`. {suggestion(name, known)}")
        lists[name] = list(values) if pd.api.types.is_list_like(values) else [values]
        if not lists[name] or any(np.ndim(value) or pd.isna(value) for value in lists[name]):
            raise DataError(f"`{name}` needs one or more values, none missing; got {values!r}.")
    if np.prod([len(values) for values in lists.values()]) > _MOST_SETTINGS:
        raise DataError(f"At most {_MOST_SETTINGS} settings are taken at once. Pass fewer values.")
    return [dict(zip(lists, own, strict=True)) for own in itertools.product(*lists.values())]


@dataclass(frozen=True, eq=False)
class Population:
    encoder: Encoder
    frame: pd.DataFrame  # our own copy of the complete rows
    arrays: Mapping[str, np.ndarray]  # any `strata` and `offset` that came as arrays
    settings: list[dict[str, Any]]
    share: np.ndarray  # [rows], adding to 1
    position: np.ndarray  # [rows]: among the fitted rows, or -1
    notes: tuple[str, ...]
    kept: np.ndarray  # [rows given] bool

    @classmethod
    def of(
        cls,
        encoder: Encoder,
        fitted: Covariates | None,
        data: Data,
        settings: object,
        weights: Column,
        arrays: Mapping[str, Column],
    ) -> "Population":
        table = encoder.table(data)
        labels = pd.RangeIndex(len(table)) if table.index is None else table.index
        read = encoder.columns()
        chosen = _settings(settings, read)
        frame = pd.DataFrame({n: table[n].array for n in read if n not in chosen[0]}, labels)
        own = {k: per_row(v, k, labels).to_numpy() for k, v in arrays.items() if v is not None}
        share, position = read_shares(weights, table, labels), np.full(len(table), -1)
        remedy = "It must be a number, zero or more."
        refuse_rows(~(share >= 0), "`weights` is negative or missing", remedy, labels)
        whole = cls(encoder, frame, own, chosen, share, position, (), share > 0)
        complete = np.ones(len(table), bool)
        for at in range(len(chosen)):
            complete &= ~np.isnan((rows := whole.rows(at)).offset)
        if fitted is not None:
            moved = any(name in chosen[0] for name in encoder.columns(beside=True))
            known = (
                not moved and fitted.read_matrix is not None
            )  # one model, with one set of strata
            position = _positions(fitted, frame, rows.stratum if known else None, complete)
            share = share * _fitted_weights(fitted, position, complete, weights is None)
        if not (kept := complete & (share > 0)).any():
            raise DataError("`data` has no complete row with a positive weight to average over.")
        notes = [f"Rows left out for missing values: {np.sum(~complete):,}."] * (not complete.all())
        if notes and (fitted is None or np.sum(position >= 0) < len(fitted.sample.stop)):
            warn(f"{notes[0]} The averages describe the other rows of `data`.")
        return replace(
            whole,
            frame=frame[kept],
            arrays={key: values[kept] for key, values in own.items()},
            share=share[kept] / share[kept].sum(),
            position=position[kept],
            notes=tuple(notes),
            kept=kept,
        )

    def rows(self, setting: int) -> NewRows:
        columns = {name: values.array for name, values in self.frame.items()}
        for name, value in self.settings[setting].items():
            columns[name] = pd.Series([value]).array.repeat(len(self.frame))
        frame = pd.DataFrame(columns, self.frame.index, copy=False)
        return self.encoder.encode_lazily(frame, **self.arrays)

    @property
    def labels(self) -> pd.Index:
        """Name the settings: by the values themselves, if one column is set."""
        if len(names := list(self.settings[0])) == 1:
            return pd.Index([own[names[0]] for own in self.settings], name=names[0])
        texts = [", ".join(f"{n}={value}" for n, value in own.items()) for own in self.settings]
        return pd.Index([text or "standardised" for text in texts])


def _positions(
    fitted: Covariates, frame: pd.DataFrame, strata: np.ndarray | None, complete: np.ndarray
) -> np.ndarray:
    """Recognise the fitted rows by their labels or their order, and check their covariates."""
    sample, trials = fitted.sample, []
    if sample.index.is_unique and frame.index.is_unique:
        trials.append(sample.labels.get_indexer(frame.index))
    if len(frame) == len(sample.kept):
        trials.append(np.where(sample.kept, np.cumsum(sample.kept) - 1, -1))
    if len(frame) == len(sample.stop):
        trials.append(np.arange(len(frame)))

    def agrees(name: str, mine: np.ndarray, theirs: np.ndarray) -> bool:
        given, known = frame[name][mine], pd.Series(fitted.column(name)[theirs])
        if kind_of(given) == kind_of(known) == "number":
            return np.allclose(floats(given), floats(known), 1e-9, 1e-12, equal_nan=True)
        left, right = (side.to_numpy(object, na_value=None) for side in (given, known))
        return bool(np.all(left == right))

    for position in (np.where(complete, trial, -1) for trial in trials):
        mine, theirs = position >= 0, position[position >= 0]
        alike = strata is None or np.array_equal(strata[mine], sample.row_strata[theirs])
        names = (
            name for name in (*fitted.sample.covariates, *fitted.design.variables) if name in frame
        )
        if mine.any() and alike and all(agrees(name, mine, theirs) for name in names):
            return position
    return np.full(len(frame), -1)


def _fitted_weights(
    fitted: Covariates, position: np.ndarray, complete: np.ndarray, weighted: bool
) -> np.ndarray:
    """Give the fitted rows their counts and, if `weighted`, their sampling weights."""
    sample, known = fitted.sample, position >= 0
    if (
        sample.subject is not None
        and pd.Index(sample.subject.codes[position[known]]).has_duplicates
    ):
        warn(
            "`data` has several rows for some subjects, and each counts as a patient. Pass one row "
            "for each, such as the first."
        )
    mass = sample.mass if weighted else sample.row_counts
    if np.ptp(mass) == 0:
        return np.ones(len(position))
    if known.sum() == len(mass) or known[complete].all():
        return np.where(known, mass[position], 0)  # the fit dropped any other row
    if weighted:
        warn(
            "The fit has weights or counts, but `data` is not its rows, so each row counts once. "
            "Pass `weights`, or `weights=1` if that is meant."
        )
    return np.ones(len(position))
