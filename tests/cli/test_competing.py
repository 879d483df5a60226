import io

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.cli.main import main
from tests.support import close, competing_cohort, state_histories

RISKS, STATES = (
    "Surv(time, cause, censored=0) ~ treated",
    "Surv(start, stop, to, censored='none') ~ arm",
)
WHO = ("--subject", "id", "--state", "now")


@pytest.fixture
def table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    competing_cohort().to_csv("c.csv", index=False)
    state_histories().to_csv("s.csv", index=False)

    def run(*arguments):
        assert main([*arguments, "--format", "csv"]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    yield run
    plt.close("all")


def test_the_estimates_without_a_model(table):
    data, rows = competing_cohort(), state_histories()
    fit = js.cumulative_incidence(RISKS, data)
    found = table("incidence", "c.csv", RISKS, "--cause", "2", "--times", "5,9", "--plot", "i.png")
    close(found["upper"], fit.incidence(2, [5, 9]).upper.ravel())
    close(
        table("incidence", "c.csv", RISKS, "--time-lost", "20")["se"][2:4],
        fit.time_lost(2, 20)["se"],
    )
    found = table("gray", "c.csv", RISKS, "--cause", "1", "--rho", "1")
    close(found["p"][0], js.gray_test(RISKS, data, cause=1, rho=1).p)
    found = table("pseudo", "c.csv", RISKS, "--times", "9", "--cause", "1", "--area")
    close(
        found["pseudo_9"], js.pseudo_values(RISKS, data, times=9, cause=1, restricted_mean=True)[9]
    )
    found = table("states", "s.csv", STATES, *WHO, "--times", "9", "--stacked", "--plot", "s.png")
    expected = js.state_occupation(STATES, rows, subject="id", state="now").probability("ill", 9)
    close(found["se"][:2], expected.se[:, 0])
    found = table("meancount", "s.csv", STATES, *WHO[:2], "--terminal", "dead", "--times", "9")
    close(found["se"], js.mean_count(STATES, rows, subject="id", terminal="dead").count(9).se[:, 0])


@pytest.mark.parametrize(
    ("command", "file", "formula", "fitting", "asking", "method"),
    [
        ("finegray", "c.csv", RISKS, ["--cause", "2", "--test-ph"], [], "incidence"),
        ("causespecific", "c.csv", RISKS, ["--terms", "2=age"], ["--cause", "2"], "incidence"),
        (
            "multistate",
            "s.csv",
            STATES,
            [*WHO, "--terms", "ill:well=x", "--shared", "arm"],
            ["--state", "ill"],
            "probability",
        ),
    ],
)
def test_the_regressions_report_save_and_predict(
    table, command, file, formula, fitting, asking, method
):
    found = table(
        command, file, formula, *fitting, "--save", "m.jsurv", "--report", "t.md", "--plot", "f.svg"
    )
    fit = js.load("m.jsurv")
    close(found["coef"].dropna(), fit.coef)
    assert len(fit.coef) == {"finegray": 1, "causespecific": 3, "multistate": 2}[command]
    expected = getattr(fit, method)(pd.read_csv(file), *asking[1:], times=[9])
    close(
        table("predict", "m.jsurv", file, *asking, "--times", "9")[method], expected.estimate[:, 0]
    )
