"""Sampling weights and clusters: what is tested, what is printed, and what is refused."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, cohort, jackknife, random_frame, split_follow_up

FORMULA = "Surv(time, event) ~ age + treated"


def clustered():
    return random_frame(1, 200).assign(id=lambda d: d.id % 8)


@cache
def trend_test_by_refitting(ties):
    """Differentiate the score of x·t in each unit's weight, refitting β each time."""
    d = clustered()
    pieces = split_follow_up(d, np.unique(d.t[d.e == 1]))
    columns = pieces[["x", "z"]].to_numpy()
    columns = np.c_[columns, columns * pieces[["t"]].to_numpy()]

    def score(weights):
        w = weights[pieces.subject]
        fit = js.cox("Surv(s, t, e) ~ x + z", pieces, weights=w, robust=False, ties=ties)
        risk, total = w * np.exp(columns[:, :2] @ fit.coef), np.zeros(4)
        for time in np.unique(d.t[d.e == 1]):
            at_risk = ((pieces.s < time) & (pieces.t == time)).to_numpy()
            failing = at_risk & (pieces.e == 1).to_numpy()
            total += w[failing] @ columns[failing]
            for removed in np.arange(failing.sum()) / failing.sum() * (ties == "efron"):
                share = risk * (at_risk - removed * failing)
                total -= w[failing].mean() * share @ columns / share.sum()
        return total[2:]

    weights, moves = d.w.to_numpy(), [1e-5 * (d.id.to_numpy() == unit) for unit in range(8)]
    slopes = np.array([score(weights * (1 + m)) - score(weights * (1 - m)) for m in moves]) / 2e-5
    return score(weights) @ np.linalg.solve(slopes.T @ slopes, score(weights))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_robust_fits_test_of_proportionality_is_the_jackknifes(ties, source):
    fit = js.cox("Surv(s, t, e) ~ x + z", source(clustered()), weights="w", cluster="id", ties=ties)
    close(fit.test_ph("identity").statistic["global"], trend_test_by_refitting(ties), 1e-5)


def test_it_is_so_beside_an_effect_in_steps():
    d = random_frame(1, 200)
    fit = js.cox("Surv(s, t, e) ~ x + z", d, weights="w", varying={"z": [4]})
    pieces = split_follow_up(d, [4]).assign(late=lambda d: d.z * (d.t > 4))
    by_hand = js.cox("Surv(s, t, e) ~ x + z + late", pieces, weights="w", subject="subject")
    close(*(f.test_ph("identity").loc[["x", "global"]] for f in (fit, by_hand)), 1e-6)


@pytest.mark.simulation
def test_after_propensity_weights_it_has_its_size():
    rng, rejected, runs = np.random.default_rng(1), 0, 3000
    for _ in range(runs):
        chance = 1 / (1 + np.exp(1 - rng.normal(size=1500)))
        treated = rng.random(1500) < chance
        death = rng.exponential(np.where(treated, 1.4, 1))
        outcome = js.Surv(np.minimum(death, 2), death < 2)
        fit = js.cox(outcome, 1.0 * treated, weights=1 / np.where(treated, chance, 1 - chance))
        rejected += fit.test_ph().p.iloc[0] < 0.05
    assert 0.035 < rejected / runs < 0.065


@pytest.mark.parametrize("penalty", [20.0, "firth", lambda b: 5 * (b**2).sum()])
def test_a_penalty_has_one_strength_at_any_scale_of_the_weights(penalty):
    d = cohort()[:60]
    fits = [js.cox(FORMULA, d, weights=k * d.w, penalty=penalty) for k in (1, 300)]
    close(*([fit.coef, fit.se] for fit in fits), 1e-6)
    plain, equal = (js.cox(FORMULA, d, weights=w, penalty=penalty) for w in (None, [7.0] * 60))
    close(equal.coef, plain.coef, 1e-6)


@pytest.mark.parametrize("model", [js.cox, js.parametric])
def test_nothing_printed_follows_the_scale_of_the_weights(model):
    small, large = (model(FORMULA, cohort(), weights=k * cohort().w) for k in (1, 64))
    assert repr(small) == repr(large) and "AIC" not in repr(small)
    assert np.isnan([small.aic, small.bic, small.bic_observations]).all()


def test_a_robust_fit_has_no_likelihood_ratio_test():
    fit = js.cox(FORMULA, cohort(), cluster="family")
    assert fit.tests.p.isna().tolist() == [True, False, False]
    assert "Likelihood ratio" not in repr(fit)


def test_events_that_recur_are_clustered_by_subject():
    d = cohort().assign(id=range(240))
    again = d[d.event == 1].assign(entry=lambda d: d.time, time=lambda d: d.time + 3)
    rows, formula = pd.concat([d, again]), "Surv(entry, time, event) ~ age"
    with pytest.warns(UserWarning, match="Events are taken to recur"):
        fit = js.cox(formula, rows, subject="id")
    close(fit.se, js.cox(formula, rows, cluster="id").se)


@pytest.mark.parametrize("model", [js.cox, js.parametric, js.kaplan_meier])
def test_split_rows_need_their_subjects_for_a_sandwich(model):
    d = split_follow_up(cohort(), [5, 12], "entry", "time", "event").sample(frac=1, random_state=0)
    with pytest.raises(js.DataError, match=r"look like pieces.*`subject`"):
        model("Surv(entry, time, event) ~ treated", d, weights="w")


def test_nor_can_they_be_resampled_or_scanned_apart():
    d = split_follow_up(cohort(), [5, 12], "entry", "time", "event")
    formula = "Surv(entry, time, event) ~ treated"
    for call in (js.cox(formula, d).bootstrap, lambda: js.cox(formula, js.scan(d), weights="w")):
        with pytest.raises(js.DataError, match="look like pieces"):
            call()
    with pytest.raises(js.DataError, match="`counts` prevent"):
        js.cox(formula, d, subject="subject", counts="copies", robust=True)


def test_late_entry_in_whole_years_is_not_taken_for_split_rows():
    rng = np.random.default_rng(0)
    entry = rng.integers(40, 71, 5000)
    outcome = js.Surv(entry, entry + rng.integers(1, 16, 5000), rng.random(5000) < 0.4)
    assert js.cox(outcome, rng.normal(size=5000), weights=rng.uniform(1, 2, 5000)).robust


@pytest.mark.parametrize("model", [js.cox, js.parametric, js.kaplan_meier])
def test_three_clusters_are_refused(model):
    with pytest.raises(js.DataError, match=r"at least 4 clusters.*numbered within strata"):
        model("Surv(time, event) ~ treated", cohort(), cluster=np.arange(240) % 3)


def test_clusters_must_outnumber_the_coefficients():
    formula = "Surv(time, event) ~ age + treated + stage + w"
    with pytest.raises(js.DataError, match="5 coefficients needs at least 6 clusters"):
        js.cox(formula, cohort(), cluster=np.arange(240) % 5)
    fit = js.cox(formula, cohort(), cluster=np.arange(240) % 8)
    assert np.isnan(fit.tests.p["wald"]) and "Use the score test" in repr(fit)


@pytest.mark.parametrize("arms", ["abbbbbbbbbbb", "abbbbbbccccc", "aaaaaabbbbbc"])
@pytest.mark.parametrize("model", [js.cox, js.parametric, js.kaplan_meier])
def test_an_arm_of_one_cluster_is_refused(model, arms):
    d = cohort().assign(unit=np.arange(240) % 12, arm=list(arms) * 20)
    with pytest.raises(js.DataError, match=r"alone decides an effect|under 4 clusters"):
        model("Surv(time, event) ~ arm", d, cluster="unit")


def test_a_smoothed_kaplan_meier_hazard_has_the_jackknifes_errors():
    d = random_frame(2, 200)

    def hazard(weights, **options):
        fit = js.kaplan_meier("Surv(s, t, e) ~ z", d, weights=weights, **options)
        return fit.hazard([3, 6.5], bandwidth=3)

    expected = jackknife(lambda w: hazard(w).estimate, d.w.to_numpy(), d.id)
    close(hazard(d.w, cluster="id").se, expected, 1e-6)


@pytest.mark.parametrize("options", [{"weights": "w"}, {"cluster": "family"}])
def test_a_level_of_one_patient_has_no_tiny_error(options):
    d = cohort()
    d["rare"] = 1.0 * (d.index == d.index[(d.event == 1) & (d.time > 12)][0])
    robust, plain = (js.cox(f"{FORMULA} + rare", d, **chosen) for chosen in (options, {}))
    assert 0.95 < robust.se["rare"] / plain.se["rare"] < 1.2


def test_a_cluster_with_most_of_the_events_is_refused():
    with pytest.raises(js.DataError, match="has most of the events"):
        js.cox(FORMULA, cohort(), cluster=np.minimum(np.arange(240) // 3, 8))


def test_strata_that_are_clusters_have_errors_for_effects_but_not_for_curves():
    d = cohort().assign(unit=np.arange(240) % 12)
    fit = js.cox(f"{FORMULA} + strata(unit)", d, cluster="unit")
    with pytest.warns(UserWarning, match="limits are NaN. A stratum has under 4 clusters"):
        assert np.isnan(fit.survival(d[:2], [10]).se).all() and np.isfinite(fit.se).all()


def test_a_minority_of_late_entrants_on_a_coarse_clock_pass():
    rng = np.random.default_rng(0)
    entry = rng.integers(1, 5, 3000) * (rng.random(3000) < 0.3)
    outcome = js.Surv(entry, entry + rng.integers(1, 5, 3000), rng.random(3000) < 0.2)
    assert js.cox(outcome, rng.normal(size=3000), weights=rng.uniform(1, 2, 3000)).robust


def test_pieces_that_start_a_day_after_the_last_are_recognised():
    d = split_follow_up(cohort().assign(entry=0), [5, 12], "entry", "time", "event")
    d = d.sort_values(["subject", "time"]).assign(entry=lambda d: 2 * d.entry + (d.entry > 0))
    with pytest.raises(js.DataError, match="look like pieces"):
        js.cox("Surv(entry, 2 * time, event) ~ age", d, weights="w")
