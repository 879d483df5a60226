"""Fit a stratified, clustered Cox model to a simulated registry, and compare with the truth."""

import sys
import time

import pandas as pd

import jaxsurv as js

patients = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
cohort = js.datasets.dialysis_registry(patients)
formula = (
    "Surv(days, died) ~ age + sex + diabetes + heart_failure + albumin + bmi + access"
    " + strata(network)"
)

seconds = []
for _ in range(3):
    began = time.perf_counter()
    fit = js.cox(formula, cohort, cluster="facility")
    seconds.append(time.perf_counter() - began)

print(f"A simulated dialysis registry of {patients:,} patients (not real data)\n")
print(fit, end="\n\n")
table = fit.summary()[["coef", "lower", "upper"]].rename(columns={"coef": "estimated"})
print("True and estimated log hazard ratios, with 95% limits")
print(pd.concat([js.datasets.dialysis_effects(), table], axis=1).round(4), end="\n\n")
print(
    f"First fit, with imports and compilation: {seconds[0]:.2f} s. Warm: {min(seconds[1:]):.2f} s."
)
