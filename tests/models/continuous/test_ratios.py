"""A ratio that changes with time is that of two real patients, whom the table names."""

import pytest

import jaxsurv as js
from tests.support import close, cohort

TERMS = "treated + age + I(age**2) * stage + C(copies) + offset(shift) + offset(age / 100)"


@pytest.fixture(scope="module")
def fit():
    return js.flexible(f"Surv(time, event) ~ {TERMS}", cohort(), df=1, scale="odds")


def usual(**changes):
    d = cohort()
    patient = {"age": d.age.mean(), "shift": d["shift"].mean()}
    patient |= {name: d[name].mode()[0] for name in ("treated", "stage", "copies")}
    return {name: changes.get(name, [value] * 2) for name, value in patient.items()}


@pytest.mark.parametrize(
    ("name", "pair", "by"), [("treated", [0, 1], {}), ("age", [50, 70], {"stage": ["II"] * 2})]
)
def test_the_ratio_is_of_two_hazards_also_after_loading(fit, name, pair, by, tmp_path):
    fit.save(tmp_path / "fit", exact=True)
    hazards = fit.hazard(usual(**{name: pair}, **by), [10]).estimate[:, 0]
    for either in (fit, js.load(tmp_path / "fit")):
        found = either.hazard_ratio(name, pair[1], reference=pair[0], by=by or None, times=10)
        close(found.to_frame().estimate, hazards[1] / hazards[0], 1e-8)


def test_the_table_names_the_patient(fit):
    printed, patient = " ".join(repr(fit.hazard_ratio("treated", times=10)).split()), usual()
    assert f"age = {patient['age'][0]:.6g}, stage = {patient['stage'][0]}" in printed
