"""Share results among the processes of a `jax.distributed` job."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np

from jaxsurv.binning import bucket
from jaxsurv.data import wire
from jaxsurv.errors import DataError

Result = TypeVar("Result")
# A slow process is waited for. A dead one is found sooner, by its missing heartbeat.
_PATIENCE_MINUTES = 14 * 24 * 60


def from_everyone(work: Callable[[], Result], distributed: bool) -> list[Result]:
    """Run `work` here, and give every process's result in rank order.

    A failure is shared too, so that all processes stop with its message and none is left waiting.
    """
    if not distributed:
        return [work()]
    failure = None
    try:
        payload = wire.dumps((work(), None))
    except Exception as error:
        failure, kind = error, "" if isinstance(error, DataError) else f"{type(error).__name__}: "
        payload = wire.dumps((None, f"{kind}{error}"))
    outcomes = [wire.loads(part) for part in _all_gather(payload)]
    for rank, (_, message) in enumerate(outcomes):
        if message is not None:
            raise DataError(f"Process {rank}: {message}") from failure
    return [result for result, _ in outcomes]


def _wait_for_everyone() -> None:
    """Meet through the coordinator, because Gloo gives up on a process that is 30 s behind.

    JAX has no public barrier but those built on the collectives themselves.
    """
    from jax._src import distributed, xla_bridge

    # The backend comes first: another process may already be waiting within its own start-up.
    with ExitStack() as limits:
        if not xla_bridge.backends_are_initialized():
            limits.enter_context(
                xla_bridge.cpu_get_local_topology_timeout_minutes(_PATIENCE_MINUTES)
            )
            limits.enter_context(
                xla_bridge.cpu_get_global_topology_timeout_minutes(_PATIENCE_MINUTES + 1)
            )
        xla_bridge.backends()
    client: Any = distributed.global_state.client
    client.wait_at_barrier("jaxsurv", 60_000 * _PATIENCE_MINUTES)


def _all_gather(payload: bytes) -> list[bytes]:
    import jax
    from jax.experimental.multihost_utils import process_allgather

    if not jax.distributed.is_initialized():
        raise DataError(
            "A distributed scan needs `jax.distributed.initialize(...)` to be called first, and "
            "every call that reads it must come before `jax.distributed.shutdown()`."
        )
    try:
        _wait_for_everyone()
        sizes = process_allgather(np.array([len(payload)], np.uint32)).ravel()
        padded = np.frombuffer(payload.ljust(bucket(int(sizes.max()), 4096), b"\0"), np.uint8)
        parts = process_allgather(padded).reshape(len(sizes), -1)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError(
            f"Another process has died or cannot be reached, so there is no result: {error}"
        ) from None
    return [part[:size].tobytes() for part, size in zip(parts, sizes, strict=True)]
