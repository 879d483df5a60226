"""What expressions need beside their columns: the caller's names, and what the fit has learnt."""

import builtins
import inspect
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.formula import functions
from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.tables.kinds import as_fitted, exact_kind, without_mask
from jaxsurv.errors import DataError, suggestion, user_frame


@dataclass(frozen=True)
class Context:
    """One is shared by every part of a formula. It grows while `learning`, and never after."""

    constants: Mapping[str, Any] = field(default_factory=dict)  # every value that is no column
    functions: Mapping[str, Any] = field(default_factory=dict)  # the caller's own
    state: dict[str, dict[Any, Any]] = field(default_factory=dict)  # by the text of a call
    # Of the columns inside expressions: their `exact_kind`, and the order of any categories.
    kinds: dict[str, str] = field(default_factory=dict)
    categories: dict[str, pd.Index] = field(default_factory=dict)
    levels: dict[str, pd.Index] = field(default_factory=dict)  # the labels that terms have read
    learning: bool = True

    def __contains__(self, name: str) -> bool:
        return name in self.constants

    def __getstate__(self) -> dict[str, Any]:
        modules = {k: v.__name__ for k, v in self.constants.items() if isinstance(v, ModuleType)}
        return vars(self) | {"constants": {**self.constants, **modules}, "modules": list(modules)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name in state.pop("modules"):
            state["constants"][name] = import_module(state["constants"][name])
        vars(self).update(state)

    def fitted(self) -> "Context":
        return replace(self, learning=False)

    def joined(self, other: "Context") -> "Context":
        """Put together the fitted contexts of two parts of a formula."""
        names = ("constants", "functions", "state", "kinds", "categories", "levels")
        parts: Any = {name: {**getattr(self, name), **getattr(other, name)} for name in names}
        return Context(**parts, learning=False)

    def draft(self) -> "Context":
        """Give a copy for trials, whose learning is thrown away."""
        return replace(self, state=dict(self.state))

    def function(self, name: str) -> Any:
        if name in self.functions:
            return self.functions[name]
        return functions.FROM_R.get(name) or functions.standard(name)

    def columns_of(self, expressions: Iterable[Expression]) -> list[str]:
        read = (name for expression in expressions for name in expression.names()[0])
        return [name for name in dict.fromkeys(read) if name not in self.constants]

    def note_storage(self, name: str, values: pd.Series) -> None:
        """Remember how a column was stored, so that other rows can be read alike."""
        if values.notna().any():
            self.kinds[name] = exact_kind(values)
        if isinstance(values.dtype, pd.CategoricalDtype):
            self.categories[name] = values.cat.categories

    def as_stored(self, values: pd.Series, labels: pd.Index) -> pd.Series:
        """Give a complete column as expressions see it."""
        name, ordered = values.name, getattr(values.dtype, "ordered", False)
        values = without_mask(values)
        if not self.learning and name in self.kinds:
            values = as_fitted(values, self.kinds[name], labels)
        if not self.learning and name in self.categories:
            return in_order(values, self.categories[name], ordered)
        return values


def in_order(values: pd.Series, known: pd.Index | None, ordered: bool = False) -> pd.Series:
    """Make categories: the `known`, and then any others, sorted."""
    codes, levels = pd.factorize(np.asarray(values, object), sort=True)
    order = pd.Index(levels.tolist()) if known is None else known
    if (unseen := order.get_indexer(levels.tolist()) < 0).any():
        order = order.append(pd.Index(levels[unseen].tolist()))
    cells = pd.Categorical.from_codes(order.get_indexer(levels.tolist())[codes], order, ordered)
    return pd.Series(cells, values.index, name=values.name)


def resolve(expressions: Collection[Expression], columns: Collection[object], rows: int) -> Context:
    """Look up, in the caller's scope, every name that is not one of the `columns`."""
    constants, own = {}, {}
    for expression in expressions:
        values, called = expression.names()
        for name in (name for name in values if name not in columns):
            constants[name] = _constant(name, expression, columns, rows)
        for name in (name for name in called if name not in functions.STANDARD):
            found = next(filter(callable, _callers(name, vars(builtins))), None)
            if found is not None:
                own[name] = found
            elif name not in functions.YIELDING:
                problem = f"`{expression.text}` calls an unknown function `{name}`."
                raise DataError(f"{problem} {functions.advice_for(name)}")
    return Context(constants, own)


def is_callers_own(call: Expression) -> bool:
    """Say whether the caller has a function of this name, which takes these arguments."""
    name, given, named = call.call() or ("", [], {})
    for function in filter(callable, _callers(name)):
        with suppress(TypeError, ValueError):
            return bool(inspect.signature(function).bind(*given, **named))
    return False


def _callers(name: str, *last: Mapping[str, object]) -> list[Any]:
    frame = user_frame()[0]
    return [scope[name] for scope in (frame.f_locals, frame.f_globals, *last) if name in scope]


def _constant(name: str, expression: Expression, columns: Collection[object], rows: int) -> Any:
    # A function's name must not stand in for a misspelt column.
    found = [] if expression.column_name else _callers(name, functions.TYPES, functions.CONSTANTS)
    # A per-row array from outside the table could not follow rows that are dropped.
    if not found or (
        isinstance(found[0], np.ndarray | pd.Series | pd.DataFrame)
        and found[0].shape[:1] == (rows,)
    ):
        spelt = {"T": "TRUE", "F": "FALSE", "NULL": "None"}.get(name)
        advice = suggestion(name, columns)
        if spelt and not expression.column_name:
            advice = f"For R's `{name}`, write `{spelt}`."
        raise DataError(f"The data has no column `{name}`. {advice}")
    if isinstance(value := found[0], np.number | np.bool_):
        return value.item()  # as a saved fit holds it; NumPy's own would widen a float32 column
    return deepcopy(value) if isinstance(value, list | dict | set | np.ndarray) else value
