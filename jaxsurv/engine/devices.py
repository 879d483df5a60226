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
from jaxsurv.engine.runtime.allocator import take_memory_as_needed
from jaxsurv.errors import DataError
from jaxsurv.memory import require_memory

Device = Any  # `jax.Device`, which type checkers cannot see
Choice = str | Device | Sequence[Device] | None
Addresses = tuple[tuple[str, int], ...]
_chosen: ContextVar[tuple[Device, ...]] = ContextVar("devices", default=())
# With fewer numbers in its design, a fit takes a CPU a small part of a second.
_WORTH_A_CARD = 1 << 22
_COPIES = 3  # of the design that a fit may hold on a card, with its temporaries
_MOST_CELLS = 1 << 27
_NO_ACCELERATORS = ("cpu",)  # platforms


def _find(device: Choice) -> tuple[Device, ...]:
    if isinstance(device, str):
        try:
            return (jax.local_devices(backend=device)[0],)
        except RuntimeError:
            present = sorted({found.platform for found in jax.local_devices()})
            raise DataError(
                f"JAX finds no {device!r} device here, only {present}. Leave out `device`, or "
                "install JAX for that hardware (the `cuda13` or `cuda` extra for NVIDIA cards)."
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


def _unasked_card() -> Device | None:
    """Give the accelerator that JAX would use though nobody has named it."""
    if jax.default_device.value is not None or jax.default_backend() in _NO_ACCELERATORS:
        return None
    return jax.local_devices()[0]


def _by_size(cells: float) -> tuple[Device, ...]:
    """A design goes to the card if it is large, and fits there."""
    if (card := _unasked_card()) is None:
        return ()
    if cells >= _WORTH_A_CARD and 8 * _COPIES * cells <= free_memory(card):
        return (card,)
    try:
        return _find("cpu")
    except DataError:  # `JAX_PLATFORMS` leaves it out
        return ()


def holding(array: object) -> Device | None:
    """Give the accelerator that an array is on, or the first of them; None if it is the host's."""
    places = array.devices() if isinstance(array, jax.Array) else ()
    cards = (place for place in places if place.platform not in _NO_ACCELERATORS)
    return min(cards, key=lambda card: card.id, default=None)


def chosen_for(device: Choice, cells: float = 0) -> AbstractContextManager[None]:
    """Work on the devices asked for or, without any, on what suits a design of so many `cells`."""
    take_memory_as_needed()
    return _placed_on(_by_size(cells) if device is None else _find(device))


@contextmanager
def running_on(device: Choice = None, cells: float = 0) -> Iterator[None]:
    """Do as `chosen_for` in float64, then leave JAX's settings as they were."""
    with chosen_for(device, cells), jax.enable_x64(True):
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
    take_memory_as_needed()
    try:
        present = {(one.platform, one.id): one for one in jax.local_devices(backend=wanted[0][0])}
        return _placed_on(tuple(present[address] for address in wanted))
    except (IndexError, KeyError, RuntimeError):
        return _placed_on(_by_size(0))


def placement() -> Hashable:
    """All that decides where a kernel runs."""
    return _chosen.get(), jax.default_device.value, _NO_ACCELERATORS


def current() -> Device:
    device = jax.default_device.value
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def several() -> bool:
    return len(_chosen.get()) > 1


def on_accelerator() -> bool:
    return current().platform not in _NO_ACCELERATORS


def memory_of(device: Device) -> tuple[float, float]:
    """Give the bytes that JAX may take on a device, and those in use. A CPU states no limit."""
    stated = device.memory_stats() or {}
    return stated.get("bytes_limit") or np.inf, stated.get("bytes_in_use", 0)


def free_memory(device: Device | None = None) -> float:
    limit, used = memory_of(device or current())
    return limit - used


def cells_at_once() -> int:
    """Give the size of a kernel's temporary arrays on an accelerator: a sixtieth of its memory."""
    return int(min(memory_of(current())[0] / 8 / 60, _MOST_CELLS))


def require_device_memory(
    needed: float,
    what: str,
    remedy: str = 'Pass `device="cpu"` or several devices, or fit to a `scan`.',
) -> None:
    """Raise unless the chosen accelerators have room for `needed` bytes between them."""
    if on_accelerator():
        room = sum(map(free_memory, _chosen.get() or [current()]))
        require_memory(needed, f"On the {current().device_kind}, {what}", remedy, room)


def _mesh() -> Mesh:
    return Mesh(np.array(_chosen.get()), ("rows",))


def _by_rows(leaf: np.ndarray) -> PartitionSpec:
    """An array that all rows share has a length of one on its last axis."""
    if np.shape(leaf)[-1] == 1:
        return PartitionSpec()
    return PartitionSpec(*[None] * (np.ndim(leaf) - 1), "rows")


def shared_by_rows(leaf: np.ndarray) -> NamedSharding:
    return NamedSharding(_mesh(), _by_rows(leaf))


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
