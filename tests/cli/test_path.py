import io

import pandas as pd

import jaxsurv as js
from jaxsurv.cli.main import main
from tests.support import close, curved

FORMULA = "Surv(time, event) ~ age + stage + u1 + u2"


def test_a_path_from_a_file(tmp_path, monkeypatch, capsys):
    def table(*arguments):
        assert main([*arguments, "--format", "csv"]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    monkeypatch.chdir(tmp_path)
    (data := curved()).to_csv("d.csv", index=False)
    path = js.cox_path(FORMULA, data, lambdas=6, penalty_factors={"u2": 0}, folds=3)
    command = ["path", "d.csv", FORMULA, "--lambdas", "6", "--unpenalised", "u2", "--folds", "3"]
    close(table(*command, "--at", "1se")["coef"], path.best_1se.coef)
    close(table(*command, "--at", "0.02", "--plot", "p.png")["coef"], path.at(0.02).coef)
    assert main([*command, "--save", "m", "--exact"]) == 0
    assert "The chosen fit" in capsys.readouterr().out
    found = table("predict", "m", "d.csv", "--times", "9")["survival"]
    close(found, path.best.survival(data, [9]).estimate[:, 0])
    assert main([*command, "--at", "worst"]) == 2
