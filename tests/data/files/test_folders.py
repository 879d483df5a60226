"""Folders, patterns and partitions give the same table to `read` and to `scan`."""

import lzma

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import dataset

import jaxsurv as js


def put(folder, name, time):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    with pa.output_stream(
        str(folder / name), "brotli" if name.endswith("br") else "detect"
    ) as file:
        file.write(f"t,e\n{time},1\n".encode())


def both(source, **options):
    """Give what `read` gives, having checked that a scan's blocks agree with it."""
    whole, scan = js.read(source, **options), js.scan(source, block_rows=1, **options)
    scan._prepare()
    blocks = [frame for _, frame in scan._frames(scan._names)]
    joined = pd.concat(blocks)
    assert (cells(joined), dict(joined.dtypes)) == (cells(whole), dict(whole.dtypes))
    return whole


def test_a_folder_gives_the_files_that_arrow_would_take(tmp_path):
    visible = ["1.csv", "2.csv.bz2", "3.csv.gz", "a/4.csv.zst", "a/b/5.txt.lz4"]
    hidden = [
        ".ipynb_checkpoints/1-checkpoint.csv",
        "_temporary/0/a.csv",
        "a/_old/b/c.csv",
        "_x.csv",
    ]
    for time, name in enumerate([*visible, *hidden], 1):
        put(tmp_path / "_root", name, time)
    root = tmp_path / "_root"
    assert dataset.dataset(root, format="csv").files == [str(root / name) for name in visible]
    for source in (root, root / "*", root / "**", root / "**" / "*.*"):
        assert both(source).t.tolist() == [1, 2, 3, 4, 5]
    assert both(root / "**" / "*.csv").t.tolist() == [1]
    assert both(root / "*" / "_old" / "*" / "*.csv").t.tolist() == [8]
    put(root, "a/b/6.csv.br", 6)
    (root / "a/b/7.csv.xz").write_bytes(lzma.compress(b"t,e\n7,1\n"))
    assert js.read(root).t.tolist() == [1, 2, 3, 4, 5, 6, 7]
    (root / "a/4.csv.zst").write_bytes((root / "a/4.csv.zst").read_bytes()[:-3])
    with pytest.raises(js.DataError, match=r"4\.csv\.zst is truncated"):
        js.read(root)


def test_visible_files_that_are_passed_over_are_named(tmp_path):
    for name in ("1.csv", "2.pdf", "a/README.md"):
        put(tmp_path, name, 1)
    (tmp_path / "latest").symlink_to(tmp_path / "a")
    for reader, source in ((js.read, tmp_path), (js.scan, tmp_path), (js.scan, tmp_path / "*")):
        with pytest.warns(UserWarning, match=r"Passed over.*2\.pdf.*README\.md"):
            reader(source)
    with pytest.raises(js.DataError, match=r"No Parquet or CSV file.*only .*README\.md"):
        js.scan(tmp_path / "a")
    put(tmp_path, "b/1.csv", 1)
    put(tmp_path, "b/1.csv.bz2", 1)
    with pytest.raises(js.DataError, match="count twice"):
        js.scan(tmp_path / "b")
    put(tmp_path, "c/1.csv", 1)
    put(tmp_path, "c/2.xlsx", 1)
    with pytest.raises(js.DataError, match=r"2\.xlsx would be lost"):
        js.read(tmp_path / "c")
    assert js.read(tmp_path / "c" / "*.csv").equals(js.read(tmp_path / "1.csv"))


TABLE = pd.DataFrame(
    {
        "t": [1, 2, 3, 4],
        "site name": ["a/b c", None, "é=100%", "NA"],
        "year": pd.array([2020, 2021, None, 2020], "Int64"),
        "dose": [1.5, 2.0, -0.25, 2.0],
        "treated": [True, False, True, True],
        "unit": ["01", "1", "2", "2"],
    }
)


def cells(frame):
    frame = frame.sort_values("t")
    return {name: [None if pd.isna(v) else v for v in frame[name]] for name in frame}


@pytest.mark.parametrize("writer", ["pandas", "polars", "csv"])
def test_partition_keys_are_columns(tmp_path, writer):
    keys, root = list(TABLE)[1:], tmp_path / "run=7" / "h"
    if writer == "pandas":
        TABLE.to_parquet(root, partition_cols=keys, index=False)
    elif writer == "polars":
        pl.from_pandas(TABLE).write_parquet(root, partition_by=keys)
    else:
        table = pa.Table.from_pandas(TABLE)
        dataset.write_dataset(
            table, root, format="csv", partitioning=keys, partitioning_flavor="hive"
        )
    for source in (root, root / "**" / "*.*"):
        whole = js.read(source)
        assert cells(whole) == cells(TABLE)
        assert [whole[key].dtype.kind for key in ("year", "dose", "treated")] == list("ifb")
    if writer != "polars":
        both(root)
    formula = "Surv(t) ~ treated + I(year > 2020)"
    fits = [js.kaplan_meier(formula, data) for data in (js.scan(root), TABLE)]
    assert repr(fits[0]) == repr(fits[1])


def test_keys_in_a_list_of_files_and_as_text(tmp_path):
    for time, name in enumerate(["run=1/month=01/a.csv", "run=1/month=02/a.csv"]):
        put(tmp_path, name, time)
    root = tmp_path / "run=1"
    assert both(root).month.tolist() == [1, 2]
    assert both(root, text=["month"]).month.tolist() == ["01", "02"]
    assert js.scan(sorted(root.glob("*/*")))._names == ["t", "e", "month"]
    assert js.kaplan_meier("Surv(month) ~ 1", js.scan(root)).table().time.tolist() == [1, 2]


def test_a_folder_is_read_with_one_type_for_each_column(tmp_path):
    parts = [(["young", "middle"], [1, 2]), (["middle", "old"], [None, None])]
    for at, (levels, ids) in enumerate(parts):
        frame = pd.DataFrame({"g": pd.Categorical(levels, levels), "id": ids})
        frame.to_parquet(tmp_path / f"00000{at}_0")
    d = js.read(tmp_path)
    assert (list(d.g.cat.categories), d.id.dtype) == (["young", "middle", "old"], "Int64")
    frame.assign(id="x").to_parquet(tmp_path / "c.parquet")
    with pytest.raises(js.DataError, match=r"`id` holds numbers in .*0_0 but labels in .*c\.parq"):
        js.read(tmp_path)
    with pytest.raises(js.DataError, match="`id` is not stored as text"):
        js.scan(tmp_path, text=["id"])


def test_a_scan_prints_its_columns_escaped():
    assert repr(js.scan({"a\x1b[2J": [1]})) == r"<Scan of a table with the columns a\x1b[2J>"


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/a", "metadata/v1.metadata.json"])
def test_a_table_that_keeps_its_deleted_rows_is_refused(tmp_path, log):
    for name in ("data/old.csv", "data/new.csv", log):
        put(tmp_path, name, 1)
    for source in (tmp_path, tmp_path / "data", tmp_path / "*" / "*.csv"):
        for reader in (js.read, js.scan):
            with pytest.raises(js.DataError, match=r"deleted rows.*query"):
                reader(source)
    assert len(js.read(tmp_path / "data" / "new.csv")) == 1


def test_a_link_to_a_folder_does_not_count_its_rows_twice(tmp_path):
    put(tmp_path, "year=2024/a.csv", 1)
    (tmp_path / "latest").symlink_to(tmp_path / "year=2024")
    assert both(tmp_path).year.tolist() == [2024]
