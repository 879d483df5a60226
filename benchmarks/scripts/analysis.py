"""A whole analysis, as a registry's statistician would write it:  analysis.py FILE MODELS"""

import sys
from pathlib import Path

import jaxsurv as js

cohort = js.read(sys.argv[1])
group, *models = Path(sys.argv[2]).read_text().splitlines()

curves = js.kaplan_meier(f"Surv(days, died) ~ {group}", cohort)
print(curves)
curves.plot().figure.savefig("curves.png")
print(js.logrank(f"Surv(days, died) ~ {group}", cohort))

answer = []
for terms in models:
    fit = js.cox(f"Surv(days, died) ~ {terms}", cohort)
    print(fit)
    answer += [fit.coef.abs().sum(), fit.se.sum()]

test = fit.test_ph()
print(test)
survival = fit.survival(cohort.dropna()[:5], [365, 730, 1095])
print(survival)

answer += [test["statistic"].iloc[-1], survival.estimate.sum(), survival.se.sum()]
print(*answer)
