"""A fit's working state, pickled as the rows that it was made from.

Objectives and evaluations hold padded blocks, copies on devices and per-time tables. Each leaves
all that out by its own `__reduce__`, which is run only when the fit is next used.
"""

import io
import pickle
from types import FunctionType

import jax
import numpy as np

from jaxsurv.engine.runtime.traces import Trace
from jaxsurv.fitting.packing import Packed, Packer

_OUR_MODULES = ("jaxsurv", "builtins", "functools", "copyreg", "_operator")


class Dormant:
    """Holds a value until `wake` makes it again, so that unpickling alone computes nothing.

    Arrays and the user's own objects are left for the caller's pickler.
    """

    def __init__(self, value: object) -> None:
        stream = io.BytesIO()
        writer = _Writer(stream)
        writer.dump(value)
        self._instructions, self._parts = stream.getvalue(), writer.parts

    def wake(self) -> object:
        parts = [part.unpack() if isinstance(part, Packed) else part for part in self._parts]
        return _Reader(self._instructions, parts).load()


class _Reader(pickle.Unpickler):
    def __init__(self, instructions: bytes, parts: list[object]) -> None:
        super().__init__(io.BytesIO(instructions))
        self._parts = parts

    def persistent_load(self, position: int) -> object:
        return self._parts[position]


class _Writer(pickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self.parts: list[object] = []
        self._packer = Packer()
        # By id. The objects are kept alive, so that no id is used again.
        self._positions: dict[int, tuple[int, object]] = {}

    def persistent_id(self, value: object) -> int | None:
        defined = value if isinstance(value, type | FunctionType) else type(value)
        ours = str(defined.__module__).partition(".")[0] in _OUR_MODULES
        if ours and not isinstance(value, Trace):
            return None
        if id(value) not in self._positions:
            self._positions[id(value)] = len(self.parts), value
            if isinstance(value, jax.Array) or type(value) is np.ndarray:
                self.parts.append(self._packer.pack(np.asarray(value)))
            else:
                self.parts.append(value)
        return self._positions[id(value)][0]
