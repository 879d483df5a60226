"""Choose devices, and spread each block's rows over several of them."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsurv.errors import DataError

Addresses = tuple[tuple[str, int], ...]
_chosen: ContextVar[tuple[Any, ...]] = ContextVar("devices", default=())


def _find(device: Any) -> tuple[Any, ...]:
    if isinstance(device, str):
        try:
            return (jax.local_devices(backend=device)[0],)
        except RuntimeError:
            present = sorted({found.platform for found in jax.local_devices()})
            raise DataError(
                f"JAX finds no {device!r} device here, only {present}. Leave out `device`, or "
                "install JAX for that hardware (the `cuda` extra for NVIDIA cards)."
            ) from None
    devices = tuple(device) if isinstance(device, list | tuple) else (device,)
    if not all(
        isinstance(one, jax.Device) and one.process_index == jax.process_index() for one in devices
    ):
        raise DataError(
            f'`device` must be "cpu", "gpu", or some of `jax.local_devices()`; got {device!r}.'
        )
    if len(devices) not in (1, 2, 4, 8, 16, 32, 64) or len(set(devices)) < len(devices):
        raise DataError(
            f"Rows are shared among 1, 2, 4, ... 64 distinct devices; got {len(devices)}."
        )
    return devices


@contextmanager
def running_on(device: Any = None) -> Iterator[None]:
    """Work in float64 on the chosen devices, then leave JAX's settings as they were."""
    with _placed_on(() if device is None else _find(device)), jax.enable_x64(True):
        yield


@contextmanager
def _placed_on(devices: tuple[Any, ...]) -> Iterator[None]:
    token = _chosen.set(devices)
    try:
        with jax.default_device(devices[0] if devices else jax.default_device.value):
            yield
    finally:
        _chosen.reset(token)


def addresses() -> Addresses:
    """Name the chosen devices, in a form that pickles."""
    return tuple((device.platform, device.id) for device in _chosen.get())


def back_on(wanted: Addresses) -> AbstractContextManager[None]:
    """Return to the devices at these `addresses` or, in a process without them, to the default."""
    try:
        present = {(one.platform, one.id): one for one in jax.local_devices(backend=wanted[0][0])}
        return _placed_on(tuple(present[address] for address in wanted))
    except (IndexError, KeyError, RuntimeError):
        return _placed_on(())


def chosen() -> bool:
    return bool(_chosen.get() or jax.default_device.value)


def several() -> bool:
    return len(_chosen.get()) > 1


def on_accelerator() -> bool:
    device = next(iter(_chosen.get()), None) or jax.default_device.value
    return getattr(device, "platform", device or jax.default_backend()) != "cpu"


def on_host() -> bool:
    """There a kernel reads aligned NumPy arrays in place, and moving them first only costs time."""
    return not chosen() and not on_accelerator()


def is_divided(array: Any) -> bool:
    """Say whether an array's rows are spread over several devices."""
    sharding = None if isinstance(array, jax.core.Tracer) else getattr(array, "sharding", None)
    return isinstance(sharding, NamedSharding) and sharding.mesh.size > 1


def by_rows(leaf: Any) -> PartitionSpec:
    return PartitionSpec(*[None] * (np.ndim(leaf) - 1), "rows")


def put_rows(tree: Any) -> Any:
    """Move arrays whose last axis runs over rows to the chosen devices, once."""
    devices = _chosen.get()
    if not several():
        return jax.device_put(tree, *devices)
    mesh = Mesh(np.array(devices), ("rows",))
    return jax.device_put(tree, jax.tree.map(lambda leaf: NamedSharding(mesh, by_rows(leaf)), tree))
