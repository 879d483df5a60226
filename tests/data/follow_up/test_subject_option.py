"""`subject=` checks each person's rows, counts people, and keeps their rows together."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, cohort

FORMULA = "Surv(start, stop, event) ~ treated"
MODELS = {
    "cox": js.cox,
    "parametric": js.parametric,
    "discrete": lambda *given, **options: js.discrete_hazard(
        *given, breaks=[0, 9, 20, 60], family="poisson", **options
    ),
    "hazard_model": lambda *given, **options: js.hazard_model(*given, log_hazard="t", **options),
    "kaplan_meier": js.kaplan_meier,
}


def pieces():
    return js.split("Surv(entry, time, event)", cohort().assign(id=range(240)), [4, 10])


@pytest.mark.parametrize("name", MODELS)
def test_people_are_counted_and_a_sandwich_keeps_them_together(name):
    d = pieces()
    named = MODELS[name](FORMULA, d, subject="id", weights="w")
    clustered = MODELS[name](FORMULA, d, cluster="id", weights="w")
    assert f"subjects = 240, rows = {len(d)}" in repr(named) and "Subjects with" not in repr(named)
    errors = [fit.table().se if name == "kaplan_meier" else fit.se for fit in (named, clustered)]
    close(*errors)


@pytest.mark.filterwarnings("ignore:The loss had not settled")
def test_a_trained_model_counts_its_people_and_names_their_gaps():
    d = pieces()
    middle = d.index[(d.start == 4) & (d.stop == 10) & (d.event == 0) & d.id.duplicated()][0]
    options = {"model": lambda b, x: b * x[0], "init": 0.0, "ties": "breslow"}
    printed = repr(js.train(FORMULA, d.drop(middle), subject="id", **options))
    assert "subjects = 240" in printed and f"gap in follow-up: 1 ({d.id[middle]})" in printed


def test_without_a_sandwich_only_resampling_changes():
    d, whole = pieces(), js.cox("Surv(entry, time, event) ~ treated", cohort())
    fit = js.cox(FORMULA, d, subject="id")
    assert not fit.robust and "resamples of subjects" in repr(fit.bootstrap(2))
    close(fit.se, whole.se)
    close(fit.bootstrap(3).replicates, whole.bootstrap(3).replicates, 1e-7)
    people, curves = (
        cohort().treated.value_counts().sort_index(),
        js.kaplan_meier(FORMULA, d, subject="id"),
    )
    close(js.logrank(FORMULA, d, subject="id").table.n, people)
    close(js.rates(FORMULA, d, subject="id").n, people)
    assert not curves.robust and curves.table().censored.sum() == (cohort().event == 0).sum()


def test_irregular_subjects_are_named():
    rows = [
        ("fine", 0.1 + 0.2, 2, 1),
        ("fine", 0, 0.3, 0),
        ("nested", 0, 9, 0),
        ("nested", 1, 2, 0),
        ("nested", 3, 4, 0),
        ("away", 0, 1, 0),
        ("away", 2, 3, 1),
        ("risen", 0, 1, 1),
        ("risen", 1, 5, 0),
    ]
    d = pd.DataFrame(rows, columns=["id", "start", "stop", "event"]).assign(
        treated=np.arange(9) % 2
    )
    with pytest.raises(js.DataError, match=r"overlap in time: 1 \(nested\).*as `cluster`"):
        js.cox(FORMULA, d, subject="id")
    with_gap = d.loc[[0, 1, 2, 5, 6]].assign(treated=[0, 0, 1, 0, 0])
    assert "follow-up: 1 (away)" in repr(js.logrank(FORMULA, with_gap, subject="id"))
    recurrent = d[d.id != "nested"]
    for estimator in (js.logrank, js.kaplan_meier):
        with (
            pytest.warns(UserWarning, match=r"after an event: 1 \(risen\)"),
            pytest.raises(js.DataError, match="Drop those rows"),
        ):
            estimator(FORMULA, recurrent, subject="id")
    with pytest.raises(js.DataError, match="`subject` needs all rows"):
        js.cox(FORMULA, js.scan(d), subject="id")
