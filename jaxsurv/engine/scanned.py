"""Rows that are never all in memory: read from their source, or mapped from its spill."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial, reduce

import jax
import numpy as np

from jaxsurv.engine import devices, transfers
from jaxsurv.engine.blocks import add
from jaxsurv.engine.protocols import Block, Design, PyTree, Rows, Total, Units
from jaxsurv.engine.rows import MemoryRows, most_lanes
from jaxsurv.engine.runtime.lanes import in_lanes
from jaxsurv.engine.runtime.spill import Spill, spill_of


def _has_room_on_device() -> bool:
    """An accelerator keeps a scan's parts for the next pass, in up to half of its memory."""
    limit, used = devices.memory_of(devices.current())
    return devices.on_accelerator() and used < limit / 2


def _kept(part: MemoryRows, spill: Spill) -> Callable[[], MemoryRows]:
    return lambda: part


def _spilled(part: MemoryRows, spill: Spill) -> Callable[[], MemoryRows]:
    """Write a part's arrays, and give what makes it again."""
    units, size, padding = part.units, part.size, part.padding
    length, clusters = units.length, units.clusters
    arrays, structure = jax.tree.flatten(
        (part.blocks, part.order, (units.weights, units.counts, units.cluster))
    )
    record = len(spill)
    spill.add(list(map(np.asarray, arrays)))

    def again() -> MemoryRows:
        blocks, order, (weights, counts, cluster) = jax.tree.unflatten(structure, spill[record])
        units = Units(length, weights, counts, cluster, clusters)
        return MemoryRows(transfers.put_rows(blocks), units, size, order, padding)

    return again


@dataclass(frozen=True, eq=False)
class ScannedRows(Rows):
    """`read` yields this process's rows. `combine` joins what every process yields."""

    read: Callable[[], Iterator[MemoryRows]]
    combine: Callable[[Callable[[], Iterator[PyTree]], Callable[..., PyTree]], PyTree]
    may_spill: bool = True
    resident = False

    def _in_runs(
        self, work: Callable[[Iterable[MemoryRows]], Total], cells: int | None = None
    ) -> list[Total]:
        """Do `work` on runs of this process's parts: one run, unless `cells` leaves room."""
        spill = spill_of(self) if self.may_spill else None
        if spill is None:
            return [work(self.read())]
        if spill.outline is None:
            with closing(self._read_into(spill)) as parts:  # an error must stop the writer too
                return [work(parts)]
        makers, rows = spill.outline

        def run(some: Sequence[Callable[[], MemoryRows]]) -> Total:
            return work(make() for make in some)

        return in_lanes(run, makers, 1 if cells is None else most_lanes(rows, cells))

    def _read_into(self, spill: Spill) -> Generator[MemoryRows, None, None]:
        makers: list[Future] = []
        rows = 0
        # A part is written while it is in use and the next is encoded.
        with ThreadPoolExecutor(1) as writer:
            for part in self.read():
                if makers:
                    makers[-1].result()
                if not spill.failed:
                    keep = _kept if _has_room_on_device() else _spilled
                    makers.append(writer.submit(keep, part, spill))
                    rows += part.units.length
                yield part
        spill.outline = ([maker.result() for maker in makers], rows)

    def fold(
        self,
        step: Callable[[Total, Block], Total],
        start: Callable[[], Total],
        join: Callable[[Total, Total], Total] = add,
        cells: int = 0,
    ) -> Total:
        def run(parts: Iterable[MemoryRows]) -> Total:
            running = start()
            for part in parts:
                # Without the wait, unread blocks would pile up in memory.
                running = jax.block_until_ready(reduce(step, part.blocks, running))
            return running

        # Hosts exchange bare arrays.
        whole = partial(jax.tree.unflatten, jax.tree.structure(start()))
        return whole(
            self.combine(
                lambda: map(jax.tree.leaves, jax.device_get(self._in_runs(run, cells))),
                lambda left, right: jax.tree.leaves(join(whole(left), whole(right))),
            )
        )

    def score_totals(self, scores: Callable[[Block], PyTree]) -> np.ndarray:
        def run(parts: Iterable[MemoryRows]) -> list[np.ndarray]:
            totals = (part.score_totals(scores) for part in parts)
            return [reduce(add, totals, first) for first in totals]

        return self.combine(lambda: iter(self._in_runs(run)[0]), add)

    def with_designs(self, redesign: Callable[[Design], Design]) -> Rows:
        return _Redesigned(self, redesign)


@dataclass(frozen=True, eq=False)
class _Redesigned(Rows):
    """It shares the spill of the `rows`."""

    rows: ScannedRows
    redesign: Callable[[Design], Design]
    resident = False

    @property
    def combine(self) -> Callable[..., PyTree]:
        return self.rows.combine

    def read(self) -> Iterator[MemoryRows]:
        return (part.with_designs(self.redesign) for part in self.rows.read())

    def _changed(self, block: Block) -> Block:
        return block._replace(design=self.redesign(block.design))

    def fold(
        self,
        step: Callable[[Total, Block], Total],
        start: Callable[[], Total],
        join: Callable[[Total, Total], Total] = add,
        cells: int = 0,
    ) -> Total:
        return self.rows.fold(lambda total, b: step(total, self._changed(b)), start, join, cells)

    def score_totals(self, scores: Callable[[Block], PyTree]) -> np.ndarray:
        return self.rows.score_totals(lambda block: scores(self._changed(block)))

    def with_designs(self, redesign: Callable[[Design], Design]) -> Rows:
        return _Redesigned(self.rows, lambda design: redesign(self.redesign(design)))
