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
from jaxsurv.data.people import People
from jaxsurv.errors import DataError, suggestion, warn

_MOST_SETTINGS = 200
_NO_ROWS = "`data` has no complete row with a positive weight to average over."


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
    arrays: Mapping[str, np.ndarray]  # any `strata`, `offset` and `groups` that came as arrays
    settings: list[dict[str, Any]]
    share: np.ndarray  # [rows], adding to 1
    counts: np.ndarray  # [rows]: how many independent people each stands for
    unit: np.ndarray  # [rows]: the independent units; the fit's own keep their numbers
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
        beside = {
            key: per_row(arrays[key], key, labels).to_numpy()
            for key in arrays.keys() - {"cluster"}
            if arrays.get(key) is not None
        }
        ones = np.ones(len(table))
        whole = cls(encoder, frame, beside, chosen, ones, ones, ones, (), ones > 0)
        complete = np.ones(len(table), bool)
        for at in range(len(chosen)):
            complete &= ~np.isnan(whole.rows(at).offset)
        if not complete.any():
            raise DataError(_NO_ROWS)

        people = People(encoder.sampling, fitted, table, labels, complete)
        counts = people.counts(required=weights is None)
        share = people.weights(weights) * counts
        unit = people.units(arrays.get("cluster"), required=frame.shape[1] + len(beside) > 0)
        complete &= ~np.isnan(share) & (unit >= 0)
        kept = people.one_row_each(complete & (share > 0), frame.assign(**beside))
        if not kept.any():
            raise DataError(_NO_ROWS)
        clustered = arrays.get("cluster") is not None or "cluster" in encoder.sampling.columns
        notes = []
        if not complete.all():
            notes.append(f"Rows left out for missing values: {np.sum(~complete):,}.")
            if not people.are_all_fitted_rows:
                warn(f"{notes[0]} The averages describe the other rows of `data`.")
        return replace(
            whole,
            frame=frame[kept],
            arrays={key: values[kept] for key, values in beside.items()},
            share=share[kept] / share[kept].sum(),
            counts=np.ones(kept.sum()) if clustered else counts[kept],
            unit=unit[kept],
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
