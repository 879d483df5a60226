"""Read who a population's rows are: their weights, counts, clusters and subjects.

These come by name from the table given. Only what the fit took as arrays has to come from the
fitted rows, and so needs the table's rows to be recognised among those.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.given import Column
from jaxsurv.data.new_rows import Sampling, per_row
from jaxsurv.data.outcome.subjects import late_starts, refuse_split_rows
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.columns import Table, floats, kind_of, numbers
from jaxsurv.data.tables.groups import Groups
from jaxsurv.errors import DataError, quoted, refuse_rows

_REMEDIES = {
    "weights": "Pass `weights`, or `weights=1` if each row is to count once.",
    "counts": "Pass `weights`, or `weights=1` if each row is to count once.",
    "cluster": "Pass `cluster`, or `cluster=range(len(data))` if its rows are independent.",
}


@dataclass(frozen=True, eq=False)
class People:
    sampling: Sampling
    fitted: Covariates | None  # None for a saved or scanned fit
    table: Table
    labels: pd.Index
    complete: np.ndarray  # [rows] bool: those that have a prediction

    def weights(self, given: Column) -> np.ndarray:
        """Give ``[rows]``, with NaN where the fit's own column has a gap."""
        if given is None:
            return self._multipliers("weights", required=True)
        values = numbers(self._per_row(given, "weights"), "weights")
        remedy = "It must be a number, zero or more."
        refuse_rows(~(values >= 0), "`weights` is negative or missing", remedy, self.labels)
        return values

    def counts(self, required: bool) -> np.ndarray:
        if required and (total := self.sampling.unexplained_n) not in (None, len(self.table)):
            for name in self.table.names:
                if kind_of(self.table[name]) == "number" and self.table[name].sum() == total:
                    raise DataError(
                        f"`{name}` adds up to the fit's n, but its file is too old to say if it "
                        f"held `counts`. Refit it. Or: {_REMEDIES['counts']}"
                    )
        return self._multipliers("counts", required)

    def units(self, cluster: Column, required: bool) -> np.ndarray:
        """Number the independent units, with the fit's own first: ``[rows]``, or -1 for a gap."""
        sample, rows = self._sample, len(self.table)
        grouping = None if sample is None else sample.resampled
        if cluster is not None:
            labels = pd.Index(self._per_row(cluster, "cluster"))
        else:
            labels = self._labels("cluster" if "cluster" in self.sampling.columns else "subject")
        if labels is None and "cluster" in self.sampling.columns and required and rows > 1:
            self._refuse("cluster")

        fitted_units = 0 if sample is None else len(grouping.levels if grouping else sample.stop)
        if labels is not None and grouping is not None:
            known = grouping.levels.get_indexer(labels)
        elif grouping is not None:
            known = np.where(self._position >= 0, grouping.codes[self._position], -1)
        else:
            known = self._position
        if labels is None:
            return np.where(known >= 0, known, fitted_units + np.arange(rows))
        codes = labels.factorize()[0]
        if grouping is None and codes.max() + 1 < np.sum(codes >= 0):
            known = np.full(rows, -1)  # clusters of rows that the fit took one by one
        return np.select([codes < 0, known >= 0], [-1, known], fitted_units + codes)

    def one_row_each(self, usable: np.ndarray, covariates: pd.DataFrame) -> np.ndarray:
        """Mark the first `usable` row of each subject, so that split follow-up counts once."""
        subjects = self._labels("subject")
        if subjects is None:
            self._refuse_if_split(usable)
            return usable
        rows, start = np.flatnonzero(usable), self._column("start")
        if start is not None:
            rows = rows[np.argsort(floats(start)[rows], kind="stable")]
        later = subjects[rows].duplicated()
        if later.any():
            codes = subjects[rows].factorize()[0]
            patterns = covariates.iloc[rows].assign(**{"#subject": codes})
            refuse_rows(
                later & ~patterns.duplicated().to_numpy(),
                "A subject's covariates or state change",
                "Predictions hold them fixed, so pass one row for each subject, such as the first.",
                self.labels[rows],
            )
        return np.isin(np.arange(len(usable)), rows[~later])

    @property
    def are_all_fitted_rows(self) -> bool:
        return self._sample is not None and np.sum(self._position >= 0) == len(self._sample.stop)

    @property
    def _sample(self) -> Sample | None:
        return None if self.fitted is None else self.fitted.sample

    def _per_row(self, given: Column, option: str) -> pd.Series:
        return per_row(self.table[given] if isinstance(given, str) else given, option, self.labels)

    def _names(self, key: str) -> list[str] | None:
        """Give the names of the fit's columns for an option, if the table has them."""
        names = self.sampling.columns.get(key)
        return names if names and set(names) <= set(self.table.names) else None

    def _column(self, key: str) -> pd.Series | None:
        """Give the table's column for an option or a part of the outcome, if it holds numbers."""
        names = self._names(key)
        usable = names is not None and kind_of(self.table[names[0]]) == "number"
        return self.table[names[0]] if names and usable else None

    def _recognised(self) -> bool:
        """Whether each row is a fitted one, or else one that the fit dropped."""
        return self.are_all_fitted_rows or bool(np.all(self._position[self.complete] >= 0))

    def _multipliers(self, key: str, required: bool) -> np.ndarray:
        if key not in self.sampling.columns:
            return np.ones(len(self.table))
        if names := self._names(key):
            values = numbers(self.table[names[0]], names[0], self.labels)
            remedy = "It must be zero or more."
            refuse_rows(values < 0, f"`{names[0]}` is negative", remedy, self.labels)
            return values
        if self._sample is not None and self._recognised():
            fitted = getattr(self._sample, key)
            return np.where(self._position >= 0, fitted[self._position], 0.0)
        if required and len(self.table) > 1:
            self._refuse(key)
        return np.ones(len(self.table))

    def _labels(self, key: str) -> pd.Index | None:
        """Give each row's cluster or subject, if that can be told."""
        if names := self._names(key):
            columns = [self.table[name] for name in names]
            return pd.MultiIndex.from_arrays(columns) if len(names) > 1 else pd.Index(columns[0])
        if key not in self.sampling.columns or self._sample is None or not self._recognised():
            return None
        groups: Groups = getattr(self._sample, key)
        labels = groups.levels[groups.codes[self._position]]
        known = self._position >= 0
        return labels if known.all() else labels.to_flat_index().astype(object).where(known)

    def _refuse(self, key: str) -> NoReturn:
        names = self.sampling.columns[key]
        cause = f"`data` lacks {quoted(names)}" if names else "`data` cannot be matched to them"
        raise DataError(f"The fitted rows had `{key}`, but {cause}. {_REMEDIES[key]}")

    def _refuse_if_split(self, usable: np.ndarray) -> None:
        start, stop, event = (self._column(key) for key in ("start", "time", "event"))
        sample = self._sample
        if sample is not None and sample.start is not None and self._recognised():
            rows = self._position[usable & (self._position >= 0)]
            outcome = (sample.start[rows], sample.stop[rows], sample.event[rows])
        elif start is not None and stop is not None:
            usable = usable & start.notna().to_numpy() & stop.notna().to_numpy()
            ended = np.zeros(len(usable), bool) if event is None else floats(event) == 1
            outcome = (floats(start)[usable], floats(stop)[usable], ended[usable])
        else:
            return
        if len(outcome[0]) and late_starts(*outcome, np.ones(len(outcome[0]))).look_split:
            refuse_split_rows(
                "those followed longest would count most in the average",
                "Pass one row for each person, or refit with their ids as `subject`.",
            )

    @cached_property
    def _position(self) -> np.ndarray:
        """Give each row's place among the fitted ones, or -1: ``[rows]``.

        Rows are paired by their labels, by their order, or by what they hold. A pairing is taken
        only if every pair agrees in all the columns that both sides have.
        """
        nowhere = np.full(len(self.table), -1)
        if (sample := self._sample) is None:
            return nowhere
        pairs, trials = self._columns_on_both_sides(), []
        if sample.index.is_unique and self.labels.is_unique:
            trials.append(sample.labels.get_indexer(self.labels))
        if len(self.table) == len(sample.kept):
            trials.append(np.where(sample.kept, np.cumsum(sample.kept) - 1, -1))
        for trial in trials:
            position = np.where(self.complete, trial, -1)
            paired = np.flatnonzero(position >= 0)
            in_place = np.array_equal(position, np.arange(len(sample.stop)))
            rows = (slice(None), slice(None)) if in_place else (paired, position[paired])
            if len(paired) and all(_agree(a.iloc[rows[0]], b.iloc[rows[1]]) for a, b in pairs):
                return position
        hashes = np.zeros(len(self.table) + len(sample.stop), np.uint64)
        for pair in pairs:
            hashes = pd.util.hash_array(hashes + _comparable(*pair))
        mine, theirs = np.split(hashes, [len(self.table)])
        nowhere[self.complete] = _pair_equal(mine[self.complete], theirs)
        return nowhere

    def _columns_on_both_sides(self) -> list[tuple[pd.Series, pd.Series]]:
        """Pair each column of the table with that of the fitted rows, where they have it."""
        assert self.fitted is not None
        sample, named = self.fitted.sample, self.sampling.columns
        names = dict.fromkeys([*sample.covariates, *self.fitted.design.variables])
        columns = {name: self.fitted.column(name) for name in names if name in self.table.names}
        for key in ("weights", "counts", "start", "time"):
            if self._column(key) is not None:
                columns[named[key][0]] = getattr(sample, "stop" if key == "time" else key)  # type: ignore[index]
        if sample.strata is not None:
            for level, name in enumerate(sample.strata.levels.names):
                if name in self.table.names:
                    columns[name] = sample.strata.levels.get_level_values(level)[sample.row_strata]
        return [(self.table[name], pd.Series(of, copy=False)) for name, of in columns.items()]


def _agree(given: pd.Series, fitted: pd.Series) -> bool:
    if kind_of(given) == kind_of(fitted) == "number":
        gap = np.abs(floats(given) - floats(fitted)).max()
        if np.isfinite(gap):
            return bool(gap <= 1e-7 * np.abs(floats(fitted)).max())
    mine, theirs = np.split(_comparable(given, fitted), 2)
    return np.array_equal(mine, theirs)


def _comparable(given: pd.Series, fitted: pd.Series) -> np.ndarray:
    """Join two columns as whole numbers that are equal where the values are, up to round-off."""
    if kind_of(given) == kind_of(fitted) == "number":
        scale = np.pi * np.nanmax(np.abs(floats(fitted)), initial=1e-300)
        steps = np.rint(np.r_[floats(given), floats(fitted)] / scale * 1e7)
        return np.nan_to_num(steps + 0.0, nan=0.5).view(np.uint64)
    joined = np.r_[given.to_numpy(object, na_value=None), fitted.to_numpy(object, na_value=None)]
    return pd.factorize(joined)[0].astype(np.uint64)


def _pair_equal(mine: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Pair equal rows in turn, if the table has all or none of the fitted rows of each kind.

    Any other table is another population, whose rows merely resemble the fitted ones.
    """
    known, met = np.isin(mine, theirs), np.flatnonzero(np.isin(theirs, mine))
    position = np.full(len(mine), -1)
    rows = np.flatnonzero(known)[np.argsort(mine[known], kind="stable")]
    partners = met[np.argsort(theirs[met], kind="stable")]
    only_fitted_rows = known.all() or len(met) == len(theirs)
    if only_fitted_rows and np.array_equal(mine[rows], theirs[partners]):
        position[rows] = partners
    return position
