"""A formula means one thing, however its rows arrive and however its columns are stored."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurv as js
from jaxsurv.data.cohort import load
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore:.*(have no outcome|leaves out the values)")


def table(seed, n=90):
    """The columns `u`, `k`, `g` and `b` have gaps, and `cause` is blank without an event."""
    rng = np.random.default_rng(seed)
    event = rng.random(n) < 0.7

    def gappy(values, dtype):
        return pd.Series(values, dtype=dtype).mask(rng.random(n) < 0.06)

    return pd.DataFrame(
        {
            "t": rng.integers(2, 30, n),
            "e": event.astype(int),
            "cause": pd.Series(rng.choice(["CVD", "Cancer"], n), dtype=object).where(event),
            "x": rng.uniform(1, 9, n).round(2),
            "lambda": rng.uniform(1, 3, n).round(2),
            "u": gappy(rng.uniform(1, 9, n).round(2), float),
            "k": gappy(rng.permutation(n) % 4 + 1, "Int64"),
            "g": gappy(np.array(["low", "Mid", "high"])[rng.permutation(n) % 3], object),
            "b": gappy(rng.random(n) < 0.5, "boolean"),
            "copies": rng.integers(1, 4, n),
        }
    )


def written(*templates, **parts):
    """Fill one of the templates, in which a part may stand twice."""
    return st.builds(
        lambda text, **drawn: text.format(**drawn), st.sampled_from(templates), **parts
    )


measured = st.sampled_from(["x", "u", "lambda"])
simple = written("{m} > 2", "g == 'low'", "g %in% c('Mid', 'high')", "k != 2", "b", m=measured)
conditions = simple | written(
    "({a}) & (x < 7)", "({a}) | (x > 7)", "!({a})", "is.na(u) | ({a})", a=simple
)
numbers = measured | written(
    "log({m} + k)",
    "pmin({m}, x + 1)",
    "ifelse({c}, {m}, -{m})",
    "ifelse(is.na(u), {m}, u)",
    "{m}^2 / 10",
    "x + as.numeric(as.factor(g))",
    m=measured,
    c=conditions,
)
scaled = written("scale({n})", "center({n})", "I(scale({n})^2)", "I({n})", n=numbers)
bases = written(
    "ns({n}, df=3)",
    "bs({n}, df=4)",
    "poly({n}, 2)",
    "cr({n}, df=3, constraints='center')",
    "ns(scale({n}), df=2)",
    n=numbers,
)
factors = written(
    "g",
    "C(k)",
    "C(g, contr.sum)",
    "relevel(as.factor(g), ref='low')",
    "factor(k, levels=c(3, 1, 2))",
    "cut({n}, 2)",
    "cut(x, c(2, 5, Inf))",
    "({c})",
    n=numbers,
    c=conditions,
)
terms = st.one_of(scaled, bases, factors, written("{s}:{f}", "{s} * {f}", s=scaled, f=factors))
beside = written(
    "", " + strata(g)", " + strata({c})", " + offset({s} / 10)", c=conditions, s=scaled
)
outcomes = written(
    "Surv(t, e)",
    "Surv(t / 7, (e == 1) & (cause == 'CVD'))",
    "Surv(t, cause %in% c('Cancer'))",
    "Surv(t / k - 0.4, t, e)",
    "Surv(pmin(t, 20), (e == 1) & (t <= 20))",
    "Surv(t, (e == 1) | ({c}))",
    c=conditions,
)
formulas = written("{y} ~ {a}{z}", "{y} ~ {a} + {b}{z}", y=outcomes, a=terms, b=terms, z=beside)
tables = st.integers(0, 1000).map(table)


def rows_seen(formula, data, counts=None):
    """Give the columns' names, and for each subject the outcome, stratum, offset and design."""
    cohort, parts = load(formula, data, {"counts": counts}, merge_times=False), []
    for sample, x in cohort.parts():
        fields = (sample.start, sample.stop, sample.event, sample.strata_codes, sample.offset)
        rows = np.column_stack([*(field for field in fields if field is not None), x])
        parts.append(np.repeat(rows, sample.row_counts.astype(int), axis=0))
    return cohort.design.names, np.concatenate(parts)


@pytest.mark.long
@given(formulas, tables, st.integers(7, 200))
def test_a_formula_gives_one_design_and_outcome(tmp_path_factory, formula, frame, block_rows):
    repeated = frame.loc[frame.index.repeat(frame.copies)].reset_index(drop=True)
    names, expected = rows_seen(formula, repeated)
    for data, counts in (
        (js.scan(repeated, block_rows=block_rows), None),
        (frame, "copies"),
        (js.scan(frame, block_rows=block_rows), "copies"),
    ):
        own_names, rows = rows_seen(formula, data, counts)
        assert own_names == names
        close(rows, expected, 1e-8, 1e-9)

    # A ridge leaves no column aliased, so that each shows in the linear predictor.
    fit, path = js.cox(formula, repeated, penalty=5), tmp_path_factory.mktemp("fit") / "fit.jsurv"
    fit.save(path, exact=True)
    used = repeated[fit.residuals().notna()]
    scores = (
        expected[:, -len(names) :] @ fit.coef + ("offset" in formula) * expected[:, -len(names) - 1]
    )
    curves = fit.survival(used, [10], extend=True).estimate
    for model in (fit, js.load(path)):
        for rows in (slice(None), slice(1), slice(-2, None)):
            close(model.linear_predictor(used[rows]), scores[rows], 1e-8, 1e-9)
            close(model.survival(used[rows], [10], extend=True).estimate, curves[rows])


def containers(frame, folder):
    arrow = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    frame.to_csv(folder / "table.csv", index=False)
    frame.to_parquet(folder / "table.parquet")
    gaps_as_nan = frame.astype({"k": float, "b": object}).where(frame.notna(), np.nan)
    return {
        "NumPy": {name: column.to_numpy() for name, column in gaps_as_nan.items()},
        "nullable": frame.convert_dtypes(),
        "Arrow-backed": arrow.to_pandas(types_mapper=pd.ArrowDtype),
        "Polars": pl.from_arrow(arrow),
        "Arrow": arrow,
        **{f"read {kind}": js.read(folder / f"table.{kind}") for kind in ("csv", "parquet")},
        **{f"scan {kind}": js.scan(folder / f"table.{kind}") for kind in ("csv", "parquet")},
    }


@given(formulas, tables)
@pytest.mark.long
def test_a_table_gives_one_fit_in_every_container(tmp_path_factory, formula, frame):
    expected = js.cox(formula, frame, penalty=5)
    for kind, data in containers(frame, tmp_path_factory.mktemp("tables")).items():
        fit = js.cox(formula, data, penalty=5)
        assert (fit.n, fit.n_events) == (expected.n, expected.n_events), kind
        # NumPy holds whole numbers with gaps as floats, which spell a level 2.0.
        assert [name.replace(".0]", "]") for name in fit.coef.index] == list(expected.coef.index), (
            kind
        )
        close([*fit.coef, *fit.se], [*expected.coef, *expected.se], 1e-7, 1e-9)
