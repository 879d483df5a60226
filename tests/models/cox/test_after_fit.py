"""Everything that follows a fit, against R and under rearrangements of the same data."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import jaxsurv as js
from tests.support import (
    IN_MEMORY,
    case_id,
    close,
    cohort,
    frames,
    r_answers,
    six_places,
    split_follow_up,
    tiny,
)

ANSWERS = r_answers("cox_after")
PATIENTS, TIMES = pd.DataFrame(ANSWERS["patients"]), ANSWERS["times"]
PLAIN, FULL = "Surv(t, e) ~ x", "Surv(s, t, e) ~ x + z + strata(g)"
each_case = pytest.mark.parametrize("case", ANSWERS["after"], ids=case_id)


def fit_of(case, source=lambda frame: frame):
    extra = {"weights": "w", "cluster": "family"} if case["weights"] else {}
    return js.cox(case["formula"], source(cohort()), ties=case["ties"], **extra)


@each_case
def test_curves_equal_survfit(case, source):
    fit = fit_of(case, source)

    def matches(curves, expected):
        # R's errors for a robust fit take the baseline as model-based, so they are no guide.
        for name in expected.keys() & ({"estimate"} if fit.robust else expected.keys()):
            close(getattr(curves, name), expected[name], 1e-7, 1e-9)

    matches(fit.survival(PATIENTS, TIMES), case["survival"])
    matches(fit.survival(PATIENTS, TIMES, conf="log-log"), case["log_log"])
    if isinstance(source(cohort()), pd.DataFrame):
        matches(fit.survival(PATIENTS, TIMES, method="kalbfleisch-prentice"), case["product"])
        other = "breslow" if case["ties"] == "efron" else "efron"
        matches(fit.survival(PATIENTS, TIMES, method=other), case["other_ties"])
    matches(fit.survival(PATIENTS, TIMES[1:], given=2.5), case["given"])
    hazard, survival = fit.cumulative_hazard(PATIENTS, TIMES), case["survival"]
    close(hazard.estimate, -np.log(survival["estimate"]), 1e-7)
    errors, shown = fit.survival(PATIENTS, TIMES).se, 1 if fit.robust else 3
    close(hazard.se, errors / survival["estimate"], 1e-7)
    medians = fit.survival(PATIENTS).quantiles(0.5).to_numpy()
    close(medians[:, :shown], np.array(case["median"], float)[:, :shown])
    close(fit.median_survival(PATIENTS), np.array(case["median"], float)[:, 0])
    close(fit.linear_predictor(PATIENTS), case["lp"], 1e-7)
    close(
        fit.relative_risk(PATIENTS, reference=PATIENTS[:1]),
        np.exp(case["lp"]) / np.exp(case["lp"][0]),
        1e-7,
    )
    base = fit.baseline().query("time <= 10")
    totals = base.groupby("stratum").increment.sum() if case["strata"] else base.increment.sum()
    close(totals, case["base"], 1e-7)
    if case["entry"]:
        along = fit.survival_along(
            PATIENTS.assign(entry=[2, 9, 20], time=[9, 20, 40])[::-1], [3, 10, 30]
        )
        close(along.estimate[0], case["along"], 1e-7)
        steady = PATIENTS.iloc[[0, 0]].assign(entry=[0, 10], time=[10, 40])
        close(fit.survival_along(steady, TIMES).se[0], errors[0], 1e-7)


@each_case
@pytest.mark.parametrize("source", IN_MEMORY, indirect=True)
def test_diagnostics_equal_r(case, source):
    fit = fit_of(case, source)
    as_in_r = fit
    if case["weights"]:  # R takes them as counts here, so its figures follow their scale
        rows = source(cohort())
        as_in_r = js.cox(case["formula"], rows, ties=case["ties"], weights="w", robust=False)
    scale = np.average(cohort().w, weights=cohort().event) if case["weights"] else 1
    for kind, expected in case["residuals"].items():
        ours = fit.residuals(kind)
        if kind == "scaled-schoenfeld":
            ours = fit.coef + (ours - fit.coef) / scale
        elif kind == "dfbetas":
            ours = ours * np.sqrt(scale)
        close(ours[:20] if "schoenfeld" in kind else ours[::8], expected, 1e-6, 1e-8)
    for transform, expected in case["zph"].items():
        table = as_in_r.test_ph(transform)
        assert list(table.index) == ["age", "treated", "stage", "global"]
        close(table, expected, 1e-7)
    close(fit.concordance(), case["concordance"])


@each_case
def test_concordance_counted_in_short_chunks_equals_r(case, monkeypatch):
    monkeypatch.setattr("jaxsurv.models.counting.concordance._CHUNK", 1)
    close(fit_of(case).concordance(), case["concordance"])


def test_figures_from_r_on_tiny_data():
    for ties, expected in (("efron", 0.137821), ("breslow", 0.139525)):
        six_places(js.cox(PLAIN, tiny(), ties=ties).baseline().cumulative_hazard[0], expected)
    late = js.cox("Surv(s, t, e) ~ x", tiny(), ties="breslow").baseline()
    assert late.at_risk.tolist() == [4, 3, 3, 1]
    six_places(late.cumulative_hazard, [0.441875, 0.740312, 1.370156, 2.370156])


@given(frames)
def test_splitting_follow_up_changes_no_curve_and_no_summed_residual(d):
    pieces = split_follow_up(d, [1, 4, 4.5])
    whole, split = js.cox(FULL, d, robust=True), js.cox(FULL, pieces, cluster="subject")
    one, other = (fit.survival(d[:5], [1, 4, 6]) for fit in (whole, split))
    close([one.estimate, one.se], [other.estimate, other.se], 1e-7)
    for kind in ("martingale", "score"):
        close(
            split.residuals(kind).groupby(pieces.subject).sum(), whole.residuals(kind), 1e-7, 1e-8
        )
    close(split.concordance(), whole.concordance())


@given(frames)
def test_counts_equal_repeated_rows_after_the_fit(d):
    counted, repeated = js.cox(FULL, d, counts="k"), js.cox(FULL, d.loc[d.index.repeat(d.k)])
    for result in (
        lambda fit: fit.baseline("kalbfleisch-prentice"),
        lambda fit: fit.survival(d[:3], [3, 6]).se,
        lambda fit: fit.hazard(d[:3], [3, 6]).estimate,
        lambda fit: pd.concat([fit.test_ph("km"), fit.test_ph("rank")]),
        lambda fit: fit.concordance(),
        lambda fit: fit.residuals("dfbeta").groupby(level=0).first(),
    ):
        close(result(counted), result(repeated), 1e-6, 1e-8)
