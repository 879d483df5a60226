"""Hand the training rows to the device."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxsurv.engine.protocols import PyTree
from jaxsurv.models.neural.inputs import Inputs
from jaxsurv.models.neural.objective import Targets

_BYTES_AT_ONCE = 1 << 24  # of batches that go to the device together
_MOST_ROWS_AT_ONCE = 20_000


class Batches:
    """The training rows. Only a few batches are on the device at any time."""

    def __init__(
        self, inputs: Inputs, targets: Targets, event_rate: float, size: int | None, padded: bool
    ) -> None:
        """One whole batch is `padded` to a standard size, if spare rows can change nothing."""
        self.event_rate, self.padded = event_rate, padded
        self.inputs, self.targets, self.size, self._whole = inputs, targets, size, None
        if size is None:
            targets = targets.padded() if padded else targets
            rows = inputs.take(np.arange(len(targets.cause))[None] % len(inputs))
            self._whole = jax.device_put(
                (rows, jax.tree.map(lambda p: np.asarray(p)[None], targets))
            )

    def __len__(self) -> int:
        return 1 if self.size is None else len(self.inputs) // self.size

    def _take(self, picks: np.ndarray) -> tuple:
        return self.inputs.take(picks), jax.tree.map(lambda part: part[picks], self.targets)

    def example(self) -> tuple:
        return jax.tree.map(lambda p: p[0], self._whole or self._take(np.arange(self.size)[None]))  # type: ignore[arg-type]

    def largest(self) -> tuple:
        """Give all the rows as one batch or, if there is a batch size, as many as fit."""
        if self.size is None:
            return self.inputs.take(np.arange(len(self.inputs))), self.targets
        fitting = min(_BYTES_AT_ONCE // self.inputs.row_bytes, _MOST_ROWS_AT_ONCE)
        return self._take(self.inputs.spread(max(fitting, self.size)))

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
        most = min(max(_BYTES_AT_ONCE // (self.size * (self.inputs.row_bytes + 64)), 1), count)
        most = -(-count // -(-count // most))
        for begin in range(0, count, most):
            places = np.minimum(np.arange(begin, begin + most), count - 1)
            yield self._take(picks[places]), min(most, count - begin)

    def fingerprint(self) -> PyTree:
        spacing = -(-len(self.inputs) * self.inputs.row_bytes // _BYTES_AT_ONCE)
        return self.targets, self.inputs.take(np.arange(0, len(self.inputs), spacing))
