"""What is read, dropped and refused, shown through `cox`."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxsurv as js
from jaxsurv.data.tables.round_off import merge_times
from tests.support import close, cohort, random_frame, six_places, tiny

PLAIN = "Surv(t, e) ~ x"
BETA = 1.060224


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"family": ">i4", "time": ">f8", "treated": ">i2"}),
        lambda d: d.astype({"stage": pd.CategoricalDtype(["0", "I", "II", "III", "IV"])}),
        lambda d: d.to_dict("list"),
        pa.Table.from_pandas,
        pl.from_pandas,
        lambda d: pl.from_pandas(d).with_columns(pl.col("stage").cast(pl.Categorical)),
    ],
)
def test_every_kind_of_table_gives_the_same_fit(convert):
    d = cohort()
    d.loc[3, "age"], d.loc[5, "stage"] = np.nan, None
    formula = "Surv(time, event) ~ age + stage + treated + strata(site)"
    expected = js.cox(formula, d.dropna(), cluster="family")
    fit = js.cox(formula, convert(d), cluster="family")
    pd.testing.assert_frame_equal(fit.summary(), expected.summary())
    assert fit.n_dropped == 2


def test_arrays_equal_the_formula_and_names_keep_their_order():
    d = cohort().rename(columns={"age": "z", "treated": "a"})
    expected = js.cox("Surv(entry, time, event) ~ z + a + strata(site) + offset(shift)", d)
    outcome = js.Surv(start=d.entry, stop=d.time, event=d.event)
    for x in (d[["z", "a"]], d[["z", "a"]].to_numpy(), d[["z", "a"]].to_numpy().tolist()):
        close(js.cox(outcome, x, strata=d.site, offset=d["shift"].values).coef, expected.coef)
    named = js.cox(outcome, d[["z", "site", "a", "shift"]], strata="site", offset="shift")
    pd.testing.assert_series_equal(named.coef, expected.coef)
    assert list(expected.coef.index) == ["z", "a"]


@pytest.mark.parametrize(
    "event",
    [
        tiny().e == 1,
        tiny().e.map({1: "Yes", 0: " no"}),
        tiny().e.map({1: "TRUE", 0: "false"}).astype("category"),
        tiny().e.astype("boolean"),
    ],
)
def test_event_spellings(event):
    six_places(js.cox(PLAIN, tiny(e=event)).coef, BETA)


def test_event_expressions_and_all_events():
    six_places(js.cox("Surv(t, e == 2) ~ x", tiny(e=tiny().e + 1)).coef, BETA)
    six_places(js.cox("Surv(t, ~alive) ~ x", tiny(alive=tiny().e == 0)).coef, BETA)
    assert js.cox(PLAIN, tiny(e=1)).n_events == js.cox("Surv(t) ~ x", tiny()).n_events == 8


def test_awkward_names_dots_and_the_callers_variables():
    d = tiny().rename(columns={"t": "days alive", "x": "ph.ecog", "w": "log"})
    double = 2  # noqa: F841
    for terms in (
        "np.sqrt(ph.ecog)",
        "I(ph.ecog.isin([1]))",
        "I((ph.ecog > 0) & (log > 0))",
        "ph.ecog",
        "I(ph.ecog^2)",
        "I(`ph.ecog` * double / 2)",
        ". - log - id - s",
    ):
        six_places(js.cox(f"Surv(`days alive`, e) ~ {terms}", d).coef, BETA)


def test_factors_get_the_same_columns_with_or_without_an_intercept():
    for terms in ("stage", "stage - 1", "0 + stage"):
        names = js.cox(f"Surv(time, event) ~ {terms}", cohort()).coef.index
        assert list(names) == ["stage[T.II]", "stage[T.III]"]
    d = cohort().astype({"stage": pd.CategoricalDtype(["III", "I", "II"])})
    assert list(js.cox("Surv(time, event) ~ stage", d).coef.index) == ["stage[T.I]", "stage[T.II]"]


def test_one_positional_mask_despite_duplicate_labels():
    complete = tiny(x=[1, 0, 1, 0, 0, 1, 1, 0])
    d = complete.astype(float).set_axis(list("aabbccdd"))
    d.iloc[1, 2] = d.iloc[4, 3] = np.nan
    fit = js.cox(PLAIN, d, weights="w")
    assert (fit.n, fit.n_dropped) == (6, 2)
    expected = js.cox(PLAIN, complete.drop(index=[1, 4]), weights="w")
    close(fit.summary(), expected.summary())
    arrays = js.cox(js.Surv(d.t, d.e), d[["x"]].to_numpy(), weights=d.w.to_numpy())
    close(arrays.summary(), expected.summary())


def test_a_missing_outcome_is_dropped_with_a_warning_that_names_it():
    d = tiny(e=[2, 2, 1, 2, 2, 2, np.nan, 2])
    with pytest.warns(UserWarning, match="`e` is missing in rows 6"):
        assert js.cox("Surv(t, e == 2) ~ x", d).n == 7
    with pytest.warns(UserWarning, match="`time` is missing in rows 0"):
        assert js.cox(js.Surv([np.nan, *d.t[1:]], tiny().e), d.x).n == 7


def test_round_off_ties_merge_unless_switched_off():
    d = pd.DataFrame({"t": [0.3, 0.1 + 0.2, 1], "e": [0, 1, 1]})
    merged = js.cox("Surv(t, e) ~ 1", d)
    close(merged.loglik, -np.log(3))
    assert "round-off: 1" in repr(merged)
    close(js.cox("Surv(t, e) ~ 1", d, merge_times=False).loglik, -np.log(2))
    late = pd.DataFrame({"s": [0, 0, 0.3], "t": [0.1 + 0.2, 1, 1], "e": [1, 0, 0]})
    close(js.cox("Surv(s, t, e) ~ 1", late).loglik, -np.log(2))


@pytest.mark.parametrize(
    "times", [1.7e9 + np.arange(4), 1e-9 * np.arange(4), [0, 1.7e9, 1.7e9 + 0.5, 1.7e9 + 1]]
)
def test_real_differences_never_merge(times):
    assert merge_times(np.array(times))[1] == 0
    close(js.cox(js.Surv(times), ties="breslow").loglik, -np.log(24))


def changed(column, row, value):
    values = tiny()[column].astype(object)
    values[row] = value
    return tiny(**{column: values.infer_objects()}).set_axis(list("abcdefgh"))


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        (PLAIN, changed("t", 2, -3), {}, "`t` is negative in row c"),
        (PLAIN, changed("t", 2, np.inf), {}, "`t` is infinite in row c"),
        (PLAIN, changed("t", 2, "7 days"), {}, "`t` must be numeric but holds '7 days' in row c"),
        (PLAIN, changed("x", 3, np.inf), {}, "`x` is infinite in row d"),
        (PLAIN, changed("x", 3, "?"), {}, "`x` mixes values"),
        (PLAIN, changed("w", 0, -1), {"weights": "w"}, "`w` is negative in row a"),
        (PLAIN, changed("w", 0, 1.5), {"counts": "w"}, "`w` is not a whole number in row a"),
        ("Surv(s, t, e) ~ x", changed("s", 3, 3), {}, "`s` is not before `t`.* in row d"),
        (PLAIN, tiny(e=tiny().e + 1), {}, r"codes 1, 2.*Surv\(time, e == 2\)"),
        (PLAIN, changed("e", 0, 2), {}, "codes 0, 1, 2.* in row a"),
        (PLAIN, tiny(e=-tiny().e), {}, r"as in `Surv\(time, e == -1\)`\."),
        (PLAIN, tiny(e=["dead", "well"] * 4), {}, "e == 'dead'.* or .*e == 'well'"),
        (PLAIN, tiny(e=0), {}, "None of the 8 rows"),
        (PLAIN, tiny()[:0], {}, "the data is empty"),
        (PLAIN, tiny(x=np.nan), {}, "missing in `x`"),
        (PLAIN, tiny(t=pd.to_timedelta(tiny().t, unit="s")), {}, "no unit"),
        (PLAIN, tiny(x=pd.Timestamp("2020-01-01")), {}, "no unit"),
        (PLAIN, tiny(t=tiny().t + 2**60), {}, "too large"),
        (PLAIN, tiny(x="same"), {}, "only one level"),
        (PLAIN, pd.concat([tiny(), tiny().x], axis=1), {}, "several columns named `x`"),
        ("Surv(t, e) ~ log(x)", tiny(), {}, r"`log\(x\)` is infinite or undefined in rows 1, 4"),
        ("Surv(t, e) ~ idd", tiny(), {}, "no column `idd`. Did you mean `id`"),
        ("Surv(t, e) ~ sqr(w)", tiny(), {}, "Did you mean `sqrt`"),
        ("Surv(t, e == 1 & x) ~ w", tiny(), {}, "comparison in parentheses"),
        ("Surv(t, e) ~ I(w > 1 & w < 4)", tiny(), {}, "comparison in parentheses"),
        ("Surv(t, e) ~ I((w > 1) + (x == 1))", tiny(), {}, "To count them"),
        ("Surv(t, e) ~ I(x.fillna(0))", changed("x", 3, np.nan), {}, "dropped before"),
        ("Surv(t, e) ~ x +", tiny(), {}, "Cannot read the formula"),
        ("Surv(t, e) ~ x | id", tiny(), {}, "several parts"),
        ("Surv(t, e) ~ x:offset(w)", tiny(), {}, "do not interact"),
        ("t ~ x", tiny(), {}, r"Surv\(time, event\) ~ terms"),
        (PLAIN, tiny(), {"cluster": "id", "robust": False}, "robust=False"),
        (PLAIN, tiny(), {"cluster": np.ones(8)}, "has only 1"),
        (PLAIN, tiny(), {"weights": np.ones(7)}, "`weights` has 7"),
        (PLAIN, tiny(), {"weights": tiny().w[::-1]}, "different indexes"),
        (PLAIN, tiny(), {"weights": 2}, "one value for each row"),
        (PLAIN, tiny(), {"ties": "exact"}, "exact-discrete.*exact-marginal"),
        (PLAIN, tiny(), {"ties": "Efron"}, "`ties` must be one of"),
        (PLAIN, tiny(), {"max_iter": -1}, "`max_iter`"),
        (PLAIN, tiny(), {"init": [1, 2]}, "`init` needs"),
        (PLAIN, tiny(), {"init": {"y": 2}}, "no coefficient `y`"),
        (PLAIN, None, {}, "must be a pandas"),
        (js.Surv(tiny().t, tiny().e), tiny().x[::-1], {}, "different indexes"),
        (js.Surv(tiny().t, tiny().e), np.r_[np.inf, 1:8], {}, "`x0` is infinite in row 0"),
        (js.Surv(tiny().t, tiny().e), np.array(list("abababab")), {}, "must be numeric"),
    ],
)
def test_bad_input_is_refused_by_name_before_anything_compiles(
    formula, data, options, message, compiles
):
    with pytest.raises(js.DataError, match=message):
        js.cox(formula, data, **options)
    assert compiles == []


def test_a_stray_text_cell_does_not_make_a_factor_and_huge_factors_are_refused():
    d = cohort().astype({"age": str})
    d.loc[17, "age"] = "unknown"
    with pytest.raises(js.DataError, match="holds 'unknown' in row 17"):
        js.cox("Surv(time, event) ~ age", d)
    wide = pd.DataFrame({"t": np.arange(50_000), "id": np.arange(50_000)})
    with pytest.raises(js.DataError, match="50,000 columns"):
        js.cox("Surv(t) ~ C(id)", wide)


def test_a_frame_over_one_matrix_is_checked_like_any_other():
    d = random_frame(0)[["t", "e", "x", "z"]]
    matrix = np.array(d, float, order="C")

    def fit():
        return js.cox("Surv(t, e) ~ x + z", pd.DataFrame(matrix, columns=d.columns, copy=False))

    close(fit().coef, js.cox("Surv(t, e) ~ x + z", d).coef)
    matrix[3, 2] = np.nan
    assert fit().n == len(d) - 1
    matrix[3, 2] = np.inf
    with pytest.raises(js.DataError, match="`x` is infinite"):
        fit()


def test_a_column_named_like_a_keyword_has_its_own_gaps():
    d = js.datasets.leukemia()
    d["weights"] = np.where(d.index % 9, d.index % 4, np.nan)
    formula, weights = "Surv(weeks, relapse) ~ group + weights", 1.0 + d.index.to_numpy() % 2
    fit = js.cox(formula, d, weights=weights)
    assert fit.n_dropped == 5
    close(fit.coef, js.cox(formula, d.assign(w=weights).dropna(), weights="w").coef)
