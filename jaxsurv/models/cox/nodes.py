"""Choose the times at which a varying effect is frozen, and the weights that mix them.

With few values of β(t), each is a node. Otherwise nodes and weights come from an interpolative
decomposition (Cheng et al. 2005) of exp(x β(t)) and its derivatives, checked on other rows.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxsurv.errors import DataError

_ALWAYS_EXACT = 64  # distinct values of β(t) up to which each is its own node
_MOST_EXACT_CELLS = 20_000_000
_TOLERANCE = 1e-7
_ROUNDS, _MOST_ADDED = 5, 256
_FEWEST_NODES, _MORE_NODES = 32, 16  # counts are rounded up, to share compiled code
_MANY_TIMES = 100_000  # beyond which spare nodes cost more than compiling does
_SAME_DRIFT = 1e-2  # with so many times, effects this near each other share their nodes


class Nodes(NamedTuple):
    multipliers: np.ndarray  # [nodes, varying parameters]
    mixing: np.ndarray  # [times, nodes]


class Interpolator:
    """Each varying parameter multiplies one column of `z` by its column of `multipliers`.

    Of a scan's `rows`, `z` holds only examples, with the extremes among them.
    """

    def __init__(
        self, z: np.ndarray, column: np.ndarray, multipliers: np.ndarray, rows: int
    ) -> None:
        self._rows = rows
        self.distinct, pattern = np.unique(multipliers, axis=0, return_inverse=True)
        self._z, self._pattern, self._column_of = z, pattern.ravel(), np.eye(z.shape[1])[column]
        # A constant, and each function of t.
        self._basis = np.unique(np.c_[np.ones(len(self.distinct)), self.distinct], axis=1)
        rng, extremes = np.random.default_rng(0), np.r_[z.argmin(axis=0), z.argmax(axis=0)]
        self._examples, self._checks = (
            z[np.r_[extremes, rng.integers(len(z), size=48 * z.shape[1])]] for _ in range(2)
        )
        self._size, self._step = _FEWEST_NODES, _MORE_NODES
        if len(multipliers) > _MANY_TIMES:
            self._size = self._step = 4
        self._last: tuple[np.ndarray, Nodes] | None = None

    def __call__(self, gamma: np.ndarray) -> Nodes:
        if self._last is not None and self._drift_between(gamma, self._last[0]) < _SAME_DRIFT:
            return self._last[1]
        count = len(self.distinct)
        found = self._interpolate(gamma) if count > _ALWAYS_EXACT else None
        affordable = count * (self._rows + len(self._pattern)) <= _MOST_EXACT_CELLS
        if found is None and (count <= _ALWAYS_EXACT or affordable):
            return Nodes(self.distinct, np.eye(count)[self._pattern])
        if found is None and not gamma.any():
            raise DataError("The functions of t in `varying` are too rough. Use steps or a spline.")
        # A trial step too wild to interpolate gets a NaN loss, and the solver shortens it.
        nodes, mixing = found or (np.arange(1), np.full((1, count), np.nan))
        self._size = max(self._size, -(-len(nodes) // self._step) * self._step)
        spare = (0, self._size - len(nodes))
        mixing = np.pad(mixing.T, [(0, 0), spare])[self._pattern]
        chosen = Nodes(self.distinct[np.pad(nodes, spare, mode="edge")], mixing)
        if found is not None and gamma.any() and len(self._pattern) > _MANY_TIMES:
            self._last = gamma.copy(), chosen
        return chosen

    def _drift_between(self, gamma: np.ndarray, other: np.ndarray) -> float:
        """Bound the change in any row's log hazard, relative to the effects' own part in it."""
        reach = np.ptp(self.distinct, axis=0) * (self._column_of @ abs(self._z).max(axis=0))
        return float(reach @ abs(gamma - other) / (reach @ abs(other)))

    def _interpolate(self, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Choose nodes, and ``[nodes, distinct times]`` weights that mix them."""
        z, count, basis = self._z, len(self.distinct), self._basis
        drift, examples = (self.distinct * gamma) @ self._column_of, self._examples
        if z.shape[1] > 1:  # the rows most sensitive to time are the hardest to interpolate
            probes = drift[np.linspace(0, count - 1, 5).astype(int)] @ z.T
            examples = np.r_[examples, z[probes.argmin(axis=1)], z[probes.argmax(axis=1)]]
        left, right = np.triu_indices(basis.shape[1])

        def functions(rows: np.ndarray, times: slice | np.ndarray) -> np.ndarray:
            # Each row is paired with one product of basis functions, and also stands alone.
            paired = np.resize(np.arange(len(rows)), max(len(rows), 24 * len(left)))
            pair = np.random.default_rng(1).permutation(len(paired)) % len(left)
            peak = (rows @ drift[candidates].T).max(axis=1, keepdims=True)
            values = np.exp(rows @ drift[times].T - peak)
            products = basis[times].T[left] * basis[times].T[right]
            return np.r_[values, values[paired] * products[pair]]

        ends = np.geomspace(1, count, 64) - 1
        candidates = np.unique(
            np.r_[np.linspace(0, count - 1, 384), ends, count - 1 - ends].astype(int)
        )

        def among_candidates() -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
            """Also give each time's error, in units of the tolerance."""
            sketch = functions(examples, candidates)
            if not np.isfinite(sketch).all():
                return None
            q, r, order = scipy.linalg.qr(sketch, mode="economic", pivoting=True)
            size = int(np.sum(np.abs(np.diag(r)) > 1e-13 * abs(r[0, 0])))
            nodes, mixing = candidates[order[:size]], np.empty((size, count))
            known = functions(self._checks, nodes)
            alone = np.resize(np.arange(len(self._checks)), len(known) - len(self._checks))
            errors = np.empty(count)
            for part in (slice(at, at + 512) for at in range(0, count, 512)):
                projected = q[:, :size].T @ functions(examples, part)
                mixing[:, part] = scipy.linalg.solve_triangular(
                    r[:size, :size], projected, check_finite=False
                )
                true = functions(self._checks, part)
                room = np.r_[true[: len(self._checks)], true[alone]] + 1e-4
                errors[part] = np.max(abs(known @ mixing[:, part] - true) / room, axis=0)
            return nodes, mixing, errors / _TOLERANCE

        # A few times may lie far from all candidates, as in a long tail. They then join them.
        for _ in range(_ROUNDS):
            with np.errstate(all="ignore"):
                if (found := among_candidates()) is None:
                    break
            if not len(missed := np.flatnonzero(~(found[2] <= 1))):
                return found[:2]
            if len(missed) > max(count // 10, _MOST_ADDED):
                break
            candidates = np.union1d(candidates, missed[np.argsort(-found[2][missed])[:_MOST_ADDED]])
        return None
