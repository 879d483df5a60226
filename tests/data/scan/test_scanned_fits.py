"""A scan gives the answer of the table that it stands for."""

import os

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, cohort, networks

TERMS = "ns(age, df=3) + treated + stage + C(copies)"
BREAKS = [0, 5, 10, 20, np.inf]


@pytest.fixture(scope="module")
def table():
    """Sorted, so that no block sees all the levels, ages or strata; with gaps and round-off."""
    d = cohort().sort_values(["stage", "site", "age"], ignore_index=True)
    d["time"] = np.where(d.index % 2, d.time * 0.1, d.time / 10)
    d["entry"] = d.entry / 10
    d.loc[[3, 200], "age"] = np.nan
    d.loc[50:54, "treated"] = np.nan
    return d


@pytest.fixture(scope="module", params=["parquet", "csv.gz"])
def folder(request, table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scan")
    for number, part in enumerate((table[:50], table[50:55], table[55:55], table[55:])):
        path = folder / f"{number}.{request.param}"
        part.to_parquet(path, index=False) if request.param == "parquet" else part.to_csv(
            path, index=False
        )
    return folder


def same(one, other):
    assert list(one.coef.index) == list(other.coef.index)
    close(one.coef, other.coef, 1e-9, 1e-10)
    close(one.cov, other.cov, 1e-9, 1e-10)
    close(
        [one.loglik, one.loglik_null, *one.tests.statistic],
        [other.loglik, other.loglik_null, *other.tests.statistic],
    )
    assert repr(one) == repr(other)


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("time, event", {"counts": "copies", "ties": "breslow", "robust": True}),
        (
            "entry, time, event",
            {"weights": "w", "cluster": "family", "strata": "site", "offset": "shift"},
        ),
    ],
)
def test_cox(table, folder, outcome, options):
    formula = f"Surv({outcome}) ~ {TERMS} + poly(w, 2) + scale(shift)"
    scanned, whole = (
        js.cox(formula, js.scan(folder, block_rows=70), **options),
        js.cox(formula, table, **options),
    )
    same(scanned, whole)
    pd.testing.assert_frame_equal(scanned.baseline(at="mean"), whole.baseline(at="mean"), rtol=1e-8)
    close(*(fit.survival(table[:9], [1, 2]).upper for fit in (scanned, whole)), 1e-8)
    for transform in ("km", "rank"):
        close(*(fit.test_ph(transform) for fit in (scanned, whole)), 1e-7)
    with pytest.raises(js.DataError, match="scan never holds"):
        scanned.residuals()


def test_a_dwarfing_late_entrant_takes_the_stable_path(table):
    d = table.assign(shift=np.where((table.entry > 1) & (table.family < 4), 800, 0))
    formula = "Surv(entry, time, event) ~ age + offset(shift)"
    same(js.cox(formula, js.scan(d, block_rows=100)), js.cox(formula, d))


def test_parametric_and_discrete(table, folder):
    scan, formula = (
        js.scan(folder, block_rows=100),
        "Surv(time, event) ~ age + stage + strata(site)",
    )
    same(*(js.parametric(formula, data, cluster="family") for data in (scan, table)))
    options = {"breaks": np.divide(BREAKS, 10), "family": "cloglog", "weights": "w"}
    scanned, whole = (
        js.discrete_hazard(formula + " + age:t", data, **options) for data in (scan, table)
    )
    same(scanned, whole)
    close(scanned.goodness_of_fit().table.expected, whole.goodness_of_fit().table.expected)


def test_counting_estimators(table, folder):
    scan, formula = js.scan(folder, block_rows=70), "Surv(entry, time, event) ~ treated"
    scanned, whole = (js.kaplan_meier(formula, data, counts="copies") for data in (scan, table))
    close(scanned.table(), whole.table())
    assert repr(scanned) == repr(whole)
    close(*(js.logrank(formula, data, strata="site").statistic for data in (scan, table)))


def test_a_fault_names_its_file(table, tmp_path):
    paths, formula = [tmp_path / f"{name}.parquet" for name in "ab"], "Surv(time, event) ~ w"

    def fails(message):
        with pytest.raises(js.DataError, match=rf"b\.parquet.*{message}"):
            js.cox(formula, js.scan(str(tmp_path / "*.parquet")))

    table.to_parquet(paths[0])
    for changed, message in (
        (table.drop(columns="w"), "differ in the columns `w`"),
        (table.assign(w="heavy"), "holds labels"),
        (table.assign(time=table.time.mask(table.index == 7, -1)), "negative in row 7"),
    ):
        changed.to_parquet(paths[1])
        fails(message)
    paths[1].write_bytes(paths[0].read_bytes()[:-100])
    fails("truncated")
    table.to_parquet(paths[1])
    scan = js.scan(paths)
    os.utime(paths[1], ns=(0, 0))
    with pytest.raises(js.DataError, match=r"b\.parquet.*changed"):
        js.cox(formula, scan)
    (tmp_path / "cut.csv").write_text(table.to_csv(index=False)[:-20])
    with pytest.raises(js.DataError, match=r"cut\.csv.*truncated"):
        js.cox(formula, js.scan(tmp_path / "cut.csv"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda s: js.cox("Surv(time, event) ~ w", s, ties="exact-discrete"),
            "exact ties with a scan",
        ),
        (lambda s: js.cox("Surv(time, event) ~ I(w - w.mean())", s), "other rows"),
        (lambda s: js.cox("Surv(time, event) ~ w", s, weights=np.ones(240)), "column names"),
        (lambda s: js.kaplan_meier("Surv(time, event) ~ 1", s, weights="w"), "from a scan"),
        (
            lambda s: js.hazard_model("Surv(time, event) ~ w", s, log_hazard="t"),
            "does not take a scan",
        ),
    ],
)
def test_what_a_scan_cannot_do_says_so(table, call, message):
    with pytest.raises(js.DataError, match=message):
        call(js.scan(table))


def test_progress_goes_to_stderr(table, capsys):
    js.kaplan_meier("Surv(time, event) ~ 1", js.scan(table, progress=True))
    assert "Pass 1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("listed", "expected"),
    [
        ([["young", "middle"], ["middle", "old"]], ["young", "middle", "old"]),
        ([["young", "old"], ["young", "middle"], ["middle", "old"]], ["young", "middle", "old"]),
        ([["young", "middle"], ["middle", "young", "old"]], ["middle", "old", "young"]),
        ([["young"], ["old"], ["middle"]], ["middle", "old", "young"]),
    ],
)
def test_categories_keep_the_order_that_the_files_imply(listed, expected, tmp_path):
    d = cohort()[["time", "event"]]
    parts = [d.assign(g=pd.Categorical(np.resize(levels, len(d)), levels)) for levels in listed]
    for number, part in enumerate(parts):
        part.assign(time=part.time + number).to_parquet(tmp_path / f"{number}.parquet")
    whole = pd.concat([pd.read_parquet(path) for path in sorted(tmp_path.iterdir())])
    whole["g"] = pd.Categorical(whole.g.astype(object), expected)
    formula, files = "Surv(time, event) ~ g", js.scan(tmp_path)
    same(js.cox(formula, files), js.cox(formula, whole))
    for data in (files, whole):
        with pytest.raises(js.DataError, match=f"no stated order.*{{'{expected[0]}': 1"):
            js.logrank(formula, data, trend=True)


def test_files_that_mix_flags_with_numbers_are_refused(tmp_path):
    d = cohort()
    d.to_parquet(tmp_path / "a.parquet")
    d.astype({"treated": bool}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(js.DataError, match=r"`treated` holds true-or-false values in .*b.parquet"):
        js.cox("Surv(time, event) ~ C(treated)", js.scan(tmp_path))


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("Between(left, right)", {"ancillary": "C(surgeon > 8) * z"}),
        ("Surv(entry, time, event)", {"background": "rate", "cure": "scale(u)"}),
    ],
)
@pytest.mark.long
def test_intervals_cure_ancillary_and_background(outcome, options):
    d = networks().assign(rate=lambda d: 1e-4 * d.w).sort_values("surgeon")
    d.loc[d.index % 5 == 0, ["time", "event"]] = 400, 0
    d = d.assign(left=d.time - d.event, right=d.time.where(d.event == 1))
    d.loc[d.index < 20, ["u", "surgeon"]] = np.nan
    found, expected = (
        js.parametric(f"{outcome} ~ x + z", rows, **options)
        for rows in (js.scan(d, block_rows=200), d)
    )
    assert repr(found) == repr(expected)
    close(found.cov, expected.cov, 1e-5, 1e-9)
    close(*(fit.survival(d.dropna()[:3], [20]).upper for fit in (found, expected)), 1e-6)
