"""A small model of every kind that saves, and many of its figures.

``python -m tests.saved.every_kind FOLDER`` writes their files, with the figures that they give once
loaded. It uses only public calls, so a release can run it too. A folder is never written twice.
"""

import inspect
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js

TIMES = [2.0, 4.0]
NEW = pd.DataFrame({"x": [-1, 0.5], "z": [0, 1], "g": [0, 1], "centre": [0, 1], "now": "well"})
DEATH, LATE = "Surv(stop, event) ~ ", "Surv(start, stop, event) ~ "
CAUSES, STATES = (
    "Surv(stop, cause, censored='none') ~ ",
    "Surv(start, stop, cause, censored='none') ~ ",
)
BREAKS, WHO = [0, 2, 4, 9], {"subject": "id", "state": "now"}


def histories(n=240):
    """Quasi-random, so that no generator's version matters."""
    u = np.outer(np.sqrt([2, 3, 5, 7, 11, 13, 17]), np.arange(1, n + 1)) % 1
    d = pd.DataFrame({"id": np.arange(n), "x": 3 * u[0] - 1.5, "z": (u[1] < 0.5).astype(int)})
    d = d.assign(g=(u[2] < 0.5).astype(int), w=0.5 + u[2], centre=d.id % 12)
    risk = np.exp(0.4 * d.x - 0.5 * d.z + 0.8 * np.sin(d.centre)).to_numpy()
    ill, dead, after = -np.log(u[3:6]) * np.array([[7], [9], [3]]) / risk
    first = np.minimum(np.minimum(ill, dead), 3 + 5 * u[6])
    cause = np.select([first == ill, first == dead], ["ill", "dead"], "none")
    well = d.assign(stop=np.ceil(50 * first) / 50, now="well", cause=cause)
    well = well.assign(start=np.where(d.id % 5, 0, well.stop / 4), event=cause != "none")
    well = well.assign(left=np.floor(first), right=np.where(well.event, np.ceil(first), np.nan))
    later = well.assign(start=well.stop, stop=well.stop + np.ceil(50 * np.minimum(after, 3)) / 50)
    later = later.assign(now="ill", cause=np.where(after < 3, "dead", "none"))[cause == "ill"]
    return well, pd.concat([well, later], ignore_index=True)


def linear(p, x):
    return x @ p


MODELS = {
    "cox": lambda d, s: js.cox(LATE + "x + z + strata(g)", d, subject="id"),
    "cox_weighted": lambda d, s: js.cox(DEATH + "x + z", d, weights="w"),
    "cox_clustered": lambda d, s: js.cox(LATE + "x + z + strata(g)", d, cluster="centre"),
    "cox_varying": lambda d, s: js.cox(DEATH + "x + z", d, varying={"x": "log(t)"}, robust=True),
    "frailty": lambda d, s: js.cox(DEATH + "x + z + frailty(centre)", d),
    "frailties": lambda d, s: js.cox(DEATH + "s(x, k=5) + z + frailty(centre) + frailty(g)", d),
    "logit_frailty": lambda d, s: js.discrete_hazard(
        DEATH + "x + z + frailty(centre)", d, breaks=BREAKS
    ),
    "flexible_frailty": lambda d, s: js.flexible(DEATH + "x + z + frailty(centre)", d, df=2),
    "smooths": lambda d, s: js.cox(DEATH + "s(x, k=5, by=C(z))", d),
    "fine_gray_varying": lambda d, s: js.fine_gray(
        STATES + "x + z", d, cause="ill", varying={"x": [2]}
    ),
    "causes_varying": lambda d, s: js.cause_specific(CAUSES + "x + z", d, varying={"x": [2]}),
    "path": lambda d, s: js.cox_path(DEATH + "x + z", d, lambdas=[0.02]).at(0.02),
    "logit": lambda d, s: js.discrete_hazard(DEATH + "x + z", d, breaks=BREAKS),
    "poisson": lambda d, s: js.discrete_hazard(DEATH + "x", d, breaks=BREAKS, family="poisson"),
    "weibull": lambda d, s: js.parametric(DEATH + "x + z", d, ancillary="g"),
    "flexible": lambda d, s: js.flexible(DEATH + "x + z", d, df=2),
    "trained": lambda d, s: js.train(DEATH + "x + z", d, model=linear, init=np.zeros(2)),
    "fine_gray": lambda d, s: js.fine_gray(CAUSES + "x + z", d, cause="ill"),
    "cause_specific": lambda d, s: js.cause_specific(CAUSES + "x + z", d),
    "multistate": lambda d, s: js.multistate(STATES + "x + z", s, **WHO, shared="x"),
    "smr": lambda d, s: js.smr(DEATH + "x + z", d, by="centre"),
    "kaplan_meier": lambda d, s: js.kaplan_meier(DEATH + "z", d),
    "turnbull": lambda d, s: js.turnbull("Between(left, right) ~ z", d),
    "incidence": lambda d, s: js.cumulative_incidence(CAUSES + "z", d, cluster="centre"),
    "occupation": lambda d, s: js.state_occupation(STATES + "z", s, **WHO),
    "mean_count": lambda d, s: js.mean_count(STATES + "z", s, subject="id", terminal="dead"),
}


def load(path):
    return js.load(path, **({"model": linear} if path.stem.startswith("trained") else {}))


QUESTIONS = {
    "coef": lambda fit, rows, target: [fit.coef, fit.se],
    "survival": lambda fit, rows, target: fit.survival(*rows, times=TIMES),
    "given": lambda fit, rows, target: fit.survival(*rows, times=TIMES[1:], given=TIMES[0]),
    "hazard": lambda fit, rows, target: fit.hazard(*rows, times=TIMES),
    "median": lambda fit, rows, target: fit.median_survival(*rows),
    "incidence": lambda fit, rows, target: fit.incidence(*rows, times=TIMES, **target),
    "probability": lambda fit, rows, target: fit.probability(*rows, times=TIMES, **target),
    "count": lambda fit, rows, target: fit.count(TIMES),
    "ratios": lambda fit, rows, target: fit.to_frame()["ratio"],
    "effects": lambda fit, rows, target: fit.frailty.to_frame()["effect"],
    "variances": lambda fit, rows, target: [fit.frailties["centre"].variance],
    "standardised": lambda fit, rows, target: fit.standardise(
        histories()[0], {"z": [0, 1]}, **target
    ).difference(TIMES),
}


def answer(fit, question):
    rows = [NEW] if hasattr(fit, "coef") or hasattr(fit, "history") else []
    target = {"cause": "ill"} if hasattr(fit, "incidence") else {}
    found = QUESTIONS[question](fit, rows, {"state": "ill"} if hasattr(fit, "states") else target)
    if isinstance(found, js.Curves):
        found = [found.estimate, found.se]
    return np.array(found, float).tolist()


def write(folder):
    folder.mkdir()
    expected = {}
    for name, make in MODELS.items():
        fit = make(*histories())
        if not hasattr(fit, "save"):
            continue
        fit.save(folder / f"{name}.jsurv")
        if "exact" in inspect.signature(fit.save).parameters:
            fit.save(folder / f"{name}_exact.jsurv", exact=True)
    for path in sorted(folder.iterdir()):
        loaded, expected[path.stem] = load(path), {}
        for question in QUESTIONS:
            try:
                expected[path.stem][question] = answer(loaded, question)
            except (AttributeError, KeyError, TypeError, js.DataError):
                continue  # this model is not asked that
    (folder / "figures.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))
