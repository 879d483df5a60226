import io

import pandas as pd

import jaxsurv as js
from jaxsurv.cli.main import main
from tests.support import close, families

FORMULA = "Surv(time, event) ~ age"


def test_frailties_and_ratios_from_a_file(tmp_path, monkeypatch, capsys):
    def table(*arguments):
        assert main([*arguments, "--format", "csv"]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    monkeypatch.chdir(tmp_path)
    data = families().assign(family=lambda d: d.family.map("{:03}".format))
    data.to_csv("d.csv", index=False)
    shared = f"{FORMULA} + frailty(family, variance=0.4)"
    fit, reading = js.cox(shared, data), ("--text", "family")
    writing = ("--save", "m", "--exact", "--plot", "c.png")
    found = table("cox", "d.csv", shared, *reading, "--effects", *writing)
    close(found["upper"], fit.frailty.to_frame()["upper"])
    for kind in ("known", "averaged"):
        found = table("predict", "m", "d.csv", "--times", "9", "--frailty", kind)
        close(found["survival"], fit.survival(data, [9], frailty=kind).estimate[:, 0])
    found = table("smr", "d.csv", FORMULA, "--by", "family", "--scan", "--report", "r.html")
    close(found["expected"], js.smr(FORMULA, data, by="family").to_frame()["expected"])
    assert "Shrunken" in (tmp_path / "r.html").read_text()
    assert main(["cox", "d.csv", FORMULA, "--effects"]) == 2
