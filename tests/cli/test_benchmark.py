"""The device benchmark reports its stages, outlasts failures, and keeps to its budget."""

import json
import os
import time

import jax
import numpy as np
import pytest

from benchmarks.without_a_card import pretend_card
from jaxsurv.cli.benchmark import command, plan, worker, workloads
from jaxsurv.cli.main import main
from tests.support import ROOT, run_python

SMALL = ["benchmark", "--device", "cpu", "--columns", "2", "--rows"]
STAGES = ["first_call", "compile", "host", "transfer", "kernel", "end_to_end", "peak_mb"]


@pytest.mark.long
def test_every_fit_is_timed_and_checked_from_a_checkout(tmp_path):
    shown = run_python("-m", "jaxsurv", *SMALL, "600", "--json", tmp_path / "cpu.json", cwd=ROOT)
    report = json.loads((tmp_path / "cpu.json").read_text())
    assert report["agrees"] and report["device"]["platform"] == "cpu"
    assert report["versions"]["jax"] == jax.__version__
    assert all(word in shown for word in [*STAGES, "float32", f"jax {jax.__version__}"])
    assert {row["fit"] for row in report["table"]} == set(plan.FITS)
    assert all(row["status"] == "ok" and row["agrees"] for row in report["table"])
    first, *_, double, single = report["table"]
    assert 0 < first["kernel"] < first["compile"] <= first["first_call"]
    assert double["difference"] < 1e-10 < single["difference"] < 1e-3


@pytest.mark.long
def test_a_card_is_timed_against_the_cpu_and_with_resident_rows():
    run_python(
        "-c",
        """
import jax
jax.config.update("jax_num_cpu_devices", 2)
from benchmarks.without_a_card import pretend_card
from jaxsurv.cli.benchmark import plan, worker, workloads
for case in plan.cases([5000], ["cox", "lasso", "traceable.cox"], False):
    row, cohort = {}, workloads.Cohort.simulate(5000, 3)
    with pretend_card():
        for figures in worker.measure(case, cohort, jax.devices()[1]):
            row |= figures
    assert row["agrees"] and row["speedup"] == row["cpu"] / row["end_to_end"], row
    assert row["transfer"] > 0 and ("resident" in row) == (case.fit != "traceable.cox"), row
""",
        cwd=ROOT,
    )


@pytest.mark.parametrize("factor", [1 + 1e-6, np.nan])
@pytest.mark.parametrize("when", ["from the host", "resident"])
def test_a_wrong_answer_is_noticed(factor, when, monkeypatch):
    cohort = workloads.Cohort.simulate(300, 2)

    def faulty(given, device):
        wrong = given is cohort if when == "from the host" else isinstance(given.x, jax.Array)
        return np.array([1.0, 2.0]) * (factor if wrong else 1)

    monkeypatch.setitem(workloads.WORKLOADS, ("cox", "float64"), workloads.Workload(faulty))
    row = {}
    with pretend_card():
        for figures in worker.measure(plan.Case("cox", 300), cohort, jax.devices()[0]):
            row |= figures
    assert row["agrees"] is False


def unreliable(line, device):
    """Stand in for the worker. What goes wrong depends on the number of rows."""
    line.send({"device": {"platform": "cpu", "kind": "cpu"}, "cores": 1, "versions": {}})
    while True:
        rows = line.recv()[0].rows
        line.send({"first_call": 1.0})
        if rows == 200:
            os._exit(9)
        time.sleep(600 * (rows == 300))
        failure = {"status": "failed", "error": "RESOURCE_EXHAUSTED"}
        line.send(failure if rows == 400 else {"status": "ok", "agrees": rows != 600})
        line.send(None)


def run_unreliably(monkeypatch, path, rows, *more):
    monkeypatch.setattr(command, "_serve", unreliable)
    status = main([*SMALL, rows, "--only", "cox", "--json", str(path), *more])
    report = json.loads(path.read_text())
    return status, {row["rows"]: row["status"] for row in report["table"]}, report


@pytest.mark.long
def test_it_goes_on_after_a_crash_or_an_error(monkeypatch, tmp_path, capsys):
    status, rows, _ = run_unreliably(monkeypatch, tmp_path / "a.json", "200,400,500")
    assert (status, rows) == (2, {200: "failed", 500: "ok", 400: "failed"})
    shown = capsys.readouterr()
    assert "status 9" in shown.out and "RESOURCE_EXHAUSTED" in shown.out
    assert "cox, float64, 500 rows: first_call 1 s" in shown.err
    assert run_unreliably(monkeypatch, tmp_path / "a.json", "400,600")[0] == 4


@pytest.mark.long
def test_a_fit_that_never_ends_is_stopped_and_its_figures_so_far_are_kept(monkeypatch, tmp_path):
    written, write = [], command.write_json
    monkeypatch.setattr(command, "write_json", lambda *given: written.append(write(*given)))
    status, rows, report = run_unreliably(
        monkeypatch, tmp_path / "a.json", "100,150,300", "--budget", "20"
    )
    assert (status, rows) == (0, {100: "ok", 300: "out of time"})
    assert report["table"][1]["first_call"] == 1 and report["not_run"][0]["rows"] == 150
    assert len(written) == 4


def test_the_most_useful_cases_come_first():
    cases = plan.cases([100_000, 1_000_000, 10_000_000], plan.FITS, with_peer=True)
    assert cases[1:3] == [plan.Case("cox", 10_000_000), plan.Case("bootstrap", 100_000)]
    assert {case.fit for case in cases[:17]} == set(plan.FITS)
    assert plan.Case("bootstrap", 100_000, by_peer=True) in cases[:17]
    assert {(case.fit, case.dtype) for case in cases} == set(workloads.WORKLOADS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--device", "tpu"], "no 'tpu' device"),
        (["--rows", "10"], "at least 50"),
        (["--rows", "1e12"], "GB of memory"),
        (["--json", "no/such/folder.json"], "Cannot write"),
        (["--budget", "0"], "positive number"),
        (["--budget", "0.1"], "Raise --budget"),
        (["--only", "cox,coxx"], "coxx"),
    ],
)
def test_what_cannot_be_run_is_refused_at_once(arguments, message, capsys):
    assert main(["benchmark", *arguments]) == 2
    assert message in capsys.readouterr().err
