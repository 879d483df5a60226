"""Find constant indices that are out of range, where JAX would quietly take the nearest entry."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsurv.errors import DataError


def require_indices_in_range(name: str, function: Callable[..., Any], *examples: Any) -> None:
    """Raise if `function`, on arguments like the `examples`, has such an index into any array."""

    def with_constants_folded(*arguments: Any) -> Any:
        with jax.ensure_compile_time_eval():
            return function(*arguments)

    for index, length in _constant_indices(jax.make_jaxpr(with_constants_folded)(*examples)):
        if not 0 <= index < length:
            written = index if index >= 0 else index - length  # JAX has added the length
            raise DataError(
                f"`{name}` takes index {written} of an array of length {length}. Positions count "
                "from 0. Correct the index, or add what is missing."
            )


def _constant_indices(program: Any) -> Iterator[tuple[int, int]]:
    """Yield the least and greatest of each constant index, with the length of its axis."""
    from jax.extend.core import ClosedJaxpr, Jaxpr  # slow to import, and seldom needed

    jaxpr = getattr(program, "jaxpr", program)
    constants = dict(zip(map(id, jaxpr.constvars), getattr(program, "consts", ()), strict=False))
    for equation in jaxpr.eqns:
        values = [getattr(var, "val", constants.get(id(var))) for var in equation.invars]
        for axis, indices in _indices_by_axis(equation, values):
            length = equation.invars[0].aval.shape[axis]
            if np.size(indices):
                yield from ((int(np.min(indices)), length), (int(np.max(indices)), length))
        for part in jax.tree.leaves(list(equation.params.values())):
            if isinstance(part, ClosedJaxpr | Jaxpr):  # the body of a `jit`, a loop or a branch
                yield from _constant_indices(part)


def _indices_by_axis(equation: Any, values: list[Any]) -> list[tuple[int, np.ndarray]]:
    """`values` has None for the inputs that are not constant."""
    if equation.primitive.name == "dynamic_slice":
        return [(axis, np.asarray(at)) for axis, at in enumerate(values[1:]) if at is not None]
    if equation.primitive.name != "gather" or values[1] is None:
        return []
    if equation.params["mode"] != jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        return []  # the user chose what lies beyond the ends
    axes = equation.params["dimension_numbers"].start_index_map
    return [(axis, np.asarray(values[1])[..., column]) for column, axis in enumerate(axes)]
