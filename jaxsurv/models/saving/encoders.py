"""Save and restore how rows are encoded. Nothing is evaluated before the allow-list passes it."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsurv.data import allowed
from jaxsurv.data.design import Design
from jaxsurv.data.expressions import Expression
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.time_basis import TimeBasis
from jaxsurv.data.time_effects import TimeEffects
from jaxsurv.errors import DataError

_STANDARD = (*allowed.FUNCTIONS, "np", "contr", "int", "float", "str")


class Supplied:
    """The functions that the caller gave to `load`."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self.functions, self.used = functions, set[str]()

    def __call__(self, name: str) -> Any:
        if name not in self.functions:
            raise DataError(
                f"This model needs your own `{name}`, which a file cannot hold. Pass it: "
                f"`load(path, {name}=...)`."
            )
        self.used.add(name)
        return self.functions[name]


def _dump_context(context: Mapping[str, Any], texts: list[str]) -> dict[str, Any]:
    used = {name for text in texts for names in Expression(text).names() for name in names}
    own = {name: value for name, value in context.items() if name in used and name not in _STANDARD}
    return {
        "constants": {name: value for name, value in own.items() if not callable(value)},
        "functions": [name for name, value in own.items() if callable(value)],
    }


def _load_context(saved: Mapping[str, Any], supplied: Supplied) -> dict[str, Any]:
    from jaxsurv.data.transforms import FUNCTIONS

    standard = {name: FUNCTIONS[name] for name in (*allowed.FUNCTIONS, "contr")} | {
        "np": np,
        "int": int,
        "float": float,
        "str": str,
    }
    return {
        **saved["constants"],
        **standard,
        **{name: supplied(name) for name in saved["functions"]},
    }


def _python_factors(source: str) -> list[str]:
    import formulaic

    factors = (factor for term in formulaic.Formula(source) for factor in term.factors)
    return [factor.expr for factor in factors if factor.eval_method.value != "lookup"]


def _check_design(saved: Mapping[str, Any]) -> None:
    """Check the very text that formulaic would evaluate."""
    from formulaic.utils.code import sanitize_variable_names

    for text in _python_factors(saved["source"]):
        aliases: dict[str, str] = {}
        tree = ast.parse(sanitize_variable_names(text, {}, aliases), mode="eval").body
        columns = [
            *saved["variables"],
            *(a for a, name in aliases.items() if name in saved["variables"]),
        ]
        allowed.require_allowed(text, tree, columns, saved["constants"], saved["functions"])


def dump_design(design: Design) -> dict[str, Any]:
    saved: dict[str, Any] = {
        "names": list(design.names),
        "terms": design.terms,
        "variables": design.variables,
        "source": design.source,
        "kinds": design.kinds,
    }
    design.require_portable()
    if design.spec is not None:
        saved |= _dump_context(design.context, _python_factors(design.source))
        states = design.spec.encoder_state.items()
        saved["levels"] = {
            name: list(state["categories"]) for name, (_, state) in states if "categories" in state
        }
        saved["transforms"] = design.spec.transform_state
        _check_design(saved)
    return saved


def load_design(saved: Mapping[str, Any], supplied: Supplied) -> Design:
    plain = (tuple(saved["names"]), saved["terms"], saved["variables"])
    kinds = saved.get("kinds", {})
    if not saved["source"]:
        return Design(*plain, kinds=kinds)
    import formulaic

    _check_design(saved)
    kind = formulaic.parser.types.Factor.Kind.CATEGORICAL
    spec = formulaic.ModelSpec(
        formula=formulaic.Formula(saved["source"]),
        transform_state=saved["transforms"],
        encoder_state={
            name: (kind, {"categories": levels}) for name, levels in saved["levels"].items()
        },
    )
    return Design(*plain, spec, _load_context(saved, supplied), saved["source"], kinds=kinds)


def _check_source(text: str, saved: Mapping[str, Any]) -> Expression:
    expression = Expression(text)
    tree, aliases = expression.parse()
    columns = [
        name for name in expression.names()[0] if name not in (*saved["constants"], *_STANDARD)
    ]
    if expression.column_name is None:
        allowed.require_allowed(
            text, tree, [*columns, *aliases], saved["constants"], saved["functions"]
        )
    return expression


def dump_encoder(encoder: Encoder) -> dict[str, Any]:
    sources = {
        key: [source and source.text for source in listed]
        for key, listed in encoder.sources.items()
    }
    # The outcome matters only as the default columns of a path, so anything fancier is left out.
    sources = {
        k: v
        for k, v in sources.items()
        if k in ("strata", "offset") or Expression(v[0] or "0").column_name
    }
    texts = [text for listed in sources.values() for text in listed if text]
    saved = {
        "design": dump_design(encoder.design),
        "strata": encoder.strata,
        "sources": sources,
    } | _dump_context(encoder.context, texts)
    for text in texts:
        _check_source(text, saved)
    return saved


def load_encoder(saved: Mapping[str, Any], supplied: Supplied) -> Encoder:
    sources = {
        key: [text and _check_source(text, saved) for text in listed]
        for key, listed in saved["sources"].items()
    }
    written = [
        source
        for listed in sources.values()
        for source in listed
        if source and not source.column_name
    ]
    needed = {name for source in written for names in source.names() for name in names}
    context = (
        {k: v for k, v in _load_context(saved, supplied).items() if k in needed} if written else {}
    )
    return Encoder(load_design(saved["design"], supplied), saved["strata"], sources, context)


def dump_basis(basis: TimeBasis) -> dict[str, Any]:
    return {"design": basis.design and dump_design(basis.design), "cuts": list(basis.cuts)}


def load_basis(saved: Mapping[str, Any], supplied: Supplied) -> TimeBasis:
    return TimeBasis(
        saved["design"] and load_design(saved["design"], supplied), tuple(saved["cuts"])
    )


def dump_effects(effects: TimeEffects | None) -> dict[str, Any] | None:
    return (
        None
        if effects is None
        else {term: dump_basis(basis) for term, basis in effects.bases.items()}
    )


def load_effects(
    saved: Mapping[str, Any] | None, design: Design, supplied: Supplied
) -> TimeEffects | None:
    return (
        None
        if saved is None
        else TimeEffects({term: load_basis(b, supplied) for term, b in saved.items()}, design)
    )
