"""Standardised ratios and rates of events that recur in some patients more than in others."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurv as js
from tests.support import close

FORMULA, BY_ARM = "Surv(start, stop, event) ~ x", "Surv(start, stop, event) ~ arm"


def admissions(patients, facilities, seed=0, frailty="gamma", days=365):
    """Everyone has 1.5 events on average, times a frailty with mean 1. Facilities do not differ."""
    rng = np.random.default_rng(seed)
    sizes = rng.lognormal(0, 0.7, facilities)
    people = pd.DataFrame({"id": range(patients), "x": rng.normal(size=patients)})
    people["arm"] = people.id % 2
    people["unit"] = rng.choice(facilities, patients, p=sizes / sizes.sum())
    frailties = {
        "gamma": rng.exponential(1, patients),
        "lognormal": rng.lognormal(-0.5, 1, patients),
    }
    events = people.loc[people.index.repeat(rng.poisson(1.5 * frailties[frailty]))]
    events = events.assign(stop=rng.integers(1, days, len(events)), event=1)
    rows = pd.concat([events, people.assign(stop=days, event=0)]).drop_duplicates(["id", "stop"])
    rows = rows.sort_values(["id", "stop"], ignore_index=True)
    return rows.assign(start=rows.groupby("id").stop.shift(fill_value=0))


def test_intervals_and_tests_are_those_of_a_sum_of_frail_patients(tmp_path):
    rows = admissions(200, 5)
    rows["unit"] = rows.id % 5
    found = js.smr("Surv(start, stop, event) ~ 1", rows, by="unit", subject="id", ties="breslow")
    table = found.to_frame()
    # With 40 like patients each, the moment equation of their frailty's variance is linear.
    counts = rows.groupby(["unit", "id"]).event.sum().to_numpy().reshape(5, 40)
    totals = counts.sum(1)
    excess = np.sum(counts.var(1, ddof=1) - counts.mean(1)) / np.sum(totals * (totals - 1) / 40**2)
    shape = 40 * (1 - excess / 40) / excess

    def count(ratio):
        return stats.nbinom(shape, shape / (shape + ratio * totals.mean()))

    close(count(table.lower).sf(totals - 1), [0.025] * 5, 1e-6)
    close(count(table.upper).cdf(totals), [0.025] * 5, 1e-6)
    half = count(1).cdf(totals) - count(1).pmf(totals) / 2
    close(table.p, 2 * np.minimum(half, 1 - half), 1e-6)
    found.save(tmp_path / "ratios.jsurv")
    loaded = js.load(tmp_path / "ratios.jsurv")
    assert all(repr(result).startswith("Standardised event ratios") for result in (found, loaded))
    close(*(result.plot().lines[1].get_ydata() for result in (found, loaded)))


def test_splitting_changes_nothing_and_the_first_stage_is_robust():
    rows = admissions(100, 4)
    pieces = js.split("Surv(start, stop, event)", rows, [100, 200]).sample(frac=1, random_state=0)
    whole, split = (js.smr(FORMULA, d, by="unit", subject="id") for d in (rows, pieces))
    close(*(result.to_frame().drop(columns="flag") for result in (whole, split)), 1e-5, 1e-8)
    close(whole.fit.se, js.cox(FORMULA, rows, strata="unit", cluster="id").se)
    close(*(js.rates(BY_ARM, d, subject="id") for d in (rows, pieces)))


def test_a_rates_limits_are_near_the_sandwichs_in_a_large_cohort():
    rows = js.split("Surv(start, stop, event)", admissions(4000, 2), [180])
    by_patient = rows.groupby(["id", "period"], observed=True).event.sum().unstack().to_numpy()
    relative = by_patient / by_patient.mean(0)
    table = js.rates("Surv(start, stop, event) ~ period", rows, subject="id")
    close(np.log(table.upper / table.lower) / 3.92, stats.sem(relative), 0.02)
    width = np.log(table.ratio_upper / table.ratio_lower).iloc[1] / 3.92
    close(width, stats.sem(relative[:, 1] - relative[:, 0]), 0.05)


@pytest.mark.parametrize(("patients", "days"), [(10, 365), (300, 12), (5000, 365)])
@pytest.mark.parametrize("source", [pd.DataFrame, js.scan])
def test_recurrences_need_a_subject(patients, days, source):
    rows = source(admissions(patients, 3, days=days))
    with pytest.raises(js.DataError, match=r"seem to recur.*`subject`"):
        js.smr(FORMULA, rows, by="unit")
    with pytest.raises(js.DataError, match=r"seem to recur.*`subject`"):
        js.rates(BY_ARM, rows)


@pytest.mark.parametrize("late", [0.05, 1])
def test_late_entry_on_days_with_deaths_is_no_recurrence(late):
    rng, n = np.random.default_rng(0), 20_000
    start = rng.integers(0, 100, n) * (rng.random(n) < late)
    death = start + np.ceil(rng.exponential(80, n))
    rows = {"start": start, "stop": np.minimum(death, 120), "event": death <= 120, "arm": start % 2}
    assert js.rates(BY_ARM, rows).events.sum() == np.sum(death <= 120)


def test_what_cannot_give_a_variance_by_patient_is_refused():
    rows = admissions(100, 4).assign(copies=2)
    for options in ({}, {"subject": "id"}):
        with pytest.raises(js.DataError, match=r"no `cluster.*`subject`"):
            js.smr(f"{FORMULA} + cluster(id)", rows, by="unit", **options)
    with pytest.raises(js.DataError, match="`counts` would hide"):
        js.rates(BY_ARM, rows, subject="id", counts="copies")


@pytest.mark.simulation
@pytest.mark.parametrize("frailty", ["gamma", "lognormal"])
def test_one_facility_in_twenty_stands_out_at_every_size(frailty):
    rows = admissions(100_000, 3000, frailty=frailty)
    table = js.smr(FORMULA, rows, by="unit", subject="id").to_frame()
    outside = pd.DataFrame(
        {"limits": (table.lower > 1) | (table.upper < 1), "flag": table.flag != ""}
    )
    close(
        outside.groupby(pd.qcut(table.expected, 3), observed=True).mean(),
        np.full((3, 2), 0.046),
        0,
        0.02,
    )


@pytest.mark.simulation
def test_rates_cover_and_their_test_has_its_size():
    days, missed = 10**6, []
    for seed in range(500):
        table = js.rates(BY_ARM, admissions(200, 2, seed, days=days), subject="id", per=days)
        missed.append([*((table.lower > 1.5) | (table.upper < 1.5)), table.p[1] < 0.05])
    close(np.mean(missed, axis=0), [0.046] * 3, 0, 0.025)
