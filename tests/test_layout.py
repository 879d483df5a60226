"""Imports point one way, and parts find each other by their types."""

import ast
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxsurv").rglob("*.py")
}
SHARED = {"errors", "binning", "codec", "inverses", "memory", "progress", "term_names"}
LOWER = {"engine", "losses", "data", "results", "estimators"}
BELOW = {
    "engine": set(),
    "losses": {"engine", "estimators"},
    "data": set(),
    "results": set(),
    "datasets": set(),
    "estimators": set(),
    "fitting": LOWER,
    "models": LOWER | {"fitting"},
}
FOREIGN = {
    "estimators": {"jax"},
    "losses": {"pandas"},
    "engine": {"pandas"},
    "data": {"jax"},
    "results": {"jax"},
}


def nodes(module):
    return ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8")))


def imported(module):
    """Yield every import, also those inside functions and for type checkers."""
    for node in nodes(module):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in FILES else node.module


def within(*layers):
    modules = [module for module in FILES if module.partition(".")[2].split(".")[0] in layers]
    assert modules
    return modules


@pytest.mark.parametrize("layer", BELOW)
def test_a_layer_imports_only_what_lies_below_it(layer):
    for module in within(layer):
        for package, *inside in (name.split(".") for name in imported(module)):
            if package == "jaxsurv" and inside:
                assert inside[0] in {layer, *SHARED, *BELOW[layer]}, f"{module} imports {inside[0]}"
            else:
                assert package not in FOREIGN.get(layer, ()) or module.endswith(".hosts"), module


def test_no_imports_form_a_circle():
    # The package's own face names everything, but loads it only on use.
    graph = {module: set(imported(module)) - {module} for module in FILES if module != "jaxsurv"}
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("jaxsurv.engine.newton") < order.index("jaxsurv.models.cox.model")


def test_no_part_is_recognised_by_having_an_attribute():
    for module in within("engine", "losses", "fitting", "models"):
        probes = [n for n in nodes(module) if isinstance(n, ast.Name) and n.id == "hasattr"]
        assert not probes or module.endswith(".lanes"), module  # that one asks the platform


def test_only_the_runtime_compiles_or_touches_the_process():
    for module in within("engine", "fitting", "models"):
        text = FILES[module].read_text(encoding="utf-8")
        touches = any(word in text for word in ("jax.jit", "threadpoolctl", "os.environ", "xla_"))
        assert not touches or ".runtime." in module, module
