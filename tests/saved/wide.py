"""Penalised models. Their files are in format 2."""

from unittest import mock

import numpy as np

import jaxsurv as js
from tests.support import curved

WIDE = np.sin(np.arange(6 * 201).reshape(6, 201) ** 2)


def ridge():
    with mock.patch("jaxsurv.models.cox.model.MOST_COLUMNS", 200):
        return js.cox(js.Surv(np.arange(1, 7), np.ones(6)), WIDE, penalty=50.0)


MODELS = {
    "path": lambda: js.cox_path("Surv(time, event) ~ age + stage + u1", curved()).at(0.05),
    "smooth": lambda: js.cox("Surv(time, event) ~ s(age)", curved()),
    "wide_ridge": ridge,
}


def figures(fit):
    curves = fit.survival(WIDE[:2] if len(fit.coef) > 200 else curved()[:2], [3])
    if not hasattr(fit, "smooths"):
        return curves.estimate[:, 0].tolist()
    return [*curves.upper[:, 0], *fit.smooths["edf"]]
