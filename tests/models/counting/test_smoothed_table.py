import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.models.counting.super_smoother import super_smooth
from tests.support import case_id, close, cohort, r_answers

ANSWERS = r_answers("counting")
ADDED = ["q_smooth", "q_smooth_se"]
FORMULA, BREAKS = "Surv(time, event) ~ treated", range(0, 61, 4)


def smoothed(formula=FORMULA, data=None, **options):
    data = cohort() if data is None else data
    return js.life_table(formula, data, smooth=True, **({"breaks": BREAKS} | options))


def test_the_smoother_equals_supsmu_at_every_size():
    for expected in ANSWERS["scatter"]:
        d = cohort()[: len(expected)]
        x = d.w.cumsum().to_numpy()
        y = np.sin(x**2 / 2000) + d["shift"].to_numpy()
        close(super_smooth(x, y), expected, atol=1e-7)
        close(super_smooth(1e6 + 7 * x, np.array([y, 3 * y]))[1] / 3, expected, atol=1e-7)


@pytest.mark.parametrize("case", ANSWERS["smoothed"], ids=case_id)
def test_smoothed_tables_equal_supsmu(case):
    table = smoothed(breaks=case["edges"], withdrawals=case["withdrawals"])
    close(table.q_smooth, np.clip(np.array(case["q"], float), 0, 1), atol=1e-7)
    assert (table.q_smooth_se > 0).equals(table.q.notna())


def test_smoothing_only_adds_two_columns():
    plain, table = js.life_table(FORMULA, cohort(), breaks=BREAKS), smoothed()
    assert list(table) == [*plain, *ADDED]
    pd.testing.assert_frame_equal(table[list(plain)], plain)


def test_the_same_subjects_give_the_same_table_however_they_come():
    d, table = cohort(), smoothed()
    tallied = d.groupby(["time", "event", "treated"], as_index=False).size()
    grouped = "Intervals(start, end, at_risk=at_risk, events=events, withdrawn=withdrawn) ~ group"
    for other in (
        smoothed(data=d[::-1]),
        smoothed(data=tallied, counts="size"),
        smoothed(data=js.scan(d, block_rows=100)),
        smoothed(grouped, table[::-1], breaks=None),
    ):
        close(other[ADDED], table[ADDED])
    alone = smoothed("Surv(time, event) ~ 1", d[d.treated == 1])
    close(alone[ADDED], table[table.group == 1][ADDED])


def test_the_seed_moves_only_the_errors_and_only_a_little():
    first, second = smoothed(), smoothed(seed=1)
    close(first.q_smooth, second.q_smooth, 0, 0)
    close(first.q_smooth_se, second.q_smooth_se, 0.15)
    assert not first.q_smooth_se.equals(second.q_smooth_se)
    assert second.equals(smoothed(seed=1))


@pytest.mark.filterwarnings("ignore:None of the")
def test_empty_and_infinite_intervals_take_no_part():
    finite = smoothed(breaks=range(0, 41, 4))
    open_ended = smoothed(breaks=[*range(0, 41, 4), np.inf])
    assert open_ended[ADDED][open_ended.end == np.inf].isna().all(axis=None)
    close(open_ended[ADDED].dropna(), finite[ADDED])
    close(*(smoothed(breaks=range(0, end, 4))[ADDED].dropna() for end in (65, 200)))
    for breaks in ([0, np.inf], [0, 100]):
        nobody_counts = smoothed(js.Surv([1], [0]), ["a"], breaks=breaks, withdrawals="none")
        assert nobody_counts[ADDED].isna().all(axis=None)


@pytest.mark.parametrize("breaks", [[0, 20], [0, 10, 30]])
def test_one_or_two_intervals_keep_their_q_and_its_binomial_error(breaks):
    table = smoothed(breaks=breaks)
    close(table.q_smooth, table.q)
    close(table.q_smooth_se, np.sqrt(table.q * table.p / table.effective_at_risk), 0.07)


def test_a_wider_interval_is_not_taken_for_a_higher_hazard():
    edges = np.r_[0:10, 10:50:4, 50:151:20]
    alive = np.round(1e9 * np.exp(-0.001 * edges))
    outcome = js.Intervals(edges[:-1], edges[1:], at_risk=alive[:-1], events=-np.diff(alive))
    table = js.life_table(outcome, smooth=True)
    close(table.q_smooth, table.q, 0.005)


def test_a_line_that_leaves_the_range_of_a_probability_is_cut_off():
    events = np.array([50, 5, 0, 0, 0])
    at_risk = 100 - np.r_[0, events.cumsum()[:-1]]
    outcome = js.Intervals(range(5), range(1, 6), at_risk=at_risk, events=events)
    table = js.life_table(outcome, smooth=True)
    line = np.polyval(np.polyfit(range(5), table.q, 1), range(5))
    assert line[-1] < 0 < table.q_smooth_se.iloc[-1]
    close(table.q_smooth, np.maximum(line, 0))


def test_errors_match_the_spread_over_simulated_cohorts():
    rng, edges, size = np.random.default_rng(0), np.arange(31), 1000
    times = 25 * rng.weibull(1.3, (600, size))
    leaving = np.array([np.histogram(t, edges)[0] for t in times])
    q = leaving / (size - leaving.cumsum(axis=1) + leaving)
    spread = super_smooth(edges[1:] - 0.5, q).std(axis=0)
    errors = [js.life_table(js.Surv(t), breaks=edges, smooth=True).q_smooth_se for t in times[:10]]
    close(np.mean(errors, axis=0), spread, 0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smooth": "yes"}, "`smooth` must be"),
        ({"smooth": True, "seed": -1}, "`seed` must be"),
        ({"seed": 1}, "serves only `smooth=True`"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises(js.DataError, match=message):
        js.life_table(FORMULA, cohort(), breaks=BREAKS, **options)
