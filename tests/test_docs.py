import re
import runpy
import shlex

import matplotlib.pyplot as plt
import pytest

import jaxsurv as js
from jaxsurv.cli.main import main
from tests.support import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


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
def test_python_examples_run(name):
    scope = {}
    for block in blocks(name, "python"):
        exec(compile(block, name, "exec"), scope)
    assert scope["fit"].converged


def test_shell_examples_run():
    js.datasets.dialysis_registry(2000).to_csv("cohort.csv", index=False)
    lines = [line for name in PAGES for block in blocks(name, "sh") for line in block.splitlines()]
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("jaxsurv ")]
    assert len(commands) > 7
    for command in commands:
        assert (
            main(command + ["--no-cache"] * (command[0] not in ("km", "lifetable", "logrank"))) == 0
        )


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
