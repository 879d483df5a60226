"""One table, saved in every form that people use, must give one fit."""

import csv
import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxsurv as js
from tests.support import HERE, close, cohort

FORMULA = "Surv(time, event) ~ age + stage"
CLEAN = (
    cohort()
    .loc[:39, ["time", "event", "age", "stage"]]
    .assign(age=lambda d: d.age.mask(d.index == 2))
)
TEXT = CLEAN.to_csv(index=False)
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",")
LARGE = CLEAN.assign(time=CLEAN.time * 1000)

TEXTS = {
    "plain": TEXT,
    "utf-8 mark": TEXT.encode("utf-8-sig"),
    "old mac line ends": TEXT.replace("\n", "\r"),
    "no final line end": TEXT.rstrip(),
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "thousands commas": LARGE.assign(time=LARGE.time.map("{:,}".format)).to_csv(index=False),
    "thousands points": LARGE.assign(time=LARGE.time.map(lambda t: f"{t // 1000}.000")).to_csv(
        index=False, sep=";", decimal=","
    ),
    "thousands spaces": LARGE.assign(time=LARGE.time.map(lambda t: f"{t // 1000}\u202f000")).to_csv(
        index=False
    ),
    "titles": "Registry extract, 2024\n\n" + TEXT,
    "padded titles": "Registry extract;;;\n;;;\n" + EUROPEAN,
    "empty rows": TEXT.replace("I\n", "I\n\n,,,\n  \n"),
    "empty columns": TEXT.replace("\n", ",,\n"),
    "padding": TEXT.replace(",", " , "),
    "all quoted": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "row names": CLEAN.to_csv(),
    "point for missing": CLEAN.to_csv(index=False, na_rep="."),
    "NA for missing": CLEAN.to_csv(index=False, na_rep="NA"),
    "#N/A for missing": CLEAN.to_csv(index=False, na_rep="#N/A"),
    "logical events": CLEAN.assign(event=CLEAN.event.map({0: "FALSE", 1: "TRUE"})).to_csv(
        index=False
    ),
}
WRITERS = {
    "parquet": CLEAN.to_parquet,
    "xlsx": lambda path: CLEAN.to_excel(path, index=False),
    "offset.xlsx": lambda path: CLEAN.to_excel(
        path, index=False, startrow=3, startcol=1, na_rep="."
    ),
    "dta": lambda path: CLEAN.to_stata(path, write_index=False),
    "118.dta": lambda path: CLEAN.to_stata(path, write_index=False, version=118),
    "xpt": lambda path: pyreadstat.write_xport(CLEAN, str(path), file_format_version=5),
    "8.xpt": lambda path: pyreadstat.write_xport(CLEAN, str(path)),
    "sav": lambda path: pyreadstat.write_sav(CLEAN, str(path)),
    "zsav": lambda path: pyreadstat.write_sav(CLEAN, str(path), compress=True),
}


def gives_the_clean_fit(data, formula=FORMULA):
    fit, expected = js.cox(formula, data), js.cox(FORMULA, CLEAN)
    close([*fit.coef, *fit.se, fit.n_dropped], [*expected.coef, *expected.se, 1])


def saved(tmp_path, content, name="data.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize("form", TEXTS)
def test_text_forms_whether_read_or_scanned(tmp_path, form):
    path = saved(tmp_path, TEXTS[form])
    gives_the_clean_fit(js.read(path))
    gives_the_clean_fit(js.scan(path))
    assert js.read(path).time[0] == CLEAN.time[0] * (1000 if "thousands" in form else 1)


@pytest.mark.parametrize("form", WRITERS)
def test_binary_forms(tmp_path, form):
    WRITERS[form](tmp_path / f"data.{form}")
    gives_the_clean_fit(js.read(tmp_path / f"data.{form}"))
    cut = saved(tmp_path, (tmp_path / f"data.{form}").read_bytes()[:-150], f"cut.{form}")
    with pytest.raises(js.DataError, match=r"cut\..*(truncated|damaged)"):
        js.read(cut)


@pytest.mark.parametrize("name", ["small.rds", "small.RData", "small.sas7bdat"])
def test_files_written_by_r(name):
    gives_the_clean_fit(
        js.read(HERE / "data" / "samples" / name),
        "Surv(elapsed(began, ended), event) ~ age + stage",
    )


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-be", "utf-32"])
def test_another_encoding_is_stated_and_never_guessed(tmp_path, encoding):
    text = TEXT.replace("age,", "Âge  à l’entrée ,", 1).replace("\n", "\r\n")
    path = saved(tmp_path, text.encode(encoding))
    for reader in (js.read, js.scan):
        with pytest.raises(js.DataError, match="encoding="):
            reader(path)
        data = reader(path, encoding=encoding)
        gives_the_clean_fit(data, "Surv(time, event) ~ `Âge à l’entrée` + stage")


def test_compression_is_told_by_the_suffix(tmp_path):
    packed = gzip.compress(TEXT.encode())
    gives_the_clean_fit(js.read(saved(tmp_path, packed, "DATA.CSV.GZ")))
    for content, name, message in (
        (packed, "data.csv", "needs its suffix"),
        (packed[:-30], "data.csv.gz", "truncated"),
        (packed, "data.dta.gz", "Unpack it to data.dta"),
    ):
        with pytest.raises(js.DataError, match=message):
            js.read(saved(tmp_path, content, name))


def test_near_duplicate_labels_and_stray_text_inside_a_transform(tmp_path):
    with pytest.warns(UserWarning, match="both 'male' and 'MALE'"):
        d = js.read(saved(tmp_path, "sex,town\nmale,\u00e0 pied\nMALE,a\u0300\u00a0pied\n"))
    assert d.town.nunique() == 1
    d = js.read(saved(tmp_path, TEXT.replace(f",{CLEAN.age[5]},", ",?,")))
    for formula in ("Surv(time, event) ~ log(age)", "Surv(time, event) ~ offset(age / 2)"):
        with pytest.raises(js.DataError, match=r"holds '\?' in row 5"):
            js.cox(formula, d)


def test_true_and_false_may_be_mixed_with_ones_and_zeros(tmp_path):
    spellings = np.array([["0", "1"], ["FALSE", "true"]])
    d = cohort().assign(treated=lambda d: d.treated.astype(int))
    spelt = spellings[(d.index >= len(d) / 2).astype(int), d.treated]
    d, mixed = d.assign(treated=d.treated.mask(d.index == 3)), d.assign(treated=spelt)
    mixed.loc[3, "treated"] = None
    path = saved(tmp_path, mixed.to_csv(index=False))
    (tmp_path / "parts").mkdir()
    for name, part in mixed.groupby(d.index >= len(d) / 2):
        part.to_csv(tmp_path / "parts" / f"{name}.csv", index=False)
    expected = js.cox("Surv(time, event) ~ treated", d)
    for data in (js.read(path), js.scan(tmp_path / "parts")):
        fit = js.cox("Surv(time, event) ~ treated", data)
        close(fit.coef, expected.coef)
        assert fit.n_dropped == 1
    assert js.read(saved(tmp_path, "a,b\ntrue,0\n2,1\n")).to_dict("list") == {
        "a": ["true", "2"],
        "b": [0, 1],
    }


def test_values_that_readers_tend_to_alter(tmp_path):
    path = saved(
        tmp_path, "id,therapy,area\n9007199254740992,None,NA\n9007199254740993,drug,EU\n,None,EU\n"
    )
    with pytest.raises(js.DataError, match="`area` may be missing, or a code"):
        js.read(path)
    with pytest.warns(UserWarning, match="`area` is read as missing"):
        d = js.read(path, missing=["NA"])
    assert (d.id.nunique(), d.therapy.tolist()) == (2, ["None", "drug", "None"])
    assert js.read(path, missing=[""]).area[0] == "NA"
    codes = pd.DataFrame({"why": [1, 8, 9]})
    pyreadstat.write_dta(
        codes,
        str(tmp_path / "a.dta"),
        variable_value_labels={"why": {1: "moved", 8: "other", 9: "other"}},
    )
    assert js.read(tmp_path / "a.dta").why.tolist() == [1, 8, 9]
    assert js.read(tmp_path / "a.dta", labels=True).why.tolist() == [
        "moved",
        "other (8)",
        "other (9)",
    ]


@pytest.mark.parametrize(
    "style", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%d%b%Y", "%B %d, %Y"]
)
def test_follow_up_from_two_dates(tmp_path, style):
    begin = pd.Series(pd.date_range("2020-01-05", periods=40, freq="9D"))
    dates = {
        "begin": begin.dt.strftime(style),
        "end": (begin + pd.to_timedelta(CLEAN.time, "D")).dt.strftime(style),
    }
    d = js.read(saved(tmp_path, CLEAN.assign(**dates).to_csv(index=False)))
    table = js.kaplan_meier("Surv(elapsed(begin, end, 'weeks'), event) ~ 1", d).table()
    close(7 * table.time, np.unique(CLEAN.time))


def test_ambiguous_dates_are_refused_unless_the_order_is_stated():
    d = pd.DataFrame({"a": ["01/02/2020"], "b": ["01/03/2020"]})
    with pytest.raises(js.DataError, match="day or the month first"):
        js.kaplan_meier("Surv(elapsed(a, b)) ~ 1", d)
    for order, days in (("dmy", 29), ("mdy", 1)):
        assert (
            js.kaplan_meier(f"Surv(elapsed(a, b, order='{order}')) ~ 1", d).table().time[0] == days
        )
    for text, message in (("13/03/2020", "not a full date"), ("01/03/20", "no century")):
        with pytest.raises(js.DataError, match=message):
            js.kaplan_meier("Surv(elapsed(a, b, order='mdy')) ~ 1", d.assign(b=text))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            TEXT.replace(f",{CLEAN.age[5]},", ",unknown,"),
            "`age` looks numeric but holds 'unknown' in row 5",
        ),
        (EUROPEAN.replace(f";{CLEAN.age[5]};".replace(".", ","), ";?;"), r"holds '\?' in row 5"),
        ("time;event\n1,234;1\n", "decimal or a thousands"),
        (TEXT + "Total,30,,\n", "summary"),
        (TEXT + "Source: the registry\n", "1 fields where the header has 4"),
        ("1,0,55.5\n2,1,60.1\n", "not column names"),
        ("follow up\n1\n2\n", "delimiter="),
        ("", "no data"),
        (TEXT.replace("III", "Третья").encode("cp1251"), "encoding="),
        (b"\x00\x01\x02binary" * 9, "not a text file"),
        ("@relation r\n@attribute time numeric\n@data\n1\n", "ARFF"),
    ],
)
def test_what_is_ambiguous_or_broken_is_explained(tmp_path, content, message):
    with pytest.raises(js.DataError, match=message):
        js.cox(FORMULA, js.read(saved(tmp_path, content)))


def test_sheets_options_and_missing_packages(tmp_path, monkeypatch):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name in ("2023", "2024"):
            CLEAN.to_excel(book, sheet_name=name, index=False)
    gives_the_clean_fit(js.read(tmp_path / "book.xlsx", sheet="2024"))
    for options, message in (({}, "several tables"), ({"delimiter": ";"}, "does not apply")):
        with pytest.raises(js.DataError, match=message):
            js.read(tmp_path / "book.xlsx", **options)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(js.DataError, match="`files` extra"):
        js.read(tmp_path / "book.xlsx")


def test_codes_that_differ_only_in_leading_zeros_are_pointed_out(tmp_path):
    path = tmp_path / "codes.csv"
    path.write_text("unit,age\n01,0\n02,10\n,10\n01,0\n")
    assert js.read(path).unit.dropna().tolist() == [1, 2, 1]
    path.write_text("unit,age\n02,0\n01,10\n,10\n1,0\n")
    with pytest.raises(js.DataError, match="`unit` has both '01' and '1'"):
        js.read(path)
