"""Users' parameter pytrees as named vectors, and users' functions as safe static arguments."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.engine import blocks
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.named_vector import NamedVector, Names, call_with_names, without_jit
from jaxsurv.engine.runtime.indices import require_indices_in_range
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.engine.runtime.refinement import any_rule_was_traced, finer_rules
from jaxsurv.engine.runtime.traces import Trace
from jaxsurv.errors import DataError

_ROWS_AT_ONCE = 512


def in_written_order(tree: Any) -> Any:
    """JAX sorts the keys of a dict, but leaves those of an OrderedDict alone."""

    def convert(node: Any) -> Any:
        if type(node) is not dict:
            return node
        return OrderedDict((key, in_written_order(value)) for key, value in node.items())

    return jax.tree.map(convert, tree, is_leaf=lambda node: type(node) is dict)


@dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree lies in a flat vector."""

    structure: Any
    leaves: tuple[tuple[int, tuple[int, ...]], ...]  # start and shape, in JAX's order
    names: tuple[str, ...]
    terms: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, init: Any, columns: Sequence[str] = ()) -> tuple["Layout", np.ndarray]:
        """Also give the vector. A leaf with one entry per design column is named after them."""
        by_path, structure = jax.tree_util.tree_flatten_with_path(init)
        remedy = "Put fewer numbers in `init`, or fit a network with `train`."
        require_room(sum(np.size(leaf) for _, leaf in by_path), remedy)
        paths = [path for path, _ in jax.tree_util.tree_leaves_with_path(in_written_order(init))]
        names: list[str] = []
        terms, places, values = [], {}, []
        for path in paths:
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            name = name if name and not name[0].isdigit() else f"params{'.' * bool(name)}{name}"
            leaf = np.asarray(dict(by_path)[path])
            if leaf.dtype.kind not in "fiu" or not np.isfinite(leaf).all():
                raise DataError(f"`init` must hold only finite numbers, but `{name}` is {leaf!r}.")
            cells = [",".join(map(str, cell)) for cell in np.ndindex(leaf.shape)]
            cells = list(columns) if leaf.shape == (len(columns),) else cells
            places[path] = (len(names), leaf.shape)
            terms.append((name, tuple(range(len(names), len(names) + leaf.size))))
            names += [f"{name}[{cell}]" if leaf.ndim else name for cell in cells]
            values.append(leaf.ravel())
        if not names:
            raise DataError('Pass `init`: starting values in any pytree, such as {"rate": 0.0}.')
        leaves = tuple(places[path] for path, _ in by_path)
        return cls(structure, leaves, tuple(names), tuple(terms)), np.concatenate(
            values, dtype=float
        )

    def unflatten(self, theta: Any) -> Any:
        parts = [
            theta[at : at + int(np.prod(shape))].reshape(shape)[()] for at, shape in self.leaves
        ]
        return self.structure.unflatten(parts)


@dataclass(frozen=True)
class UserFunction:
    """A scalar function of (theta, *arguments), traced once."""

    trace: Trace
    # Around each of the arguments' values in the fit. A saved file probes the function there.
    ranges: np.ndarray | None = field(default=None, compare=False)

    @classmethod
    def of(
        cls, name: str, function: Any, layout: Layout, *examples: Any, columns: Names | None = None
    ) -> "UserFunction":
        """With `columns`, the last argument is a design row, which can be read by name."""
        if not callable(function):
            raise DataError(f"`{name}` must be a function; got {function!r}.")
        if columns is not None:
            function = partial(call_with_names, function, columns)
        given = "" if columns is None else f" It is given {columns.describe()}."
        flat = partial(_on_pytree, function, layout)
        try:
            trace = Trace(name, flat, np.zeros(len(layout.names)), *examples)
        except jax.errors.JAXTypeError as error:
            raise DataError(
                f"JAX cannot trace `{name}`. Write it with `jax.numpy`, not `numpy` or `math`, and "
                f"with `jnp.where` in place of `if`. ({str(error).splitlines()[0]})"
            ) from error
        except DataError as error:
            raise DataError(f"`{name}` fails. {error}") from None
        except (TypeError, ValueError, IndexError, KeyError) as error:
            if columns is None and isinstance(error, KeyError):
                given = " Only numeric columns reach it."
            shapes = jax.tree.map(np.shape, list(examples))
            raise DataError(
                f"`{name}` failed on one row, given the parameters and arguments of shapes "
                f"{shapes}: {error!r}. Check that the shapes in `init` match.{given}"
            ) from error
        if getattr(result := trace.result, "shape", None) != ():
            raise DataError(
                f"`{name}` must return one number for one row; it returned "
                f"{jax.tree.map(lambda leaf: leaf.shape, result)}. Use `x @ beta`, not `x * beta`."
            )
        try:
            require_indices_in_range(name, flat, *trace.examples)
        except DataError as error:
            raise DataError(f"{error}{given}") from None
        return cls(trace)

    def with_finer_rules(self) -> "UserFunction | None":
        """Trace it again with finer quadrature rules; None if it has no integrals."""
        if not any_rule_was_traced():
            return None
        with finer_rules(True):
            trace = Trace(self.trace.name, self.trace.function, *self.trace.examples)
        return None if trace == self.trace else replace(self, trace=trace)

    def __call__(self, *arguments: Any) -> Array:
        return jnp.asarray(self.trace(*arguments), float)

    def on_rows(self, theta: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
        """Evaluate in float64, for each row of the `arguments`."""
        parts = [blocks.split(values, _ROWS_AT_ONCE, values[0]) for values in arguments]
        with jax.enable_x64(True):
            found = (_on_rows(self, theta, *block) for block in zip(*parts, strict=True))
            return blocks.join(found, len(arguments[0]))


@kernel()
def _on_rows(function: UserFunction, theta: Array, *arguments: Array) -> Array:
    return jax.vmap(partial(function, theta))(*arguments)


def _on_pytree(function: Callable[..., Any], layout: Layout, theta: Array, *arguments: Any) -> Any:
    return function(layout.unflatten(theta), *arguments)


def apply_to_parameters(
    fn: Callable[[Any], Any], names: Sequence[str], layout: Layout | None, theta: Array
) -> Any:
    """Call `fn` on the user's pytree or, for a built-in model, on a vector that has names."""
    if layout is not None:
        return fn(layout.unflatten(theta))
    result = without_jit(fn)(NamedVector(theta, Names(tuple(names))))
    return result.array if isinstance(result, NamedVector) else result
