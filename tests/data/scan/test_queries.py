"""Arrow datasets, Polars lazy frames and DuckDB relations stand for their tables."""

import pickle

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import dataset, parquet

import jaxsurv as js
from tests.support import close, cohort

FORMULA = 'Surv(entry, time, event) ~ `^"age".*$` + stage + treated + strata(site)'
TABLE = cohort().rename(columns={"age": '^"age".*$'}).astype({"treated": "Int64"})
TABLE.loc[[5, 100], "treated"] = None
QUERIES = {
    "dataset": lambda path: dataset.dataset(path).filter(dataset.field("family") > 2),
    "lazy frame": lambda path: pl.scan_parquet(path).filter(pl.col("family") > 2),
    "relation": lambda path: duckdb.read_parquet(str(path)).filter("family > 2"),
}


@pytest.fixture
def path(tmp_path):
    TABLE.to_parquet(tmp_path / "cohort.parquet", row_group_size=25)
    return tmp_path / "cohort.parquet"


@pytest.mark.parametrize("kind", QUERIES)
def test_a_query_gives_the_answers_of_its_table(kind, path):
    query, table = QUERIES[kind](path), TABLE[TABLE.family > 2]
    scan = js.scan(query, block_rows=90)
    scanned, whole = (js.cox(FORMULA, data) for data in (scan, table))
    assert repr(scanned) == repr(whole)
    close(scanned.cov, whole.cov)
    close(scanned.test_ph(), whole.test_ph(), 1e-7)
    groups = "Surv(time, event) ~ stage"
    close(*(js.kaplan_meier(groups, data).table().upper for data in (scan, table)))
    close(*(js.logrank(groups, data).statistic for data in (scan, table)))
    with pytest.raises(js.DataError, match=f"is a {kind}.*`scan` it"):
        js.cox(FORMULA, query)
    with pytest.raises(js.DataError, match="unpickled fit cannot"):
        pickle.loads(pickle.dumps(scanned)).test_ph()


@pytest.mark.parametrize("kind", QUERIES)
def test_a_column_that_the_model_does_not_use_is_never_read(kind, path):
    place = parquet.read_metadata(path).row_group(1).column(list(TABLE).index("w"))
    with path.open("r+b") as file:
        file.seek(place.dictionary_page_offset)
        file.write(b"\xff" * place.total_compressed_size)
    scan = js.scan(QUERIES[kind](path))
    assert js.kaplan_meier("Surv(time, event) ~ stage", scan).n == (TABLE.family > 2).sum()
    with pytest.raises(js.DataError, match=f"The {kind} cannot be read"):
        js.cox("Surv(time, event) ~ w", scan)


def test_rows_may_change_their_order_but_not_their_values():
    rows = duckdb.from_arrow(pa.Table.from_pandas(cohort()))
    formula = "Surv(time, event) ~ age + stage"
    close(js.cox(formula, js.scan(rows.order("random()"))).coef, js.cox(formula, cohort()).coef)
    with pytest.raises(js.DataError, match="other values of `age` when it was read again"):
        js.cox(formula, js.scan(rows.project("time, event, stage, age + random() AS age")))
    shuffled = pl.from_pandas(cohort()).lazy().with_columns(pl.col("age").shuffle())
    with pytest.raises(js.DataError, match=r"other values of .*`age`"):
        js.cox(formula, js.scan(shuffled))
    with pytest.raises(js.DataError, match=r"DuckDB relation.*got DuckDBPyConnection"):
        js.scan(duckdb.connect().execute("SELECT 1"))
    with pytest.raises(js.DataError, match="no rows to analyse"):
        js.cox(formula, js.scan(rows.filter("age < 0")))


def test_a_table_that_changed_after_its_fit_is_not_tested():
    d = cohort()
    fit = js.cox("Surv(time, event) ~ age", js.scan(d))
    d["age"] = pd.Series(d.age.to_numpy()[::-1])
    with pytest.raises(js.DataError, match="changed since the fit"):
        fit.test_ph()
