"""Rows are paired by position, so pandas inputs must agree on their order."""

from collections.abc import Mapping
from typing import Any

from jaxsurv.errors import DataError


def common_index(given: Mapping[str, object]) -> Any:
    """Give the pandas index of the inputs that have one, or None. Raise if two disagree."""
    indexes = {name: getattr(value, "index", None) for name, value in given.items()}
    # A list's `index` is a method.
    found = [(name, at) for name, at in indexes.items() if at is not None and not callable(at)]
    for name, index in found[1:]:
        if len(index) == len(found[0][1]) and not index.equals(found[0][1]):
            raise DataError(
                f"`{name}` and `{found[0][0]}` have different indexes, so their rows may not "
                "match. Align them with `.reindex`, or pair by position with `.to_numpy()`."
            )
    return found[0][1] if found else None
