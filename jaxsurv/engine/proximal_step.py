"""Minimise a quadratic model plus an elastic net, for several problems that share a Hessian."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxsurv.engine.penalties import ElasticNet

_ROUNDS, _STEPS, _PIVOTS = 6, 40, 20
_ACCURACY = 0.01  # relative to the start; the outer steps make up the rest
_FEW = 64  # parameters, for which more accuracy costs less than a pass
_JITTER = 1e-11


@dataclass(frozen=True, eq=False)
class Metric:
    """A Hessian or, without one, its diagonal alone."""

    diagonal: np.ndarray
    hessian: np.ndarray | None = None

    def __call__(self, moves: np.ndarray) -> np.ndarray:
        return moves * self.diagonal if self.hessian is None else moves @ self.hessian

    @cached_property
    def _bound(self) -> np.ndarray:
        """A diagonal that exceeds the Hessian, by the power method."""
        direction = np.random.default_rng(0).normal(size=len(self.diagonal))
        for _ in range(20):
            direction = self(direction / (np.linalg.norm(direction) or 1)) / self.diagonal
        return 1.2 * max(float(np.linalg.norm(direction)), 1) * self.diagonal

    def minimum(
        self, start: np.ndarray, gradient: np.ndarray, scale: np.ndarray, penalty: ElasticNet
    ) -> np.ndarray:
        """The model's Hessian is this one times `scale`, which is ``[m, 1]``."""
        if self.hessian is None:
            length = 1 / (scale * self.diagonal)
            return penalty.prox(start - length * gradient, length)
        accuracy = _ACCURACY if len(self.diagonal) > _FEW else _ACCURACY**2
        theta, enough = start, accuracy * penalty.violation(start, gradient).max(axis=1)
        for _ in range(_ROUNDS):
            theta, left = self._accelerated(theta, start, gradient, scale, penalty, enough)
            if not left.any():
                break
            for at in np.flatnonzero(left):
                slope = gradient[at] + scale[at] * self(theta[at] - start[at])
                theta[at] = self._on_support(theta[at], slope, scale[at], penalty[at])
        return theta

    def _accelerated(
        self,
        theta: np.ndarray,
        start: np.ndarray,
        gradient: np.ndarray,
        scale: np.ndarray,
        penalty: ElasticNet,
        enough: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take steps of FISTA, with restarts (O'Donoghue and Candès 2015). Mark the unfinished."""
        ahead, run, length = theta, np.zeros((len(theta), 1)), 1 / (scale * self._bound)
        for _ in range(_STEPS):
            found = penalty.prox(ahead - length * (gradient + scale * self(ahead - start)), length)
            back, move, theta = (ahead - found) / length, found - theta, found
            if not (left := abs(back).max(axis=1) > enough).any():
                break
            run = (run + 1) * (np.einsum("mp,mp->m", back, move)[:, None] <= 0)
            ahead = theta + move * (run / (run + 3))
        return theta, left

    def _on_support(
        self, theta: np.ndarray, slope: np.ndarray, scale: np.ndarray, penalty: ElasticNet
    ) -> np.ndarray:
        """Take Newton's steps among the non-zero parameters, as far as the first change of sign.

        They do at once what gradient steps would take long over, where columns are nearly alike.
        """
        assert self.hessian is not None
        theta = theta.copy()
        for _ in range(_PIVOTS):
            own = np.flatnonzero((theta != 0) | (penalty.l1 == 0))
            at, l1, l2 = theta[own], penalty.l1[own], penalty.l2[own]
            block = scale * self.hessian[np.ix_(own, own)]
            block[np.diag_indices(len(own))] += l2 + _JITTER * scale * self.diagonal[own]
            move = -np.linalg.solve(block, slope[own] + l2 * at + l1 * np.sign(at))
            crossing = (l1 > 0) & (at * (at + move) < 0)
            shares = np.where(crossing, -at / np.where(crossing, move, 1), 1)
            theta[own] = (at + shares.min(initial=1) * move) * ~(
                crossing & (shares == shares.min(initial=1))
            )
            if not crossing.any():
                break
            slope = slope + scale * ((theta[own] - at) @ self.hessian[own])
        return theta
