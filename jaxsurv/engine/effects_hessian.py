"""The penalised Hessian in the effects of groups: its solutions, determinant and inverse.

It is R (I − K) Rᵀ. R Rᵀ is the sparse part, Zᵀ diag(c) Z plus the penalty. K comes through the
risk sets, and is known only by its products. It has one large eigenvalue for each stratum, since
raising all effects there changes no risk set, and the rest fall away quickly.

Components that share no group and no stratum do not meet, so one product serves them all at once.
Small ones are then had exactly, and large ones by a few eigenvectors and an estimate of the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxsurv.engine import conjugate
from jaxsurv.engine.groups import GroupCurvature, GroupDerivatives
from jaxsurv.engine.index_terms import IndexTerms
from jaxsurv.memory import require_memory

_ALWAYS_EXACT = 128  # effects in a component
_FEWEST_VECTORS, _PROBES = 16, 16
# The standard error that the estimated part of a log determinant may have.
_DETERMINANT_ERROR = 0.01


class SparseRoot(NamedTuple):
    """R. The longest term's block is diagonal, so only the others' corner is dense."""

    diagonal: np.ndarray  # [long]
    between: Any  # [long, short], and sparse unless it is mostly filled
    corner: np.ndarray  # [short, short], lower triangular

    @classmethod
    def of(cls, terms: IndexTerms, curvature: np.ndarray, penalty: np.ndarray) -> "SparseRoot":
        """`curvature` is that of each combination of groups."""
        long, squares = terms.longest, terms.combinations.totals(curvature) + penalty
        if squares.min() > 0:
            diagonal = np.sqrt(squares[:long])
            if long == terms.size:
                return cls(diagonal, np.zeros((long, 0)), np.zeros((0, 0)))
            gram = terms.combinations.gram(curvature)
            between = gram[:long, long:]
            between.data /= np.repeat(diagonal, np.diff(between.indptr))
            between = between.toarray() if between.nnz > 0.1 * np.prod(between.shape) else between
            corner = np.diag(squares[long:]) + gram[long:, long:].T - between.T @ between
            corner, failed = scipy.linalg.lapack.dpotrf(corner, lower=True)
            if not failed:
                return cls(diagonal, between, corner)
        raise np.linalg.LinAlgError("The effects' Hessian is singular.")

    @property
    def pivots(self) -> np.ndarray:
        return np.append(self.diagonal, self.corner.diagonal()) ** 2

    def _through_corner(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        return scipy.linalg.lapack.dtrtrs(self.corner, right, lower=True, trans=transposed)[0]

    def forward(self, right: np.ndarray) -> np.ndarray:
        """Multiply ``[effects, m]`` by R⁻¹."""
        if not (len(self.corner) and right.size):
            return right / np.append(self.diagonal, self.corner.diagonal())[:, None]
        long, short = np.split(right, [len(self.diagonal)])
        long = long / self.diagonal[:, None]
        return np.vstack([long, self._through_corner(short - self.between.T @ long, False)])

    def backward(self, right: np.ndarray) -> np.ndarray:
        """Multiply ``[effects, m]`` by the transpose of R⁻¹."""
        if not (len(self.corner) and right.size):
            return self.forward(right)
        long, short = np.split(right, [len(self.diagonal)])
        short = self._through_corner(short, True)
        return np.vstack([(long - self.between @ short) / self.diagonal[:, None], short])

    def of_short(self) -> np.ndarray:
        """Give the last columns of R⁻ᵀ: ``[effects, short]``."""
        long, short = self.between.shape
        what = f"The errors of {long:,} groups beside {short:,} others"
        require_memory(32.0 * (long + short) * short, what, "Leave out a frailty, or pool groups.")
        return self.backward(np.eye(long + short, short, -long))


class Leading(NamedTuple):
    """K within a few directions of each component, as lists with an array for each batch."""

    bases: list[np.ndarray]  # [components, width, directions], orthonormal
    blocks: list[np.ndarray]  # [components, directions, directions]
    beyond: float  # the estimate of log |I − K| in all other directions
    error: float  # its standard error


@dataclass(eq=False)
class EffectsHessian:
    columns: GroupCurvature
    by_combination: GroupDerivatives
    terms: IndexTerms
    penalty: np.ndarray  # [effects]: its Hessian, which is diagonal

    @cached_property
    def root(self) -> SparseRoot:
        """Away from a minimum a row's curvature may be negative, and is then left out."""
        try:
            return SparseRoot.of(self.terms, self.by_combination.diagonal, self.penalty)
        except np.linalg.LinAlgError:
            return SparseRoot.of(self.terms, self.by_combination.positive, self.penalty)

    def unpenalised_product(self, directions: np.ndarray) -> np.ndarray:
        """Multiply ``[effects, m]`` by the likelihood's own Hessian."""
        z, curvature = self.terms.combinations.indicators, self.by_combination.diagonal
        return z.T @ (curvature[:, None] * (z @ directions)) + self.columns.through_table(
            directions
        )

    @property
    def _is_sparse(self) -> bool:
        return self.columns.rows.table is None

    def _coupling(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply ``[effects, m]`` by K."""
        return -self.root.forward(self.columns.through_table(self.root.backward(vectors)))

    def solve(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        found = self.root.forward(right)
        if not self._is_sparse:
            found = conjugate.solve(lambda move: move - self._coupling(move), found, tolerance)
        return self.root.backward(found)

    def _by_batch(self, vectors: np.ndarray) -> list[np.ndarray]:
        padded = np.vstack([vectors, np.zeros(vectors.shape[1])])
        return [padded[batch] for batch in self.terms.batches]

    def _joined(self, parts: list[np.ndarray], count: int) -> np.ndarray:
        vectors = np.zeros((self.terms.size + 1, count))
        for batch, part in zip(self.terms.batches, parts, strict=True):
            vectors[batch, : part.shape[2]] = part
        return vectors[:-1]

    def leading(self, count: int) -> Leading:
        """Find `count` directions in each component, by subspace iteration from a fixed start."""
        size, batches = self.terms.size, self.terms.batches
        what = f"The determinant of {size:,} groups' effects"
        require_memory(64.0 * size * count, what, "Use fewer strata, or a gamma frailty.")
        rng, is_exact = np.random.default_rng(0), batches[-1].shape[1] <= count

        def coupled(parts: list[np.ndarray], count: int) -> list[np.ndarray]:
            return self._by_batch(self._coupling(self._joined(parts, count)))

        def orthonormal(part: np.ndarray) -> np.ndarray:
            components, width, _ = part.shape
            if width <= count:
                return np.broadcast_to(np.eye(width), (components, width, width))
            return np.linalg.qr(part)[0]

        if is_exact:
            bases = [orthonormal(batch[..., None]) for batch in batches]
        else:
            bases = self._by_batch(rng.choice([-1.0, 1.0], (size, count)))
            for _ in range(2):
                bases = list(map(orthonormal, coupled(bases, count)))
        blocks = [
            (basis.mT @ image)[..., : basis.shape[2]]
            for basis, image in zip(bases, coupled(bases, count), strict=True)
        ]
        if is_exact:
            return Leading(bases, blocks, 0.0, 0.0)

        def rest(parts: list[np.ndarray]) -> list[np.ndarray]:
            pairs = zip(bases, parts, strict=True)
            return [part - basis @ (basis.mT @ part) for basis, part in pairs]

        # The logarithm's series, with each trace from fixed random signs (Meyer et al. 2021).
        probes = rest(self._by_batch(rng.choice([-1.0, 1.0], (size, _PROBES))))
        images = rest(coupled(probes, _PROBES))
        trace = sum(map(np.vdot, probes, images)) / _PROBES
        squares = sum(map(np.vdot, images, images)) / _PROBES
        return Leading(bases, blocks, -trace - squares / 2, np.sqrt(2 * squares / _PROBES))

    def accurate(self, count: int) -> tuple[int, Leading]:
        """Take at least `count` directions, and as many as an accurate determinant needs."""
        count, largest = max(count, _FEWEST_VECTORS), self.terms.batches[-1].shape[1]
        while True:
            count = largest if largest <= max(_ALWAYS_EXACT, 4 * count) else count
            if not (found := self.leading(count)).error > _DETERMINANT_ERROR:
                return count, found
            count *= 2

    def log_determinant(self, count: int, at_least: bool) -> tuple[float, int]:
        """Give that of the Hessian over the penalty's, and the `count` of directions that it took.

        A difference between two nearby points needs the same count in both.
        """
        total = float(self.terms.copies @ np.log(self.root.pivots / self.penalty))
        if self._is_sparse:
            return total, count
        count, found = self.accurate(count) if at_least else (count, self.leading(count))
        for block in found.blocks:
            total += np.linalg.slogdet(np.eye(block.shape[1]) - block)[1].sum()
        return total + found.beyond, count

    def leverages(self) -> np.ndarray:
        """Give zᵀ (R Rᵀ)⁻¹ z for the indicators z of each combination of groups."""
        members, root = self.terms.combinations.members, self.root
        leverages = root.diagonal[members[:, 0]] ** -2
        if short := len(root.corner):
            columns, long = root.of_short(), self.terms.longest
            with_short = columns @ columns[long:].T
            leverages += np.sum(columns[:long] ** 2, axis=1)[members[:, 0]]
            for other in (members[:, 1:] - long).T:
                places = members * short + other[:, None]
                leverages += with_short.take(places) @ np.r_[2, np.ones(members.shape[1] - 1)]
        return leverages

    def eigenvectors(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Give K's ``[components, k]`` leading eigenvalues, and ``[effects, k]`` eigenvectors.

        Each column holds one eigenvector of every component.
        """
        terms = self.terms
        if self._is_sparse:
            return np.zeros((terms.component.max() + 1, 0)), np.zeros((terms.size, 0))
        count, found = self.accurate(count)
        values, parts = np.zeros((terms.component.max() + 1, count)), []
        for batch, basis, block in zip(terms.batches, found.bases, found.blocks, strict=True):
            sizes, directions = np.linalg.eigh(block)
            values[terms.component[batch[:, 0]], : sizes.shape[1]] = sizes
            parts.append(basis @ directions)
        return np.clip(values, 0, 1 - 1e-14), self._joined(parts, count)
