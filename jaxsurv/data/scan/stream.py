"""Passes over a scan: validated blocks of rows, and what they add up to."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

from jaxsurv.data.formula import terms as formulas
from jaxsurv.data.formula.absent_labels import describe_absent, values_seen
from jaxsurv.data.formula.context import resolve
from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.formula.missing import MissingRows, warn_of_gaps
from jaxsurv.data.hosts import from_everyone
from jaxsurv.data.inputs import Selection, read_formula, select
from jaxsurv.data.sample import dropped_notes
from jaxsurv.data.scan.source import Scan, column_kinds
from jaxsurv.data.tables.columns import StoredAsText, kind_of, refuse_words
from jaxsurv.data.tables.tally import Tally
from jaxsurv.data.wire import exchanged
from jaxsurv.errors import DataError, quietly

Result = TypeVar("Result")


class Stream:
    """A formula applied to a scan."""

    def __init__(
        self,
        text: Any,
        scan: Scan,
        keywords: Mapping[str, Any],
        in_time: bool = False,
        several: bool = False,
        between: bool = False,
        also: Sequence[formulas.Term] = (),
        check: Callable[[formulas.Formula], None] = lambda _: None,
    ) -> None:
        """The options are those of `gather`."""
        self.keywords = {key: value for key, value in keywords.items() if value is not None}
        if "subject" in self.keywords:
            raise DataError(
                "`subject` needs all rows at once, which a scan never holds. Load them with `read`."
            )
        named = [[value] if isinstance(value, str) else value for value in self.keywords.values()]
        if not isinstance(text, str) or not all(
            isinstance(v, list | tuple) and all(isinstance(n, str) for n in v) for v in named
        ):
            raise DataError("A scan takes a formula, and column names for its per-row keywords.")
        reserved = [name for names in named for name in names]
        self.text, self.scan, self.in_time, self.also = text, scan, in_time, also
        formula = read_formula(text, scan._names, reserved)
        check(formula)
        if formula.grouped or (formula.between and not between):
            raise DataError(
                "Here a scan cannot take `Intervals` or `Between`. Load it with `read`."
            )
        if formula.frailties:
            raise DataError("Only a regression takes `frailty(...)`. Leave it out here.")
        if formula.censored is not None and not several:
            raise DataError(
                "Here a scan takes one kind of event. Write `Surv(time, cause == 1)`, or load the "
                "rows with `read`."
            )
        self.formula = formulas.separate_time(formula)[0] if in_time else formula
        self.expressions = [*self.formula.expressions(), *map(Expression.column, reserved)]
        self.expressions += [factor for term in also for factor in term]
        self.context = resolve(self.expressions, scan._names, -1)
        used = self.context.columns_of(self.expressions)
        self.columns = [name for name in scan._names if name in used]
        self.notes: tuple[str, ...] = ()
        self.doubts: list[str] = []
        self.n_dropped = 0
        scan._prepare(self.columns)

    def everywhere(self, work: Callable[[], Result]) -> list[Result]:
        return from_everyone(work, self.scan._distributed)

    def select(self, frame: pd.DataFrame) -> Selection:
        return select(
            self.text, frame, self.keywords, False, self.in_time, self.context, also=self.also
        )

    def blocks(
        self, use: Callable[[Selection], Result], log: "_Log | None" = None
    ) -> Iterator[Result]:
        """Apply `use` to each of this process's blocks that has a complete row.

        Only a survey, which keeps a `log`, lets warnings through.
        """
        for name, frame in self.scan._frames(self.columns):
            try:
                if log is not None:
                    log.check_kinds(name, frame)
                with quietly(log is None):
                    chosen = self.select(frame)
                    results = [use(chosen)] if len(chosen.cells) else []
                    if log is not None and not self.context.learning:
                        log.add(values_seen(self.expressions, chosen.all_cells, self.context))
            except DataError as error:
                if isinstance(error, StoredAsText):
                    self.find_word(error.column)
                raise DataError(f"{name}: {error}") from None
            if log is not None:
                log.count(len(frame), len(chosen.cells), chosen.n_incomplete, chosen.missing)
            yield from results

    def find_word(self, column: str) -> None:
        """Name the file and the row of the first cell that makes text of a column of numbers."""
        for name, frame in self.scan._frames([column]) if column in self.columns else ():
            try:
                if kind_of(frame[column]) == "label":
                    refuse_words(frame[column], column, frame.index)
            except DataError as error:
                raise DataError(f"{name}: {error}") from None

    def tally(
        self, tables: Callable[[Selection], Mapping[Any, pd.DataFrame]]
    ) -> dict[Any, pd.DataFrame]:
        """Tally some tables of every block, over all processes, and note what was dropped."""

        def here() -> _Log:
            log = _Log()
            for found in self.blocks(tables, log):
                log.add(found)
            return log

        shares, total = self.everywhere(here), _Log()
        for log in shares:
            total.absorb(log)
        if not total.used:
            raise DataError("There are no rows to analyse: the scan has none that is complete.")
        self._describe(total)
        tallies = [log.tallies for log in shares]
        keys = dict.fromkeys(key for share in tallies for key in share)
        found = {
            key: Tally.merged([share[key] for share in tallies if key in share]) for key in keys
        }
        self.doubts = describe_absent(found, self.context)
        return found

    def _describe(self, log: "_Log") -> None:
        if not self.n_dropped:
            where = {
                name: MissingRows(f"{count:,} of the rows", count, log.rows)
                for name, count in log.missing.items()
            }
            warn_of_gaps(where, self.formula.outcome.values(), self.expressions)
        self.n_dropped, weightless = log.incomplete, log.rows - log.used - log.incomplete
        self.notes = dropped_notes(log.incomplete, log.missing, weightless)


@exchanged
class _Log:
    def __init__(self) -> None:
        self.rows = self.used = self.incomplete = 0
        self.missing: dict[str, int] = {}
        self.kinds: dict[str, tuple[str, str]] = {}
        self.tallies: dict[Any, Tally] = {}

    def add(self, tables: Mapping[Any, pd.DataFrame]) -> None:
        for key, frame in tables.items():
            self.tallies.setdefault(key, Tally()).add(frame)

    def count(self, rows: int, used: int, incomplete: int, missing: Mapping[str, int]) -> None:
        self.rows += rows
        self.used += used
        self.incomplete += incomplete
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
