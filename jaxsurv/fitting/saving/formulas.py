"""Save and restore how rows are encoded. Nothing is evaluated before the allow-list passes it."""

import ast
import re
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxsurv.data.formula import functions
from jaxsurv.data.formula.allowed import require_allowed
from jaxsurv.data.formula.context import Context
from jaxsurv.data.formula.design_spec import DesignSpec, factors_of
from jaxsurv.data.formula.expressions import Expression, from_tree
from jaxsurv.data.formula.meanings import learning_calls
from jaxsurv.data.formula.terms import parse_terms, spell, term_label
from jaxsurv.data.formula.time_basis import TimeBasis
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.new_rows import Encoder, Sampling
from jaxsurv.errors import DataError

Saved = Mapping[str, Any]


class Supplied:
    """The functions that the caller gave to `load`."""

    def __init__(self, functions: Mapping[str, object]) -> None:
        self.functions, self.used = functions, set[str]()

    def __call__(self, name: str) -> Any:
        if name not in self.functions:
            raise DataError(
                f"This model needs your own `{name}`, which a file cannot hold. Pass it: "
                f"`load(path, {name}=...)`."
            )
        self.used.add(name)
        return self.functions[name]


def _dump_context(context: Context, expressions: list[Expression]) -> dict[str, Any]:
    """Keep what these expressions need, and nothing that the others learnt."""
    written = [expression for expression in expressions if expression.column_name is None]
    for expression in written:
        require_allowed(expression, context.constants, context.functions)
    read, called = ({name for e in written for name in e.names()[kind]} for kind in (0, 1))
    calls = {from_tree(call).text for e in written for call in learning_calls(e.tree, context)}

    def among(values: Mapping[str, object], names: set[str]) -> dict[str, Any]:
        return {name: value for name, value in values.items() if name in names}

    types = {
        name for name, value in functions.TYPES.items() if context.constants.get(name) is value
    }
    return {
        "constants": among(context.constants, read - types),
        "types": sorted(read & types),
        "functions": list(among(context.functions, called)),
        "state": among(context.state, calls),
        "kinds": among(context.kinds, read),
        "categories": among(context.categories, read),
    }


def _load_context(saved: Saved, expressions: list[Expression], supplied: Supplied) -> Context:
    own = {name: supplied(name) for name in saved["functions"]}
    constants = {**saved["constants"], **{name: functions.TYPES[name] for name in saved["types"]}}
    for expression in (part for part in expressions if part.column_name is None):
        require_allowed(expression, constants, own)
    learnt = {key: saved[key] for key in ("state", "kinds", "categories")}
    return Context(constants, own, **learnt, learning=False)


def _from_format_1(saved: Saved, expressions: list[Expression], design: Saved) -> Saved:
    """Give the keys of a context. Only terms had a state then, and it was formulaic's."""
    if "state" in saved:
        return saved
    levels = {name: known for name, known in design["variables"].items() if known is not None}
    own = Context(saved.get("constants", {}), dict.fromkeys(saved.get("functions", ())))
    state: dict[str, Any] = {}
    transforms = saved.get("transforms", {})
    for expression in expressions if transforms else ():
        require_allowed(expression, own.constants, own.functions)
        for call in (node for node in ast.walk(expression.tree) if isinstance(node, ast.Call)):
            key = next(filter(_formulaic_key(call).fullmatch, transforms), None)
            state |= {} if key is None else {from_tree(call).text: transforms[key]}
    return {
        "constants": own.constants,
        "types": [name for name in ("int", "float", "str") if name not in design["variables"]],
        "functions": own.functions,
        "state": state,
        "kinds": design.get("kinds", {}),
        "categories": levels if saved is design else {},
    }


def _formulaic_key(call: ast.Call) -> re.Pattern[str]:
    """It wrote `_` for punctuation in a name, perhaps with a random suffix, and dropped quotes."""
    call = deepcopy(call)
    for name in (node for node in ast.walk(call) if isinstance(node, ast.Name)):
        if not name.id.isidentifier():
            name.id = "_" * name.id[0].isdigit() + re.sub(r"\W", "_", name.id) + "\1"
    pattern = re.escape(ast.unparse(call)).replace("\1", "(?:_[a-z]{10})?")
    return re.compile(pattern.replace('"', r'\\*"'))


def dump_design(design: DesignSpec) -> dict[str, Any]:
    design.require_portable()
    return {
        "names": list(design.names),
        "terms": design.terms,
        "variables": design.variables,
        "source": " + ".join(map(spell, design.formula)),
        "levels": {name: levels.tolist() for name, levels in design.levels.items()},
    } | _dump_context(design.context, design.factors)


def load_design(saved: Saved, supplied: Supplied) -> DesignSpec:
    plain = (tuple(saved["names"]), saved["terms"], saved["variables"])
    if not saved["source"]:
        return DesignSpec(*plain)
    # Strata stand alone in the source only to set how factors are coded.
    by_label = {term_label(term): term for term in parse_terms(saved["source"])[0]}
    factors = factors_of(list(by_label.values()))
    context = _load_context(_from_format_1(saved, factors, saved), factors, supplied)
    known = {name: levels for name, levels in saved["variables"].items() if levels is not None}
    levels = {
        name: pd.Index(values, tupleize_cols=False) for name, values in saved["levels"].items()
    }
    terms = tuple(by_label[label] for label in saved["terms"])
    return DesignSpec(*plain, terms, replace(context, levels=known), levels)


def _written(sources: Mapping[str, list[Expression | None]]) -> list[Expression]:
    return [source for listed in sources.values() for source in listed if source]


def dump_encoder(encoder: Encoder) -> dict[str, Any]:
    # The outcome matters only as the default columns of a path, so anything fancier is left out.
    sources = {
        key: listed
        for key, listed in encoder.sources.items()
        if key in ("strata", "offset") or (listed[0] and listed[0].column_name)
    }
    return {
        "design": dump_design(encoder.design),
        "strata": encoder.strata,
        "sources": {key: [s and s.text for s in listed] for key, listed in sources.items()},
        "sampling": list(encoder.sampling),
    } | _dump_context(encoder.context, _written(sources))


def load_encoder(saved: Saved, supplied: Supplied) -> Encoder:
    sources = {
        key: [text and Expression(text) for text in listed]
        for key, listed in saved["sources"].items()
    }
    design, written = load_design(saved["design"], supplied), _written(sources)
    own = _load_context(_from_format_1(saved, written, saved["design"]), written, supplied)
    sampling = Sampling(*saved.get("sampling", [{}]))
    return Encoder(design, saved["strata"], sources, design.context.joined(own), sampling)


def dump_basis(basis: TimeBasis) -> dict[str, Any]:
    return {"design": basis.design and dump_design(basis.design), "cuts": list(basis.cuts)}


def load_basis(saved: Mapping[str, Any], supplied: Supplied) -> TimeBasis:
    return TimeBasis(
        saved["design"] and load_design(saved["design"], supplied), tuple(saved["cuts"])
    )


def dump_effects(effects: TimeEffects | None) -> dict[str, Any] | None:
    if effects is None:
        return None
    return {term: dump_basis(basis) for term, basis in effects.bases.items()}


def load_effects(
    saved: Mapping[str, Any] | None, design: DesignSpec, supplied: Supplied
) -> TimeEffects | None:
    if saved is None:
        return None
    return TimeEffects({term: load_basis(basis, supplied) for term, basis in saved.items()}, design)
