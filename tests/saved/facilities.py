"""The models for facilities. Their files are in format 2."""

import jaxsurv as js
from tests.support import families

FORMULA = "Surv(time, event) ~ age + strata(site)"
MODELS = {
    "frailty": lambda: js.cox(f"{FORMULA} + frailty(family)", families()),
    "smr": lambda: js.smr(FORMULA, families(), by="family", min_patients=2),
}


def figures(fit):
    if not hasattr(fit, "frailty"):
        return fit.to_frame().dropna().drop(columns="flag").sum().tolist()
    limits = fit.frailty.interval()["upper"]
    return [*fit.survival(families()[:2], [9]).upper[:, 0], *limits, fit.frailty.test.p]
