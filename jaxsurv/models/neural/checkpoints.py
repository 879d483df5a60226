"""The state of a training run, and the checkpoint from which it resumes."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.runtime.store import source_digest
from jaxsurv.errors import DataError, warn
from jaxsurv.models.neural.networks import Weights
from jaxsurv.models.neural.scorer import is_key
from jaxsurv.models.neural.storage import dump_tree, load_tree
from jaxsurv.results import archive
from jaxsurv.results.writing import clear_unfinished


class Carry(NamedTuple):
    weights: Weights
    optimiser: PyTree
    key: Array


@dataclass
class Run:
    """All that the next epoch depends on."""

    carry: Carry
    kept: Weights  # from the best epoch
    order: np.random.Generator
    best: int = 0
    history: list[dict[str, float]] = field(default_factory=list)
    plateaus: int = 0  # of the training loss, so far
    planned: int | None = None  # the epochs, once a trial run has chosen them
    settled: bool = False


class Checkpoint:
    """`start` is all else that sets its course. That includes code, which upgrades change."""

    def __init__(self, path: str | os.PathLike[str], data: PyTree, start: PyTree) -> None:
        self.path = Path(path).expanduser()
        clear_unfinished(self.path)
        software = [source_digest(), jax.__version__, optax.__version__]
        self.marks = {"data": _digest(data), "start": _digest(start), "software": software}

    def write(self, run: Run) -> None:
        parts = {"best": run.best, "history": run.history, "order": run.order.bit_generator.state}
        parts["progress"] = [run.plateaus, run.planned, run.settled]
        leaves = dump_tree(jax.tree.leaves((run.carry, run.kept)))
        archive.write(self.path, {"kind": "checkpoint", "leaves": leaves, **parts, **self.marks})

    def resume(self, run: Run, epochs: int) -> None:
        saved = archive.read(self.path)
        data, start, software = (saved.get(name) == own for name, own in self.marks.items())
        fresh, structure = jax.tree.flatten((run.carry, run.kept))
        leaves = [jnp.asarray(leaf) for leaf in load_tree(saved["leaves"], list)] if data else []
        if _layout(leaves) != _layout(fresh) or (software and not start):
            raise DataError(
                f"{self.path} is not a checkpoint of this run: the data, model, starting values, "
                "optimiser or options differ. Pass another path, or delete it."
            )
        if (reached := len(saved["history"]) - 1) > epochs:
            raise DataError(f"{self.path} is already at epoch {reached}. Raise `epochs`.")
        if not start:
            warn(
                f"{self.path} was written by another version of jaxsurv, JAX or optax. Its data "
                "and the shapes of its weights match, so training goes on from it. Check that the "
                "model, optimiser and options are also the same."
            )
        run.carry, run.kept = jax.tree.unflatten(structure, leaves)
        run.best, run.history = saved["best"], saved["history"]
        run.plateaus, run.planned, run.settled = saved.get("progress", (0, None, False))
        run.order.bit_generator.state = saved["order"]


def _layout(leaves: list[Array]) -> list[tuple]:
    return [(leaf.shape, leaf.dtype) for leaf in leaves]


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf).tobytes())
    return digest.hexdigest()
