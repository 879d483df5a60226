"""A design as its reader sees it: variables, their levels, and what each interacts with."""

import ast
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula import coding
from jaxsurv.data.formula.context import Context
from jaxsurv.data.formula.design_spec import DesignSpec, factors_of
from jaxsurv.data.formula.evaluation import Evaluation, evaluate
from jaxsurv.data.formula.expressions import Expression, from_tree
from jaxsurv.data.formula.terms import Term, special_kind, term_label
from jaxsurv.data.tables.columns import Cells, cells_of, numbers
from jaxsurv.data.tables.sparse import side_by_side
from jaxsurv.errors import DataError, quoted, suggestion
from jaxsurv.term_names import find_terms

SPLINES = ("ns", "bs", "cr", "cs", "cc", "poly", "s")


@dataclass(frozen=True)
class Variable:
    """What is given a value: a column, a whole factor such as `log(x)`, or a spline's argument."""

    source: Expression
    name: str = field(compare=False)  # for a factor of labels, the column behind it
    factors: tuple[Expression, ...] = field(compare=False)  # those that change with it
    levels: pd.Index | None = field(compare=False)

    @property
    def is_factor(self) -> bool:
        return self.factors == (self.source,)


Settings = Mapping[Variable, Sequence[Any]]


@dataclass(frozen=True)
class _WithGiven(Evaluation):
    """Some parts of the expression have values already."""

    given: Mapping[str, pd.Series] = field(default_factory=dict)

    def value(self, node: ast.AST, wide: bool = False) -> Any:
        if self.given and (label := from_tree(node).label) in self.given:
            return self.given[label]
        return super().value(node, wide)


def spline_argument(factor: Expression) -> Expression | None:
    call = factor.call()
    return call[1][0] if call is not None and call[0] in SPLINES and call[1] else None


@dataclass(frozen=True)
class Variables:
    design: DesignSpec
    offsets: tuple[Expression, ...] = ()  # those that read a variable of the design
    offset_context: Context = field(default_factory=Context)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return self.design.formula or tuple((factor,) for factor in self.design.factors)

    @cached_property
    def _columns(self) -> dict[Expression, list[str]]:
        return {f: self.design.context.columns_of([f]) for f in factors_of(self.terms)}

    @cached_property
    def all(self) -> list[Variable]:
        """Each factor belongs to one of them."""
        found = []
        for factor, columns in self._columns.items():
            sharing = [f for f, own in self._columns.items() if set(own) & set(columns)]
            alone = len(columns) == 1 and all(self._columns[f] == columns for f in sharing)
            if alone and (len(sharing) > 1 or self._is_wide(factor) or self._offsets_of(columns)):
                found.append(self.column(columns[0]))
            elif (argument := spline_argument(factor)) is not None:
                found.append(Variable(argument, argument.label, (factor,), None))
            else:
                found.append(self._factor(factor))
        return list(dict.fromkeys(found))

    def find(self, name: object, values: Iterable[object] = ()) -> Variable:
        """Look up a name. A banded column is its bands, unless the `values` are none of them."""
        if not isinstance(name, str):
            raise DataError(f"Name one variable of the model, as text; got {name!r}.")
        if name in self.design.variables:
            column = self.column(name)
            if len(column.factors) == 1 and self._columns[column.factors[0]] == [name]:
                banded = self._factor(column.factors[0])
                if banded.levels is not None and all(value in banded.levels for value in values):
                    return banded
            return column
        known = {f.label: self._factor(f) for f in self._columns if not self._is_wide(f)}
        known |= {f.label: v for v in self.all for f in v.factors if self._is_wide(f)}
        known |= {variable.source.label: variable for variable in self.all}
        for label in find_terms(name, known, loosely=False):
            return known[label]
        names = list(dict.fromkeys([*self.design.variables, *known]))
        raise DataError(f"The model has no variable `{name}`. {suggestion(name, names)}")

    def terms_of(self, variable: Variable) -> list[Term]:
        return [term for term in self.terms if set(term) & set(variable.factors)]

    def modifiers(self, variable: Variable) -> list[Variable]:
        """List the variables on which its effect depends."""
        others = set(factors_of(self.terms_of(variable))) - set(variable.factors)
        found = [other for other in self.all if others & set(other.factors)]
        if variable.source.column_name is not None and not variable.is_factor:
            beside = (name for f in variable.factors for name in self._columns[f])
            found += [self.column(name) for name in beside]
        return [other for other in dict.fromkeys(found) if other != variable]

    def is_stratum(self, variable: Variable) -> bool:
        return any(map(special_kind, variable.factors))

    def evaluate(self, factor: Expression, settings: Settings) -> Any:
        given = {v.source.label: pd.Series(values) for v, values in settings.items()}
        if factor.label in given and factor.label not in self.design.levels:
            return given[factor.label].astype(float)
        if factor.label in given:
            return self._coded(factor, given[factor.label].astype(object))
        self.design.require_portable()
        labels = pd.RangeIndex(len(next(iter(given.values()))))
        cells = Cells({name: cells_of(values) for name, values in given.items()}, labels)
        parts = {
            v.source.label: given[v.source.label] for v in settings if not v.source.column_name
        }
        found = _WithGiven(factor.text, cells, self.design.context, given=parts).whole(factor.tree)
        if getattr(found, "dtype", None) == np.float64 and not np.isfinite(found).all():
            raise DataError(f"`{factor.text}` is undefined at some of the values. Pass others.")
        return coding.shaped(found, factor, labels)

    def encode(self, variable: Variable, settings: Settings) -> np.ndarray:
        """Give ``[rows, p]``, with zero in the columns that do not change with the `variable`."""
        return self.encode_terms(self.terms_of(variable), settings)

    def encode_terms(self, own: Sequence[Term], settings: Settings) -> np.ndarray:
        design, needed = self.design, factors_of(own)
        labels = pd.RangeIndex(len(next(iter(settings.values()))))
        # Other terms with these factors decide how they are coded; their values do not matter.
        related = [term for term in self.terms if set(term) & set(needed)]
        values = {
            f: self.evaluate(f, settings) if f in needed else self._anything(f, len(labels))
            for f in factors_of(related)
        }
        made = coding.multiply_out(related, values, design.levels, labels)
        x = np.zeros((len(labels), len(design.names)))
        for term in own:
            positions = design.terms[term_label(term)]
            if list(made[term]) != [design.names[at] for at in positions]:
                raise DataError(
                    f"Cannot code `{term_label(term)}` at these values. Make it a column; refit."
                )
            x[:, positions] = side_by_side([*made[term].values()], len(labels))[:]
        if not np.isfinite(x).all():
            raise DataError("The model's terms are undefined at some of the values. Pass others.")
        return x

    def is_plain(self, variable: Variable) -> bool:
        """Whether it enters the model only as it stands, so that its effect is a straight line."""
        return variable.is_factor and not self.offsets_of(variable)

    def offsets_of(self, variable: Variable) -> list[Expression]:
        return self._offsets_of(self.design.context.columns_of([variable.source]))

    def _offsets_of(self, columns: Iterable[str]) -> list[Expression]:
        wanted, read = set(columns), self.offset_context.columns_of
        return [offset for offset in self.offsets if wanted & set(read([offset]))]

    def offset(self, offsets: Iterable[Expression], settings: Settings) -> np.ndarray:
        """Add up some of the `offsets` at these settings: ``[rows]``."""
        given = {v.source.column_name: pd.Series(values) for v, values in settings.items()}
        labels = pd.RangeIndex(len(next(iter(given.values()))))
        total = np.zeros(len(labels))
        for offset in offsets:
            names = self.offset_context.columns_of([offset])
            if lacking := [name for name in names if name not in given]:
                raise DataError(
                    f"This ratio depends on `offset({offset.text})`, and so on {quoted(lacking)}. "
                    "Ask for a column's own ratio, and write each column's part of the offset as "
                    "a separate `offset(...)`. Or divide two rows' `hazard`."
                )
            cells = Cells({name: cells_of(given[name]) for name in names}, labels)
            total += numbers(evaluate(offset, cells, self.offset_context, labels), "offset")
        return total

    def _coded(self, factor: Expression, values: pd.Series) -> Any:
        """`C(x, contrasts)` is still applied, so that the levels get their contrasts."""
        call = factor.call()
        if call is None or call[0] != "C" or not call[1]:
            return values
        cells, given = Cells({}, values.index), {call[1][0].label: values.infer_objects()}
        return _WithGiven(factor.text, cells, self.design.context, given=given).whole(factor.tree)

    def _anything(self, factor: Expression, rows: int) -> pd.Series:
        levels = self.design.levels.get(factor.label)
        return pd.Series(np.zeros(rows) if levels is None else [levels[0]] * rows).astype(
            float if levels is None else object
        )

    def _is_wide(self, factor: Expression) -> bool:
        """Say whether it gives several columns of numbers."""
        several = any(f"{factor.label}[" in name for name in self.design.names)
        return several and factor.column_name is None and factor.label not in self.design.levels

    def column(self, name: str) -> Variable:
        readers = tuple(factor for factor, columns in self._columns.items() if name in columns)
        return Variable(Expression.column(name), name, readers, self.design.variables[name])

    def _factor(self, factor: Expression) -> Variable:
        levels, columns = self.design.levels.get(factor.label), self._columns[factor]
        name = columns[0] if levels is not None and len(columns) == 1 else factor.label
        return Variable(factor, name, (factor,), levels)
