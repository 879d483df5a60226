"""What to print for a column, and for its levels."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxsurv.errors import DataError, suggestion, warn


@dataclass(frozen=True)
class Labels:
    """The keys are columns' names, or pairs of a name and a level."""

    given: Mapping[Any, object]
    used: set[Any] = field(default_factory=set)

    @classmethod
    def of(cls, labels: object, names: Collection[str]) -> "Labels":
        if not isinstance(labels, Mapping | None):
            raise DataError(
                '`labels` maps names and (name, level) pairs to text, as in {"sex": "Sex", '
                f'("sex", "F"): "Women"}}; got {labels!r}.'
            )
        for key, text in (labels or {}).items():
            if isinstance(text, Mapping | list):
                raise DataError(
                    f"The label of `{key}` must be text. Key a level's by (name, level)."
                )
            if (name := key[0] if isinstance(key, tuple) and len(key) == 2 else key) not in names:
                warn(f"`labels` names no column `{name}`. {suggestion(name, sorted(names))}")
        return cls(dict(labels or {}))

    def __getitem__(self, name: str) -> str:
        return str(self.given.get(name, name))

    def level(self, name: str, level: object, default: object) -> str:
        """A level may also be keyed by its spelling, as it is on the command line."""
        keys = [(name, level), (name, str(level)), (name, str(default))]
        self.used.update(keys)
        return str(next((self.given[key] for key in keys if key in self.given), default))

    def warn_of_unused_levels(self) -> None:
        for key in (key for key in self.given if isinstance(key, tuple) and key not in self.used):
            if levels := sorted({str(level) for name, level in self.used if name == key[0]}):
                warn(f"`{key[0]}` has no level {key[1]!r} to label. {suggestion(key[1], levels)}")
