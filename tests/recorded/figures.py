"""Every model's curves, contrasts and errors, in four designs.

`figures.json` holds what the hand-derived formulas of commit 2a96094 gave, but for Fine-Gray's
errors, which are now the exact jackknife's. Run as a module, this writes it again:
do so only for a value that is shown to be better.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js
from tests.properties import table

FILE = Path(__file__).with_suffix(".json")
TIMES, BREAKS = [0.3, 2, 4.1], [0, 1, 2, 3, 4, 5, 9]
NEW = pd.DataFrame({"x": [-1, 0.5], "z": [0, 1], "g": [0, 1], "facility": [0, 1], "now": "well"})
PATH = NEW.assign(start=[0.5, 2], stop=[2, 4.5])
# Each design is its outcome's times, any more terms, and options.
DESIGNS = {
    "plain": ("stop", "", {}),
    "strata and late entry": ("start, stop", " + strata(g)", {"subject": "id"}),
    "weights": ("start, stop", "", {"weights": "w", "subject": "id"}),
    "clusters": ("stop", " + strata(g)", {"cluster": "facility", "weights": "w"}),
}


def regression(fit, rows):
    yield "survival", lambda: fit.survival(NEW, TIMES)
    yield "hazard", lambda: fit.hazard(NEW, TIMES)
    yield from adjusted(fit, rows, "survival", "compare_restricted_means")


def adjusted(fit, rows, curve, means, **target):
    found = fit.standardise(rows.drop_duplicates("id"), {"z": [0, 1]}, **target)
    yield "adjusted", lambda: getattr(found, curve)(TIMES)
    yield "difference", lambda: found.difference(TIMES)
    yield "ratio", lambda: found.ratio(TIMES)
    yield "means", lambda: getattr(found, means)(4.1)


def cox(fit, rows):
    yield from regression(fit, rows)
    yield "given", lambda: fit.cumulative_hazard(NEW, TIMES, given=[0.5, 1])
    yield "path", lambda: fit.survival_along(PATH, TIMES[1:], start="start", stop="stop")
    yield "quantiles", lambda: fit.survival(NEW).quantiles([0.2, 0.4])
    yield "median", lambda: fit.median_survival(NEW)
    for method in ("breslow", "kalbfleisch-prentice"):
        yield method, partial(fit.survival, NEW, TIMES, method=method)
        yield f"{method} hazard", partial(fit.hazard, NEW, TIMES, method=method)


def frailty(fit, rows):
    for kind in ("known", "typical", "averaged"):
        yield kind, partial(fit.survival, NEW, TIMES, frailty=kind)


def discrete(fit, rows):
    yield from regression(fit, rows)
    for scale in ("hazard", "log-survival", "link"):
        yield f"{scale} difference", partial(fit.difference, NEW, NEW[:1], TIMES, scale=scale)


def continuous(fit, rows):
    yield from regression(fit, rows)
    yield "given", lambda: fit.survival(NEW, TIMES, given=[0.5, 1])
    yield "quantiles", lambda: fit.quantiles(NEW, [0.2])
    yield "mean", lambda: fit.mean(NEW, 4.1)


def fine_gray(fit, rows):
    yield "incidence", lambda: fit.incidence(NEW, TIMES)
    yield from adjusted(fit, rows, "incidence", "compare_time_lost")


def cause_specific(fit, rows):
    yield "incidence", lambda: fit.incidence(NEW, "ill", TIMES)
    yield "survival", lambda: fit.survival(NEW, TIMES)
    yield "time lost", lambda: fit.time_lost(NEW, "dead", 4.1)
    yield from adjusted(fit, rows, "incidence", "compare_time_lost", cause="ill")


def multistate(fit, rows):
    yield "probability", lambda: fit.probability(NEW, "ill", TIMES)
    yield "given", lambda: fit.probability(NEW, "dead", TIMES, initial="ill", given=1)
    yield "time in state", lambda: fit.time_in_state(NEW, "ill", 4.1, given=1)
    yield from adjusted(fit, rows, "probability", "compare_time_in_state", state="ill")


def kaplan_meier(fit, rows):
    for name in ("survival", "cumulative_hazard", "hazard"):
        yield name, partial(getattr(fit, name), TIMES)
    yield "given", lambda: fit.survival(TIMES, given=1)
    yield "means", lambda: fit.compare_restricted_means(4.1)


def incidence(fit, rows):
    yield "incidence", lambda: fit.incidence("ill", TIMES)
    yield "survival", lambda: fit.survival(TIMES)
    yield "means", lambda: fit.compare_time_lost("ill", 4.1)


def occupation(fit, rows):
    yield "probability", lambda: fit.probability("ill", TIMES)
    yield "means", lambda: fit.compare_time_in_state("ill", 4.1)


def mean_count(fit, rows):
    yield "count", lambda: fit.count(TIMES)
    yield "compared", lambda: fit.compare(4.1)


def model(call, ask, outcome="event", terms="x + z", designs=DESIGNS, clock=None, **options):
    """`clock` is the unit that times are rounded up to; 0 leaves no ties."""
    return partial(call, **options), ask, outcome, terms, designs, clock


NO_ENTRY, NO_WEIGHTS = ("plain", "clusters"), ("plain", "strata and late entry")
GROUPS = ("plain", "weights", "clusters")
MODELS = {
    "cox": model(js.cox, cox),
    "cox, no ties": model(js.cox, cox, clock=0),
    "cox, steps": model(js.cox, cox, varying={"z": [3]}),
    "cox, log(t)": model(js.cox, cox, varying={"x": "log(t)"}, clock=0),
    "frailty": model(js.cox, frailty, designs=NO_WEIGHTS, frailty="facility"),
    "logit": model(js.discrete_hazard, discrete, breaks=BREAKS),
    "cloglog": model(
        js.discrete_hazard, discrete, terms="x + z + x:t", breaks=BREAKS, family="cloglog"
    ),
    "poisson": model(js.discrete_hazard, discrete, breaks=BREAKS, family="poisson", baseline="t"),
    "weibull": model(js.parametric, continuous),
    "fine_gray": model(js.fine_gray, fine_gray, "cause", designs=NO_ENTRY, clock=0, cause="ill"),
    "fine_gray, coarse": model(
        js.fine_gray, fine_gray, "cause", designs=NO_ENTRY, clock=3, cause="dead"
    ),
    "cause_specific": model(js.cause_specific, cause_specific, "cause"),
    "cause_specific, breslow": model(js.cause_specific, cause_specific, "cause", ties="breslow"),
    "multistate": model(js.multistate, multistate, "state", state="now", subject="id"),
    "kaplan_meier": model(js.kaplan_meier, kaplan_meier, terms="z", designs=GROUPS),
    "cumulative_incidence": model(js.cumulative_incidence, incidence, "cause", "z", GROUPS),
    "state_occupation": model(
        js.state_occupation, occupation, "state", "z", GROUPS, state="now", subject="id"
    ),
    "mean_count": model(
        js.mean_count, mean_count, "state", "z", GROUPS, subject="id", terminal="dead"
    ),
}
CASES = [(name, design) for name, own in MODELS.items() for design in own[4]]


def fitted(name, design, n=400):
    call, _, outcome, terms, _, clock = MODELS[name]
    times, more, options = DESIGNS[design]
    rows = table.rows_for(table.Model(None, outcome), n)
    if clock is not None:
        rows["stop"] = np.ceil(rows.stop / clock) * clock if clock else rows.stop + rows.w / 20
    times = "start, stop" if outcome == "state" else times
    ending = "event" if outcome == "event" else "cause, censored='none'"
    if "start" not in times:
        options = {key: value for key, value in options.items() if key != "subject"}
    return call(f"Surv({times}, {ending}) ~ {terms}{more * (terms != 'z')}", rows, **options), rows


def numbers(found):
    values = [found.estimate, found.se] if isinstance(found, js.Curves) else found
    return [float(f"{value:.10g}") for value in np.ravel(np.asarray(values, float))]


def figures(name, design, n=400):
    return {key: numbers(call()) for key, call in MODELS[name][1](*fitted(name, design, n))}


if __name__ == "__main__":
    warnings.simplefilter("error")
    lines = [f"{json.dumps(': '.join(case))}: {json.dumps(figures(*case))}" for case in CASES]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
