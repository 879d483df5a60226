"""Share blocks among a CPU's cores. XLA runs most of a block's arithmetic on just one."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")
# Launching a kernel holds Python's lock, so that more threads would only queue for it.
_MOST_LANES = 8


def cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_LANES - 1, "jaxsurv")


def meanwhile(work: Callable[[], Result], on_host: Callable[[], Item]) -> tuple[Result, Item]:
    """Do `work` in this thread, while another does what needs no JAX."""
    with ThreadPoolExecutor(1, "jaxsurv") as pool:
        try:
            other = pool.submit(on_host)
        except RuntimeError:  # no thread can start once the main one has ended
            return work(), on_host()
        return work(), other.result()


def in_lanes(
    work: Callable[[Sequence[Item]], Result], items: Sequence[Item], most: int = _MOST_LANES
) -> list[Result]:
    """Run `work` on up to `most` runs of consecutive items at once; give the results in order.

    The runs are fixed in advance, so that round-off does not depend on which thread is quicker.
    """
    count = min(most, _MOST_LANES, len(items), cores())
    if count <= 1:
        return [work(items)]
    runs = [items[len(items) * n // count : len(items) * (n + 1) // count] for n in range(count)]
    x64, device = jax.enable_x64.value, jax.default_device.value

    def lane(run: Sequence[Item]) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):  # each thread has its own settings
            return jax.block_until_ready(work(run))

    try:
        others = [_workers().submit(lane, run) for run in runs[1:]]
    except RuntimeError:  # the pool closes when the main thread ends, though others may go on
        return [lane(run) for run in runs]
    try:
        return [lane(runs[0]), *(other.result() for other in others)]
    finally:
        wait(others)
