"""Count and time what passes from the host to a device: calls of kernels, and bytes."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np


class Passage(NamedTuple):
    stage: str  # "upload", or "kernel"
    uploaded: int  # bytes
    began: float
    ended: float


@dataclass
class Meter:
    passages: list[Passage] = field(default_factory=list)

    @property
    def calls(self) -> int:
        return sum(passage.stage == "kernel" for passage in self.passages)

    @property
    def uploaded(self) -> int:
        return sum(passage.uploaded for passage in self.passages)

    def seconds(self, stage: str) -> float:
        return covered([(own.began, own.ended) for own in self.passages if own.stage == stage])


_running: list[Meter] = []


@contextmanager
def metering() -> Iterator[Meter]:
    """Watch every thread. Each passage is waited for, so that none overlaps the host's work."""
    _running.append(meter := Meter())
    try:
        yield meter
    finally:
        _running.pop()


def metered(stage: str, work: Callable[..., Any], *arguments: Any) -> Any:
    if not _running:
        return work(*arguments)
    leaves = jax.tree.leaves(arguments)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):  # it is part of another kernel
        return work(*arguments)
    uploaded = sum(leaf.nbytes for leaf in leaves if isinstance(leaf, np.ndarray))
    began = time.perf_counter()
    result = jax.block_until_ready(work(*arguments))
    _running[-1].passages.append(Passage(stage, uploaded, began, time.perf_counter()))
    return result


def covered(spans: list[tuple[float, float]]) -> float:
    """Give the time that some spans cover, which may nest or overlap."""
    total = reached = 0.0
    for begin, end in sorted(spans):
        total += max(end - max(begin, reached), 0)
        reached = max(end, reached)
    return total
