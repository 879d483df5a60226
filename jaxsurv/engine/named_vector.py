"""A vector that users' functions can index by name, as well as treat as an array."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv.errors import listing, suggestion
from jaxsurv.term_names import find_terms

_MOST_LISTED = 30


@dataclass(frozen=True)
class Names:
    """The name of each entry of a vector, and the positions that each term has."""

    entries: tuple[str, ...]
    terms: tuple[tuple[str, tuple[int, ...]], ...] = ()

    @classmethod
    def of(cls, entries: Sequence[str], terms: Mapping[str, tuple[int, ...]]) -> "Names":
        """Leave out any terms that lie beyond the `entries`."""
        within = ((term, tuple(at)) for term, at in terms.items() if max(at) < len(entries))
        return cls(tuple(entries), tuple(within))

    def positions(self, name: str) -> tuple[int, ...]:
        if name in self.entries:
            return (self.entries.index(name),)
        known = dict(self.terms) | {entry: (at,) for at, entry in enumerate(self.entries)}
        if found := find_terms(name, known, loosely=False):
            return known[found[0]]
        raise KeyError(f"Nothing is named `{name}`. {suggestion(name, known)}")

    def describe(self) -> str:
        """Say what a function finds in `x`."""
        if not self.entries:
            return "x is empty"
        return listing((f"x[{at}] = {name}" for at, name in enumerate(self.entries)), _MOST_LISTED)


@dataclass(frozen=True, eq=False)
class NamedVector:
    """Whatever is computed from it, by an operator, a method or `jax.numpy`, is a plain array."""

    array: Array
    names: Names
    __array_priority__ = 1000  # so that a NumPy array on the left leaves an operator to this class

    def __getitem__(self, key: Any) -> Array:
        """A name gives a number, unless it is that of a term with several columns."""
        if isinstance(key, str):
            positions = self.names.positions(key)
            return self.array[..., positions[0] if len(positions) == 1 else np.array(positions)]
        if isinstance(key, list) and all(isinstance(name, str) for name in key):
            positions = tuple(at for name in key for at in self.names.positions(name))
            return self.array[..., np.array(positions, int)]
        return self.array[key]

    def __jax_array__(self) -> Array:
        return self.array

    def __array__(self, *arguments: Any, **options: Any) -> np.ndarray:
        return self.array.__array__(*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.array, name)

    def __len__(self) -> int:
        return len(self.array)

    def __iter__(self) -> Iterator[Array]:
        return iter(self.array)


# Inside a `jit` it is the plain array, as functions such as `jax.nn.sigmoid` require.
jax.tree_util.register_pytree_node(
    NamedVector, lambda vector: ([vector.array], None), lambda _, leaves: leaves[0]
)


def without_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Take off a user's `jit`, which would drop the names on their way in."""
    if isinstance(function, jax.stages.Wrapped) and not function.__module__.startswith("jax."):
        return getattr(function, "__wrapped__", function)
    return function


def _on_arrays(operation: Callable[..., Array], reflected: bool = False) -> Callable[..., Array]:
    def method(*operands: Any) -> Array:
        arrays = [part.array if isinstance(part, NamedVector) else part for part in operands]
        return operation(*(reversed(arrays) if reflected else arrays))

    return method


for _name in ("add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow"):
    setattr(NamedVector, f"__{_name}__", _on_arrays(getattr(operator, _name)))
    setattr(NamedVector, f"__r{_name}__", _on_arrays(getattr(operator, _name), reflected=True))
for _name in ("neg", "pos", "abs", "eq", "ne", "lt", "le", "gt", "ge"):
    setattr(NamedVector, f"__{_name}__", _on_arrays(getattr(operator, _name)))


def call_with_names(function: Callable[..., Any], names: Names, *arguments: Any) -> Any:
    """Call a user's function whose last argument is a design row.

    It gets a true array if that will do, since `jax.lax` takes nothing else.
    """
    try:
        return function(*arguments)
    except (TypeError, IndexError):  # as an array raises when it is indexed by name
        pass
    return without_jit(function)(*arguments[:-1], NamedVector(arguments[-1], names))
