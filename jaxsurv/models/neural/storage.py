"""Pytrees of weights in a saved file. Every key here is part of the file format."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.engine.protocols import PyTree
from jaxsurv.errors import DataError
from jaxsurv.fitting.saving.formulas import Saved
from jaxsurv.models.neural.networks import modules_in
from jaxsurv.models.neural.scorer import is_key


def _flattened(tree: PyTree) -> tuple[dict[str, Any], Callable[[list[Any]], PyTree]]:
    """Give the leaves by name, and what puts such leaves together again."""
    if modules_in("flax.nnx", tree):  # its modules may share parameters, which a pytree cannot
        nnx = sys.modules["flax.nnx"]
        graph, state = nnx.split(tree)
        named, rebuild = _flattened(state)
        return named, lambda leaves: nnx.merge(graph, rebuild(leaves), copy=True)
    pairs, structure = jax.tree_util.tree_flatten_with_path(tree)
    named = {f"{at} {jax.tree_util.keystr(path)}": leaf for at, (path, leaf) in enumerate(pairs)}
    return named, partial(jax.tree.unflatten, structure)


def _dump_leaf(leaf: Any) -> list[Any]:
    if is_key(leaf):
        return ["key", np.asarray(jax.random.key_data(leaf)), str(jax.random.key_impl(leaf))]
    if isinstance(leaf, jax.Array | np.ndarray):
        array = np.asarray(leaf)
        return [
            "array",
            array if array.dtype.kind in "biuf" else array.astype("f4"),
            array.dtype.name,
        ]
    return ["value", leaf] if isinstance(leaf, int | float | str | np.generic) else ["given"]


def _load_leaf(saved: list[Any], given: Any) -> Any:
    kind, *parts = saved
    if kind == "key":
        return jax.random.wrap_key_data(parts[0], impl=parts[1])
    if kind == "array":
        return parts[0].astype(jnp.dtype(parts[1]))
    return parts[0] if kind == "value" else given


def _is_plain(node: PyTree) -> bool:
    if type(node) in (dict, list, tuple):
        return all(map(_is_plain, node.values() if type(node) is dict else node))
    return node is None or _dump_leaf(node) != ["given"]


def dump_tree(tree: PyTree) -> Saved:
    """Dicts, lists and tuples of numbers are saved whole. Others will need a template."""
    plain = _is_plain(tree)
    return {
        "leaves": {name: _dump_leaf(leaf) for name, leaf in _flattened(tree)[0].items()},
        "plain": plain,
        "skeleton": jax.tree.map(lambda _: 0, tree) if plain else None,
    }


def load_tree(saved: Saved, template: Callable[[], PyTree]) -> PyTree:
    named, rebuild = _flattened(saved["skeleton"] if saved["plain"] else template())
    stored = saved["leaves"]
    for name in sorted(named.keys() ^ stored.keys()):
        raise DataError(
            f"This network and the saved one differ: only one has `{name.partition(' ')[2]}` "
            "in that place. Build it as it was for training."
        )
    leaves = [_load_leaf(stored[name], given) for name, given in named.items()]
    for (name, given), leaf in zip(named.items(), leaves, strict=True):
        if not saved["plain"] and np.shape(given) != np.shape(leaf):
            raise DataError(
                f"`{name.partition(' ')[2]}` has shape {np.shape(given)}, but was saved with "
                f"{np.shape(leaf)}. Build the network as it was for training."
            )
    return rebuild(leaves)
