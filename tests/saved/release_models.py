"""Every model, with formulas of many forms, as release c9a3038 saved it.

That release ran this script to write `release/`, with the figures that it gave for each file.
The files must never be written again.
"""

import json
import tempfile
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js

FOLDER = Path(__file__).parent / "release"
KNOTS, CUT, LATE_STAGES = [55, 65], 60.5, ["II", "III"]
TIMES = [5, 20]


def patients():
    d = pd.read_csv(FOLDER.parent.parent / "reference" / "cohort.csv")[:120]
    row = np.arange(len(d))
    began = pd.Timestamp("2019-03-01") + pd.to_timedelta(11 * row, "D")
    more = {
        "CD4 #": 200.0 + 37 * row % 500,
        "CD4 %": 10.0 + 13 * row % 31,
        "blood pressure (mm/Hg)": 100 + 17 * row % 61,
        "ph.ecog": row % 3,
        "tumour-grade": np.array(["low", "it's high", "mid, or so"])[7 * row % 11 % 3],
        "smoker": row % 5 < 2,
        "month": 1 + 5 * row % 12,
        "arm": pd.Categorical.from_codes(row // 2 % 3, ["placebo", "low", "high"]),
        "born": began - pd.to_timedelta((365.25 * d.age).round(), "D"),
        "began": began,
        "ended": began + pd.to_timedelta(d.time, "D"),
    }
    return d.assign(**more)


def log_hazard(p, t, x):
    return p["level"] + p["shape"] * jnp.log(t) + x @ p["beta"]


def cumulative_hazard(p, t, x):
    return jnp.exp(log_hazard(p, t, x)) * t


def log_risk(p, x):
    return p[0] * jnp.tanh(x[0]) + p[1] * x[1]


def halve(x):
    return x / 2


def scanned(d):
    with tempfile.TemporaryDirectory() as folder:
        d.to_parquet(f"{folder}/rows.parquet")
        terms = "ns(age, df=2) + scale(`CD4 #`) + stage + strata(site) + offset(shift)"
        return js.cox(f"Surv(time, event) ~ {terms}", js.scan(f"{folder}/rows.parquet"))


def model(function, terms, outcome="time, event", **options):
    return lambda d: function(f"Surv({outcome}) ~ {terms}", d, **options)


START = {"shape": 0.0, "level": -4.0, "beta": np.zeros(2)}
BREAKS = [0, 3, 6, 10, 15, 20, 30, 60]
FAMILY_TERMS = {
    "weibull": "center(age) * treated + strata(site)",
    "exponential": "C(stage, contr.helmert) + offset(log(w))",
    "lognormal": "bs(age, df=4) + smoker",
    "loglogistic": "standardize(`blood pressure (mm/Hg)`) + C(ph.ecog, contr.diff)",
    "gamma": "I(age > CUT) + sqrt(`CD4 %`)",
    "gompertz": "halve(age) + arm",
}
MODELS = {
    "efron": model(
        js.cox,
        "scale(`blood pressure (mm/Hg)`) + log(`CD4 #` + 1) + `tumour-grade` + ph.ecog"
        " + poly(`CD4 %`, 2)",
    ),
    "breslow": model(
        js.cox,
        'C(stage, contr.treatment("II")) + I(site == "north") + np.where(arm == "low", age, 0)'
        " + C(`tumour-grade`, contr.sum)",
        ties="breslow",
    ),
    "exact_discrete": model(js.cox, "center(age) + factor(copies)", ties="exact-discrete"),
    "exact_marginal": model(js.cox, "standardize(age) + smoker:treated", ties="exact-marginal"),
    "clustered": model(
        js.cox,
        "ns(age, knots=KNOTS) + treated * strata(site) + cluster(family)",
        "entry, time, event",
    ),
    "weighted": model(js.cox, "arm + I(age^2 / 1000)", weights="w", counts="copies"),
    "robust": model(js.cox, "C(stage, levels=['III', 'I', 'II']) + np.log(age)", robust=True),
    "firth": model(js.cox, "I((age > CUT) & (treated == 1)) + I(w <= 1)", penalty="firth"),
    "ridge": model(js.cox, "cr(age, df=3) + cc(month, df=3) + cs(w, df=3)", penalty=2),
    "centred_splines": model(
        js.cox,
        "cr(age, df=3, constraints='center') + bs(`CD4 #`, df=3, degree=2)"
        ' + cc(month, df=2, constraints="center")',
    ),
    "bounded_splines": model(
        js.cox,
        "bs(age, knots=KNOTS, degree=1, lower_bound=20, upper_bound=100)"
        ' + bs(w, df=3, extrapolation="extend") + poly(shift, 2, raw=True)',
    ),
    "nested": model(
        js.cox,
        "scale(log(`CD4 #`)) + ns(center(age), df=2) + I(scale(w)^2) + exp(scale(shift) / 2)"
        " + poly(scale(`CD4 %`), 2):treated",
    ),
    "alike_names": model(js.cox, "scale(`CD4 #`) + scale(`CD4 %`)"),
    "literals": model(
        js.cox,
        'scale(age * (stage == "II")) + center(np.where(site == "east", w, 0))'
        " + I(stage.isin(LATE_STAGES)) + I(age.between(50, 70)) + {age.clip(50, 70) / 10}",
    ),
    "contrasts": model(
        js.cox,
        "C(arm, contr.poly) + C(stage, contr.SAS) + C(ph.ecog, Treatment(1)) + C(age > CUT)"
        ' + C(site, contr.treatment(base="north"))',
    ),
    "dates": model(
        js.cox,
        "elapsed(born, began, 'years') + scale(elapsed(born, began, \"days\")):treated",
        'elapsed(began, ended, "days"), event == 1',
    ),
    "expressions_beside": model(
        js.cox,
        'age + strata(stage == "I", `CD4 #` > 400) + offset(log(`CD4 %`) / 10) + offset(shift * w)',
    ),
    "learnt_offset": model(js.cox, "age + offset(scale(w))"),
    "keywords": model(js.cox, "(age + smoker) ** 2 + stage / w", strata="site", offset="shift"),
    "no_covariates": model(js.cox, "strata(site)"),
    "varying_steps": model(js.cox, "scale(age) + stage", varying={"stage": [10]}),
    "varying_spline": model(js.cox, "age + treated", varying={"treated": "ns(t, df=2)"}),
    "log_risk": model(js.cox, "scale(age) + treated", log_risk=log_risk, init=(0.0, 0.0)),
    "scan": scanned,
    "arrays": lambda d: js.cox(
        js.Surv(d.time, d.event),
        d[["age", "treated"]].to_numpy(),
        strata=d.site.to_numpy(),
        offset=d["shift"].to_numpy(),
    ),
    "table": lambda d: js.cox(js.Surv(d.time, d.event), d[["CD4 %", "stage", "smoker"]]),
    **{name: model(js.parametric, terms, family=name) for name, terms in FAMILY_TERMS.items()},
    "logit_step": model(js.discrete_hazard, "scale(age) + treated + treated:log(t)", breaks=BREAKS),
    "cloglog_spline": model(
        js.discrete_hazard,
        "`tumour-grade` + strata(age > CUT)",
        breaks=BREAKS,
        family="cloglog",
        baseline="ns(t, df=2)",
    ),
    "poisson_cubic_linear": model(
        js.discrete_hazard,
        "center(`CD4 %`) + offset(shift / 2)",
        breaks=range(0, 61, 3),
        family="poisson",
        baseline=js.CubicLinear([14]),
        cluster="family",
    ),
    "log_linear": model(js.hazard_model, "poly(age, 2)", log_hazard="ns(log(t + 1), df=2)"),
    "log_hazard": model(js.hazard_model, "scale(age) + smoker", log_hazard=log_hazard, init=START),
    "cumulative_hazard": model(
        js.hazard_model, "center(w) + treated", cumulative_hazard=cumulative_hazard, init=START
    ),
    "likelihood": lambda d: js.maximum_likelihood(
        lambda p, y: -((y - p["mean"]) ** 2) / 200, {"mean": 0.0}, d.age.to_numpy()
    ),
}
FUNCTIONS = {
    "gompertz": halve,
    **{function.__name__: function for function in (log_hazard, cumulative_hazard, log_risk)},
}


def load(name):
    own = {FUNCTIONS[name].__name__: FUNCTIONS[name]} if name in FUNCTIONS else {}
    return js.load(FOLDER / f"{name}.jsurv", **own)


def figures(name, fit):
    found = {"coef": fit.coef, "se": fit.se, "tests": fit.tests.statistic, "aic": fit.aic}
    if hasattr(fit, "survival"):
        # The release learnt an offset's transform from the new rows, so only all of them are right.
        rows, beside = patients()[: None if name == "learnt_offset" else 6], {}
        if name == "arrays":
            beside = {"strata": rows.site.to_numpy(), "offset": rows["shift"].to_numpy()}
            rows = rows[["age", "treated"]].to_numpy()
        for method in ("survival", "hazard") if hasattr(fit, "baseline") else ("survival",):
            curves = getattr(fit, method)(rows, TIMES, **beside)
            found |= {method: curves.estimate[:6], f"{method} se": curves.se[:6]}
    return {key: [float(f"{v:.11g}") for v in np.ravel(values)] for key, values in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("error")
    FOLDER.mkdir()
    lines = []
    for name, make in MODELS.items():
        make(patients()).save(FOLDER / f"{name}.jsurv")
        fit = load(name)
        expected = {"names": list(fit.coef.index), "figures": figures(name, fit)}
        lines.append(f"{json.dumps(name)}: {json.dumps(expected)}")
    (FOLDER / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
