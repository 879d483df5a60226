"""Sparse and wide fits are held to the dense ones, which are held to R."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxsurv as js
from jaxsurv.data.formula import coding
from jaxsurv.engine.sparse_block import SparseEvaluation
from jaxsurv.models.cox import model
from jaxsurv.models.cox import task as route
from tests.support import brute_loss, close, curved, finite_gradient

FORMULA = "Surv(entry, time, event) ~ age + C(ward) + strata(site) + offset(shift)"


def wards():
    return curved().assign(ward=lambda d: d.family % 12)


@pytest.fixture
def both(monkeypatch):
    """Give the dense fit, and then the same call's by the route of large sparse designs."""

    def fit(*arguments, **options):
        dense = js.cox(*arguments, **options)
        with monkeypatch.context() as patch:
            patch.setattr(route, "_LEAST_CELLS", 0)
            patch.setattr(coding, "_MANY_LEVELS", 10)
            found = js.cox(*arguments, **options)
        assert isinstance(found._evaluation, SparseEvaluation)
        assert not isinstance(dense._evaluation, SparseEvaluation)
        return dense, found

    return fit


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ties": "breslow", "weights": "w"},
        {"cluster": "family", "weights": "w"},
        {"counts": "copies", "robust": True},
        {"penalty": 2.0},
    ],
    ids=str,
)
def test_a_factor_of_many_levels(both, options):
    d = wards()
    dense, found = both(FORMULA, d, **options)
    pd.testing.assert_frame_equal(found.summary(), dense.summary(), rtol=1e-7)
    close(found.cov, dense.cov, 1e-7, 1e-9)
    close(found.tests, dense.tests, 1e-6)
    close(found.survival(d[:4], [5, 20]).upper, dense.survival(d[:4], [5, 20]).upper, 1e-7)


def test_all_that_follows_a_fit(both, tmp_path):
    d = wards()
    dense, found = both(FORMULA, d)
    for use in (
        lambda fit: fit.anova(),
        lambda fit: fit.residuals("martingale"),
        lambda fit: fit.residuals("dfbeta"),
        lambda fit: fit.test_ph(),
        lambda fit: fit.concordance(),
        lambda fit: fit.design_matrix(),
        lambda fit: fit.hazard_ratio("ward").to_frame()["upper"],
        lambda fit: fit.report().to_frame().select_dtypes("number"),
        lambda fit: fit.profile_intervals(["age"]),
        lambda fit: fit.bootstrap(3, seed=1).se,
        lambda fit: fit.score_test(d[["u1"]])["statistic"],
        lambda fit: fit.standardise(d, {"age": [50, 70]}).difference([9]).se,
        lambda fit: pickle.loads(pickle.dumps(fit)).residuals("martingale"),
    ):
        close(use(found), use(dense), 1e-6, 1e-9)
    found.save(tmp_path / "fit", exact=True)
    close(js.load(tmp_path / "fit").survival(d[:2], [9]).se, dense.survival(d[:2], [9]).se, 1e-7)


@pytest.mark.parametrize("form", ["csr_array", "coo_matrix", "pandas"])
def test_sparse_input_with_an_alias_and_an_empty_column(both, form):
    d = wards()
    x = np.c_[d.age, np.eye(13)[d.ward]]
    table = pd.DataFrame(x).astype(pd.SparseDtype(float, 0)).add_prefix("x")
    given = table if form == "pandas" else getattr(sparse, form)(x)
    with pytest.warns(UserWarning):
        dense, found = both(js.Surv(d.time, d.event), given)
        plain = js.cox(js.Surv(d.time, d.event), x)
    for fit in (dense, found):
        close(fit.summary()[["coef", "se"]], plain.summary()[["coef", "se"]], 1e-7)
        close(fit.survival(given, [9]).se, plain.survival(x, [9]).se, 1e-7)


def test_a_level_without_events_is_infinite(both):
    d = wards().assign(event=lambda d: d.event * (d.ward != 3))
    with pytest.warns(js.ConvergenceWarning):
        dense, found = both(FORMULA, d)
    assert found.infinite == dense.infinite and len(found.infinite) == 1
    close(found.se["age"], dense.se["age"], 1e-6)


def test_other_models_take_a_sparse_matrix():
    d = wards()
    x, outcome = np.eye(12)[d.ward][:, 1:3], js.Surv(d.time, d.event)
    close(js.parametric(outcome, sparse.csr_array(x)).coef, js.parametric(outcome, x).coef)


@pytest.mark.parametrize("robust", [False, True])
def test_a_wide_ridge_through_the_small_side(robust, monkeypatch, tmp_path):
    d, x = curved()[:40], np.random.default_rng(0).normal(size=(40, 210))
    outcome, options = js.Surv(d.time, d.event), {"penalty": 30.0, "robust": robust}
    whole = js.cox(outcome, x, **options)
    monkeypatch.setattr(model, "MOST_COLUMNS", 205)
    small = js.cox(outcome, x, **options)
    small.save(tmp_path / "fit", exact=True)
    for fit in (small, js.load(tmp_path / "fit"), pickle.loads(pickle.dumps(small))):
        close(fit.summary(), whole.summary(), 1e-6, 1e-9)
        close([fit.df, fit.loglik], [whole.df, whole.loglik], 1e-7)
        close(fit.cov, whole.cov, 1e-6, 1e-10)
        close(fit.survival(x[:3] + 0.1, [9]).upper, whole.survival(x[:3] + 0.1, [9]).upper, 1e-6)
    beta = small.coef.to_numpy()
    slope = finite_gradient(lambda b: brute_loss(x @ beta + x[:, :5] @ b, d.time, d.event), [0] * 5)
    close(slope, -30 * beta[:5], 1e-6)
    with pytest.raises(js.DataError, match="so many columns"):
        small.residuals()
