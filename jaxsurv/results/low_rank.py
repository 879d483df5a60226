"""The covariance of more coefficients than there are rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv.memory import require_memory


@dataclass(frozen=True, eq=False)
class LowRank:
    """basis @ core @ basis.T + rest · I. Products never form it; all else does, given room."""

    basis: np.ndarray  # [p, r]
    core: np.ndarray  # [r, r]
    rest: float
    __array_ufunc__ = None  # so that NumPy leaves `array @ self` to us

    def __len__(self) -> int:
        return len(self.basis)

    def diagonal(self) -> np.ndarray:
        return np.einsum("pr,pr->p", self.basis @ self.core, self.basis) + self.rest

    def __rmatmul__(self, left: np.ndarray) -> np.ndarray:
        return (left @ self.basis @ self.core) @ self.basis.T + self.rest * left

    def __matmul__(self, right: np.ndarray) -> np.ndarray:
        return self.basis @ (self.core @ (self.basis.T @ right)) + self.rest * right

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        what = f"The covariance of {len(self):,} coefficients"
        require_memory(26.0 * len(self) ** 2, what, "Use `se`, or `wald` for a few of them.")
        whole = self.basis @ self.core @ self.basis.T
        whole[np.diag_indices(len(self))] += self.rest
        return whole

    def __getitem__(self, at: Any) -> np.ndarray:
        return np.asarray(self)[at]
