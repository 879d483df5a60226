"""A network's inputs: a pytree of arrays that stay on the host, and go to the device in parts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv.binning import slices
from jaxsurv.data.row_labels import Positions
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.columns import Table, shared_index
from jaxsurv.data.tables.matrices import as_matrix
from jaxsurv.engine import devices, transfers
from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.errors import DataError, refuse_rows

_MOST_HASHED = 1 << 24  # bytes


@kernel(static=0, padded=False)
def picked(arrays: PyTree, rows: jax.Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], arrays)


def is_pytree(data: Any) -> bool:
    """Tell it from a table, which is a dict of columns, and from a matrix."""
    if isinstance(data, Mapping | tuple | list):
        parts = data.values() if isinstance(data, Mapping) else data
        return any(isinstance(own, Mapping) or len(getattr(own, "shape", ())) > 1 for own in parts)
    return len(getattr(data, "shape", ())) > 2


@dataclass(frozen=True)
class Inputs:
    arrays: PyTree
    rows: np.ndarray  # those of the arrays that are used
    on_device: PyTree = None  # a copy of the arrays, on an accelerator

    @classmethod
    def of_design(cls, x: np.ndarray) -> "Inputs":
        return cls(np.ascontiguousarray(x, jax.dtypes.canonicalize_dtype(float)), np.arange(len(x)))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def row_bytes(self) -> int:
        return max(sum(leaf[:1].nbytes for leaf in jax.tree.leaves(self.arrays)), 1)

    def take(self, picks: np.ndarray) -> PyTree:
        """`picks` may have any shape."""
        rows = self.rows[picks]
        return jax.tree.map(lambda leaf: np.asarray(leaf[rows]), self.arrays)

    def only(self, picks: np.ndarray) -> "Inputs":
        return replace(self, rows=self.rows[picks])

    def uploaded(self) -> "Inputs":
        """Copy the arrays to an accelerator, unless they would take much of its memory."""
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(self.arrays))
        if not devices.on_accelerator() or size > devices.free_memory() / 4:
            return self
        return replace(self, on_device=transfers.upload(jax.tree.map(np.asarray, self.arrays)))

    def for_kernels(self, picks: np.ndarray) -> PyTree:
        """Do as `take`, from any copy on the device."""
        if self.on_device is None:
            return self.take(picks)
        return picked(self.on_device, self.rows[picks].astype(np.int32))

    def fingerprint(self) -> PyTree:
        return self.take(np.arange(0, len(self), -(-len(self) * self.row_bytes // _MOST_HASHED)))

    def spread(self, count: int) -> np.ndarray:
        """Pick about `count` rows evenly, and those with each column's least and greatest value."""
        if count >= len(self):
            return np.arange(len(self))
        picks = [np.linspace(0, len(self) - 1, count).astype(int)]
        for leaf in jax.tree.leaves(self.arrays):
            if leaf.ndim <= 2 and leaf[0].size <= count:
                columns = leaf[self.rows].reshape(len(self), -1)
                picks += [columns.argmin(axis=0), columns.argmax(axis=0)]
        return np.unique(np.concatenate(picks))


def rejoined(sample: Sample, inputs: Inputs) -> tuple[Sample, Inputs]:
    """Join each subject's rows where they follow on from each other, and nothing changes."""
    if sample.subject is None or sample.start is None:
        return sample, inputs
    order = np.lexsort((sample.start, sample.subject.codes))
    earlier, later = order[:-1], order[1:]
    continued = (sample.stop[earlier] == sample.start[later]) & ~sample.event[earlier]
    for values in (sample.subject.codes, sample.mass, sample.row_strata):
        continued &= values[earlier] == values[later]
    for run in slices(len(earlier), inputs.row_bytes):
        pairs = (jax.tree.leaves(inputs.take(rows[run])) for rows in (earlier, later))
        for one, other in zip(*pairs, strict=True):
            continued[run] &= (one == other).all(axis=tuple(range(1, one.ndim)))
    firsts, lasts = order[np.r_[True, ~continued]], order[np.r_[~continued, True]]
    start, kept = sample.start.copy(), np.zeros(len(order), bool)
    start[lasts], kept[lasts] = sample.start[firsts], True
    return replace(sample, start=start).take(kept), inputs.only(kept)


def _is_column(node: object) -> bool:
    return isinstance(node, list) and (not node or np.isscalar(node[0]))


class Form(NamedTuple):
    """What a pytree of inputs held in training. New rows must match it."""

    example: PyTree  # one row of zeros
    columns: list[list[Any] | None]  # for each leaf that was a table

    @classmethod
    def of(cls, data: PyTree) -> "Form":
        leaves, structure = jax.tree.flatten(data, is_leaf=_is_column)
        columns = [list(own.columns) if isinstance(own, pd.DataFrame) else None for own in leaves]
        arrays = map(_as_array, leaves, columns)
        zeros = [np.zeros((1, *own.shape[1:]), own.dtype) for own in arrays]
        return cls(jax.tree.unflatten(structure, zeros), columns)

    def read(self, data: PyTree, **beside: object) -> tuple[PyTree, pd.Index]:
        """Give the arrays, and the labels of their rows."""
        structure: Any
        named, structure = jax.tree_util.tree_flatten_with_path(data, is_leaf=_is_column)
        form: Any
        expected, form = jax.tree.flatten(self.example)
        if structure != form:
            shapes = jax.tree.map(lambda leaf: ["n", *leaf.shape[1:]], self.example)
            raise DataError(f"The inputs must be laid out as in training: {shapes}.")
        given = {f"data{jax.tree_util.keystr(path)}": leaf for path, leaf in named}
        arrays = list(map(_as_array, given.values(), self.columns))
        index = shared_index(beside | given)
        for name, own, like in zip(given, arrays, expected, strict=True):
            if own.shape[1:] != like.shape[1:] or own.dtype.kind + like.dtype.kind in ("fi", "fu"):
                raise DataError(
                    f"`{name}` has rows of {own.dtype}{list(own.shape[1:])}. Pass them as in "
                    f"training: {like.dtype}{list(like.shape[1:])}."
                )
        return structure.unflatten(arrays), Positions(len(arrays[0])) if index is None else index


def _as_array(leaf: Any, columns: list[Any] | None) -> np.ndarray:
    if columns is not None and isinstance(leaf, pd.DataFrame):
        table = Table(leaf)
        return as_matrix(pd.DataFrame({name: table[name] for name in columns}))
    array = np.asanyarray(leaf)
    if array.dtype.kind not in "biuf" or not array.ndim:
        raise DataError(
            "Each of the inputs must be an array of numbers, with the rows first; got "
            f"{array.dtype}{list(array.shape)}. Code labels as whole numbers."
        )
    return array


def not_finite(arrays: PyTree) -> np.ndarray:
    leaves = jax.tree.leaves(arrays)
    bad = np.zeros(len(leaves[0]), bool)
    for leaf in (leaf for leaf in leaves if leaf.dtype.kind == "f" and leaf.size):
        for run in slices(len(leaf), leaf[0].size):
            bad[run] |= ~np.isfinite(leaf[run]).all(axis=tuple(range(1, leaf.ndim)))
    return bad


def complete(arrays: PyTree, kept: np.ndarray, labels: pd.Index) -> Inputs:
    problem, remedy = "An input is missing or infinite", "Fill it in, or drop these rows."
    refuse_rows(not_finite(arrays) & kept, problem, remedy, labels)
    return Inputs(arrays, np.flatnonzero(kept))
