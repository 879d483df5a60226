"""From a registry's two files to a paper's tables and figures. Needs jaxsurv[documents].

python registry_paper.py FOLDER

reads patients.csv and labs.csv there, and writes the results beside them. If the folder has no
patients.csv, it first simulates both files.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "registry_paper")
if not (folder / "patients.csv").exists():
    folder.mkdir(exist_ok=True)
    raw = js.datasets.dialysis_registry(5_000, facilities=100).rename_axis("id").reset_index()
    raw["began"] = pd.Timestamp("2015-01-01") + pd.to_timedelta(raw.pop("enrolled"), "D")
    raw["ended"] = raw.began + pd.to_timedelta(raw.pop("days"), "D")
    visits = raw.loc[raw.index.repeat(4), ["id", "began", "albumin"]]
    visits["taken"] = visits.pop("began") + pd.to_timedelta([-7, 90, 365, 730] * len(raw), "D")
    visits["albumin"] += np.random.default_rng(0).normal(0, 0.1, len(visits)).round(1)
    raw.drop(columns="albumin").to_csv(folder / "patients.csv", index=False, mode="x")
    visits.to_csv(folder / "labs.csv", index=False, mode="x")

patients, labs = js.read(folder / "patients.csv"), js.read(folder / "labs.csv")
outcome, years = "Surv(elapsed(began, ended, 'days'), died)", {"unit": "years", "per": 365.25}
names = {"age": "Age (years)", "sex": "Sex", "diabetes": "Diabetes", "access": "Vascular access"}
terms = "sex + diabetes + relevel(access, ref='fistula')"

# Who was in the cohort, and how they fared.
described = js.baseline_table(patients, ["age", "sex", "diabetes"], by="access", labels=names)
described.save(folder / "table1.docx")
js.rates(f"{outcome} ~ access", patients, per=36_525).to_csv(folder / "rates.csv")
km = js.kaplan_meier(f"{outcome} ~ access", patients)
ax = km.plot(**years, xlim=(0, 4), logrank=True, percent=True, legend_title=names["access"])
ax.figure.savefig(folder / "figure1.png", dpi=200)

# Hazard ratios, with albumin as it was last measured.
rows = js.time_updated(outcome, patients, labs, subject="id", at="taken", origin="began")
formula = f"Surv(start, stop, event) ~ ns(age, df=3) + albumin + {terms}"
fit = js.cox(formula, rows, subject="id", cluster="facility")
print(fit.anova(), fit.test_ph(), sep="\n\n")
table = fit.report(crude=True, labels=names | {"albumin": "Albumin (g/dL)"}, per={"albumin": 0.5})
print(table)
table.save(folder / "table2.docx")
table.plot().figure.savefig(folder / "figure2.png", dpi=200)
fit.hazard_ratio("age", reference=60).plot().figure.savefig(folder / "figure3.png", dpi=200)

# Absolute risks, adjusted for what was known at entry.
at_entry = js.cox(f"{outcome} ~ ns(age, df=3) + {terms}", patients, cluster="facility")
adjusted = at_entry.standardise(patients, {"access": ["fistula", "catheter"]})
print(adjusted.difference([365, 1095]), adjusted.compare_restricted_means(1095), sep="\n\n")
ax = adjusted.survival().plot()
ax.set(xlabel="Time (days)", ylabel="Adjusted survival")
ax.figure.savefig(folder / "figure4.png", dpi=200)
