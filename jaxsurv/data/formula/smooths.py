"""Find the columns of `s(x)` among a model's, by the names that its basis gives them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsurv.errors import DataError

LINE, BEND = "line", "bend"
_MARK = re.compile(rf"\)\[({LINE}|{BEND}\d+)\]")
_CALL = re.compile(r"(?:^|:)s\(")


class Smooth(NamedTuple):
    columns: np.ndarray  # all of them
    bends: np.ndarray  # those that are penalised


def find_smooths(names: Sequence[str]) -> dict[str, Smooth]:
    """In an interaction with a factor, each level has a smooth of its own."""
    found: dict[str, list[tuple[int, bool]]] = {}
    for at, name in enumerate(names):
        if ")[" in name and _CALL.search(name) and (marks := _MARK.findall(name)):
            if len(marks) > 1:
                raise DataError(f"`{name}` multiplies two smooths. Make one of them `ns(...)`.")
            found.setdefault(_MARK.sub(")", name), []).append((at, marks[0] != LINE))
    return {
        label: Smooth(np.array([at for at, _ in own]), np.array([at for at, bent in own if bent]))
        for label, own in found.items()
        if any(bent for _, bent in own)
    }


def in_smooths(names: Sequence[str]) -> np.ndarray:
    columns = [at for own in find_smooths(names).values() for at in own.columns]
    return np.isin(np.arange(len(names)), columns)


def refuse_smooths(names: Sequence[str], what: str) -> None:
    if find_smooths(names):
        raise DataError(f"{what} cannot choose the smoothness of `s(...)`. Write `ns(x, df=4)`.")
