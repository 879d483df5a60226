"""Passes over a scan: validated blocks of rows, and what they add up to."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxsurv.data import formula as formulas
from jaxsurv.data.expressions import Expression, resolve
from jaxsurv.data.hosts import from_everyone
from jaxsurv.data.row_by_row import first_dependent, refuse_dependent
from jaxsurv.data.rows import NoRows, Rows, gather
from jaxsurv.data.sample import dropped_notes
from jaxsurv.data.scan import Scan, column_kinds
from jaxsurv.data.tally import Tally
from jaxsurv.errors import DataError, listing, warn

Result = TypeVar("Result")


class Stream:
    """A formula applied to a scan."""

    def __init__(
        self, text: Any, scan: Scan, keywords: Mapping[str, Any], in_time: bool = False
    ) -> None:
        self.keywords = {key: value for key, value in keywords.items() if value is not None}
        named = [[value] if isinstance(value, str) else value for value in self.keywords.values()]
        if not isinstance(text, str) or not all(
            isinstance(v, list | tuple) and all(isinstance(n, str) for n in v) for v in named
        ):
            raise DataError("A scan takes a formula, and column names for its per-row keywords.")
        reserved = [name for names in named for name in names]
        self.text, self.scan, self.in_time = text, scan, in_time
        formula = formulas.parse(text, tuple(scan._names), tuple(reserved))
        if formula.grouped:
            raise DataError("A scan cannot take `Intervals`. Load the table with `read`.")
        self.formula = formulas.separate_time(formula)[0] if in_time else formula
        expressions = [*self.formula.expressions(), *map(Expression.column, reserved)]
        used, self.context = resolve(expressions, scan._names, -1)
        self.columns = [name for name in scan._names if name in used]
        self.notes: tuple[str, ...] = ()
        self.n_dropped = 0
        scan._prepare()

    def everywhere(self, work: Callable[[], Result]) -> list[Result]:
        return from_everyone(work, self.scan._distributed)

    def blocks(self, use: Callable[[Rows], Result], log: "_Log | None" = None) -> Iterator[Result]:
        """Apply `use` to each of this process's blocks that has a complete row."""
        for name, frame in self.scan._frames(self.columns):
            try:
                if log is not None:
                    log.check_kinds(name, frame)
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*they have no outcome")
                    rows = gather(
                        self.text, frame, self.keywords, in_time=self.in_time, scope=self.context
                    )
                if log is not None:
                    log.count(len(frame), len(rows.frame), rows.n_incomplete, rows.missing)
                result = use(rows)
            except NoRows:
                if log is not None:
                    log.count(
                        len(frame),
                        0,
                        int(frame.isna().any(axis=1).sum()),
                        frame.isna().sum().to_dict(),
                    )
                continue
            except DataError as error:
                raise DataError(f"{name}: {error}") from None
            yield result

    def survey(
        self, tables: Callable[[Rows], Mapping[Any, pd.DataFrame]]
    ) -> dict[Any, pd.DataFrame]:
        """Tally some tables of every block, over all processes, and note what was dropped."""

        def here() -> tuple[dict[Any, Tally], _Log]:
            tallies: dict[Any, Tally] = {}
            log = _Log()
            for found in self.blocks(tables, log):
                for key, frame in found.items():
                    tallies.setdefault(key, Tally()).add(frame)
            return tallies, log

        shares, total = self.everywhere(here), _Log()
        for _, log in shares:
            total.absorb(log)
        if not total.used:
            raise DataError("There are no rows to analyse: the scan has none that is complete.")
        self._describe(total)
        found = [tallies for tallies, _ in shares if tallies]
        return {key: Tally.merged([tallies[key] for tallies in found]) for key in found[0]}

    def _describe(self, log: "_Log") -> None:
        missing = {name: count for name, count in log.missing.items() if count}
        self.n_dropped = log.incomplete
        self.notes = dropped_notes(log.incomplete, missing, log.rows - log.used - log.incomplete)
        of_outcome = [name for part in self.formula.outcome.values() for name in part.names()[0]]
        if absent := [name for name in missing if name in of_outcome]:
            warn(f"Rows with {listing(absent)} missing have no outcome, and are dropped.")


class _Log:
    def __init__(self) -> None:
        self.rows = self.used = self.incomplete = 0
        self.missing: dict[str, int] = {}
        self.kinds: dict[str, tuple[str, str]] = {}

    def count(self, rows: int, used: int, incomplete: int, missing: Mapping[str, int]) -> None:
        self.rows, self.used, self.incomplete = (
            self.rows + rows,
            self.used + used,
            self.incomplete + incomplete,
        )
        for name, count in missing.items():
            self.missing[name] = self.missing.get(name, 0) + count

    def check_kinds(self, file: str, frame: pd.DataFrame) -> None:
        self._agree({name: (kind, file) for name, kind in column_kinds(frame).items()})

    def absorb(self, other: "_Log") -> None:
        self.count(other.rows, other.used, other.incomplete, other.missing)
        self._agree(other.kinds)

    def _agree(self, kinds: Mapping[str, tuple[str, str]]) -> None:
        for name, (kind, file) in kinds.items():
            known, source = self.kinds.setdefault(name, (kind, file))
            if known != kind:
                raise DataError(
                    f"`{name}` holds {kind}s in {file} but {known}s in {source}. Make them match."
                )


def collapse(text: Any, scan: Scan, keywords: Mapping[str, Any]) -> tuple[pd.DataFrame, Stream]:
    """Reduce a scan to its distinct rows, with how often each occurs as ``#count``."""
    for key in ("weights", "cluster"):
        if keywords.get(key) is not None:
            raise DataError(
                f"This estimator cannot take `{key}` from a scan. Load the columns with `read`."
            )
    stream = Stream(text, scan, keywords)
    if stream.formula.specials["cluster"]:
        raise DataError(
            "This estimator cannot take `cluster` from a scan. Load the columns with `read`."
        )

    def counted(rows: Rows) -> dict[str, pd.DataFrame]:
        refuse_dependent(first_dependent(stream.formula.expressions(), rows.frame, stream.context))
        counts = next(iter(rows.extras.get("counts", {}).values()), None)
        return {
            "rows": rows.frame.assign(
                **{"#count": 1.0 if counts is None else np.asarray(counts, float)}
            )
        }

    return stream.survey(counted)["rows"], stream
