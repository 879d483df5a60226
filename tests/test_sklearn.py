import warnings
from unittest import SkipTest

import numpy as np
import pytest
from joblib.externals.loky import get_reusable_executor
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

import jaxsurv as js
from jaxsurv.sklearn import CoxNet, CoxPH, DiscreteHazard, Parametric, outcome
from tests.support import close, curved, leaving

D = curved()
X, Y = D[["age", "treated", "u1"]], outcome(D.time, D.event)
SURV, BREAKS = js.Surv(D.time, D.event), [0, 5, 12, 25, 100]


@pytest.mark.parametrize(
    ("estimator", "own"),
    [
        (CoxPH(penalty=1.0), lambda x: js.cox(SURV, x, penalty=1.0)),
        (CoxNet(lam=0.03), lambda x: js.cox_path(SURV, x).at(0.03)),
        (CoxNet(), lambda x: js.cox_path(SURV, x, folds=5).best),
        (Parametric(), lambda x: js.parametric(SURV, x)),
        (DiscreteHazard(BREAKS), lambda x: js.discrete_hazard(SURV, x, breaks=BREAKS)),
    ],
)
def test_an_estimator_is_the_librarys_fit(estimator, own):
    fit, x = own(X.to_numpy()), X.to_numpy()[:3]
    estimator.fit(X, Y[["time", "event"]])
    close(estimator.predict_survival(X[:3], [12]).estimate, fit.survival(x, [12]).estimate, 1e-5)
    survival = estimator.predict_survival(X, [12]).estimate[:, 0]
    assert np.corrcoef(estimator.predict(X), survival)[0, 1] < -0.9
    assert 0.6 < estimator.score(X, Y) < 0.8 and estimator.coef_.shape == (3,)


@pytest.mark.parametrize("unit", [1, 365])
def test_default_intervals_follow_kaplan_meier_however_coarse_the_time(unit):
    d = js.datasets.dialysis_registry(2000)
    time, times = np.ceil(d.days / unit), np.arange(365, 1800, 89) // unit
    noise = np.random.default_rng(0).normal(size=(2000, 1))
    curves = DiscreteHazard().fit(noise, outcome(time, d.died)).predict_survival(noise, times)
    expected = js.kaplan_meier(js.Surv(time, d.died)).survival(times).estimate[0]
    close(curves.estimate.mean(axis=0), expected, 0, 0.01)


@pytest.mark.long
def test_searches_run_in_two_processes():
    pipeline, folds = make_pipeline(StandardScaler(), CoxNet()), KFold(3)
    search = GridSearchCV(pipeline, {"coxnet__lam": [5.0, 0.02]}, cv=folds, n_jobs=2).fit(X, Y)
    assert search.best_params_ == {"coxnet__lam": 0.02}
    assert search.cv_results_["mean_test_score"][0] == 0.5
    close(
        cross_val_score(search.best_estimator_, X, Y, cv=folds, n_jobs=2).mean(), search.best_score_
    )
    get_reusable_executor().shutdown()


def test_y_must_be_structured():
    with pytest.raises(ValueError, match="structured array"):
        CoxPH().fit(X, D.time)


class NumbersAsTimes:
    """The checks pass a number for each row as `y`."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self._structured(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self._structured(y), sample_weight)

    def _structured(self, y):
        if y is None:
            return y
        time = np.exp(np.arcsinh(np.asarray(y, float).ravel()))
        return outcome(time, np.ones(len(time)))


class CheckedCoxPH(NumbersAsTimes, CoxPH): ...


class CheckedCoxNet(NumbersAsTimes, CoxNet): ...


class CheckedParametric(NumbersAsTimes, Parametric): ...


class CheckedDiscrete(NumbersAsTimes, DiscreteHazard): ...


CHECKED = [
    CheckedCoxNet(lam=0.1, ties="breslow"),
    CheckedCoxPH(penalty=1.0, ties="breslow"),
    CheckedParametric("exponential", penalty=1.0),
    CheckedDiscrete([0, 1.5, 1000], "poisson", penalty=1.0),
]


@pytest.mark.parametrize("estimator", leaving(CHECKED, *CHECKED[1:]), ids=repr)
def test_scikit_learns_own_checks(estimator):
    failed, checks = {}, list(estimator_checks_generator(estimator))
    for own, check in checks:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                check(own)
            except SkipTest:
                pass
            except Exception as error:
                failed[check.func.__name__] = repr(error)[:300]
    assert len(checks) > 40 and failed == {}
