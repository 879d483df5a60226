"""The types of what users pass. Each is checked, and converted, where it is read."""

from typing import Protocol, TypeAlias

from numpy.typing import ArrayLike


class Indexable(Protocol):
    """A table of pandas, Polars or Arrow, a dict of columns, or an array."""

    def __getitem__(self, key: str, /) -> object: ...


Data: TypeAlias = Indexable | ArrayLike | None
Numbers: TypeAlias = ArrayLike | None
Column: TypeAlias = ArrayLike | None  # a name, or a value for each row
