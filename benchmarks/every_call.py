"""Time every public call once, to find the slowest:  python -m benchmarks.every_call ROWS [WORD]

The cohort has factors as text, gaps and untied times. Each family of calls has a new process.
"""

import argparse
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.whole_analysis import cancer_registry

LONGEST = 40  # seconds, after which a call is given up
TERMS = "age + sex + stage + smoking + bmi"
FORMULAS = {
    "F": f"Surv(days, died) ~ {TERMS}",
    "G": "Surv(days, died) ~ stage",
    "RIVALS": "Surv(days, outcome, censored='alive') ~ ",
    "MOVES": "Surv(start, stop, to, censored='none') ~ ",
}
OF_ANY_FIT = [
    "str(fit)",
    "fit.anova()",
    "fit.influence()",
    "fit.bootstrap(20)",
    "fit.profile_intervals('age')",
    "fit.save('fit.zip')",
    "js.load('fit.zip')",
]
OF_A_REGRESSION = [
    *OF_ANY_FIT,
    "fit.survival(few).plot()",
    "fit.survival(whole, T)",
    "fit.hazard(few, T)",
    "fit.restricted_mean(whole, 1000)",
    "fit.standardise(whole, {'sex': ['female', 'male']}).difference(T)",
    "fit.hazard_ratio('stage')",
    "fit.report(crude=True)",
    "fit.residuals()",
    "fit.residuals('dfbetas')",
]
OF_CAUSES = [
    "str(fit)",
    "fit.incidence(few, cause='cancer')",
    "fit.incidence(whole, times=T, cause='cancer')",
    "fit.standardise(whole, {'sex': ['female', 'male']}, cause='cancer').difference(T)",
    "fit.report()",
    "fit.save('fit.zip')",
]
STAYS = "stays, subject='id', state='state'"
# The first call of each list gives `fit`.
PYTHON = [
    ["js.read('cohort.csv')", "js.cox(F, js.scan('cohort.csv'))"],
    [
        "js.kaplan_meier(G, d)",
        "str(fit)",
        "fit.plot().figure.savefig('curves.png')",
        "fit.table()",
        "fit.survival(T)",
        "fit.hazard()",
        "fit.restricted_mean(1000)",
        "fit.difference(T)",
        "fit.median_follow_up()",
        "fit.save('fit.zip')",
        "js.kaplan_meier(G, d, cluster='hospital').survival(T)",
        "js.logrank(G, d)",
        "js.life_table(G, d, breaks=B)",
        "js.rates(G, d)",
        "js.baseline_table(d, ['age', 'sex', 'bmi', 'smoking'], by='stage')",
        "js.split('Surv(days, died)', d, at=T)",
        "js.time_updated('Surv(days, died)', d, labs, subject='id', at='day')",
        "js.background_rates(d, life, time='days', unit=365.25, year=None, by=None)",
        "js.pseudo_values('Surv(days, died) ~ 1', d, times=T)",
        "js.turnbull('Between(left, right) ~ sex', d)",
    ],
    [
        "js.cox(F, d)",
        *OF_A_REGRESSION,
        "fit.baseline()",
        "fit.median_survival(whole)",
        "fit.concordance()",
        "fit.test_ph()",
        "fit.plot_schoenfeld('age')",
        "fit.residuals('scaled-schoenfeld')",
        "js.compare(js.cox(F.replace('~ age + ', '~ '), d), fit)",
        "js.pool([fit, js.cox(F, d.assign(bmi=d.bmi + d.id % 2))])",
    ],
    [
        "js.cox(F, d, cluster='hospital')",
        "fit.survival(few, T)",
        "fit.test_ph()",
        "js.cox(F + ' + strata(region)', d)",
        "js.cox(F, d, varying={'age': [365]})",
        "js.cox(F, d, varying={'age': 'log(t)'})",
        "js.cox(F.replace('~ age', '~ s(age)'), d)",
        "js.cox(F + ' + sex:age', d).subgroups('age')",
        "js.smr(F, d, by='hospital')",
    ],
    ["js.cox(F + ' + frailty(hospital)', d)", "str(fit)", "fit.survival(few, T)"],
    ["js.cox_path(F, d)", "fit.best", "fit.best.survival(whole, T)"],
    ["js.discrete_hazard(F, d, breaks=B)", *OF_A_REGRESSION, "fit.goodness_of_fit()"],
    ["js.parametric(F, d)", *OF_A_REGRESSION, "fit.quantiles(whole, 0.5)", "fit.mean(whole)"],
    ["js.flexible(F, d)", *OF_A_REGRESSION, "fit.quantiles(whole, 0.5)"],
    [
        "js.compare_families(F, d)",
        "js.hazard_model(F, d, log_hazard=log_hazard, init=np.r_[-7, np.zeros(9)])",
        "js.maximum_likelihood(loglik, -7.0, d[['days', 'died']])",
        "js.train(F, d.dropna(), model=lambda p, x: x @ p, init=np.zeros(8))",
    ],
    [
        "js.cumulative_incidence(RIVALS + 'stage', d)",
        "str(fit)",
        "fit.plot().figure.savefig('curves.png')",
        "js.gray_test(RIVALS + 'stage', d, cause='cancer')",
        f"js.state_occupation(MOVES + '1', {STAYS})",
        "js.mean_count(MOVES + '1', stays, subject='id', terminal='dead')",
    ],
    ["js.cause_specific(RIVALS + TERMS, d)", *OF_CAUSES],
    [
        "js.fine_gray(RIVALS + TERMS, d, cause='cancer')",
        *(call.replace(", cause='cancer'", "") for call in OF_CAUSES),
    ],
    [f"js.multistate(MOVES + 'age + sex', {STAYS})", "fit.probability(stays[:5], 'ill', T)"],
    [
        "js.cox(F, whole).survival(whole, T)",
        "js.metrics.auc(outcome, fit, T)",
        "js.metrics.brier_score(outcome, fit, T)",
        "js.metrics.integrated_brier_score(outcome, fit, T)",
        "js.metrics.calibration(outcome, fit, T[0])",
        "js.metrics.concordance(outcome, whole.age)",
        "js.metrics.difference(outcome, whole.age, whole.bmi, T)",
        "js.traceable.cox(whole[['age', 'bmi']].to_numpy(), "
        "js.losses.risk_sets(whole.days, whole.died)).params.block_until_ready()",
    ],
]
BREAKS, BY_STATE = ["--breaks", "0:1830:183"], ["--subject", "id", "--state", "state"]
COMMANDS = [
    ["km", "cohort.csv", FORMULAS["G"], "--plot", "curves.png"],
    ["lifetable", "cohort.csv", FORMULAS["G"], *BREAKS],
    ["logrank", "cohort.csv", FORMULAS["G"]],
    ["cox", "cohort.csv", FORMULAS["F"], "--test-ph", "--save", "fit.zip"],
    ["predict", "fit.zip", "cohort.csv", "--times", "365,730", "--format", "csv"],
    ["discrete", "cohort.csv", FORMULAS["F"], *BREAKS],
    *(
        [name, "cohort.csv", FORMULAS["F"]]
        for name in ("parametric", "flexible", "families", "path")
    ),
    ["turnbull", "cohort.csv", "Between(left, right) ~ sex"],
    ["incidence", "cohort.csv", FORMULAS["RIVALS"] + "stage"],
    ["gray", "cohort.csv", FORMULAS["RIVALS"] + "stage", "--cause", "cancer"],
    ["finegray", "cohort.csv", FORMULAS["RIVALS"] + TERMS, "--cause", "cancer"],
    ["causespecific", "cohort.csv", FORMULAS["RIVALS"] + TERMS],
    ["states", "stays.csv", FORMULAS["MOVES"] + "1", *BY_STATE],
    ["multistate", "stays.csv", FORMULAS["MOVES"] + "age + sex", *BY_STATE],
    ["meancount", "stays.csv", FORMULAS["MOVES"] + "1", *BY_STATE[:2], "--terminal", "dead"],
    ["pseudo", "cohort.csv", "Surv(days, died) ~ 1", "--times", "365,730", "--format", "csv"],
    ["smr", "cohort.csv", FORMULAS["F"], "--by", "hospital"],
]


def write_tables(rows, folder):
    d, random = cancer_registry(rows, seed=7), np.random.default_rng(7)
    d["days"] -= 0.999 * random.random(rows)
    d["hospital"] = random.integers(max(rows // 500, 40), size=rows)
    d["outcome"] = np.where(d.died, random.choice(["cancer", "other"], rows), "alive")
    seen = d.days - 180 * random.random(rows)
    d["left"] = np.where(d.died, seen.clip(0), d.days)
    d["right"] = np.where(d.died, d.days + 180 * random.random(rows), np.inf)
    # An illness and death model, of about as many rows.
    people = d.loc[: rows * 3 // 4, ["id", "age", "sex", "days", "died"]]
    relapse, end = (
        3 * people.days * random.random(len(people)),
        np.where(people.died, "dead", "none"),
    )
    ill = relapse < people.days
    first = people.assign(
        start=0.0, stop=relapse.clip(None, people.days), state="well", to=np.where(ill, "ill", end)
    )
    second = people.assign(start=relapse, stop=people.days, state="ill", to=end)[ill]
    d.to_csv(folder / "cohort.csv", index=False)
    pd.concat([first, second]).to_csv(folder / "stays.csv", index=False)


def names():
    import jax.numpy as jnp

    import jaxsurv as js

    d, stays = pd.read_csv("cohort.csv"), pd.read_csv("stays.csv")
    whole = d.dropna()
    return FORMULAS | {
        "js": js,
        "np": np,
        "d": d,
        "stays": stays,
        "whole": whole,
        "few": whole[:5],
        "outcome": js.Surv(whole.days, whole.died),
        "labs": pd.DataFrame({"id": d.id, "day": d.days / 2, "hb": d.bmi.fillna(20) / 2}),
        "life": pd.DataFrame({"age": range(131), "rate": 4e-5 * 1.09 ** np.arange(131)}),
        "TERMS": TERMS,
        "T": [365, 730, 1095],
        "B": range(0, 1831, 183),
        "log_hazard": lambda p, t, x: p[0] + p[1] * jnp.log1p(t / 365) + x @ p[2:],
        "loglik": lambda rate, row: row["died"] * rate - jnp.exp(rate) * row["days"],
    }


def give_up(*_):
    raise TimeoutError


def time_calls(calls):
    """Print each call's time, and how much of that went in tracing and compiling."""
    import jax

    from benchmarks.worker import covered

    scope, spans = names(), []
    jax.monitoring.register_event_time_span_listener(lambda _, *span, **__: spans.append(span))
    signal.signal(signal.SIGALRM, give_up)
    warnings.simplefilter("ignore")
    for call in calls:
        spans.clear()
        signal.alarm(LONGEST)
        began, note = time.perf_counter(), ""
        try:
            scope.setdefault("fit", eval(call, scope))
        except Exception as error:
            note = f" ({type(error).__name__}: {str(error)[:100]})"
        seconds = time.perf_counter() - began
        signal.alarm(0)
        family = calls[0].partition("(")[0] + ": " if call.startswith(("fit", "str")) else ""
        print(f"| {seconds:.2f} | {covered(spans):.2f} | {family}`{call}`{note} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=int)
    parser.add_argument("word", nargs="?", default="", help="keep the families whose calls have it")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write_tables(options.rows, Path(folder))
        print("| Seconds | Of which compiling | Call |\n|--:|--:|---|", flush=True)
        root = str(Path(__file__).parents[1])
        for calls in (own for own in PYTHON if options.word in " ".join(own)):
            code = f"import sys; sys.path.append({root!r}); import benchmarks.every_call as own"
            subprocess.run([sys.executable, "-c", f"{code}; own.time_calls({calls!r})"], cwd=folder)
        for command in (own for own in COMMANDS if options.word in f"jaxsurv {own[0]}"):
            began, whole = time.perf_counter(), [sys.executable, "-m", "jaxsurv", *command]
            done = subprocess.run(whole, cwd=folder, capture_output=True, text=True)
            note = f" ({done.stderr.strip()[-100:]})" if done.returncode else ""
            print(
                f"| {time.perf_counter() - began:.2f} | | `jaxsurv {command[0]}`{note} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
