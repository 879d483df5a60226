"""Compile a total over a block's rows, for one device or for several."""

from collections.abc import Callable
from functools import update_wrapper
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxsurv.engine.devices import by_rows, is_divided
from jaxsurv.engine.runtime.kernels import Effort, Kernel


class RowKernel:
    """A compiled total over a block's rows. On several devices, each totals its own share.

    The first `static` arguments are static, and `rows` gives the positions of those that run over
    rows. With `running`, the next argument is a donated total to continue (a maximum, if `peak`).
    With `per_row`, the function also returns arrays over rows. `effort` is a `Kernel`'s.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        rows: tuple[int, ...],
        static: int = 1,
        running: bool = False,
        per_row: bool = False,
        peak: bool = False,
        effort: Callable[..., Effort] = lambda *_: Effort.FULL,
    ) -> None:
        self.function, self.rows, self.static = function, rows, static
        self.running, self.per_row, self.peak = running, per_row, peak
        self._donated = (static,) * running
        self.on_one_device = Kernel(function, effort, static, donate_argnums=self._donated)
        self._on_meshes: dict[Mesh, Callable[..., Any]] = {}
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        leaf = jax.tree.leaves(arguments[self.rows[0]])[0]
        if is_divided(leaf):
            if (mesh := leaf.sharding.mesh) not in self._on_meshes:
                self._on_meshes[mesh] = self._on_mesh(mesh)
            return self._on_meshes[mesh](*arguments)
        return self.on_one_device(*arguments)

    def lower(self, *arguments: Any) -> Any:
        return self.on_one_device.lower(*arguments)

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
                jax.tree.map(by_rows, argument) if at in self.rows else whole
                for at, argument in enumerate(dynamic, start=self.static)
            )
            outputs = (whole, PartitionSpec("rows")) if self.per_row else whole
            return jax.shard_map(
                share, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False
            )(*dynamic)

        return jax.jit(spread, static_argnums=range(self.static), donate_argnums=self._donated)


def row_kernel(*rows: int, **options: Any) -> Callable[[Callable[..., Any]], RowKernel]:
    return lambda function: RowKernel(function, rows, **options)
