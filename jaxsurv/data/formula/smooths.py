"""Which columns of a design belong to each `s(x)`, and which of those its penalty acts on."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.formula.terms import Term, term_label
from jaxsurv.errors import DataError

LINE, BEND = "line", "bend"  # the names of a basis's columns


class Smooth(NamedTuple):
    columns: np.ndarray  # all of them
    bends: np.ndarray  # those that are penalised

    def moved(self, positions: np.ndarray) -> "Smooth":
        """Give it among other parameters, where the present ones have these `positions`."""
        return Smooth(positions[self.columns], positions[self.bends])


def _collected(found: Mapping[str, list[tuple[int, bool]]]) -> dict[str, Smooth]:
    return {
        label: Smooth(np.array([at for at, _ in own]), np.array([at for at, bent in own if bent]))
        for label, own in found.items()
    }


def smooths_of_term(
    term: Term, values: Mapping[Expression, object], positions: Mapping[str, int]
) -> dict[str, Smooth]:
    """Sort a term's columns. In an interaction with a factor, each level has its own smooth."""
    bases = [
        (factor, basis)
        for factor in term
        if isinstance(basis := values[factor], Mapping) and LINE in basis and f"{BEND}1" in basis
    ]
    if len(bases) > 1:
        raise DataError(f"`{term_label(term)}` multiplies two smooths. Make one `ns(...)`.")
    found: dict[str, list[tuple[int, bool]]] = {}
    for factor, basis in bases:
        for name, at in positions.items():
            key = next(key for key in basis if f"{factor.label}[{key}]" in name)
            label = name.replace(f"{factor.label}[{key}]", factor.label)
            found.setdefault(label, []).append((at, key != LINE))
    return _collected(found)


def smooths_among(
    smooths: Mapping[str, Smooth],
    column_names: Sequence[str],
    names: Sequence[str],
    columns: Sequence[int],
) -> dict[str, Smooth]:
    """Find a design's `smooths` among parameters, which multiply these `columns` of it, or -1.

    A smooth that also acts on the shape, or changes with time, has a penalty for each use.
    """
    found: dict[str, list[tuple[int, bool]]] = {}
    for label, smooth in smooths.items():
        for at in np.flatnonzero(np.isin(columns, smooth.columns)).tolist():
            use = names[at].replace(column_names[columns[at]], label)
            found.setdefault(use, []).append((at, columns[at] in smooth.bends))
    return together(_collected(found))


def together(*parts: Mapping[str, Smooth]) -> dict[str, Smooth]:
    """List several sets of smooths in the order of their parameters."""
    found = sorted((pair for part in parts for pair in part.items()), key=lambda p: p[1].columns[0])
    columns = [at for _, own in dict(found).items() for at in own.columns]
    if len(set(columns)) < len(columns):
        raise DataError(
            "A smooth that varies as `s(t)` multiplies two smooths. Make one `ns(...)`."
        )
    return dict(found)


def in_smooths(smooths: Mapping[str, Smooth], size: int) -> np.ndarray:
    return np.isin(np.arange(size), [at for own in smooths.values() for at in own.columns])
