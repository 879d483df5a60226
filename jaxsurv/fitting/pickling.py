"""A fit's working state, pickled as the rows that it was made from.

Objectives and their points hold padded blocks, copies on devices and per-time tables. A class
leaves all that out by giving its `recipe`: a function and the arguments that make it again. Its
`derived` attributes, if any, come back with it.
"""

import io
import pickle
from dataclasses import replace
from functools import cached_property
from types import FunctionType
from typing import Any

import jax
import numpy as np

from jaxsurv.data.cohort import Cohort
from jaxsurv.data.sample import Sample
from jaxsurv.engine.runtime.traces import Trace
from jaxsurv.fitting.packing import Packed, Packer

_OUR_MODULES = ("jaxsurv", "builtins", "functools", "copyreg", "_operator")


class Dormant:
    """Holds a value until `wake` makes it again, so that unpickling alone computes nothing.

    Arrays and the user's own objects are left for the caller's pickler. What came from a scan
    cannot be computed again, so if `scanned` it is kept as it is, though without the source.
    """

    def __init__(self, value: Any, scanned: bool) -> None:
        stream = io.BytesIO()
        writer = _Writer(stream, scanned)
        writer.dump(value)
        self._instructions, self._parts = stream.getvalue(), writer.parts

    def wake(self) -> Any:
        parts = [part.unpack() if isinstance(part, Packed) else part for part in self._parts]
        return _Reader(self._instructions, parts).load()


class _Reader(pickle.Unpickler):
    def __init__(self, instructions: bytes, parts: list[Any]) -> None:
        super().__init__(io.BytesIO(instructions))
        self._parts = parts

    def persistent_load(self, position: int) -> Any:
        return self._parts[position]


class _Writer(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, scanned: bool) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self.parts: list[Any] = []
        self._scanned, self._packer = scanned, Packer()
        # Both are by id. The objects are kept alive, so that no id is used again.
        self._positions: dict[int, tuple[int, Any]] = {}
        self._derived: dict[int, tuple[Any, str]] = {}

    def persistent_id(self, value: Any) -> int | None:
        defined = value if isinstance(value, type | FunctionType) else type(value)
        ours = str(defined.__module__).partition(".")[0] in _OUR_MODULES
        if ours and not isinstance(value, Trace | Cohort):
            return None
        if id(value) not in self._positions:
            self._positions[id(value)] = len(self.parts), value
            if isinstance(value, jax.Array) or type(value) is np.ndarray:
                self.parts.append(self._packer.pack(np.asarray(value)))
            else:
                self.parts.append(None if isinstance(value, Cohort) else value)
        return self._positions[id(value)][0]

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if id(value) in self._derived:
            return getattr, self._derived[id(value)]
        if hasattr(kind, "recipe") and (recipe := value.recipe()) is not None:
            for name in getattr(kind, "derived", ()):
                self._derived[id(getattr(value, name))] = value, name
            return recipe
        cached = not self._scanned and kind.__module__.startswith("jaxsurv.models")
        if not (cached or kind is Sample) or not hasattr(value, "__dict__"):
            return NotImplemented
        if hasattr(kind, "__dataclass_fields__"):  # `replace` keeps only what the constructor takes
            return replace(value).__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        return object.__new__, (kind,), without_caches(value)


def without_caches(value: Any) -> dict[str, Any]:
    """Give an object's attributes, but for its cached properties."""
    return {
        name: part
        for name, part in vars(value).items()
        if not isinstance(getattr(type(value), name, None), cached_property)
    }
