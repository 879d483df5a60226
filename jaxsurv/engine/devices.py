"""Choose devices, and spread each block's rows over several of them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsurv.engine.protocols import PyTree
from jaxsurv.errors import DataError

Device = Any  # `jax.Device`, which type checkers cannot see
Choice = str | Device | Sequence[Device] | None
Addresses = tuple[tuple[str, int], ...]
_chosen: ContextVar[tuple[Device, ...]] = ContextVar("devices", default=())


def _find(device: Choice) -> tuple[Device, ...]:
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
def running_on(device: Choice = None) -> Iterator[None]:
    """Work in float64 on the chosen devices, then leave JAX's settings as they were."""
    with _placed_on(() if device is None else _find(device)), jax.enable_x64(True):
        yield


@contextmanager
def _placed_on(devices: tuple[Device, ...]) -> Iterator[None]:
    token = _chosen.set(devices)
    try:
        first = devices[0] if devices else jax.default_device.value
        with standard_settings(), jax.default_device(first):
            yield
    finally:
        _chosen.reset(token)


@contextmanager
def standard_settings() -> Iterator[None]:
    """Set aside the caller's mesh and `disable_jit`, under which compiled kernels cannot run."""
    with jax.disable_jit(False), ExitStack() as settings:
        if not jax.sharding.get_abstract_mesh().empty:
            with suppress(ValueError):  # JAX allows no change of mesh within a trace
                settings.enter_context(jax.set_mesh(None))
        yield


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


def placement() -> Hashable:
    """All that decides where a kernel runs."""
    return _chosen.get(), jax.default_device.value


def current() -> Device:
    device = jax.default_device.value
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def several() -> bool:
    return len(_chosen.get()) > 1


def on_accelerator() -> bool:
    return current().platform != "cpu"


def _mesh() -> Mesh:
    return Mesh(np.array(_chosen.get()), ("rows",))


def _by_rows(leaf: np.ndarray) -> PartitionSpec:
    """An array that all rows share has a length of one on its last axis."""
    if np.shape(leaf)[-1] == 1:
        return PartitionSpec()
    return PartitionSpec(*[None] * (np.ndim(leaf) - 1), "rows")


def put_rows(tree: PyTree) -> PyTree:
    """Move arrays whose last axis runs over rows to the chosen devices, once.

    A kernel on the CPU reads aligned NumPy arrays in place, and moving them only costs time.
    """
    if several():
        places = jax.tree.map(lambda leaf: NamedSharding(_mesh(), _by_rows(leaf)), tree)
        return jax.device_put(tree, places)
    return jax.device_put(tree) if on_accelerator() else tree


class Sharing(NamedTuple):
    """How a kernel that continues a total, its first argument, shares its rows among devices."""

    rows: tuple[int, ...]  # the positions of the arguments that run over rows
    per_row: bool  # whether it also returns arrays over rows
    peak: bool  # whether the total is a maximum


def on_mesh(function: Callable[..., PyTree], sharing: Sharing) -> Callable[..., PyTree]:
    mesh, whole = _mesh(), PartitionSpec()

    def share(running: PyTree, *rest: PyTree) -> PyTree:
        result = function(running if sharing.peak else jax.tree.map(jnp.zeros_like, running), *rest)
        total = result[0] if sharing.per_row else result
        if sharing.peak:
            return lax.pmax(total, "rows")
        total = jax.tree.map(jnp.add, running, lax.psum(total, "rows"))
        return (total, result[1]) if sharing.per_row else total

    def spread(*arguments: PyTree) -> PyTree:
        inputs = tuple(
            jax.tree.map(_by_rows, argument) if at in sharing.rows else whole
            for at, argument in enumerate(arguments)
        )
        outputs = (whole, PartitionSpec("rows")) if sharing.per_row else whole
        mapped = jax.shard_map(
            share, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False
        )
        return mapped(*arguments)

    return spread
