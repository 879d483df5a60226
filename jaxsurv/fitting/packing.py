"""Arrays in the fewest bytes that give them back exactly."""

import hashlib
from typing import NamedTuple

import numpy as np

_SHORT = 256
_NARROW_TYPES = (np.int8, np.int16, np.float16, np.int32, np.float32)


class Packed(NamedTuple):
    """An array as lines along one axis. A constant line is one number."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool
    axis: int
    lines: list[np.ndarray]

    def unpack(self) -> np.ndarray:
        array = np.empty(self.shape, self.dtype, "F" if self.fortran else "C")
        moved = np.moveaxis(array, self.axis, -1)
        for at, line in zip(np.ndindex(moved.shape[:-1]), self.lines, strict=True):
            moved[at] = line
        return array


class Packer:
    """Equal lines become one object, across all the arrays, so that a pickle holds them once."""

    def __init__(self) -> None:
        self._seen: dict[tuple[str, bytes], np.ndarray] = {}

    def pack(self, array: np.ndarray) -> Packed | np.ndarray:
        if array.dtype.kind not in "biuf" or max(array.shape, default=0) < _SHORT:
            return array
        axis = int(np.argmax(array.shape))
        moved = np.moveaxis(array, axis, -1)
        lines = [self._once(_narrowest(moved[at].copy())) for at in np.ndindex(moved.shape[:-1])]
        return Packed(array.shape, array.dtype, array.flags.fnc, axis, lines)

    def _once(self, line: np.ndarray) -> np.ndarray:
        return self._seen.setdefault((line.dtype.str, hashlib.sha256(line.data).digest()), line)


def _narrowest(line: np.ndarray) -> np.ndarray:
    bits = line.view(np.uint8).reshape(len(line), -1)
    if (bits[1] == bits[0]).all() and (bits == bits[0]).all():
        return line[:1].copy()
    for dtype in _NARROW_TYPES:
        narrower = np.dtype(dtype).itemsize < line.itemsize
        if narrower and _survives(line[:_SHORT], dtype) and _survives(line, dtype):
            return line.astype(dtype)
    return line


def _survives(values: np.ndarray, dtype: type) -> bool:
    with np.errstate(all="ignore"):
        return values.astype(dtype).astype(values.dtype).tobytes() == values.tobytes()
