import io
import json

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.cli.main import main
from tests.support import close, cohort

FORMULA = "Surv(time, event) ~ age + stage"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = cohort().assign(patient=[f"{at:05}" for at in range(240)])
    data.assign(shift=data["shift"].mask(data.index < 9)).to_csv("c.csv", index=False)

    def run(*arguments, status=0):
        assert main(arguments) == status
        return capsys.readouterr()

    yield run
    plt.close("all")


def test_conditions_and_derived_columns_choose_the_rows_and_terms(run):
    shown = run(
        *("cox", "c.csv", "Surv(years, event) ~ old + squared", "--format", "json"),
        *("--derive", "years=time/12", "--derive", "old=ifelse(age > 60, 'yes', 'no')"),
        *("--derive", "squared=years * 0 + w^2"),
        *("--where", "stage %in% c('I', 'II')", "--where", "(shift > -0.3) | (age > 65)"),
    )
    data = cohort().assign(shift=lambda d: d["shift"].mask(d.index < 9))
    data = data.query("stage != 'III' and (shift > -0.3 or age > 65)")
    expected = js.cox("Surv(time, event) ~ I(age > 60) + I(w ** 2)", data)
    close([row["coef"] for row in json.loads(shown.out)["table"]], expected.coef, 1e-7)
    assert f"Kept {len(data)} of" in shown.err and "It is unknown in" in shown.err
    assert "Kept 240 of 240" in run("km", "c.csv", "Surv(time, event) ~ 1", "--where", "w > 0").out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--where", "open('made', 'w') == age"], "more than arithmetic"),
        (["--derive", "x=age.to_csv('made')"], "more than arithmetic"),
        (["--where", "age.__class__ == 1"], "more than arithmetic"),
        (["--where", "stage == II"], "Text goes in quotes"),
        (["--where", "age > 50 & treated == 1"], "in parentheses"),
        (["--where", "age"], "not true or false"),
        (["--where", "age > 500"], "No row has"),
        (["--where", "age > 50", "--scan"], "Leave out --scan"),
        (["--report", "made.pdf"], "saved as .docx"),
        (["--report", "c.csv"], "would be lost"),
        (["--crude"], "--crude needs --plot or --report"),
        (["--dpi", "300"], "--dpi needs --plot"),
    ],
)
def test_what_is_unsafe_or_idle_is_refused(run, tmp_path, options, message):
    assert message in run("cox", "c.csv", FORMULA, *options, status=2).err
    assert [path.name for path in tmp_path.iterdir()] == ["c.csv"]


def test_the_test_of_proportional_hazards_is_in_every_format(run):
    expected, command = js.cox(FORMULA, cohort()).test_ph("rank"), ["cox", "c.csv", FORMULA]
    command += ["--test-ph", "rank", "--format"]
    assert f"{expected['statistic']['global']:.4f}" in run(*command, "table").out
    close(pd.DataFrame(json.loads(run(*command, "json").out)["test_ph"]).T, expected)
    table = pd.read_csv(io.StringIO(run(*command, "csv").out))
    close(table["ph_p"], expected["p"][["age", "stage", "stage", "global"]])


def test_reports_and_plots_take_labels(run, tmp_path):
    labels = ["--label", "age=Age (years)", "--label", "stage:II=Second", "--per", "age=10"]
    files = ["--report", "t.md", "--report", "t.docx", "--plot", "f.png", "--dpi", "50"]
    run("cox", "c.csv", FORMULA, "--crude", *labels, *files)
    named = {"age": "Age (years)", ("stage", "II"): "Second"}
    js.cox(FORMULA, cohort()).report(crude=True, labels=named, per={"age": 10}).save("same.md")
    assert (tmp_path / "t.md").read_bytes() == (tmp_path / "same.md").read_bytes()
    assert (tmp_path / "t.docx").exists()
    labels = ["--label", "treated=Arm", "--label", "treated:1=Drug", "--xlabel", "Months"]
    run("km", "c.csv", "Surv(time, event) ~ treated", *labels, "--plot", "k.png", "--dpi", "40")
    ax = plt.gcf().axes[0]
    assert plt.imread("k.png").shape[1] == 300 and ax.get_xlabel() == "Months"
    assert [t.get_text() for t in (ax.get_legend().get_title(), *ax.get_legend().texts)] == [
        "Arm",
        "0",
        "Drug",
    ]


def test_restricted_means_come_with_their_contrasts(run):
    formula = "Surv(time, event) ~ treated"
    shown = run("km", "c.csv", formula, "--restricted-mean", "30", "--format", "csv").out
    table, km = pd.read_csv(io.StringIO(shown)), js.kaplan_meier(formula, cohort())
    assert table["quantity"].tolist() == ["mean", "mean", "difference", "ratio"]
    close(
        table["upper"],
        [*km.restricted_mean(30)["upper"], *km.compare_restricted_means(30)["upper"]],
    )


def test_predictions_keep_an_id_as_it_is_spelt(run):
    run("cox", "c.csv", FORMULA, "--save", "m.jsurv")
    options = ["--id", "patient", "--times", "5,10", "--where", "age > 75", "--format", "csv"]
    table = pd.read_csv(io.StringIO(run("predict", "m.jsurv", "c.csv", *options).out), dtype=str)
    chosen = cohort().query("age > 75")
    assert table["patient"].tolist() == [f"{at:05}" for at in chosen.index.repeat(2)]
    close(table["survival"], js.load("m.jsurv").survival(chosen, [5, 10]).estimate.ravel())
