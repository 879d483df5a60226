"""Each subcommand, as a subprocess."""

import io
import json
import os
import re
import subprocess
import sys

import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.cli.main import main
from tests.support import close, cohort, six_places

FORMULA = "Surv(weeks, relapse) ~ group"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    js.datasets.leukemia().to_csv(folder / "trial.csv", index=False)
    return folder


def run(folder, *arguments, status=0, python=(), **environment):
    done = subprocess.run(
        [sys.executable, *python, "-m", "jaxsurv", *arguments],
        cwd=folder,
        env=os.environ
        | {"XDG_CACHE_HOME": str(folder / "cache"), "JAX_COMPILATION_CACHE_DIR": ""}
        | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def table(done):
    return pd.read_csv(io.StringIO(done.stdout))


def test_cox_saves_plots_and_predicts(folder):
    done = run(
        folder,
        "cox",
        "trial.csv",
        FORMULA,
        "--ties",
        "breslow",
        "--level",
        "0.9",
        "--save",
        "fit",
        "--exact",
        "--plot",
        "a.svg",
    )
    assert re.search(r"group\[T.placebo\] +1.5092 +0.4096", done.stdout)
    assert "90% lower" in done.stdout
    assert done.stderr == "Wrote a.svg\n"
    assert "<svg" in (folder / "a.svg").read_text()
    predicted = table(
        run(folder, "predict", "fit", "trial.csv", "--times", "5:10:5", "--format", "csv")
    )
    d = js.datasets.leukemia()
    close(predicted.upper, js.cox(FORMULA, d, ties="breslow").survival(d, [5, 10]).upper.ravel())


@pytest.mark.parametrize("name", ["new.csv", "new.xlsx"])
def test_predict_keeps_codes_that_look_like_numbers_as_text(tmp_path, capsys, name):
    d = cohort()
    d = d.assign(
        stage=d.stage.replace({"I": "01", "II": "1"}),
        site=d.site.replace({"east": "007"}),
        arm=d.treated.map({0: "TRUE", 1: "unknown"}),
    )
    fit = js.cox("Surv(time, event) ~ age + stage + strata(site) + offset(arm == 'TRUE')", d)
    fit.save(tmp_path / "fit", exact=True)
    new = pd.DataFrame({"age": 60, "stage": ["01", "1"], "site": "007", "arm": "TRUE"})
    (new.to_csv if name == "new.csv" else new.to_excel)(tmp_path / name, index=False)
    files = [str(tmp_path / "fit"), str(tmp_path / name)]
    assert main(["predict", *files, "--times", "9", "--format", "csv", "--no-cache"]) == 0
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out)).survival
    close(predicted, fit.survival(new, [9]).estimate.ravel())
    assert predicted.nunique() == 2


@pytest.mark.long
def test_commands_keep_their_kernels_unless_told_not_to(folder, tmp_path):
    arguments = ("cox", "trial.csv", FORMULA, "--format", "json")
    where = {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    first = run(folder, *arguments, "--no-cache", **where)
    six_places(json.loads(first.stdout)["table"][0]["coef"], 1.572125)
    assert not list(tmp_path.iterdir())
    assert "XLA compilation" in run(folder, *arguments, **where).stderr
    again = run(folder, *arguments, "--cache", **where, JAXSURV_NO_CACHE="1")
    assert (again.stdout, again.stderr) == (first.stdout, "")


def test_help_and_km_never_import_jax(folder):
    for arguments in (["--help"], ["km", "trial.csv", FORMULA, "--plot", "km.png"]):
        done = run(folder, *arguments, python=["-X", "importtime"])
        assert re.search(r"\| +jaxsurv.cli.main$", done.stderr, re.M)
        assert not re.search(r"\| +jax$", done.stderr, re.M)
    assert "not reached" in done.stdout
    assert (folder / "km.png").read_bytes().startswith(b"\x89PNG")


def test_lifetable_and_logrank(folder):
    done = run(
        folder,
        "lifetable",
        "trial.csv",
        FORMULA,
        "--breaks",
        "0,10,inf",
        "--format",
        "csv",
        "--plot",
        "l.pdf",
    )
    close(table(done).q[::2], [4 / 20, 13 / 21])
    assert (folder / "l.pdf").read_bytes().startswith(b"%PDF")
    six_places(
        json.loads(
            run(folder, "logrank", "trial.csv", FORMULA, "--scan", "--format", "json").stdout
        )["statistic"],
        16.792941,
    )


@pytest.mark.long
def test_discrete_and_parametric(folder):
    d = js.read(folder / "trial.csv")
    done = run(
        folder,
        "discrete",
        "trial.csv",
        FORMULA,
        "--breaks",
        "0:36:6",
        "--baseline",
        "t",
        "--format",
        "csv",
    )
    close(table(done).se, js.discrete_hazard(FORMULA, d, breaks=range(0, 37, 6), baseline="t").se)
    done = run(
        folder, "parametric", "trial.csv", FORMULA, "--family", "exponential", "--format", "csv"
    )
    close(table(done).time_ratio[1], (182 / 21) / (359 / 9))


def test_demo_ends_with_a_table_and_a_plot(folder):
    done = run(folder, "demo", "--patients", "4000")
    assert "simulated" in done.stdout
    assert re.search(r"access\[T.catheter\] +0.45 +0.\d+.*\n$", done.stdout)
    assert (folder / "jaxsurv-demo.png").exists()


def test_labels_stay_text_in_a_spreadsheet(folder):
    cohort().replace({"east": "=1+1", "west": "-$5$"}).to_csv(folder / "odd.csv", index=False)
    done = run(
        folder,
        "km",
        "odd.csv",
        "Surv(time, event) ~ site",
        "--times",
        "5",
        "--format",
        "csv",
        "--plot",
        "o.png",
    )
    assert table(done).curve.tolist() == ["'-$5$", "'=1+1", "north"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["km", "trial.csv", "Surv(weeks, relapse) ~ gruop"], "Did you mean `group`"),
        (["km", "nowhere.csv", FORMULA], "Cannot open nowhere.csv"),
        (["lifetable", "trial.csv", FORMULA], "Pass --breaks"),
        (["km", "trial.csv", FORMULA, "--plot", "a.jpg"], ".png, .svg or .pdf"),
        (["cox", "trial.csv", FORMULA, "--save", "trial.csv"], "would be lost"),
        (["predict", "trial.csv", "trial.csv"], "not a jaxsurv model"),
    ],
)
def test_a_users_error_is_one_line_on_stderr(folder, arguments, message):
    done = run(folder, *arguments, status=2)
    assert done.stdout == ""
    assert message in done.stderr
    assert done.stderr.count("\n") == 1


def test_an_infinite_estimate_fails_the_command(folder):
    done = run(
        folder, "cox", "trial.csv", "Surv(weeks, relapse) ~ relapse", "--format", "json", status=3
    )
    assert json.loads(done.stdout)["table"][0]["coef"] == "Infinity"
    assert done.stderr.startswith("jaxsurv: warning: No finite estimate")
