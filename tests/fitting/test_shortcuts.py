"""The quick routes to predictions give what the general one does."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.fitting.prediction import proportional, stepped
from jaxsurv.fitting.prediction.boxes import Box
from tests.properties.table import MODELS, TIMES, original, rows_for
from tests.support import close


def population(n=1500):
    rng = np.random.default_rng(0)
    rows = {"x": 2 * rng.standard_t(5, n), "z": rng.integers(0, 2, n), "g": rng.integers(0, 2, n)}
    return pd.DataFrame(rows).assign(now="well", w=1.0, id=range(n), facility=np.arange(n) % 12)


def figures(fit, rows, **options):
    if hasattr(fit, "states"):
        target, curves = {"state": "ill"}, fit.probability
    elif hasattr(fit, "incidence"):
        target, curves = {"cause": "ill"}, fit.incidence
    else:
        target, curves = {}, fit.survival
    each = curves(rows, times=TIMES, **target, **options)
    gap = fit.standardise(rows, {"z": [0, 1]}, **target, **options).difference(TIMES)
    return np.r_[each.estimate, each.se, gap.estimate, gap.se]


@pytest.mark.parametrize("given", [None, 1.0])
@pytest.mark.parametrize(
    "name", ["cox, steps", "discrete_hazard", "cause_specific", "multistate, weights"]
)
def test_interpolating_between_risks_loses_nothing(name, given, monkeypatch):
    fit, rows, grids = original(name)[0], population(), []
    boxes = stepped.boxes

    def watched(*arguments):
        for box in boxes(*arguments):
            grids.append(box.points is not None)
            yield box

    monkeypatch.setattr(stepped, "boxes", watched)
    interpolated = figures(fit, rows.assign(x=rows.x / 2), given=given)
    monkeypatch.setattr(stepped, "boxes", lambda scores, members, evaluate: [Box(members)])
    close(interpolated, figures(fit, rows.assign(x=rows.x / 2), given=given), 1e-7, 1e-9)
    assert any(grids) or name.startswith("multistate")


@pytest.mark.parametrize("given", [None, 1.0, "since"])
@pytest.mark.parametrize("file", [False, True])
@pytest.mark.parametrize("name", ["cox, strata", "cox, clusters", "cox, plain errors"])
def test_proportional_hazards_need_only_running_totals(name, file, given, monkeypatch, tmp_path):
    fit, rows = original(name)[0], rows_for(MODELS[name]).assign(since=lambda d: d.w / 2)
    if file:
        fit.save(tmp_path / "fit")
        fit = js.load(tmp_path / "fit")
    quick = figures(fit, rows, given=given), fit.median_survival(rows)
    monkeypatch.setattr(proportional, "Proportional", stepped.Stepped)
    close(figures(fit, rows, given=given), quick[0], 1e-7)
    close(fit.median_survival(rows), quick[1])
