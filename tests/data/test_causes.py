import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxsurv as js
from tests.support import close, competing_cohort

WORDS = {0: "alive", 1: "death", 2: "transplant", 3: "recovery"}


def incidence(outcome, data, cause):
    return js.cumulative_incidence(f"{outcome} ~ 1", data).incidence(cause, [10, 25]).estimate


def test_causes_are_numbers_text_or_categories():
    data = competing_cohort()
    data["word"] = data["cause"].map(WORDS)
    data["kind"] = pd.Categorical(data["word"], [*WORDS.values(), "unused"])
    data["blank"], data["two"] = data["word"].where(data["event"] == 1), data["cause"] * 1.0
    data.loc[(data["cause"] == 0) & (data["age"] > 60), "two"] = 9
    expected = incidence("Surv(time, cause, censored=0)", data, 2)
    for outcome, cause in (
        ("Surv(time, word, censored='alive')", "transplant"),
        ("Surv(time, cause=kind, censored='alive')", "transplant"),
        ("Surv(time, blank, censored=NA)", "transplant"),
        ("Surv(time, two, censored=c(0, 9))", "2"),
        ("Surv(time, cause - 1, censored=-1)", 1),
    ):
        close(incidence(outcome, data, cause), expected)
    words = pl.DataFrame({"time": data["time"].to_numpy(), "word": data["word"].tolist()})
    close(incidence("Surv(time, word, censored='alive')", words, "transplant"), expected)
    given = js.Surv(data["time"], data["kind"], censored="alive")
    assert js.cumulative_incidence(given).causes == ["death", "transplant", "recovery"]
    assert "events (death, transplant, recovery)" in repr(given)


def test_a_missing_cause_drops_its_row_and_says_how_to_keep_it():
    data = competing_cohort().assign(cause=lambda d: d["cause"].mask(d["cause"] == 3))
    with pytest.warns(UserWarning, match="add NA to `censored`"):
        fit = js.cumulative_incidence("Surv(time, cause, censored=0) ~ 1", data)
    with pytest.warns(UserWarning, match="add NA to `censored`"):
        arrays = js.cumulative_incidence(js.Surv(data["time"], data["cause"], censored=0))
    assert fit.n == arrays.n == data["cause"].count() and fit.causes == arrays.causes == [1, 2]


@pytest.mark.parametrize("model", [js.cox, js.kaplan_meier, js.logrank, js.parametric, js.rates])
def test_a_model_for_one_event_says_what_to_write(model):
    with pytest.raises(js.DataError, match=r"`fine_gray`.*`Surv\(time, cause == 1\)`"):
        model("Surv(time, cause, censored=0) ~ treated", competing_cohort())


def test_one_cause_is_an_ordinary_event():
    data = competing_cohort().assign(status=lambda d: d["event"] + 1)
    plain = js.cox("Surv(time, event) ~ age", data)
    close(js.cox("Surv(time, status, censored=1) ~ age", data).coef, plain.coef)


def test_mistakes_are_named(tmp_path):
    data = competing_cohort().assign(word=lambda d: d["cause"].map(WORDS))
    data.to_csv(tmp_path / "c.csv")
    for outcome, message in (
        ("Surv(time, cause)", r"`Surv\(time, cause, censored=0\)` to `cumulative_incidence`"),
        ("Surv(time, word)", "censored='alive'"),
        ("Surv(time, word, censored=alive)", "Text goes in quotes"),
        ("Surv(time, censored=0)", "several kinds of event"),
        ("Surv(time, age, censored=0)", "kinds of event; the limit"),
    ):
        with pytest.raises(js.DataError, match=message):
            incidence(outcome, data, 1)
    with pytest.raises(js.DataError, match=r"nobody is censored.*`censored='alive'`"):
        incidence("Surv(time, word, censored=0)", data, "death")
    assert js.cumulative_incidence("Surv(time, word, censored=[]) ~ 1", data).n_events == 240
    with pytest.raises(js.DataError, match="Say which `cause`: 1, 2, 3"):
        incidence("Surv(time, cause, censored=0)", data, None)
    with pytest.raises(js.DataError, match="`read`"):
        js.cox("Surv(time, cause, censored=0) ~ age", js.scan(tmp_path / "c.csv"))


def test_split_follow_up_keeps_its_causes():
    data = competing_cohort().assign(word=lambda d: d["cause"].map(WORDS), id=range(240))
    pieces = js.split("Surv(time, word, censored='alive')", data.drop(columns="event"), [5, 20])
    whole = js.cumulative_incidence("Surv(time, word, censored='alive') ~ 1", data)
    found = js.cumulative_incidence(
        "Surv(start, stop, event, censored='alive') ~ 1", pieces, subject="id"
    )
    close(found.incidence("death").se, whole.incidence("death").se)


def test_the_registry_gains_transplants_and_nothing_else_changes():
    plain, both = (
        js.datasets.dialysis_registry(20_000, transplants=flag) for flag in (False, True)
    )
    pd.testing.assert_frame_equal(both.drop(columns="outcome"), plain)
    assert np.array_equal(both["outcome"] == "death", plain["died"])
    rate = (both["outcome"] == "transplant").sum() / both["days"].sum() * 365.25
    assert 0.046 < rate < 0.054
