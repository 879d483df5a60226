"""Imports point one way."""

import ast

import pytest

from tests.support import ROOT

SHARED = {"errors", "binning", "inverses", "memory", "progress", "term_names", "__version__"}
LOWER = ("losses", "engine", "data", "results")
ALLOWED = {layer: SHARED | {layer} for layer in (*LOWER, "datasets")} | {
    "models": SHARED | {"models", *LOWER}
}
FOREIGN = {"losses": {"pandas"}, "engine": {"pandas"}, "data": {"jax"}, "results": {"jax"}}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", ALLOWED)
def test_a_layer_imports_only_what_lies_below_it(layer):
    files = list((ROOT / "jaxsurv" / layer).rglob("*.py"))
    assert files
    for path in files:
        for package, *inside in imported(path):
            if package == "jaxsurv":
                assert inside[0] in ALLOWED[layer], f"{path} imports {inside[0]}"
            else:
                assert package not in FOREIGN.get(layer, ()) or path.name == "hosts.py", path
