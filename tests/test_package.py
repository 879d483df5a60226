import os
import re

import numpy as np
import pytest

import jaxsurv as js
from tests.support import ROOT, run_python


def test_import_touches_no_device_and_fits_leave_settings_alone():
    run_python(
        "-c",
        """
import sys
import jaxsurv as js
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
js.cox, js.read
assert not {"scipy.special", "scipy.linalg", "scipy.sparse", "matplotlib"} & set(sys.modules)
for name in js.__all__:
    getattr(js, name)
jax.config.update("jax_num_cpu_devices", 1)  # raises once a backend has started
before["jax_num_cpu_devices"] = 1
data = js.datasets.leukemia()
fit = js.cox("Surv(weeks, relapse) ~ group", data)
assert fit.coef.dtype == "float64" and abs(fit.coef.iloc[0] + 1.57212515) < 1e-8
try:
    js.cox("Surv(weeks, relapse) ~ weeks", data, init=[1e308])
except js.ConvergenceError:
    pass
else:
    raise SystemExit("no error")
assert dict(jax.config.values) == before and jax.numpy.ones(1).dtype == "float32"
""",
    )


@pytest.mark.long
def test_spawned_workers_can_fit_after_their_parent_has(tmp_path):
    (tmp_path / "job.py").write_text(
        """
import multiprocessing
import jaxsurv as js

def coef(seed):
    rows = js.datasets.leukemia().sample(frac=1, replace=True, random_state=seed)
    return js.cox("Surv(weeks, relapse) ~ group", rows).coef.iloc[0]

if __name__ == "__main__":
    here = [coef(0), coef(1)]
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        assert pool.map(coef, [0, 1]) == here
"""
    )
    run_python(tmp_path / "job.py", timeout=120)


def test_the_simulator_is_seeded_and_true_to_its_description():
    d = js.datasets.dialysis_registry(100_000, seed=1)
    assert d.equals(js.datasets.dialysis_registry(100_000, seed=1))
    assert not d.days.equals(js.datasets.dialysis_registry(100_000, seed=2).days)
    assert (d.groupby("facility").network.nunique() == 1).all()
    days = np.arange(1, 366)
    hazard = [((d.days == day) & (d.died == 1)).sum() / (d.days >= day).sum() for day in days]
    assert abs(np.prod(1 - np.array(hazard)) - 0.75) < 0.01
    formula = "Surv(days, died) ~ . - enrolled + strata(network)"
    fit = js.cox(formula, d, cluster="facility")
    assert (np.abs(fit.coef - js.datasets.dialysis_effects()) < 3.5 * fit.se).all()


def test_bundled_trials():
    assert js.datasets.leukemia().groupby("group", observed=True).relapse.sum().tolist() == [21, 9]
    assert js.datasets.head_neck().groupby("arm").size().tolist() == [51, 45]


@pytest.mark.long
def test_rs_answers_hold_without_the_compilers_flags_that_the_tests_use(tmp_path):
    cases = ["cox/test_against_r.py::test_grid", "cox/test_after_fit.py::test_diagnostics_equal_r"]
    cases += ["continuous/test_parametric.py::test_equals_survreg"]
    cases += ["discrete/test_discrete_hazard.py::test_equals_glm_on_split_data"]
    chosen = "(efron or weibull or cloglog) and (one or tiny) and (weights or entry)"
    output = run_python(
        *["-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", chosen],
        *[f"tests/models/{case}" for case in cases],
        env=os.environ | {"XLA_FLAGS": ""},
        cwd=ROOT,
    )
    assert int(re.search(r"(\d+) passed", output)[1]) > 30
