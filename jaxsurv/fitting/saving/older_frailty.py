"""Before format 4, a Cox fit with a frailty was a kind of its own. Restate it as a Cox fit."""

from dataclasses import replace

import numpy as np

from jaxsurv.fitting.saving.baselines import SavedBaselines
from jaxsurv.fitting.saving.formulas import Saved
from jaxsurv.fitting.saving.older_formats import upgraded_baseline, upgraded_table


def upgraded_frailty_fit(saved: Saved) -> Saved:
    distribution, variance, estimated, gain, column, levels, effects, events = saved["groups"]
    (cov, loadings, own), saved = saved["uncertainty"], dict(saved)
    if "scale" in saved:  # format 2 has standardised coefficients
        factor = np.r_[saved["scale"], np.ones(len(cov) - len(saved["scale"]))]
        cov, loadings = cov / np.outer(factor, factor), loadings * factor
        baseline = upgraded_baseline(upgraded_table(saved["table"]), saved["increments"])
        baseline = replace(baseline, slopes=baseline.slopes * factor)
        saved |= SavedBaselines(baseline.table, None, {saved["ties"]: baseline}).dump()
    columns = () if column is None else (column,)
    term = [str(levels.name), distribution, variance, estimated, columns, levels, effects, events]
    frailties = {"terms": [term], "uncertainty": [cov, loadings, own]}
    frailties |= {"falls": [gain], "limits": [saved["limits"]]}
    return saved | {"kind": "cox", "frailties": frailties, "varying": None, "probe": None}
