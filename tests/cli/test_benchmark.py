"""The device benchmark reports its stages, and fails when it should."""

import json

import jax
import numpy as np
import pytest

from jaxsurv.cli import benchmark
from jaxsurv.cli.main import main

SMALL = ["benchmark", "--device", "cpu", "--columns", "2", "--rows"]
STAGES = ["first_call", "compile", "transfer", "kernel", "end_to_end", "peak_mb"]


@pytest.mark.long
def test_every_stage_is_timed_and_every_answer_checked(tmp_path, capsys):
    assert main([*SMALL, "300", "--json", str(tmp_path / "cpu.json")]) == 0
    report, shown = json.loads((tmp_path / "cpu.json").read_text()), capsys.readouterr().out
    assert report["agrees"] and report["device"]["platform"] == "cpu"
    assert report["versions"]["jax"] == jax.__version__
    assert all(word in shown for word in [*STAGES, "float32", f"jax {jax.__version__}"])
    _, double, single = report["table"]
    assert all(double[stage] > 0 and single[stage] > 0 for stage in STAGES)
    assert double["difference"] < 1e-10 < single["difference"] < 1e-3
    assert single["kernel"] < single["compile"] <= single["first_call"]


@pytest.mark.parametrize("factor", [1 + 1e-6, np.nan])
def test_a_wrong_answer_fails_the_command(factor, monkeypatch, capsys):
    def faulty(cohort, *where):
        seconds, answer = benchmark._ordinary(cohort, *where)
        return seconds, answer * (factor if len(cohort.x) == 400 else 1)

    monkeypatch.setattr(benchmark, "_FITS", [("cox", "float64", faulty)])
    assert main([*SMALL, "400,200", "--format", "json"]) == 4
    shown = capsys.readouterr()
    assert [row["agrees"] for row in json.loads(shown.out)["table"]] == [True, False]
    assert "differ from the CPU's" in shown.err


def test_a_device_that_fills_keeps_the_smaller_sizes(monkeypatch, capsys):
    def small(cohort, *where):
        if len(cohort.x) > 300:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return benchmark._ordinary(cohort, *where)

    monkeypatch.setattr(benchmark, "_FITS", [("cox", "float64", small)])
    assert main([*SMALL, "200,400"]) == 2
    shown = capsys.readouterr().out
    assert "ran out of memory at 400 rows" in shown and "float64   200" in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--device", "tpu"], "no 'tpu' device"),
        (["--rows", "10"], "at least 50"),
        (["--rows", "1e12"], "GB of memory"),
        (["--json", "no/such/folder.json"], "Cannot write"),
    ],
)
def test_what_cannot_be_run_is_refused_at_once(arguments, message, capsys, compiles):
    assert main(["benchmark", *arguments]) == 2
    assert message in capsys.readouterr().err and not compiles
