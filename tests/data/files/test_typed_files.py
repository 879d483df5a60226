"""Files that record their columns' types: R, Stata, SAS, SPSS, spreadsheets and Parquet."""

import datetime
import decimal
import zipfile

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

import jaxsurv as js
from jaxsurv.data.files.cells import from_arrow
from tests.support import HERE

SAMPLES = HERE / "data" / "samples"


def listed(values):
    return [None if pd.isna(value) else value for value in values]


def moments(*texts, zone=None):
    return [text and pd.Timestamp(text, tz=zone) for text in texts]


def test_r_columns_of_many_classes():
    d = js.read(SAMPLES / "kinds.rds")
    days = ("2020-01-05", None, "2020-07-01 12:30", "1959-12-31")
    assert {name: listed(values) for name, values in d.items()} == {
        "time": [5, 8, 2, 9],
        "status": [1, 0, 1, None],
        "falling": [4, 3, 2, 1],
        "y.time": [5, 8, 2, 9],
        "y.status": [1, 0, 1, None],
        "z": [-1, -1, 1, 1],
        "pair.a": [1, 2, 3, 4],
        "pair.b": [5, 6, 7, 8],
        "inner.u": [True, None, False, True],
        "stage": ["II", "NA", "I", "II"],
        "grade": ["low", None, "high", "low"],
        "day": moments("2020-01-01", None, "1969-12-31", "9999-12-31"),
        "moment": moments("1970-01-02", None, "1970-01-01 00:01:30", "1970-01-01"),
        "parsed": moments(*days),
        "local": moments(*days, zone="Europe/Berlin"),
        "span": [1.5, None, 3, 4],
        "id": [9007199254740993, None, -1, 0],
        "spelt": ["0.3", None, "1e+05", "250.1"],
        "town": ["Genève", None, "Łódź", "NA"],
        "why": [1, 2, None, 1],
        "sorted": [1, 2, 3, 4],
    }
    assert list(d.stage.cat.categories) == ["II", "I", "NA"]
    assert list(d.grade.cat.categories) == ["low", "high"] and d.grade.cat.ordered
    assert d.attrs["value_labels"] == {"why": {1: "moved", 2: "died"}}
    assert listed(js.read(SAMPLES / "kinds.rds", labels=True).why)[:2] == ["moved", "died"]


def test_what_r_holds_besides_is_named_and_the_rest_kept():
    message = r"`left` \(a Surv of type left\), `month` \(class yearmon\), `visits`.*`bytes`"
    with pytest.warns(UserWarning, match=message):
        d = js.read(SAMPLES / "workspace.RData")
    assert d.to_dict("list") == {"time": [5, 8], "status": [1, 0]}


DAY = datetime.date(2020, 1, 15)
NOON = datetime.datetime(2020, 1, 15, 12)
STATA_DAY = (DAY - datetime.date(1960, 1, 1)).days
SPSS_DAY = (DAY - datetime.date(1582, 10, 14)).days * 86400


@pytest.mark.parametrize(
    ("kind", "shown", "stored", "expected"),
    [
        *(("dta", f, STATA_DAY, DAY) for f in ("%td", "%dD_m_Y", "%tdDD/NN/CCYY", "%-tdMon_YY")),
        ("dta", "%tcDDmonCCYY_HH:MM", (STATA_DAY + 0.5) * 86400e3, NOON),
        ("dta", "%tcHH:MM", 43200e3, NOON.time()),
        ("dta", "%tcHH:MM", (STATA_DAY + 0.5) * 86400e3, NOON),
        ("dta", "%tm", 720, 720),
        ("dta", "%9.0g", STATA_DAY, STATA_DAY),
        *(
            ("xpt", f, STATA_DAY, DAY)
            for f in ("DATE9.", "MONYY7.", "WORDDATE18.", "YYMMDDN8.", "WEEKU5.")
        ),
        ("xpt", "DTDATE9.", (STATA_DAY + 0.5) * 86400, NOON),
        ("xpt", "DOLLAR8.", 5, 5),
        *(("sav", f, SPSS_DAY, DAY) for f in ("EDATE10", "MOYR8")),
        ("sav", "DATETIME20", SPSS_DAY + 43200, NOON),
        ("sav", "DTIME11", 2.5 * 86400, datetime.timedelta(2.5)),
    ],
)
def test_a_date_is_one_however_it_is_displayed(tmp_path, kind, shown, stored, expected):
    write = getattr(pyreadstat, f"write_{'xport' if kind == 'xpt' else kind}")
    path = tmp_path / f"a.{kind}"
    frame = pd.DataFrame({"x": [stored, np.nan], "n": [1.0, 2.0]})
    write(frame, str(path), variable_format={"x": shown})
    assert listed(js.read(path).x) == [expected, None]


def test_codes_of_any_type_that_share_a_label_stay_apart(tmp_path):
    labels = {"s": {"a": "other", "bb": "other", "c": "moved"}, "n": {1e6 + 1: "x", 1e6 + 2: "x"}}
    frame = pd.DataFrame({"s": ["a", "bb", "c", ""], "n": [1e6 + 1, 1e6 + 2, np.nan, 1e6 + 1]})
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_value_labels=labels)
    d = js.read(tmp_path / "a.sav", labels=True)
    assert listed(d.s) == ["other (a)", "other (bb)", "moved", None]
    assert list(d.n.cat.categories) == ["x (1000001)", "x (1000002)"]
    assert js.read(tmp_path / "a.sav").attrs["value_labels"] == labels


def workbook(tmp_path, *rows):
    book = openpyxl.Workbook()
    book.active.title = "empty"
    sheet = book.create_sheet("data")
    for row in rows:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    return tmp_path / "a.xlsx"


def test_a_spreadsheets_text_stays_text(tmp_path):
    path = workbook(
        tmp_path,
        ["unit", "code", "mixed", "age"],
        ["01", "250.1", "007", 60.5],
        ["1", "250.10", 7.5, "61.50"],
    )
    assert js.read(path).to_dict("list") == {
        "unit": ["01", "1"],
        "code": ["250.1", "250.10"],
        "mixed": ["007", "7.5"],
        "age": [60.5, 61.5],
    }
    path = workbook(tmp_path, [None, "1", 0.1], [None, "2", 3])
    with pytest.warns(UserWarning, match="`a` are stored as text"):
        assert js.read(path, names=["a", "b"]).to_dict("list") == {"a": [1, 2], "b": [0.1, 3]}
    assert js.read(path, names=["a", "b"], text=["a", "b"]).b.tolist() == ["0.1", "3"]


@pytest.mark.parametrize("error", ["#DIV/0!", "#REF!", "=A2/0"])
def test_a_spreadsheets_error_cell_is_named(tmp_path, error):
    path = workbook(tmp_path, ["Title"], [], ["t", "x"], [1, "#N/A"], [2, 2], [3, 3], [error, 4])
    d = js.read(path)
    assert listed(d.x) == [None, 2, 3, 4]
    with pytest.raises(js.DataError, match=f"'{error}' in row 3"):
        js.kaplan_meier("Surv(t) ~ 1", d)
    assert listed(js.read(path, missing=[error]).t) == [1, 2, 3, None]


def test_an_error_cell_among_labels_or_in_an_open_document(tmp_path):
    with pytest.raises(js.DataError, match="`g` holds the spreadsheet error #REF!"):
        js.read(workbook(tmp_path, ["t", "g"], [1, "a"], [2, "#REF!"]))
    with pytest.warns(UserWarning, match="#N/A in `g` is read as missing"):
        assert listed(js.read(workbook(tmp_path, ["t", "g"], [1, "a"], [2, "#N/A"])).g) == [
            "a",
            None,
        ]
    word = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    one = '<table:table-cell office:value-type="float" office:value="1" {}/>'
    error = (
        '<table:table-cell office:value-type="string" office:string-value="" '
        'calcext:value-type="error"><text:p>#DIV/0!</text:p></table:table-cell>'
    )
    rows = [
        "".join(map(word.format, "abc")),
        one.format('table:number-columns-repeated="3"'),
        one.format('table:number-columns-repeated="2"') + error,
    ]
    spaces = " ".join(
        f'xmlns:{name}="urn:{name}"' for name in ["office", "table", "text", "calcext"]
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet><table:table "
            f'table:name="s">{body}</table:table></office:spreadsheet></office:body>'
            "</office:document-content>",
        )
    assert js.read(tmp_path / "a.ods").c.tolist() == ["1", "#DIV/0!"]


@pytest.mark.parametrize("through_arrow", [False, True])
def test_polars_levels_survive_parquet(tmp_path, through_arrow):
    labels = ["z", "m", "z", "a", "m", "a"]
    d = pl.DataFrame(
        {
            "t": range(1, 7),
            "free": pl.Series(labels, dtype=pl.Categorical),
            "fixed": pl.Series(labels, dtype=pl.Enum(["m", "unused", "z", "a"])),
        }
    )
    d.write_parquet(tmp_path / "a.parquet", row_group_size=2, use_pyarrow=through_arrow)
    sources = (
        d,
        js.read(tmp_path / "a.parquet"),
        js.read(tmp_path),
        js.scan(tmp_path, block_rows=2),
    )
    for name, order in (("free", "amz"), ("fixed", "mza")):
        for data in sources:
            assert list(js.logrank(f"Surv(t) ~ {name}", data).table.index) == list(order)


def test_parquet_values_are_the_same_read_or_scanned(tmp_path):
    columns = {
        "id": pa.array([2**64 - 1, None, 2**64 - 2], pa.uint64()),
        "small": pa.array([1, None, 3], pa.int8()),
        "exact": pa.array([decimal.Decimal("1.10"), None, decimal.Decimal("2.25")]),
        "narrow": pa.array([6.5, None, 1.25], pa.float32()),
        "day": pa.array([DAY, None, datetime.date.max]),
        "large": pa.array(["b", None, "a"], pa.large_string()),
        "coded": pa.array(["b", None, "a"]).dictionary_encode(),
    }
    parquet.write_table(pa.table(columns), tmp_path / "a.parquet", row_group_size=2)
    whole, scan = js.read(tmp_path / "a.parquet"), js.scan(tmp_path, block_rows=1)
    scan._prepare()
    blocks = [frame for _, frame in scan._frames(list(columns))]
    for name, values in columns.items():
        scanned = [cell for block in blocks for cell in listed(block[name])]
        assert listed(whole[name]) == scanned == values.to_pylist()
    assert whole.narrow.dtype == blocks[0].narrow.dtype == np.float32
    views = pa.array(["b", None, "a"], pa.string_view())
    assert listed(from_arrow(views)) == ["b", None, "a"]
    coded = pa.DictionaryArray.from_arrays(pa.array([2, 1, None, 0], pa.uint64()), views)
    assert listed(from_arrow(coded)) == ["a", None, None, "b"]


def test_sparks_timestamps_reach_the_year_9999(tmp_path):
    ends = [NOON, datetime.datetime(9999, 12, 31)]
    table = pa.table({"end": pa.array(ends, pa.timestamp("us"))})
    path = tmp_path / "a.parquet"
    parquet.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    assert listed(js.read(path).end) == listed(js.read(tmp_path).end) == ends


def test_a_transport_file_has_one_table_in_a_stated_encoding(tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"s": ["Gen_ve"]}), str(path), file_format_version=5)
    content = path.read_bytes().replace(b"Gen_ve", "Genève".encode("latin-1"))
    path.write_bytes(content)
    assert js.read(path, encoding="latin-1").s[0] == "Genève"
    with pytest.raises(js.DataError, match="encoding="):
        js.read(path)
    path.write_bytes(content + content[240:])
    with pytest.raises(js.DataError, match="holds 2 tables"):
        js.read(path, encoding="latin-1")


def test_rs_hexadecimal_text_is_named(tmp_path):
    (tmp_path / "a.rds").write_bytes(b"A\n3\n263427\n197888\n5\nUTF-8\n14\n1\n0x1p+0\n")
    with pytest.raises(js.DataError, match="ascii=NA"):
        js.read(tmp_path / "a.rds")


def test_integers_of_128_bits(tmp_path):
    wide = {"t": [1, 2, 3], "g": [2**100, 2**100 + 1, 2**100]}
    d = pl.DataFrame(wide, dict.fromkeys(wide, pl.Int128))
    for data in (d, js.scan(d.lazy())):
        assert js.kaplan_meier("Surv(t) ~ g", data).table().time.tolist() == [1, 3, 2]
    d.write_parquet(tmp_path / "a.parquet")
    with pytest.raises(js.DataError, match="64-bit integers"):
        js.read(tmp_path / "a.parquet")


def test_an_infinite_date_is_named(tmp_path):
    query = duckdb.sql("select date '2020-01-01' as began, 'infinity'::date as ended")
    query.write_parquet(str(tmp_path / "a.parquet"))
    for data in (js.scan(query), js.scan(tmp_path), query.to_arrow_table()):
        with pytest.raises(js.DataError, match="`ended` holds an infinite date"):
            js.kaplan_meier("Surv(elapsed(began, ended)) ~ 1", data)
