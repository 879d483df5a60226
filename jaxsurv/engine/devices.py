"""Choose devices, and spread each block's rows over several of them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, update_wrapper
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsurv.errors import DataError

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
    devices = () if device is None else _find(device)
    token = _chosen.set(devices)
    try:
        with (
            jax.enable_x64(True),
            jax.default_device(devices[0] if devices else jax.default_device.value),
        ):
            yield
    finally:
        _chosen.reset(token)


def chosen() -> bool:
    return bool(_chosen.get() or jax.default_device.value)


def on_accelerator() -> bool:
    device = next(iter(_chosen.get()), None) or jax.default_device.value
    return getattr(device, "platform", device or jax.default_backend()) != "cpu"


def is_divided(array: Any) -> bool:
    """Say whether an array's rows are spread over several devices."""
    sharding = None if isinstance(array, jax.core.Tracer) else getattr(array, "sharding", None)
    return isinstance(sharding, NamedSharding) and sharding.mesh.size > 1


def _by_rows(leaf: Any) -> PartitionSpec:
    return PartitionSpec(*[None] * (np.ndim(leaf) - 1), "rows")


def put_rows(tree: Any) -> Any:
    """Move arrays whose last axis runs over rows to the chosen devices, once."""
    devices = _chosen.get()
    if len(devices) < 2:
        return jax.device_put(tree, *devices)
    mesh = Mesh(np.array(devices), ("rows",))
    return jax.device_put(
        tree, jax.tree.map(lambda leaf: NamedSharding(mesh, _by_rows(leaf)), tree)
    )


class RowKernel:
    """A compiled total over a block's rows. On several devices, each totals its own share.

    The first `static` arguments are static, and `rows` gives the positions of those that run over
    rows. With `running`, the next argument is a donated total to continue (a maximum, if `peak`).
    With `per_row`, the function also returns one array over rows.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        rows: tuple[int, ...],
        static: int = 1,
        running: bool = False,
        per_row: bool = False,
        peak: bool = False,
    ) -> None:
        self.function, self.rows, self.static = function, rows, static
        self.running, self.per_row, self.peak = running, per_row, peak
        self._options: Any = {
            "static_argnums": range(static),
            "donate_argnums": (static,) * running,
        }
        self.on_one_device = jax.jit(function, **self._options)
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        leaf = jax.tree.leaves(arguments[self.rows[0]])[0]
        if is_divided(leaf):
            return self._on_mesh(leaf.sharding.mesh)(*arguments)
        return self.on_one_device(*arguments)

    def lower(self, *arguments: Any) -> Any:
        return self.on_one_device.lower(*arguments)

    @cache  # noqa: B019  (kernels live as long as their modules)
    def _on_mesh(self, mesh: Mesh) -> Callable[..., Any]:
        def spread(*arguments: Any) -> Any:
            static, dynamic = arguments[: self.static], arguments[self.static :]

            def share(*local: Any) -> Any:
                fresh = self.running and not self.peak
                start = jax.tree.map(jnp.zeros_like, local[0]) if fresh else local[0]
                result = self.function(*static, start, *local[1:])
                total = (lax.pmax if self.peak else lax.psum)(
                    result[0] if self.per_row else result, "rows"
                )
                total = jax.tree.map(jnp.add, local[0], total) if fresh else total
                return (total, result[1]) if self.per_row else total

            whole = PartitionSpec()
            inputs = tuple(
                jax.tree.map(_by_rows, argument) if at in self.rows else whole
                for at, argument in enumerate(dynamic, start=self.static)
            )
            outputs = (whole, PartitionSpec("rows")) if self.per_row else whole
            return jax.shard_map(
                share, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False
            )(*dynamic)

        return jax.jit(spread, **self._options)


def row_kernel(*rows: int, **options: Any) -> Callable[[Callable[..., Any]], RowKernel]:
    return lambda function: RowKernel(function, rows, **options)
