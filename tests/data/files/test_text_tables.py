"""Text tables as R and textbooks write them, and errors that point at a line."""

import csv

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxsurv as js
from jaxsurv.data.files import text

EXPECTED = {"t": [5, 12, 7], "x": [1.5, None, 20.25], "g": ["a", "b c", "a"]}
NAMES = {"names": ["t", "x", "g"]}
FORMS = {
    "aligned": ('  t      x  g\n  5    1.5  a\n 12     NA  "b c"\n  7  20.25  a\n', {}),
    "aligned, stated": ("t   x g\n5 1.5 a\n12  . 'b c'\n7 20.25   a  \n", {"delimiter": " "}),
    "tabs and spaces": ('t\tx\t\tg\n5\t1.5\t\ta\n12  NA\t"b c"\n7\t20.25\ta\n', {}),
    "single spaces": ('t x g\n5 1.5 a\n12  "b c"\n7 20.25 a\n', {"delimiter": " "}),
    "decimal commas": ('t x g\n5 1,5 a\n12 NA "b c"\n7 20,25 a\n', {}),
    "write.table": ('"t" "x" "g"\n"1" 5 1.5 "a"\n"2" 12 NA "b c"\n"3" 7 20.25 "a"\n', {}),
    "row names, tabs": ("t\tx\tg\n1\t5\t1.5\ta\n4\t12\tNA\tb c\n9\t7\t20.25\ta\n", {}),
    "row names, commas": ('t,x,g\n"p",5,1.5,a\n"q",12,,b c\n"r",7,20.25,a\n', {}),
    "printed": ('   t     x     g\n1  5  1.50     a\n2 12    NA "b c"\n3  7 20.25     a\n', {}),
    "titled": (
        'Table 2 Times to relapse\nIn whole weeks\n\nt x g\n5 1.5 a\n12 NA "b c"\n7 20.25 a',
        {},
    ),
    "comments": (
        '#a b c\n# 1, 2; "3\nt x g # names\n5 1.5 a #first\n# 8 9\n12 NA "b c"\n7 20.25 a\n#end',
        {},
    ),
    "comments in csv": ("#by me, today, here\nt,x,g\n5,1.5,a\n#gap\n12,#N/A,b c\n7,20.25,a\n", {}),
    "long preamble": ("# note\n" * 300 + "t,x,g\n5,1.5,a\n12,,b c\n7,20.25,a\n", {}),
    "no header": ("\ufeff5,1.5,a\n12,,b c\n7,20.25,a\n", NAMES),
    "no header, aligned": ('# t x g\n 5   1.5 a\n12    NA "b c"\n 7 20.25 a\n', NAMES),
    "renamed": ("A;B;C\n5;1,5;a\n12;;b c\n7;20,25;a\n", NAMES | {"skip": 1}),
}


def saved(tmp_path, content, name="data.txt"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def plain(frame):
    return {name: [None if pd.isna(v) else v for v in values] for name, values in frame.items()}


def scanned(source, **options):
    scan = js.scan(source, block_rows=2, **options)
    scan._prepare()
    return pd.concat([frame for _, frame in scan._frames(scan._names)])


@pytest.mark.parametrize("form", FORMS)
def test_one_table_in_many_layouts(tmp_path, monkeypatch, form):
    content, options = FORMS[form]
    path = saved(tmp_path, content)
    assert plain(js.read(path, **options)) == EXPECTED
    monkeypatch.setattr(text, "_BLOCK", 4)
    assert plain(scanned(path, **options)) == EXPECTED


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("#,t\n#1,5\n#2,6\n", {"#": ["#1", "#2"], "t": [5, 6]}),
        ("#id,t\n1,5\n2,6\n", {"#id": [1, 2], "t": [5, 6]}),
        ("#,g\n1,a,\n2,b,\n", {"#": [1, 2], "g": ["a", "b"]}),
        ("#\tg\n#1\ta\n#2\tb\n", {"#": ["#1", "#2"], "g": ["a", "b"]}),
        ("#t e\n5 1\n6 0\n", {"#t": [5, 6], "e": [1, 0]}),
        ("x,t\n#N/A,5\n2,6\n", {"x": [None, 2], "t": [5, 6]}),
        ('t,n\n1,a\n2,"hip,\ntotal"\n', {"t": [1, 2], "n": ["a", "hip,\ntotal"]}),
        ("town\nNew York\nSan Jose\n", {"town": ["New York", "San Jose"]}),
        ('h,n\n5\'10",a\n6\'1","b\n# c,\n"\n', {"h": ["5'10\"", "6'1\""], "n": ["a", "b\n# c,"]}),
        ('"t" "n"\n"1" 5 "a \\"b\\" c"\n', {"t": [5], "n": ['a "b" c']}),
        ("t e\n1 5 1\n2 6 0\n", {"t": [5, 6], "e": [1, 0]}),
        ("t\te\n1\t5\t1\n2\t6\t0\n", {"t": [5, 6], "e": [1, 0]}),
    ],
)
def test_hashes_spaces_and_quotes_that_are_data(tmp_path, monkeypatch, content, expected):
    assert plain(js.read(saved(tmp_path, content))) == expected
    monkeypatch.setattr(text, "_BLOCK", 1)
    assert plain(js.read(saved(tmp_path, content))) == expected


@pytest.mark.parametrize(
    ("content", "message", "remedy", "rows"),
    [
        ("t e\n5 1\n#6 1\n7 0\n", "Line 3 .* a comment or a subject", None, None),
        ("g,d\na,2020-01-05\n# NOF,2020-02-05\n", "Line 3 .* comment or a subject", None, None),
        ('t,sites\n6.733,"1,2"\n3.428,3\n', "decimal or a thousands", {"decimal": "."}, 2),
        ("t,e\n5,1\n#6,1\n7,0\n", "Line 3 .* a comment or a subject", None, None),
        ("id,age\n1,60,5\n2,61,5\n", "one field fewer", {"names": list("abc"), "skip": 1}, 2),
        ("t,x\ndays,g/dL\n5,3.1\n", "words where .* numbers: 'days'.*skip=0", {"skip": 0}, 2),
        ("a,5\nb,6\n", "looks like data.*names=.*skip=0", {"skip": 0}, 1),
    ],
)
def test_there_is_no_guess_about_rows(tmp_path, content, message, remedy, rows):
    with pytest.raises(js.DataError, match=message):
        js.read(saved(tmp_path, content))
    assert remedy is None or len(js.read(saved(tmp_path, content), **remedy)) == rows


ROWS = "t,g\n" + '1,"a\nb"\n' + "2,a\n" * 300


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (ROWS + "\n3,a,b\n", {}, "Line 305 has 3 fields where the header has 2: '3,a,b'"),
        (ROWS + '3,"a\n4,b\n5,b\n', {}, "Line 304 opens a quote"),
        (ROWS + '3,"a\n4,b\n5,"b\n', {}, "Line 304 opens a quote"),
        (ROWS.replace("\n", "\r\n") + '3,"a', {}, "Line 304 opens a quote"),
        ("t,g\n" + "2,a,\n" * 300 + "3,a,b\n", {}, "Line 302 has 3 fields"),
        ("t  x  g\n1  2  a\n3  4  b\n5     c\n", {}, "Line 4 has 2 fields.*blank for a missing"),
        ((ROWS + "3,Третья\n").encode("cp1251"), {}, "Line 304 is not UTF-8"),
        ((ROWS + "3,é\n").encode("cp1252"), {"encoding": "utf-8"}, "Line 304 is not utf-8"),
        ("5,1,60.5,II\n8,0,55,I\n", {}, "Line 1 holds numbers.*names="),
        ("5  1\n8  0\n", {}, "Line 1 holds numbers.*names="),
        ("5,1\n8,0\n", NAMES, "3 names, but its rows have 2 fields"),
        ("a,b,c\n8,0,1\n", NAMES, "looks like a header.*skip=1"),
    ],
)
def test_an_error_names_the_file_and_the_line(tmp_path, monkeypatch, content, options, message):
    monkeypatch.setattr(text, "_BLOCK", 500)
    for reader in (js.read, scanned):
        with pytest.raises(js.DataError, match=rf"data\.txt: .*{message}"):
            reader(saved(tmp_path, content), **options)


def test_arrow_is_handed_nothing_that_python_owns(tmp_path, monkeypatch):
    """Its threads would release such a thing while Python exits, which aborts the process."""
    calls, read_csv = [], text.arrow_csv.read_csv

    def spy(source, reading, parsing, converting):
        calls.append((type(source), reading.encoding, parsing.invalid_row_handler))
        return read_csv(source, reading, parsing, converting)

    monkeypatch.setattr(text.arrow_csv, "read_csv", spy)
    with pytest.raises(js.DataError, match="3 fields"):
        js.read(saved(tmp_path, (ROWS + "3,a,b\n").encode("utf-16")), encoding="utf-16")
    assert calls == [(pa.BufferReader, "utf8", None)]


@pytest.mark.parametrize(
    ("one", "other"), [("250.1", "250.10"), ("1", "01"), ("042.1", "42.1"), ("250,10", "250,1")]
)
def test_codes_that_merge_are_noticed_across_blocks_and_files(tmp_path, monkeypatch, one, other):
    monkeypatch.setattr(text, "_BLOCK", 8)
    filler = "1;7\n" * 9
    together = saved(tmp_path, f"t;code\n1;{one}\n{filler}1;{other}\n")
    apart = [saved(tmp_path, f"t;code\n1;{c}\n{filler}", f"{c}.csv") for c in (one, other)]
    for reader, source in ((js.read, together), (scanned, together), (scanned, apart)):
        with pytest.raises(js.DataError, match=r'read as one number.*text=\["code"\]'):
            reader(source)
        with pytest.warns(UserWarning, match="read as one number") as caught:
            assert reader(source, decimal="," if "," in one else ".").code.nunique() == 2
        assert len(caught) == 1
        assert set(reader(source, text=["code"]).code) == {one, other, "7"}
    with pytest.raises(js.DataError, match="Did you mean `code`"):
        js.read(together, text=["cod"])


def test_a_measurement_may_be_written_in_two_ways(tmp_path):
    with pytest.warns(UserWarning, match="read as one number"):
        assert js.read(saved(tmp_path, "t,x\n1,4\n2,4.0\n3,3.5\n")).x.tolist() == [4, 4, 3.5]


def test_numbers_that_are_merely_padded_pass_in_silence(tmp_path):
    saved(tmp_path, 'age,w,n\n60.0,1.50,"1,000"\n,2.00,1\n', "a.csv")
    saved(tmp_path, "age,w,n\n60,1.50,10\n61,0.25,100\n", "b.csv")
    assert plain(js.read(tmp_path)) == {
        "age": [60, None, 60, 61],
        "w": [1.5, 2, 1.5, 0.25],
        "n": [1000, 1, 10, 100],
    }


def test_files_may_differ_in_delimiter_but_not_in_decimal_mark(tmp_path):
    saved(tmp_path, "t,x,w\n1,2,1.250\n2,60.5,1.500\n", "a.csv")
    saved(tmp_path, "t;x;w\n3;1;1,250\n4;2;1\n5;61,5;1\n", "b.csv")
    assert js.kaplan_meier("Surv(t) ~ 1", js.scan(tmp_path)).n == 5
    message = r"point in .*a\.csv \('60\.5' in row 1\) but .* comma in .*b\.csv \('61,5' in row 2\)"
    with pytest.raises(js.DataError, match=message):
        js.kaplan_meier("Surv(x) ~ 1", js.scan(tmp_path))
    with pytest.raises(js.DataError, match="`w` has a decimal point"):
        js.kaplan_meier("Surv(w) ~ 1", js.scan(tmp_path))


@pytest.mark.parametrize(
    ("above", "below", "expected"),
    [
        ("7", "2.5", [7, 2.5]),
        ("7", "unknown", ["7", "unknown"]),
        ("1.50", "0x1F", ["1.50", "0x1F"]),
        ("7", "0x1F", ["7", "0x1F"]),
        ("7", "1" * 19, ["7", "1" * 19]),
        ("12345678901234567", "1.2E+16", ["12345678901234567", "1.2E+16"]),
        ('"p\rq"', '"p\nq"', ["p\nq", "p\nq"]),
        ("1", "true", [True, True]),
        ("N/A", "b", ["N/A", "b"]),
        ("N/A", "-3", [None, -3]),
        ("1,250", "2,5", [1.25, 2.5]),
        ("1,250", "2.5", [1250, 2.5]),
        ("2,5", "2.5", ["2,5", "2.5"]),
    ],
)
@pytest.mark.parametrize("block", [20, 1 << 18])
def test_a_late_cell_decides_the_type_of_all(tmp_path, monkeypatch, block, above, below, expected):
    monkeypatch.setattr(text, "_BLOCK", block)
    path = saved(tmp_path, "t;x\n" + f"1;{above}\n" * 50 + f"2;{below}\n")
    for reader in (js.read, scanned):
        assert plain(reader(path))["x"] == expected[:1] * 50 + expected[1:]


def test_a_scan_of_some_columns_has_the_rows_and_values_of_all(tmp_path):
    path = saved(tmp_path, "t;x;y;y\n1.250;2,5;a;a\n;;;\n;3,5;b;b\n2.500;1;c;c\n")
    curve = js.kaplan_meier("Surv(t) ~ 1", js.read(path).dropna())
    scan = js.scan(path)
    scan._prepare(["t"])
    assert plain(pd.concat(frame for _, frame in scan._frames(["t"]))) == {"t": [1250, None, 2500]}
    assert curve.table().time.tolist() == [1250, 2500]


CELLS = st.text(alphabet=' ab,;§"#\n', max_size=5).map(lambda cell: f"x{cell}y")


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    rows=st.lists(st.tuples(CELLS, st.integers(-99, 999), CELLS), min_size=1, max_size=12),
    delimiter=st.sampled_from(",;\t§"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC]),
    block=st.integers(1, 30),
)
def test_what_the_csv_module_writes_comes_back_wherever_blocks_are_cut(
    tmp_path, monkeypatch, rows, delimiter, quoting, block
):
    monkeypatch.setattr(text, "_BLOCK", block)
    with open(tmp_path / "a.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=delimiter, quoting=quoting).writerows([("a", "b", "c"), *rows])
    found = js.read(tmp_path / "a.csv", delimiter=delimiter, skip=0)
    assert list(found.itertuples(index=False, name=None)) == rows


def test_no_row_is_lost_to_a_record_that_seems_endless(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 20)
    monkeypatch.setattr(text, "_LONGEST_RECORD", 200)
    assert len(js.read(saved(tmp_path, 't,g\r1,"a\nb"\r' + "2,c\r" * 300))) == 301
    with pytest.raises(js.DataError, match="Line 3"):
        js.read(saved(tmp_path, "t,g\n1,a\n2," + "c" * 900 + "\n3,d\n"))


def test_a_code_for_a_missing_value_is_found_among_decimals(tmp_path):
    path = saved(tmp_path, "t,x\n1,-99.0\n-99,2.5\n")
    for code in (-99, "-99", -99.0):
        assert plain(js.read(path, missing=[code])) == {"t": [1, None], "x": [None, 2.5]}
    for options in ({"missing": -99}, {"encoding": "hex"}):
        with pytest.raises(js.DataError, match=r"is a list|not an encoding"):
            js.read(path, **options)


def test_decimals_that_merge_between_files_are_pointed_out(tmp_path):
    saved(tmp_path, "t,c\n1,36.1\n", "a.csv")
    saved(tmp_path, "t,c\n1,36.10\n", "b.csv")
    with pytest.warns(UserWarning, match="read as one number"):
        js.read(tmp_path)
