import csv
import html.parser
import re
import sys

import docx
import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pytest

import jaxsurv as js
from tests.support import close, cohort, leaving, split_follow_up

OUTCOME = "Surv(time, event) ~ "
AWKWARD = ["=1+1", "<b>", "50%_x", r"a|b \input{x} $y$ *z*", "bell\a\nline"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def awkward():
    data = cohort().replace({"stage": {"III": AWKWARD[3]}})
    labels = dict(
        zip(["age", "treated", "stage", ("stage", "II")], [*AWKWARD[:3], AWKWARD[4]], strict=True)
    )
    return js.cox(OUTCOME + "age + treated + stage", data).report(crude=True, labels=labels)


CASES = {
    "plain": (js.cox, {}),
    "design": (js.cox, {"weights": "w", "cluster": "family", "strata": "site", "offset": "shift"}),
    "firth": (js.cox, {"penalty": "firth"}),
    "weibull": (js.parametric, {}),
    "logit": (js.discrete_hazard, {"breaks": [0, 10, 20, 60]}),
}


@pytest.mark.parametrize("case", leaving(CASES, "firth"))
def test_crude_ratios_are_single_fits_to_the_same_patients(case):
    (model, options), data = CASES[case], cohort()
    data.loc[:29, "age"] = np.nan
    fit, used = model(OUTCOME + "age + stage", data, **options), data.dropna()
    table = fit.report(crude=True, per={"age": 10}, level=0.9).to_frame()
    assert table["level"].tolist() == ["per 10", "I", "II", "III"]
    assert table["reference"].tolist() == [False, True, False, False]
    by_stage = used.groupby("stage")["event"]
    assert table["patients"].tolist() == [210, *by_stage.size()]
    assert table["events"].tolist() == [used["event"].sum(), *by_stage.sum()]
    names, limits, shown = ["age", "stage[T.II]", "stage[T.III]"], ["coef", "lower"], table.drop(1)
    alone = [model(OUTCOME + term, used, **options).summary(0.9) for term in ("age", "stage")]
    crude = np.r_[alone[0].loc[names[:1], limits], alone[1].loc[names[1:], limits]]
    step = np.array([[10], [1], [1]])
    close(np.log(shown[["crude_estimate", "crude_lower"]]), step * crude, 1e-5)
    close(np.log(shown[["estimate", "lower"]]), step * fit.summary(0.9).loc[names, limits])


def test_patients_are_counted_once_however_their_rows_are_stored():
    data = cohort()
    pieces = split_follow_up(data, [10, 20], "entry", "time", "event")
    formula, counted = "Surv(entry, time, event) ~ stage", ["patients", "events"]
    expected = js.cox(formula, data).report().to_frame()[counted]
    assert js.cox(formula, pieces, subject="subject").report().to_frame()[counted].equals(expected)
    assert "Rows" in repr(js.cox(formula, pieces).report())
    copies = js.cox(formula, data, counts="copies").report().to_frame()["patients"]
    assert copies.tolist() == data.groupby("stage")["copies"].sum().tolist()


def test_splines_interactions_and_periods_get_rows_that_are_ratios():
    data = cohort()
    terms = "ns(age, df=3) + treated * C(stage, contr.treatment('II')) + w"
    fit = js.cox(OUTCOME + terms, data, varying={"w": [12]})
    before = repr(fit.report())
    data.loc[:, ["age", "stage"]] = [50.0, "I"]  # the fit has its own copy
    table = fit.report(labels={"stage": "Stage"}).to_frame().set_index(["label", "level"])
    assert repr(fit.report()) == before and "[1]" not in before
    quartiles = [float(level[3:]) for level in table.loc["age"].index]
    close(quartiles, cohort()["age"].quantile([0.25, 0.5, 0.75]), 0.01)
    expected = fit.hazard_ratio("age", quartiles, reference=quartiles[1]).to_frame()
    close(table.loc["age", "upper"], expected["upper"])
    own = table.loc["treated, Stage = III"]
    close(own["estimate"], [1, fit.hazard_ratio("treated").to_frame()["estimate"][2]])
    assert own["patients"].sum() == (cohort()["stage"] == "III").sum()
    assert table.loc["Stage, treated = no", "reference"].tolist() == [False, True, False]
    late = table.loc["w, t > 12"].iloc[0]
    assert [late["patients"], late["events"]] == cohort().query("time > 12")["event"].agg(
        ["size", "sum"]
    ).tolist()


def test_each_factors_subgroups_come_from_a_model_with_that_interaction_alone():
    data, main = cohort(), OUTCOME + "age + treated + stage + site"
    found = js.cox(main + " + treated:stage + treated:site", data).subgroups("treated")
    table = found.to_frame().set_index("label")
    close(
        table.loc["All patients", "lower"],
        js.cox(main, data).summary()["hazard_ratio_lower"]["treated"],
        1e-6,
    )
    for name in ("stage", "site"):
        alone = js.cox(f"{main} + treated:{name}", data)
        close(table.loc[name, "lower"], alone.hazard_ratio("treated").to_frame()["lower"], 1e-6)
        close(table.loc[name, "p_interaction"], [alone.wald(f"treated:{name}").p] * 3, 1e-6)
        assert table.loc[name, "patients"].tolist() == data.groupby(name).size().tolist()
    assert "P for interaction" in [text.get_text() for text in found.plot().texts]
    with pytest.raises(js.DataError, match=r"Refit with `age \* "):
        js.cox(main, data).subgroups("age")


def test_the_forest_plot_draws_the_table_and_keeps_its_text_apart(awkward):
    ax, table = awkward.plot(), awkward.to_frame()
    marks = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "s"]
    close(marks, table.loc[~table["reference"], "estimate"])
    assert ax.get_xscale() == "log" and "1 (reference)" in [text.get_text() for text in ax.texts]
    ax.figure.canvas.draw()
    boxes = [ax.bbox, *(text.get_window_extent() for text in ax.texts)]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    own = plt.subplots(1, 2)[1][1]
    assert awkward.plot(own, limits=(0.9, 1.1)) is own and own.get_xlim() == (0.9, 1.1)
    assert {4, 5} <= {line.get_marker() for line in own.lines}


class Cells(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def read_back(path):
    if path.suffix == ".docx":
        return [cell.text for row in docx.Document(path).tables[0].rows for cell in row.cells]
    if path.suffix == ".xlsx":
        cells = [cell for page in openpyxl.load_workbook(path) for row in page for cell in row]
        assert not any(cell.data_type in "fe" for cell in cells)
        return [str(cell.value) for cell in cells]
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".csv":
        cells = [cell for row in csv.reader(text.splitlines()) for cell in row]
        assert not any(cell.startswith(tuple("=+-@")) for cell in cells)
        return [cell.removeprefix("'") for cell in cells]
    assert "b" not in Cells(text).tags
    if path.suffix == ".html":
        return Cells(text).texts
    rows = [re.split(r"(?<!\\)\|", line) for line in text.splitlines() if line.startswith("|")]
    assert len(set(map(len, rows))) == 1
    return [html.unescape(re.sub(r"\\(.)|\*", r"\1", cell)).strip() for row in rows for cell in row]


@pytest.mark.parametrize("suffix", ["docx", "xlsx", "html", "md", "csv"])
def test_labels_stay_text_in_every_document(awkward, suffix, tmp_path):
    awkward.save(path := tmp_path / f"table.{suffix}")
    cells, row = read_back(path), awkward.to_frame().iloc[2]
    assert {"=1+1, per 1", *AWKWARD[1:4], r"bell\x07\nline", "1 (reference)"} <= set(cells)
    assert "{estimate:.2f} ({lower:.2f} to {upper:.2f})".format(**row) in cells
    baseline = js.baseline_table(cohort(), ["stage"], by="site", labels={("site", "east"): "=A1"})
    baseline.save(path)
    assert {"=A1", "SMD", "III"} <= set(read_back(path))


def test_latex_gets_no_command_from_a_label(awkward, tmp_path):
    awkward.save(tmp_path / "table.tex")
    text = (tmp_path / "table.tex").read_text(encoding="utf-8")
    assert r"50\%\_x" in text and r"\textless{}b\textgreater{}" in text and r"\input" not in text
    assert not re.search(r"(?<!\\)[%$_]", text)
    assert {line.count(" & ") for line in text.splitlines() if line.endswith(r"\\")} == {6}


def test_an_unconverged_fit_shows_no_ratio_in_a_document(tmp_path):
    with pytest.warns(js.ConvergenceWarning):
        report = js.cox(OUTCOME + "age", cohort(), max_iter=1).report()
    report.save(tmp_path / "table.csv")
    report.save(tmp_path / "table.md")
    assert "not converged" in read_back(tmp_path / "table.csv")
    assert "Warning: " in (tmp_path / "table.md").read_text(encoding="utf-8")


def test_what_cannot_be_done_is_named_and_loses_no_file(awkward, tmp_path, monkeypatch):
    fit = js.cox(OUTCOME + "age + stage", cohort())
    fit.save(tmp_path / "fit.jsurv")
    (tmp_path / "old.docx").write_text("kept")
    monkeypatch.setitem(sys.modules, "docx", None)
    assert "no counts by level" in repr(js.load(tmp_path / "fit.jsurv").report())
    for call, message in (
        (lambda: awkward.save(tmp_path / "old.docx"), r"jaxsurv\[documents\]"),
        (lambda: awkward.save(tmp_path / "table.pdf"), r"saved as \.docx"),
        (lambda: awkward.plot(limits=(0, 2)), "increasing positive"),
        (lambda: fit.report(per=10), "maps variables to steps"),
        (lambda: fit.report(per={"agee": 10}), "Did you mean `age`"),
        (lambda: js.load(tmp_path / "fit.jsurv").report(crude=True), "needs the fitted rows"),
    ):
        with pytest.raises(js.DataError, match=message):
            call()
    assert (tmp_path / "old.docx").read_text() == "kept"
    for labels, message in (({"Age": "x"}, "no column `Age`"), ({("stage", "V"): "x"}, "no level")):
        with pytest.warns(UserWarning, match=message):
            fit.report(labels=labels)


def test_a_subgroup_without_events_has_no_ratio_and_no_degree_of_freedom():
    data = cohort().assign(event=lambda d: d["event"] * (d["site"] != "west"))
    with pytest.warns(js.ConvergenceWarning):
        fit = js.cox(OUTCOME + "treated * site", data)
    rest = js.cox(OUTCOME + "treated * site", data.query("site != 'west'"))
    table = fit.subgroups("treated").to_frame().iloc[-1]
    assert table["status"] != "ok" and np.isnan(table["lower"])
    close(table["p_interaction"], rest.wald("treated:site").p, 1e-5)
