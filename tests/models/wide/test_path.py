import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jaxsurv as js
from jaxsurv.models.path.validation import assign_folds
from tests.support import (
    brute_loss,
    case_id,
    close,
    competing_cohort,
    curved,
    finite_gradient,
    r_answers,
    risk_set_masks,
    split_follow_up,
)

COLUMNS = ["age", "treated", *(f"u{at}" for at in range(1, 7))]
TERMS, LAMBDAS = " + ".join(COLUMNS), [0.15, 0.08, 0.04, 0.02, 0.005]
PLAIN = f"Surv(time, event) ~ {TERMS}"
RICH = f"Surv(entry, time, event) ~ {TERMS} + strata(site) + offset(shift)"
FACTORS = {"treated": 0, "u1": 2}


def path(formula=PLAIN, data=None, **options):
    options = {"lambdas": LAMBDAS, "tolerance": 1e-10} | options
    return js.cox_path(formula, curved() if data is None else data, **options)


def violation(slope, beta, lam, l1_ratio=1.0):
    pull = slope + lam * (l1_ratio * np.sign(beta) + (1 - l1_ratio) * beta)
    return np.max(abs(pull) - lam * l1_ratio * (beta == 0))


@pytest.mark.parametrize("case", r_answers("wide")["path"], ids=case_id)
def test_the_path_and_its_validation_are_glmnets(case):
    d, options = curved(), {"ties": case["ties"]}
    if case["rich"]:
        options |= {"weights": "w", "l1_ratio": 0.6, "penalty_factors": FACTORS}
    formula = RICH if case["rich"] else PLAIN
    options["subject"] = np.arange(len(d))
    found = path(formula, folds=d.family % 4, **options)
    close(found.coef, case["coef"], 0, 1e-6)
    assert np.array_equal(found.coef == 0, np.equal(case["coef"], 0))
    close(path(formula, lambdas=2, **options).lambdas[0], case["first"], 1e-6)
    if case["ties"] == "breslow":  # cv.glmnet judges Efron's fits by Breslow's likelihood too
        close(found.to_frame()[["cv_deviance", "cv_se"]].T, [case["deviance"], case["se"]], 1e-5)
        assert (found.best.penalty, found.best_1se.penalty) == (case["best"], case["best_1se"])


def test_efrons_validation_by_brute_force():
    d, total = curved(), np.zeros(len(LAMBDAS))

    def deviance(rows, beta):
        ties = rows.time[rows.event == 1].value_counts()
        least = sum(np.log(np.arange(1, count + 1)).sum() for count in ties)
        return 2 * (brute_loss(rows[COLUMNS].to_numpy() @ beta, rows.time, rows.event) - least)

    for rest in (d[d.family % 3 != fold] for fold in range(3)):
        total += [deviance(d, b) - deviance(rest, b) for b in path(data=rest).coef.to_numpy()]
    close(path(folds=d.family % 3).to_frame()["cv_deviance"], total / len(d), 1e-8)


@pytest.mark.parametrize("standardise", [True, False])
def test_a_point_off_the_grid_is_optimal_by_brute_force(standardise):
    d = curved()
    fit = path(RICH, weights="w", l1_ratio=0.7, standardise=standardise).at(0.05)
    x = d[COLUMNS].to_numpy()
    scale = np.sqrt(np.diag(np.cov(x.T, aweights=d.w, ddof=0))) if standardise else np.ones(8)
    beta = fit.coef.to_numpy() * scale

    def loss(b):
        return brute_loss(
            x @ (b / scale) + d["shift"].values, d.time, d.event, d.entry, d.site, d.w
        )

    assert 0 < np.count_nonzero(beta) < len(beta)
    assert violation(finite_gradient(loss, beta) / d.w.sum(), beta, 0.05, 0.7) < 1e-7
    close(fit.loglik, -loss(beta))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_more_columns_than_rows(form):
    d, rng = curved(), np.random.default_rng(0)
    x = rng.normal(size=(len(d), 600)) * (rng.random((len(d), 600)) < 0.1)
    x[:, 0], x[:, 1], x[:, 2] = d.age, d.age, 0  # twins, and a constant
    found = js.cox_path(js.Surv(d.time, d.event), form(x), lambdas=8, min_ratio=0.2, ties="breslow")
    z = x / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    for lam, beta in found.coef.iterrows():
        risk, slope = np.exp(x @ beta), -(d.event.to_numpy() @ z)
        for at_risk, failing in risk_set_masks(d.time, d.event):
            slope += failing.sum() * np.average(z[at_risk], 0, risk[at_risk])
        assert violation(slope / len(d), beta.to_numpy(), lam) < 1.01e-7
    assert not found.coef.iloc[0].any() and np.count_nonzero(found.coef.iloc[-1]) > 30


@given(st.integers(0, 1000))
def test_order_shifts_units_and_cuts_change_nothing(seed):
    d, rng = curved()[:150], np.random.default_rng(seed)
    formula = f"Surv(entry, time, event) ~ {TERMS}"
    other = split_follow_up(d, [rng.integers(40, 50)], "entry", "time", "event")
    other = other.sample(frac=1, random_state=seed).assign(age=lambda f: f.age * 4 + seed)
    # Cutting adds rows, so the same penalty is a smaller λ.
    options = {"standardise": False, "penalty_factors": {"age": 0}}
    cut = path(formula, other, lambdas=np.multiply(LAMBDAS, len(d) / len(other)), **options)
    close(cut.coef * [4, *[1] * 7], path(formula, d, **options).coef, 1e-6, 1e-8)


def test_counts_are_repeated_rows():
    d = curved()[:90]
    close(path(data=d, counts="copies").coef, path(data=d.loc[d.index.repeat(d.copies)]).coef, 1e-6)


def test_curves_are_those_of_a_cox_model_at_these_coefficients(tmp_path):
    d, found = curved(), path(RICH, weights="w")
    fit = found.at(0.04)
    plain = js.cox(RICH, d, weights="w", init=fit.coef, max_iter=0)
    fit.save(tmp_path / "fit", exact=True)
    copies = [js.load(tmp_path / "fit"), pickle.loads(pickle.dumps(found)).at(0.04)]
    expected = plain.survival(d[:5], [3, 20, 900]).estimate
    for own in (fit, *copies):
        close(own.survival(d[:5], [3, 20, 900]).estimate, expected)
        assert repr(own) == repr(fit)
    assert np.isnan(fit.survival(d[:1], [3]).se).all() and "no errors or p-values" in repr(fit)
    close(fit.linear_predictor(d), d[COLUMNS] @ fit.coef + d["shift"])


def test_a_fine_gray_path_is_optimal_and_ends_at_the_plain_fit():
    d, formula = competing_cohort(), "Surv(time, cause, censored=0) ~ age + treated + w + shift"
    found = path(formula, d, cause=1, lambdas=[0.03, 1e-11], standardise=False, folds=3)
    plain = js.fine_gray(formula, d, cause=1)
    close(found.coef.iloc[1], plain.coef, 1e-6)
    close(
        found.at(1e-11).incidence(d[:3], [9]).estimate, plain.incidence(d[:3], [9]).estimate, 1e-6
    )
    beta = found.coef.iloc[0].to_numpy()
    slope = finite_gradient(
        lambda b: -js.fine_gray(formula, d, cause=1, init=b, max_iter=0).loglik, beta
    )
    assert violation(slope / len(d), beta, 0.03) < 1e-7 and 0 < np.count_nonzero(beta) < 4
    with pytest.raises(js.DataError, match="incidence"):
        found.best.survival(d[:1])


def test_folds_follow_the_seed_and_keep_a_subject_whole():
    d, formula = curved()[:120], f"Surv(entry, time, event) ~ {TERMS}"
    cut = split_follow_up(d, [5, 12], "entry", "time", "event")

    sample = path(formula, cut, subject="subject")._rows.outcome.sample
    folds = cut.assign(fold=assign_folds(sample, 4, 0))
    assert folds.groupby("subject").fold.nunique().max() == 1
    assert np.ptp(folds.groupby("fold").event.sum()) <= 1
    assert np.array_equal(assign_folds(sample, 4, 0), folds.fold)
    assert not np.array_equal(assign_folds(sample, 4, 1), folds.fold)
    with pytest.raises(js.DataError, match="id as `subject`"):
        path(formula, cut, folds=3)
    with pytest.raises(js.DataError, match="all of a subject's rows"):
        path(formula, cut, subject="subject", folds=np.arange(len(cut)) % 3)


def test_a_solution_that_is_not_optimal_says_so():
    with pytest.warns(js.ConvergenceWarning, match="optimality"):
        found = path(max_iter=1)
    assert not found.to_frame()["converged"].all() and "WARNING" in repr(found)
    with pytest.warns(js.ConvergenceWarning, match="optimality"):
        assert not found.at(0.005).converged


def test_plots_and_the_progress_bar(capsys):
    found = path(folds=3, progress=True)
    assert "Cross-validation" in capsys.readouterr().err
    assert {"age", "treated"} <= {text.get_text() for text in found.plot().get_legend().texts}
    drawn = [line.get_ydata() for line in found.plot_cv().lines]
    assert any(np.array_equal(y, found.to_frame()["cv_deviance"]) for y in drawn)
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1_ratio": 2}, "l1_ratio"),
        ({"lambdas": [0.1, 0]}, "positive numbers"),
        ({"min_ratio": 0.1}, "Leave one out"),
        ({"ties": "exact-discrete"}, "ties"),
        ({"folds": 2}, "from 3"),
        ({"folds": 2.5}, "whole number"),
        ({"penalty_factors": {"agee": 0}}, "no term `agee`"),
        ({"penalty_factors": [1, 2]}, "each of 8"),
        ({"penalty_factors": np.zeros(8)}, "No column is penalised"),
        ({"formula": "Surv(time, event) ~ s(age)"}, "every column's penalty"),
        ({"formula": PLAIN + " + I(event)", "penalty_factors": {"I(event)": 0}}, "no finite"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(js.DataError, match=message):
        path(**options)


def test_a_gap_in_a_sparse_matrix_drops_its_row():
    d = curved()
    x = d[COLUMNS].mask(
        pd.DataFrame({"u2": d.index == 7}).reindex(columns=COLUMNS, fill_value=False)
    )
    found = path(js.Surv(d.time, d.event), sparse.coo_matrix(x.to_numpy()))
    close(found.coef, path(data=d.drop(7)).coef, 1e-6)
    assert "1 row" in repr(found)


def test_a_fine_gray_path_with_yearly_times_ends_at_the_fit():
    d = pd.concat([competing_cohort()] * 10, ignore_index=True).assign(
        time=lambda d: np.ceil(d.time / 12)
    )
    formula = "Surv(time, cause, censored=0) ~ age + treated"
    last, plain = (
        path(formula, d, cause=1, lambdas=[1e-11]).at(1e-11),
        js.fine_gray(formula, d, cause=1),
    )
    close(last.coef, plain.coef, 1e-5)
    close(*(fit.incidence(d[:3], [0.5, 1, 3]).estimate for fit in (last, plain)), 1e-5)
    with pytest.raises(js.DataError, match="cause"):
        js.metrics.auc(js.Surv(d.time, d.cause, censored=0), last.incidence(d, [1]), cause=2)


def test_one_small_penalty_is_reached_with_more_columns_than_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(54, 70))
    y = js.Surv(rng.exponential(np.exp(0.5 * x[:, 1] - x[:, 0])), rng.random(54) < 0.35)
    expected = js.cox_path(y, x, lambdas=np.geomspace(0.2, 0.005, 20)).coef.iloc[-1]
    alone = js.cox_path(y, x, lambdas=[0.005], max_iter=20)
    assert alone.lambdas.tolist() == [0.005]
    close(alone.coef.iloc[0], expected, 0, 1e-3)
    close(js.cox_path(y, x, lambdas=[0.2], max_iter=20).at(0.005).coef, expected, 0, 1e-3)
