"""Hand the training rows to the device."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxsurv.engine import devices, transfers
from jaxsurv.engine.protocols import PyTree
from jaxsurv.models.neural.inputs import Inputs, picked
from jaxsurv.models.neural.objective import Targets

_BYTES_AT_ONCE = 1 << 24  # of batches that go to the device together
_MOST_ROWS_AT_ONCE = 20_000


class Batches:
    """The training rows. Unless all are on the device, only a few batches are at any time."""

    def __init__(
        self, inputs: Inputs, targets: Targets, event_rate: float, size: int | None, padded: bool
    ) -> None:
        """One whole batch is `padded` to a standard size, if spare rows can change nothing."""
        self.event_rate, self.padded = event_rate, padded
        self.inputs, self.targets, self.size, self._whole = inputs, targets, size, None
        if size is None:
            targets = targets.padded() if padded else targets
            rows = inputs.for_kernels(np.arange(len(targets.cause))[None] % len(inputs))
            stacked = jax.tree.map(lambda part: np.asarray(part)[None], targets)
            self._whole = transfers.upload((rows, stacked))
        elif inputs.on_device is not None:
            self._targets_on_device = transfers.upload(targets)

    def __len__(self) -> int:
        return 1 if self.size is None else len(self.inputs) // self.size

    def _take(self, picks: np.ndarray) -> tuple:
        if self.inputs.on_device is None:
            return self.inputs.take(picks), self._targets_of(picks)
        targets = picked(self._targets_on_device, picks.astype(np.int32))
        return self.inputs.for_kernels(picks), targets

    def _targets_of(self, picks: np.ndarray) -> Targets:
        return jax.tree.map(lambda part: part[picks], self.targets)

    def example(self) -> tuple:
        return jax.tree.map(lambda p: p[0], self._whole or self._take(np.arange(self.size)[None]))  # type: ignore[arg-type]

    def largest(self) -> tuple[Inputs, Targets]:
        """Give all the rows as one batch or, if there is a batch size, as many as fit."""
        if self.size is None:
            return self.inputs, self.targets
        fitting = min(_BYTES_AT_ONCE // self.inputs.row_bytes, _MOST_ROWS_AT_ONCE)
        picks = self.inputs.spread(max(fitting, self.size))
        return self.inputs.only(picks), self._targets_of(picks)

    def only(self, rows: np.ndarray) -> "Batches":
        """Give the other rows no weight. Shapes stay as they are, so nothing is compiled again."""
        weights = np.where(rows, self.targets.weights, 0)
        event_rate = np.average(self.targets.cause >= 0, weights=weights)
        targets = self.targets._replace(weights=weights)
        return Batches(self.inputs, targets, event_rate, self.size, self.padded)

    def epoch(self, order: np.random.Generator) -> Iterator[tuple[tuple, int]]:
        """Yield stacks of batches, padded to one shape, and how many of each are real."""
        if self.size is None:
            yield self._whole, 1  # type: ignore[misc]
            return
        # The rows left over differ from epoch to epoch.
        count = len(self.inputs) // self.size
        picks = order.permutation(len(self.inputs))[: count * self.size].reshape(count, -1)
        room = _BYTES_AT_ONCE if self.inputs.on_device is None else 4 * devices.cells_at_once()
        most = min(max(room // (self.size * (self.inputs.row_bytes + 64)), 1), count)
        most = -(-count // -(-count // most))
        for begin in range(0, count, most):
            places = np.minimum(np.arange(begin, begin + most), count - 1)
            yield self._take(picks[places]), min(most, count - begin)

    def fingerprint(self) -> PyTree:
        return self.targets, self.inputs.fingerprint()
