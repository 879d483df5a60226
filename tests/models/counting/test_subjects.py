"""Summaries of subjects who have several (start, stop] rows, or who enter late."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, cohort, r_answers, split_follow_up

ANSWERS = r_answers("counting")
FORMULA = "Surv(entry, time, event) ~ treated"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def pieces(d=None):
    d = cohort() if d is None else d
    return split_follow_up(d, [4.5, 12, 20], "entry", "time", "event").sample(
        frac=1, random_state=0
    )


def fit_rows(*rows, **options):
    d = pd.DataFrame(rows, columns=["id", "a", "b", "e", "g"])
    return js.kaplan_meier("Surv(a, b, e) ~ g", d, cluster="id", **options)


def at_risk(fit, times):
    texts = [text.get_text() for text in fit.plot(at_risk=times, censoring=False).texts[1:]]
    return np.reshape(texts, (-1, len(times) + 1))[:, 1:].astype(int).tolist()


def test_follow_up_runs_from_entry_over_all_of_a_subjects_rows():
    fit = js.kaplan_meier(FORMULA, pieces(), cluster="subject")
    close(fit.median_follow_up(), ANSWERS["from_entry"])


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"given": 25}, {"counts": "copies"}])
def test_splitting_changes_no_summary(options):
    d = cohort().assign(entry=0, subject=range(240))
    whole = js.kaplan_meier("Surv(time, event) ~ treated", d, cluster="subject", **options)
    split = js.kaplan_meier(FORMULA, pieces(d), cluster="subject", **options)
    close(split.median_follow_up(), whole.median_follow_up())
    close(split.table(), whole.table())


def test_splitting_changes_no_censoring_mark_or_number_at_risk():
    whole = js.kaplan_meier(FORMULA, cohort())
    split = js.kaplan_meier(FORMULA, pieces(), cluster="subject")
    drawn = [fit.plot(at_risk=[0, 4.5, 12, 30]) for fit in (whole, split)]
    close(*(np.vstack([n.get_xydata() for n in ax.lines if n.get_marker() == "|"]) for ax in drawn))
    assert [t.get_text() for t in drawn[0].texts] == [t.get_text() for t in drawn[1].texts]


def test_the_table_of_subjects_who_change_group_equals_survfits():
    d = pieces().assign(treated=lambda d: d.treated * (d.entry >= 12))
    table = js.kaplan_meier(FORMULA, d, cluster="subject").table()
    close(table[["time", "at_risk", "events", "censored", "survival"]], ANSWERS["split"])


@pytest.mark.filterwarnings("ignore:None of the")
def test_a_subject_who_changes_group_is_followed_from_entering_each():
    rows = [row for i in range(3) for row in [(i, 0, 1 + i, 0, "A"), (i, 1 + i, 10, 0, "B")]]
    fit = fit_rows(*rows)
    close(fit.median_follow_up().estimate, [10, 8])
    assert at_risk(fit, [0, 1, 2, 4]) == [[3, 3, 2, 0], [0, 0, 1, 3]]
    close(fit_rows(*rows, given=5).median_follow_up().estimate, [np.nan, 8])


def test_gaps_and_earlier_events_do_not_end_follow_up():
    rows = [(0, 0, 2, 1, 0), (0, 2, 9, 0, 0), (1, 0, 1, 0, 0), (1, 3, 8, 0, 0), (2, 0, 12, 0, 0)]
    fit = fit_rows(*rows)
    close(fit.median_follow_up().estimate, 9)
    assert fit.table().query("censored > 0").time.tolist() == [1, 8, 9, 12]


def test_follow_up_that_is_equal_up_to_round_off_is_tied():
    # In binary 0.3 - 0.1 < 0.2, which would take the death out of the risk set too early.
    rows = [(0, 0.1, 0.3, 1, 0), (1, 0, 0.2, 0, 0), (2, 0, 5, 0, 0)]
    close(fit_rows(*rows).median_follow_up().estimate, 5)


@pytest.mark.parametrize("options", [{}, {"cluster": "family"}])
def test_rows_whose_subjects_cannot_be_told_give_no_summary_of_people(options):
    fit = js.kaplan_meier(FORMULA, pieces(), **options)
    for summary in (fit.median_follow_up, fit.table, lambda: fit.plot(censoring=True)):
        with pytest.raises(js.DataError, match="id as `subject`"):
            summary()
    assert not [line for line in fit.plot().lines if line.get_marker() == "|"]
    assert "counts (start, stop] rows" in repr(fit)


def test_a_scan_of_split_rows_is_recognised_too():
    fit = js.kaplan_meier(FORMULA, js.scan(pieces(), block_rows=300))
    with pytest.raises(js.DataError, match="count as censored"):
        fit.table()


@pytest.mark.filterwarnings("ignore:None of the")
def test_rows_that_all_overlap_need_no_ids():
    fit = js.kaplan_meier(js.Surv([0, 2, 5], [10, 14, 20], [0, 0, 0]))
    close(fit.median_follow_up().estimate, 12)


def test_printouts_tell_subjects_from_rows():
    d = pieces()
    lines = repr(js.kaplan_meier(FORMULA, d, cluster="subject")).splitlines()
    head, first = (line.split()[1:3] for line in lines[4:6])
    untreated = d[d.treated == 0]
    assert head == ["subjects", "rows"]
    assert first == [str(untreated.subject.nunique()), str(len(untreated))]
    assert "not subjects" in repr(js.logrank(FORMULA, d))
    assert "not subjects" not in repr(js.logrank(FORMULA, cohort()))


@pytest.mark.parametrize(
    ("start", "options", "times", "expected"),
    [
        ([0, 0, 5], {}, [0, 5, 6], [2, 2, 3]),
        ([2, 3, 5], {}, [2, 3, 6], [0, 1, 3]),
        ([2, 2, 2], {}, [1, 2, 3], [0, 3, 3]),
        ([2, 3, 5], {"given": 3}, [2, 3, 5], [0, 2, 2]),
    ],
)
def test_entrants_are_at_risk_on_entry_only_at_a_common_origin(start, options, times, expected):
    assert at_risk(js.kaplan_meier(js.Surv(start, [7, 8, 9], [1] * 3), **options), times) == [
        expected
    ]
