"""What must change no result of any model, and what no file may hold."""

import inspect
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.properties.table import MODELS, assert_same, figures, original, rows_for
from tests.support import close, numbers_in

NEED_THE_ROWS = {"report", "test_ph", "concordance", "residuals"}


def each_model(having=None):
    names = [name for name, model in MODELS.items() if having is None or model.takes(having)]
    return pytest.mark.parametrize("name", names)


def assert_unchanged(name, rows, unit=1):
    expected = original(name)[1]
    found = figures(MODELS[name].fit(rows, unit=unit), rows, unit, expected)
    assert_same(found, expected, MODELS[name].tolerance)


def split(rows, cuts):
    """Cut rows at these times. All but the last piece of each end without an event."""
    for cut in cuts:
        across = (rows.start < cut) & (cut < rows.stop)
        early = rows[across].assign(stop=cut, event=False, cause="none")
        rows = pd.concat([early, rows.assign(start=rows.start.mask(across, cut))])
    return rows.reset_index(drop=True)


def test_the_table_has_every_call_that_takes_a_formula():
    calls = {name: getattr(js, name) for name in js.__all__}
    calls = {name: call for name, call in calls.items() if inspect.isfunction(call)}
    wanted = {
        name for name, call in calls.items() if "formula" in inspect.signature(call).parameters
    }
    assert wanted - {"split", "time_updated"} <= MODELS.keys()


@each_model()
def test_shuffling_and_reindexing_rows(name):
    assert_unchanged(name, rows_for(MODELS[name]).sample(frac=1, random_state=0, ignore_index=True))


@each_model("subject")
def test_splitting_follow_up(name):
    assert_unchanged(name, split(rows_for(MODELS[name]), [0.6, 2.0, 3.1]))


@each_model("weights")
def test_rescaling_weights(name):
    assert_unchanged(name, rows_for(MODELS[name]).assign(w=lambda d: 370 * d.w))


@each_model()
def test_rescaling_time(name):
    rows = rows_for(MODELS[name])
    rows[["start", "stop", "left", "right"]] *= 32
    assert_unchanged(name, rows, unit=32)


@each_model("save")
def test_saving_and_loading(name, tmp_path):
    model, (fit, expected) = MODELS[name], original(name)
    fit.save(tmp_path / "fit.jsurv", exact=True)
    loaded = js.load(tmp_path / "fit.jsurv", **(model.functions or {}))
    found = figures(loaded, rows_for(model), names=expected.keys() - NEED_THE_ROWS)
    if "standardise" in found:
        # Without the fitted rows, the population counts as a sample apart from them.
        np.testing.assert_allclose(found["standardise"][:, 1], expected["standardise"][:, 1], 0.25)
        found["standardise"][:, 1] = expected["standardise"][:, 1]
    assert_same(found, expected, 1e-8)


@each_model("save")
def test_no_saved_file_holds_an_id(name, tmp_path):
    model = MODELS[name]
    rows = rows_for(model)
    if model.takes("subject"):  # with a gap, so that a note names its subject
        rows = split(rows, [0.6, 1.1])
        rows = rows.drop(rows.index[(rows.start == 0.6) & (rows.stop == 1.1)][:1])
    rows.index = [f"MRN-row-{number}" for number in range(len(rows))]
    fit = model.fit(rows)
    fit.save(tmp_path / "whole.jsurv", exact=True)
    fit.save(tmp_path / "shared.jsurv")
    for path in tmp_path.iterdir():
        with zipfile.ZipFile(path) as file:
            content = b"".join(map(file.read, file.namelist()))
        assert b"MRN" not in content.replace(b"\0", b"")


@pytest.mark.long
@each_model("save")
def test_an_ordinary_file_holds_no_patients_time_and_is_close_to_the_fit(name, tmp_path):
    model = MODELS[name]
    rows = rows_for(model, 1200)
    apart = rows.id.str[3:].astype(int) / 79193  # gives each patient times of their own
    rows = rows.assign(**{c: rows[c] + apart for c in ("start", "stop", "left", "right")})
    fit = model.fit(rows)
    fit.save(tmp_path / "fit.jsurv")
    times = rows[["start", "stop", "left", "right"]][apart > 0].to_numpy()
    knots = 3 * (name == "flexible")  # which are part of that model
    assert np.isin(np.unique(numbers_in(tmp_path / "fit.jsurv")), times).sum() <= knots
    loaded = js.load(tmp_path / "fit.jsurv", **(model.functions or {}))
    curves = {"survival", "incidence", "probability", "count"} & original(name)[1].keys()
    found, expected = (figures(one, rows, names=curves) for one in (loaded, fit))
    for method, (estimate, se) in expected.items():
        known = ~np.isnan(estimate)  # Turnbull's estimate has gaps
        allowed = np.nan_to_num(se) + 0.01  # and some models have no errors
        assert (np.abs(found[method][0] - estimate) <= allowed)[known].all(), method
        close(found[method][1][known], se[known], 0.2)
