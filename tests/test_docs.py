import doctest
import inspect
import re
import runpy
import shlex
from importlib import import_module
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.cli.main import main
from jaxsurv.fitting.fit import Fit
from tests.support import ROOT, leaving

PAGES = {
    path.relative_to(ROOT).as_posix(): path
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}


def blocks(name, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", PAGES[name].read_text(encoding="utf-8"), re.S | re.M
    )


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


EXAMPLES = [name for name in PAGES if blocks(name, "python")]
SLOW = [name for name in EXAMPLES if "/recipes/" in name or "/gallery/" in name]


@pytest.mark.parametrize("name", leaving(EXAMPLES, *SLOW))
def test_python_examples_run_and_show_ordinary_results(name, capsys):
    scope = {}
    for block in blocks(name, "python"):
        before = dict(scope)
        exec(compile(block, name, "exec"), scope)
        shown = capsys.readouterr().out
        assert shown.count("\n") >= block.count("print("), block
        assert not re.search(r"\bnan\b", shown, re.I), shown
        assert "WARNING" not in shown
        if name == "README.md" and not before:
            assert [shown] == blocks(name, "text")
        for key, value in scope.items():
            if value is before.get(key):
                continue
            if isinstance(value, Fit):
                assert value.converged and np.isfinite([*value.coef, *value.se]).all(), key
            elif isinstance(value, jax.Array | np.ndarray | pd.Series) and value.dtype.kind in "fi":
                assert np.isfinite(value).all() and np.any(value), key
        for written in re.findall(r'(?:savefig|save|to_parquet)\("([^"]+)"', block):
            assert Path(written).stat().st_size > 1000


def test_shell_examples_run():
    js.datasets.dialysis_registry(2000, transplants=True).to_csv("cohort.csv", index=False)
    lines = [line for name in PAGES for block in blocks(name, "sh") for line in block.splitlines()]
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("jaxsurv ")]
    assert len(commands) > 7
    for command in commands:
        counting = command[0] in ("km", "lifetable", "logrank", "incidence")
        assert main(command + ["--no-cache"] * (not counting)) == 0


def test_the_registry_paper_is_written_from_two_files(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["registry_paper.py", "paper"])
    made = runpy.run_path(str(ROOT / "examples" / "registry_paper.py"))
    sizes = {path.name: path.stat().st_size for path in Path("paper").iterdir()}
    assert len(sizes) == 9 and min(sizes["table2.docx"], sizes["figure4.png"]) > 10_000
    assert "Based on 5,000 patients" in capsys.readouterr().out
    albumin, truth = made["fit"].summary().loc["albumin"], js.datasets.dialysis_effects()["albumin"]
    assert albumin["lower"] < truth < albumin["upper"]


def test_the_readmes_speeds_are_those_of_the_benchmark_page():
    def rows(name):
        lines = PAGES[name].read_text(encoding="utf-8").splitlines()
        return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]

    measured = set()
    for work, by, first, warm, _, ratio, *_ in (
        row for row in rows("docs/methods/benchmarks.md") if len(row) == 8
    ):
        if work:
            ours = first, warm
        measured.add((*ours, ratio, by))
    tables = [row for row in rows("README.md") if len(row) == 5]
    second = next(at for at, row in enumerate(tables) if row[0] == "Work")
    claims = {tuple(cell.replace("`", "") for cell in row[1:]) for row in tables[second + 2 :]}
    assert claims and claims <= measured

    page = [row for row in rows("docs/methods/benchmarks.md") if len(row) == 8]
    assert tables[2:second]
    for size, *figures in tables[2:second]:
        at = [row[0] for row in page].index(f"A whole analysis: {size} rows")
        filled, empty, r = page[at : at + 3]
        in_r = r[2] if r[3] == "run once" else r[3]
        assert list(figures) == [filled[3], empty[3], in_r, r[5].strip("*")]


def test_the_readmes_links_lead_somewhere():
    """The site's own are checked as it is built."""
    for target in re.findall(
        r"\]\((?!http)([^)#]+)", PAGES["README.md"].read_text(encoding="utf-8")
    ):
        assert (ROOT / target).exists(), target


def documented():
    """Yield what the reference names, with the members of its modules."""
    for name, page in PAGES.items():
        for path in re.findall(r"^::: (\S+)", page.read_text(encoding="utf-8"), re.M):
            home, _, own = path.rpartition(".")
            item = import_module(path) if own == "sklearn" else getattr(import_module(home), own)
            yield name, path, item
            for member in getattr(item, "__all__", ()):
                yield name, f"{path}.{member}", getattr(item, member)


def test_every_public_call_is_in_the_reference_with_an_example():
    found = {path: item for _, path, item in documented()}
    assert {f"jaxsurv.{name}" for name in js.__all__} <= found.keys()
    calls = {path: item for path, item in found.items() if inspect.isfunction(inspect.unwrap(item))}
    assert not [path for path, item in calls.items() if ">>>" not in item.__doc__]


@pytest.mark.parametrize(
    "page", leaving(sorted({page for page, _, _ in documented()}), "docs/reference/jax.md")
)
def test_the_examples_in_docstrings_run(page):
    exec(*blocks("docs/reference/index.md", "python"), scope := {})
    items = [item for name, _, item in documented() if name == page]
    classes = [item for item in items if inspect.isclass(item)]
    items += [own for item in classes for _, own in inspect.getmembers(item, inspect.isfunction)]
    texts = {item.__doc__ for item in items if ">>>" in (item.__doc__ or "")}
    assert texts
    for text in sorted(texts):
        source = "".join(own.source for own in doctest.DocTestParser().get_examples(text))
        exec(compile(source, source, "exec"), scope | {"cohort": scope["cohort"].copy()})
