"""What a user's function finds in `x`, and how `load` recognises the function again."""

import json
import pickle
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from tests.support import close, cohort

OUTCOME = "Surv(time, event) ~ "
D = cohort().assign(grade=lambda d: np.array(["a", "b", "c"])[np.arange(len(d)) % 3])
MIXED = OUTCOME + "treated:w + grade + age"
START = {"both": 0.0, "grade": np.zeros(2), "age": 0.0}


def by_name(p, x):
    return p["both"] * x["w:treated"] + x["grade"] @ p["grade"] + p["age"] * x["age"]


def exponential(p, t, x):
    return t * jnp.exp(p["level"] + by_name(p, x))


def test_columns_are_found_by_name_wherever_the_formula_put_them(tmp_path):
    fit, linear = js.cox(MIXED, D, log_risk=by_name, init=START), js.cox(MIXED, D)
    close(fit.coef, linear.coef[["treated:w", "grade[T.b]", "grade[T.c]", "age"]], 1e-7)
    fit.save(tmp_path / "fit", exact=True)
    loaded = js.load(tmp_path / "fit", log_risk=jax.jit(by_name))
    for each in (fit, loaded, pickle.loads(pickle.dumps(fit))):
        assert "x[0] = grade[T.b], x[1] = grade[T.c], x[2] = age, x[3] = treated:w" in repr(each)
        close(each.survival(D[:3], [9]).upper, linear.survival(D[:3], [9]).upper, 1e-7)


def test_a_hazard_reads_by_name_too(tmp_path):
    start = START | {"level": -3.0}
    fit = js.hazard_model(MIXED, D, cumulative_hazard=exponential, init=start)
    built_in = js.parametric(MIXED, D, family="exponential")
    close(fit.params["age"], -built_in.coef["age"], 1e-7)
    assert "x[2] = age" in repr(fit)
    fit.save(tmp_path / "fit")
    loaded = js.load(tmp_path / "fit", cumulative_hazard=exponential)
    close(loaded.survival(D[:3], [9]).upper, built_in.survival(D[:3], [9]).upper, 1e-7)


@pytest.mark.parametrize(
    "log_risk",
    [
        lambda p, x: jax.lax.dot(x, p),
        lambda p, x: (np.eye(2) @ x) @ p + jnp.sum(jax.nn.relu(x) - x[::-1]) * 0 * x["age"],
        lambda p, x: x[["age", "treated"]] @ p,
    ],
)
def test_x_is_still_an_array(log_risk):
    formula = OUTCOME + "age + treated"
    fit = js.cox(formula, D, log_risk=log_risk, init=np.zeros(2))
    close(fit.coef, js.cox(formula, D).coef, 1e-7)


@pytest.mark.parametrize(
    ("log_risk", "message"),
    [
        (lambda p, x: p[0] * x[0] + p[1] * x[2], r"index 2 of .* length 2.*x\[1\] = treated"),
        (lambda p, x: p[0] * x[0] + p[1] * (x - 1)[-3], "index -3"),
        (lambda p, x: p @ x[np.array([0, 2])], "index 2"),
        (jax.jit(lambda p, x: p[0] * x[0] + p[2] * x[1]), "index 2"),
        (lambda p, x: p[0] * x["agee"] + p[1] * x[1], "Did you mean `age`"),
        (lambda p, x: p[0] * x[0] + p[1] * jnp.log(x)[0], "never reads `treated`"),
    ],
)
def test_a_column_that_is_not_there_or_is_never_read_is_refused(log_risk, message):
    with pytest.raises(js.DataError, match=message):
        js.cox(OUTCOME + "age + treated", D, log_risk=log_risk, init=np.zeros(2))


def test_a_column_that_is_only_compared_in_some_rows_counts_as_read():
    def log_risk(p, x):
        return jnp.where(x["age"] > 70, p * (x["treated"] == 1), 0)

    fit = js.cox(OUTCOME + "age + treated", D, log_risk=log_risk, init=0.0)
    close(fit.coef, js.cox(OUTCOME + "I((age > 70) * treated)", D).coef, 1e-7)


def test_delta_takes_names_positions_and_whole_vectors_together():
    fit = js.cox(OUTCOME + "age + treated", D)
    age, treated = fit.coef
    close(
        fit.delta(lambda b: b["age"] + b[1] + b @ b).estimate, age + treated + age**2 + treated**2
    )
    close(fit.delta(jax.nn.sigmoid).estimate, 1 / (1 + np.exp(-fit.coef)))
    close(fit.delta(jax.jit(lambda b: b["treated"])).se, fit.se["treated"])


def thresholds(age=65, dose=0.5, stage=2, time=12):
    def cumulative_hazard(p, t, x):
        steps = 1.0 * (x["age"] > age) + (x["dose"] > dose) + (x["code"] == stage)
        return (t + jnp.maximum(t - time, 0)) * jnp.exp(p[0] + p[1] * steps)

    return cumulative_hazard


def test_load_notices_any_changed_threshold_yet_the_file_has_no_patients_value(tmp_path):
    rng = np.random.default_rng(0)
    d = D.assign(
        age=rng.uniform(30, 90, len(D)),
        dose=rng.lognormal(0, 3, len(D)),
        code=rng.integers(1, 5, len(D)),
    )
    formula, start = OUTCOME + "age + dose + code", np.array([-4.0, 0])
    fit = js.hazard_model(formula, d, cumulative_hazard=thresholds(), init=start)
    fit.save(tmp_path / "fit")
    js.load(tmp_path / "fit", cumulative_hazard=thresholds()).save(tmp_path / "again")
    for change in ({"age": 65.5}, {"dose": 0.6}, {"stage": 3}, {"time": 12.5}):
        with pytest.raises(js.DataError, match="other values"):
            js.load(tmp_path / "again", cumulative_hazard=thresholds(**change))
    with zipfile.ZipFile(tmp_path / "fit") as file:
        arrays = [np.load(file.open(name)) for name in file.namelist() if name.endswith(".npy")]
        numbers = [value for array in arrays for value in array.ravel()]
        json.loads(file.read("manifest.json"), parse_float=lambda text: numbers.append(float(text)))
    assert not np.isin(d[["age", "dose"]], numbers).any()


def test_load_notices_a_changed_threshold_in_a_log_risk(tmp_path):
    def above(year):
        return lambda p, x: p * (x["year"] >= year)

    d = D.assign(year=2005 + np.arange(len(D)) % 15)
    js.cox(OUTCOME + "year", d, log_risk=above(2012), init=0.0).save(tmp_path / "fit")
    js.load(tmp_path / "fit", log_risk=above(2012))
    with pytest.raises(js.DataError, match="other values"):
        js.load(tmp_path / "fit", log_risk=above(2013))
