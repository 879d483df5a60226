"""What the command writes to stdout, to stderr and to a plot's file."""

import csv
import io
import os
import re

import matplotlib.pyplot as plt
import pandas as pd
import pyreadstat
import pytest
from matplotlib.figure import Figure

import jaxsurv as js
from jaxsurv.cli import commands
from jaxsurv.cli.main import main

FORMULA = "Surv(weeks, relapse) ~ group"
pytestmark = pytest.mark.filterwarnings("default::UserWarning")


@pytest.fixture(autouse=True)
def trial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    d = js.datasets.leukemia()
    d.assign(group=d.group.mask(d.index < 2)).to_csv("trial.csv", index=False)
    yield d
    plt.close("all")


@pytest.mark.parametrize("form", ["table", "csv", "json"])
@pytest.mark.parametrize(
    "command",
    ["km", "km --times 5", "km --scan", "logrank", "lifetable --breaks 0,50", "cox --no-cache"],
)
def test_dropped_rows_are_counted_once_in_every_format(capsys, command, form):
    name, *options = command.split()
    assert main([name, "trial.csv", FORMULA, *options, "--format", form]) == 0
    out, err = capsys.readouterr()
    assert (out + err).count("2 rows dropped for missing values (group: 2)") == 1
    assert form == "table" or "rows dropped" in err


def test_rows_without_a_prediction_are_counted(capsys):
    assert main(["cox", "trial.csv", FORMULA, "--save", "fit", "--no-cache"]) == 0
    assert main(["predict", "fit", "trial.csv", "--times", "5", "--no-cache"]) == 0
    assert re.search(r"note: Rows without a prediction.*: 2\.", capsys.readouterr().err)


def test_names_and_text_columns(tmp_path, capsys):
    (tmp_path / "bare.txt").write_text("1  250.1\n2  250.10\n")
    arguments = ["km", "bare.txt", "Surv(t) ~ code", "--names", "t,code", "--format", "csv"]
    for scan in ([], ["--scan"]):
        assert main([*arguments, *scan]) == 2
        assert 'set --text "code"' in capsys.readouterr().err
        assert main([*arguments, *scan, "--text", "code"]) == 0
        out, err = capsys.readouterr()
        assert ([row[0] for row in csv.reader(out.split()[1:])], err) == (["250.1", "250.10"], "")


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_locale_finds_a_formula_in_a_csv_file(trial, tmp_path, capsys, delimiter):
    labels = ["a;=1+1;", 'b;"=2', "c\t=3", "=4", "e; @5", "f;"]
    odd = trial.assign(group=labels * 7, other=labels[::-1] * 7)
    odd.to_parquet("odd.parquet")
    js.baseline_table(odd, ["other"], by="group").save("table.csv")
    texts = [(tmp_path / "table.csv").read_text()]
    for command in (["km", FORMULA], ["smr", "Surv(weeks, relapse) ~ 1", "--by", "group"]):
        assert main([command[0], "odd.parquet", *command[1:], "--format", "csv"]) == 0
        texts.append(capsys.readouterr().out)
    for text in texts:
        cells = [cell for row in csv.reader(io.StringIO(text), delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(("=", "@"))]
        assert "a;=1+1;" in pd.read_csv(io.StringIO(text)).iloc[:, 0].tolist()


def test_value_labels_reach_the_model():
    labels = {"why": {1: "moved", 2: "died"}}
    pyreadstat.write_dta(pd.DataFrame({"why": [1, 2]}), "a.dta", variable_value_labels=labels)
    assert commands.read_data({"file": "a.dta"})[0].attrs["value_labels"] == labels


def test_control_characters_are_never_printed(trial, capsys):
    trial.astype({"group": str}).replace({"placebo": "a\x1b[2J\x9b\nb"}).to_csv(
        "odd.csv", index=False
    )
    for options, status in (
        (["km", "--format", "csv"], 0),
        (["km", "--format", "json"], 0),
        (["km", "--times", "5"], 0),
        (["logrank"], 0),
        (["lifetable", "--breaks", "0,50"], 0),
        (["km", "--plot", "no\x1b/a.png"], 2),
    ):
        assert main([options[0], "odd.csv", FORMULA, *options[1:]]) == status
        printed = "".join(capsys.readouterr())
        assert re.search(r"\\x1b|\\u001b", printed) and not re.search("[\x1b\x9b]", printed)
    with pytest.raises(SystemExit):
        main(["km", "odd.csv", FORMULA, "\x1b"])
    assert r"arguments: \x1b" in capsys.readouterr().err


def test_a_plot_replaces_only_the_content_and_only_once_it_is_whole(tmp_path, monkeypatch, capsys):
    old = tmp_path / "old.svg"
    old.write_text("old")
    old.chmod(0o600)
    os.symlink("old.svg", "link.svg")
    arguments = ["km", "trial.csv", FORMULA, "--plot", "link.svg"]

    def fill_the_disk(self, file, **options):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Figure, "savefig", fill_the_disk)
        assert main(arguments) == 2
    assert "Cannot write link.svg: No space" in capsys.readouterr().err
    assert old.read_text() == "old"
    assert main(arguments) == 0
    assert "<svg" in old.read_text() and old.stat().st_mode & 0o777 == 0o600
    assert os.path.islink("link.svg") and len(os.listdir()) == 3
    os.link("trial.csv", "twin.svg")
    assert main([*arguments[:-1], "twin.svg"]) == 2
