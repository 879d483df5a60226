"""Rates and the baseline table."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, cohort, r_answers, tiny

ANSWERS = r_answers("follow_up")


def test_rates_equal_poisson_test():
    formula = "Surv(entry, time, event) ~ stage"
    table = js.rates(formula, cohort(), level=0.9)
    close(table.drop(columns="n")[1:], ANSWERS["rates"], 1e-8)
    close(table.loc["I", "ratio":], [1, np.nan, np.nan, np.nan])
    other = js.rates(formula, js.scan(cohort()), level=0.9, per=1200, reference="III")
    close(other.upper, 1200 * table.upper)
    close(other.loc["I", ["ratio_lower", "p"]], [1 / table.ratio_upper["III"], table.p["III"]])
    d = cohort()
    close(js.rates(formula, d, counts="copies"), js.rates(formula, d.loc[d.index.repeat(d.copies)]))


def test_groups_without_events_or_time():
    d = pd.DataFrame({"t": [10, 10, 0], "e": [0, 1, 0], "g": list("abc")})
    table = js.rates("Surv(t, e) ~ g", d)
    close(table.loc["a", "rate":"upper"], [0, 0, -np.log(0.025) / 10])
    close(table.loc["b", "ratio":], [np.inf, 0.025 / 0.975, np.inf, 1])
    assert table.loc["c", "rate":"ratio_upper"].isna().all()
    assert "ratio" not in js.rates("Surv(t, e) ~ 1", d)
    for options, message in (({"per": 0}, "positive"), ({"reference": "d"}, "'a', 'b', 'c'")):
        with pytest.raises(js.DataError, match=message):
            js.rates("Surv(t, e) ~ g", d, **options)


def test_weighted_moments_equal_r_and_differences_follow_their_definitions():
    d = cohort()
    table = js.baseline_table(d, ["age", "stage", "event"], by="treated", weights="w").to_frame()
    own = table[table.level.isna() & table.group.notna()].set_index("variable")
    close(own.loc["age", ["mean", "sd"]], ANSWERS["weighted"])
    mean, sd = np.transpose(ANSWERS["weighted"])
    close(own.smd["age"], abs(mean[1] - mean[0]) / np.sqrt(np.mean(sd**2)))
    for name in ("stage", "event"):
        shares = pd.crosstab(d.treated, d[name], d.w, aggfunc="sum", normalize="index").to_numpy()
        variance = sum(np.diag(p) - np.outer(p, p) for p in shares)[:-1, :-1] / 2
        apart = (shares[1] - shares[0])[:-1]
        close(own.smd[name], np.sqrt(apart @ np.linalg.solve(variance, apart)))
    close(own.percent["event"], 100 * shares[:, 1])


def test_quartiles_equal_r_and_whole_weights_are_repeats():
    def quartiles(d, **options):
        return js.baseline_table(d, "age", median="age", **options).to_frame().loc[1, "median":"q3"]

    d = cohort()
    close(quartiles(d)[["q1", "median", "q3"]], ANSWERS["quartiles"])
    close(quartiles(d, weights="copies"), quartiles(d.loc[d.index.repeat(d.copies)]))


def test_the_printout():
    d = tiny(arm=[*"aaabbbb", None], s=[0, 0, 1, 2, 2, None, 3, 5], same=0.1, apart=[*"xxxyyyyy"])
    options = {"categorical": "id", "median": "t", "labels": {"s": "<b>Entry\n", "arm": "Arm"}}
    table = js.baseline_table(d, ["x", "s", "t", "id", "same", "apart"], by="arm", **options)
    lines = [" ".join(line.split()) for line in repr(table).splitlines()]
    for expected in (
        "Baseline characteristics by Arm",
        "n 7 3 4",
        "x 4 (57.1%) 2 (66.7%) 2 (50.0%) 0.343",
        r"<b>Entry\n, mean (SD) 1.33 (1.21) 0.33 (0.58) 2.33 (0.58) 3.464",
        "missing 1 0 1",
        "4 1 (14.3%) 0 (0.0%) 1 (25.0%)",
        "same, mean (SD) 0.10 (0.00) 0.10 (0.00) 0.10 (0.00) 0.000",
        "apart inf",
        "Rows left out, without a group or a positive weight: 1.",
    ):
        assert expected in lines
    assert "t, median (quartiles) 3.0 (2.0 to 5.0)" in "".join(lines)
    lone = tiny(arm=[*"aaabbbbc"], day=pd.Timestamp("2020-01-15"))
    assert "0.343" in repr(js.baseline_table(lone[["arm", "day", "x"]][:7], by="arm"))
    assert js.baseline_table(lone, "t", by="arm").to_frame().smd.max() > 2
    assert "<b>Entry" not in table._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "agee"}, "Did you mean `age`"),
        ({"variables": "age", "median": "w"}, "`median` names no variable"),
        ({"variables": "stage", "median": "stage"}, "must be numeric"),
        ({"by": "age"}, "groups; the limit"),
        ({"categorical": "age"}, "levels; the limit"),
        ({"weights": "shift"}, "negative"),
    ],
)
def test_misuse_of_the_baseline_table_is_named(options, message):
    with pytest.raises(js.DataError, match=message):
        js.baseline_table(cohort(), **options)


def test_a_baseline_table_lists_no_ids():
    d = cohort()[:15].assign(patient_id=range(15), record=[f"MRN{n}" for n in range(15)])
    assert set(js.baseline_table(d[["patient_id", "age"]]).to_frame().variable) == {"n", "age"}
    for options in ({}, {"variables": "record"}, {"variables": "age", "by": "record"}):
        with pytest.raises(js.DataError, match=r"`record`.*as an id does"):
            js.baseline_table(d, **options)


def test_a_baseline_table_takes_no_pieces_of_follow_up_for_patients():
    rows = js.split("Surv(entry, time, event)", cohort().assign(id=cohort().index), [10, 20])
    with pytest.raises(js.DataError, match="first row"):
        js.baseline_table(rows, "age")
    first = rows.sort_values("start").drop_duplicates("id")
    close(js.baseline_table(first, "age").to_frame()["mean"][1], cohort().age.mean())
