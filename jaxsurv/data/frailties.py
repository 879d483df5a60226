"""The groups of a model's frailties."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.formula.frailty_term import FrailtyOptions, frailty_key
from jaxsurv.data.inputs import Inputs
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import Groups
from jaxsurv.errors import DataError


class FrailtyTerm(NamedTuple):
    name: str
    groups: Groups
    columns: tuple[str, ...]  # that tell a row's group; none if the groups came as an array
    distribution: str | None
    variance: float | None


def lies_within(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Say whether the rows of each `inner` group all share one `outer` group."""
    example = np.empty(inner.max() + 1, outer.dtype)
    example[inner] = outer
    return bool(np.array_equal(example[inner], outer))


def read_frailties(
    rows: Inputs, keyword: Sequence[FrailtyOptions], sample: Sample, design: DesignSpec
) -> tuple[FrailtyTerm, ...]:
    terms: list[FrailtyTerm] = []
    for number, options in enumerate(rows.frailties or keyword):
        term = _read(rows, frailty_key(number), options)
        _require_room_for(term, sample, design)
        for other in terms:
            same_size = len(other.groups.levels) == len(term.groups.levels)
            if same_size and lies_within(term.groups.codes, other.groups.codes):
                raise DataError(
                    f"`{other.name}` and `{term.name}` make the same groups, so their frailties "
                    "cannot be told apart. Leave one out."
                )
            if other.name == term.name:
                raise DataError(f"`{term.name}` has two frailties. Give it one.")
        terms.append(term)
    return tuple(terms)


def _read(rows: Inputs, key: str, options: FrailtyOptions) -> FrailtyTerm:
    """A nested term's labels need their outer columns only if they are used again in each."""
    parts, sources = rows.extras[key], rows.sources[key]
    name = list(parts)[-1]
    groups, alone = Groups.of(parts), Groups.of({name: parts[name]})
    if len(alone.levels) == len(groups.levels):
        groups, sources = alone.as_codes(), sources[-1:]
    if len(groups.levels) < 2:
        raise DataError(
            f"A frailty needs several groups, and these rows have one of `{name}`. Leave it out."
        )
    columns = tuple(source.label for source in sources if source is not None)
    return FrailtyTerm(name, groups, columns, *options)


def _require_room_for(term: FrailtyTerm, sample: Sample, design: DesignSpec) -> None:
    count = len(term.groups.levels)
    as_term = term.columns == (term.name,) and term.name in design.variables
    as_strata = sample.strata is not None and lies_within(sample.row_strata, term.groups.codes)
    if as_strata or (as_term and len(design.names) >= count - 1 > 1):
        raise DataError(
            f"The strata or terms already give each group of `{term.name}` its own hazard, which "
            "leaves nothing for a frailty. Remove one or the other."
        )
