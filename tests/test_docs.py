import re
import runpy
import shlex
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.cli.main import main
from jaxsurv.fitting.fit import Fit
from tests.support import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]}


def blocks(name, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", PAGES[name].read_text(encoding="utf-8"), re.S | re.M
    )


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_python_examples_run_and_show_ordinary_results(name, capsys):
    scope = {}
    for block in blocks(name, "python"):
        before = dict(scope)
        exec(compile(block, name, "exec"), scope)
        shown = capsys.readouterr().out
        assert shown.count("\n") >= block.count("print("), block
        # The columns of a test's own table may hold NaN, as for a median that is not reached.
        assert shown.lower().count("nan") <= 0.02 * len(shown.split()), shown
        assert "WARNING" not in shown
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


def test_links_lead_somewhere():
    for path in PAGES.values():
        for target in re.findall(
            r"\]\((?!http)([^)#]+)",
            re.sub(r"```.*?```", "", path.read_text(encoding="utf-8"), flags=re.S),
        ):
            assert (path.parent / target).exists(), f"{path.name} links to {target}"


def test_the_api_reference_is_current():
    page = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]()
    assert page == PAGES["api.md"].read_text(encoding="utf-8"), "run `python docs/make_api.py`"
