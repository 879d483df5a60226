"""Tables 3 to 8 and the four figures of Efron (1988), JASA 83, 414-425.

Run as `python examples/efron_1988.py [figure.png]`.
"""

import sys
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxsurv as js

trial = js.datasets.head_neck().assign(months=lambda d: d.days / 30.438)
BREAKS = {"A": np.arange(48), "B": np.r_[np.arange(0, 9, 0.5), 9:27, 27:78:2]}
A, B = {"arm": "A"}, {"arm": "B"}
# The paper takes 11 months as the estimate of the join, so its uncertainty counts.
SPLINE = js.CubicLinear(join=[11])
MODELS = {
    "life-table": "step",
    "linear": "t",
    "cubic": "t + I(t^2) + I(t^3)",
    "cubic-linear": SPLINE,
}
MONTHS = [1, 3, 5, 7, 9, 11, 15, 20, 25, 30, 35, 40, 45, 47]
FEWER_MONTHS = [1, 3, 5, 7, 9, 11, 15, 20, 25, 35, 45]
PERIODS = [0, 1, 2, 3, 4, 6, 8, 11, 14, 18, 24, 31, 38, 47]


def fit(arms, baseline, family="logit"):
    formula, rows = "Surv(months, event) ~ strata(arm)", trial[trial.arm.isin(list(arms))]
    options = {"breaks": BREAKS, "baseline": baseline, "family": family}
    # The paper counts a censored patient as at risk for the whole of the last month.
    withdrawals = None if family == "poisson" else "full"
    return js.discrete_hazard(formula, rows, withdrawals=withdrawals, **options)


def tables():
    """Give each table with (quantity, series) columns."""
    found = {number: {} for number in range(3, 9)}
    for name, baseline in MODELS.items():
        model = fit("A", baseline)
        hazard = model.hazard(A, MONTHS)
        found[3] |= {("hazard", name): hazard.estimate[0], ("hazard_se", name): hazard.se[0]}
        found[5]["survival", name] = model.survival(A, MONTHS).estimate[0]
        found[5]["log_survival_se_own_model", name] = model.log_survival(A, MONTHS).se[0]
        if baseline != "step":
            test = model.goodness_of_fit(PERIODS)
            found[4]["expected_deaths", name] = [*test.table.expected, np.nan, np.nan]
            found[4]["deviance_residual", name] = [
                *test.table.deviance_residual,
                test.statistic,
                test.p,
            ]
    actuarial = js.life_table(
        "Surv(months, event) ~ 1",
        trial[trial.arm == "A"],
        breaks=BREAKS["A"],
        withdrawals="full",
        smooth=True,
    )
    for quantity, column in (("hazard", "q_smooth"), ("hazard_se", "q_smooth_se")):
        found[3][quantity, "smoothed life-table"] = (
            actuarial.set_index("end")[column].loc[MONTHS].to_numpy()
        )
    for arm in "AB":
        model, row = fit(arm, SPLINE), {"arm": arm}
        hazard = model.hazard(row, FEWER_MONTHS)
        found[6] |= {("hazard", arm): hazard.estimate[0], ("hazard_se", arm): hazard.se[0]}
        found[6]["penalty", arm] = model.join_penalty(row, FEWER_MONTHS).to_numpy()[0]
    both = fit("AB", SPLINE)
    for name, scale in (("hazard", "hazard"), ("logit", "link")):
        gap = both.difference(A, B, FEWER_MONTHS, scale=scale)
        penalty = both.join_penalty(A, FEWER_MONTHS, versus=B, scale=scale).to_numpy()
        for suffix, values in (("", gap.estimate), ("_se", gap.se), ("_penalty", penalty)):
            found[7][f"{name}_difference{suffix}", "A-B"] = values[0]
    joins = [5, 9.5, 10, 10.5, 11, 12, 13]
    for name, arms in (("A", "A"), ("B", "B"), ("total", "AB")):
        found[8]["deviance", name] = fit(arms, SPLINE).join_profile(joins).deviance.to_numpy()

    periods = [f"{a + 1}-{b}" if b > a + 1 else str(b) for a, b in pairwise(PERIODS)]
    rows = [MONTHS, [*periods, "sum of squares", "p"], MONTHS, FEWER_MONTHS, FEWER_MONTHS, joins]
    return {
        n: pd.DataFrame(found[n], index).sort_index(axis=1)
        for n, index in zip(found, rows, strict=True)
    }


def figures():
    figure, axes = plt.subplots(2, 2, figsize=(11, 8.5), layout="constrained")
    js.kaplan_meier("Surv(days, event) ~ arm", trial).plot(axes[0, 0], band=False, logrank=True)
    axes[0, 0].set(title="1. Kaplan-Meier", xlabel="Days")
    for arm, ax in zip("AB", axes[1], strict=True):
        smooth, row = fit(arm, SPLINE), {"arm": arm}
        smooth.hazard(row).plot(axes[0, 1], label=f"Arm {arm}")
        ends = BREAKS[arm]
        fit(arm, "step").survival(row, ends).plot(
            ax, band=False, label="Life table", ls="", marker="."
        )
        smooth.survival(row, ends).plot(ax, label="Cubic-linear")
        ax.set(title=f"{'AB'.index(arm) + 3}. Arm {arm}", xlabel="Months")
        ax.legend()
    axes[0, 1].set(title="2. Cubic-linear hazards", xlabel="Months", ylabel="Hazard per month")
    axes[0, 1].set_ylim(0, 0.22)
    axes[0, 1].legend()
    return figure


if __name__ == "__main__":
    for number, table in tables().items():
        print(f"Table {number}\n{table.round(3).to_string(na_rep='')}\n")
    print(f"The best shared join is at {fit('AB', js.CubicLinear()).coef['join']:.2f} months.")
    figures().savefig(sys.argv[1] if len(sys.argv) > 1 else "efron_1988.png")
