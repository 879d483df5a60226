"""The models for several kinds of event. Their files are in format 2."""

import jaxsurv as js
from tests.support import competing_cohort

RISKS, STATES = "Surv(time, cause, censored=0) ~ ", "Surv(start, stop, to, censored='none') ~ "
WHO = {"subject": "id", "state": "now"}
MODELS = {
    "incidence": lambda d, s: js.cumulative_incidence(RISKS + "stage", d, cluster="family"),
    "fine_gray": lambda d, s: js.fine_gray(RISKS + "age + strata(site)", d, cause=2),
    "cause_specific": lambda d, s: js.cause_specific(RISKS + "age", d, terms={1: "stage"}),
    "occupation": lambda d, s: js.state_occupation(STATES + "arm", s, **WHO, weights="w"),
    "multistate": lambda d, s: js.multistate(STATES + "x + arm", s, **WHO, shared="x"),
    "mean_count": lambda d, s: js.mean_count(STATES + "arm", s, subject="id", terminal="dead"),
}


def figures(fit):
    rows = competing_cohort()[:2].assign(x=0.5, arm=1)
    curves = {
        "CumulativeIncidence": lambda: fit.incidence(2, [9]),
        "FineGrayFit": lambda: fit.incidence(rows, [9]),
        "CauseSpecificFit": lambda: fit.incidence(rows, 2, [9]),
        "StateOccupation": lambda: fit.probability("ill", [9]),
        "MultistateFit": lambda: fit.probability(rows, "ill", [9]),
        "MeanCount": lambda: fit.count([9]),
    }[type(fit).__name__]()
    return [*curves.estimate[:, 0], *curves.upper[:, 0]]
