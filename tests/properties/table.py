"""Every model and estimator, and every method that gives numbers. A new one joins by a line."""

from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js

BREAKS, TIMES = np.array([0, 2.0, 4, 9]), np.array([2.0, 4])
OUTCOMES = {
    "event": "Surv(start, stop, event)",
    "cause": "Surv(start, stop, cause, censored='none')",
    "state": "Surv(start, stop, cause, censored='none')",
    "cause, no entry": "Surv(stop, cause, censored='none')",
    "event, no entry": "Surv(stop, event)",
    "interval": "Between(left, right)",
}


class Model(NamedTuple):
    call: Any
    outcome: str = "event"
    terms: str = "x + z"
    lacks: str = ""  # the options that it does not take, and "save" unless a file keeps it whole
    functions: dict | None = None  # that `load` needs
    tolerance: float = 1e-6
    in_time: tuple = ()  # the options that are times

    def takes(self, option):
        return option not in self.lacks.split()

    def fit(self, data, terms=None, unit=1, **options):
        """Pass the rows' weights and subjects, if it takes them. `unit` rescales its times."""
        options = {"weights": "w", "subject": "id"} | options
        options = {name: value for name, value in options.items() if self.takes(name)}
        timed = {
            "breaks": BREAKS * unit,
            "times": TIMES * unit,
            "varying": {"z": [3.0 * unit]},
            "per": unit,
        }
        options |= {name: timed[name] for name in self.in_time} | (self.functions or {})
        return self.call(f"{OUTCOMES[self.outcome]} ~ {terms or self.terms}", data, **options)


def log_risk(p, x):
    return p[0] * jnp.tanh(x[0]) + p[1] * x[1]


def log_hazard(p, t, x):
    return p[0] + p[1] * jnp.log(t) + p[2] * x[0] + p[3] * x[1]


def linear(p, x):
    return x @ p


def by_interval(p, x):
    return p[:3] + x @ p[3:]


def lasso(*arguments, **options):
    return js.cox_path(*arguments, lambdas=[0.02], **options).at(0.02)


def discrete(**options):
    return Model(partial(js.discrete_hazard, **options), in_time=("breaks",))


def trained(function, init, **options):
    call, timed = partial(js.train, init=init, **options), ("breaks",) if options else ()
    return Model(call, lacks="counts", functions={"model": function}, tolerance=2e-3, in_time=timed)


MODELS = {
    "cox": Model(js.cox),
    "cox, strata": Model(partial(js.cox, ties="breslow", strata="g")),
    "cox, clusters": Model(partial(js.cox, cluster="facility"), lacks="weights"),
    "cox, plain errors": Model(js.cox, lacks="weights"),
    "cox, spline": Model(js.cox, terms="ns(x, df=3) + scale(g) + z"),
    "cox, ridge": Model(partial(js.cox, penalty=20.0)),
    "cox, steps": Model(js.cox, in_time=("varying",)),
    "cox, log_risk": Model(partial(js.cox, init=np.zeros(2)), functions={"log_risk": log_risk}),
    "frailty": Model(partial(js.cox, frailty="facility"), lacks="weights", tolerance=1e-3),
    "frailties": Model(
        js.cox, terms="x + z + frailty(facility) + frailty(g, variance=0.1)", tolerance=2e-3
    ),
    "cox_path": Model(lasso, tolerance=1e-5),
    "discrete_hazard": discrete(),
    "discrete_hazard, poisson": discrete(family="poisson"),
    "discrete_hazard, frailty": discrete(frailty="facility")._replace(tolerance=2e-3),
    "parametric": Model(js.parametric),
    "parametric, frailty": Model(
        partial(js.parametric, frailty="facility"), lacks="weights", tolerance=2e-3
    ),
    "parametric, lognormal": Model(partial(js.parametric, family="lognormal")),
    "flexible": Model(partial(js.flexible, df=2, scale="odds")),
    "hazard_model": Model(
        partial(js.hazard_model, init=np.zeros(4)),
        functions={"log_hazard": log_hazard},
        tolerance=1e-4,
    ),
    "compare_families": Model(
        partial(js.compare_families, families=["exponential", "weibull"]), lacks="save"
    ),
    "train": trained(linear, np.zeros(2)),
    "train, logit": trained(by_interval, np.zeros(5), family="logit"),
    "fine_gray": Model(partial(js.fine_gray, cause="ill"), "cause"),
    "fine_gray, steps": Model(partial(js.fine_gray, cause="ill"), "cause", in_time=("varying",)),
    "cause_specific, steps": Model(js.cause_specific, "cause", in_time=("varying",)),
    "cause_specific": Model(js.cause_specific, "cause", lacks="weights"),
    "cause_specific, weights": Model(js.cause_specific, "cause"),
    "multistate": Model(partial(js.multistate, state="now"), "state", lacks="weights"),
    "multistate, weights": Model(partial(js.multistate, state="now"), "state"),
    "smr": Model(partial(js.smr, by="facility"), lacks="weights"),
    "kaplan_meier": Model(js.kaplan_meier, terms="z"),
    "logrank": Model(js.logrank, terms="z", lacks="weights save"),
    "life_table": Model(
        js.life_table, "event, no entry", "z", "weights subject save", in_time=("breaks",)
    ),
    "rates": Model(js.rates, terms="z", lacks="weights save", in_time=("per",)),
    "turnbull": Model(js.turnbull, "interval", "z", "subject", tolerance=1e-4),
    "cumulative_incidence": Model(js.cumulative_incidence, "cause", "z"),
    "gray_test": Model(
        partial(js.gray_test, cause="ill"), "cause, no entry", "z", "weights subject save"
    ),
    "state_occupation": Model(partial(js.state_occupation, state="now"), "state", "z"),
    "mean_count": Model(partial(js.mean_count, cause="ill", terminal="dead"), "state", "z"),
    "pseudo_values": Model(
        partial(js.pseudo_values, cause="ill"),
        "cause, no entry",
        "1",
        "subject save",
        in_time=("times",),
    ),
}


@cache
def _histories(n):
    """Patients are well, and may fall ill before they die. A fifth of them enter late."""
    rng = np.random.default_rng(7)
    d = pd.DataFrame({"id": [f"MRN{number:05}" for number in range(n)], "x": rng.normal(size=n)})
    d = d.assign(z=rng.integers(0, 2, n), g=rng.integers(0, 2, n), w=rng.uniform(0.5, 3, n))
    d["facility"] = np.arange(n) % 12
    risk = np.exp(0.4 * d.x - 0.5 * d.z + rng.normal(0, 0.5, 12)[d.facility])
    ill, dead, after = (rng.exponential(mean / risk) for mean in (7, 12, 4))
    start = np.where(rng.random(n) < 0.2, rng.uniform(0, 1, n), 0).round(2)
    end = rng.uniform(3, 7.5, n)
    first = np.minimum(np.minimum(ill, dead), end)
    cause = np.select([first == ill, first == dead], ["ill", "dead"], "none")
    well = d.assign(start=start, stop=np.ceil(4 * (start + first)) / 4, now="well", cause=cause)
    later = well.assign(start=well.stop, stop=well.stop + np.ceil(4 * np.minimum(after, 3)) / 4)
    later = later.assign(now="ill", cause=np.where(after < 3, "dead", "none"))[cause == "ill"]
    rows = pd.concat([well, later], ignore_index=True).assign(event=lambda d: d.cause != "none")
    visit = np.ceil(rows.stop)
    return rows.assign(
        left=np.where(rows.event, visit - 1, rows.stop), right=visit.where(rows.event)
    )


def rows_for(model, n=150):
    rows = _histories(n)
    return (rows if model.outcome == "state" else rows[rows.now == "well"]).copy()


class Asked(NamedTuple):
    """A result, with the rows behind it and the unit of their times."""

    fit: Any
    data: pd.DataFrame
    unit: float = 1
    patients: pd.DataFrame | None = None

    @property
    def new(self):
        """The arguments before a prediction's times: new rows, if it is a regression's."""
        rows = {"x": [-1, 0.5], "z": [0, 1], "g": [0, 1], "facility": [0, 1], "now": ["well"] * 2}
        regression = hasattr(self.fit, "coef") or hasattr(self.fit, "history")
        rows = pd.DataFrame(rows) if self.patients is None else self.patients
        return (rows,) if regression else ()

    @property
    def target(self):
        if hasattr(self.fit, "states"):
            return {"state": "ill"}
        several = len(getattr(self.fit, "causes", ())) > 1 or hasattr(self.fit, "fits")
        return {"cause": "ill"} if several else {}

    def curves(self, name, power=0, **options):
        times = self.unit * TIMES
        found = getattr(self.fit, name)(*self.new, times=times, **options)
        return np.array([found.estimate, found.se]) / self.unit**power

    def means(self, name, **options):
        found = getattr(self.fit, name)(*self.new, tau=4.0 * self.unit, **options)
        return found[["estimate", "se"]] / self.unit

    def effects(self, table):
        """Keep the rows of the covariates: an intercept follows the unit of time."""
        return table[table.index.astype(str).str.contains(r"\b[xz]\b")]

    def standardised(self):
        adjusted = self.fit.standardise(self.data, {"z": [0, 1]}, **self.target)
        found = [adjusted.difference(self.unit * TIMES), adjusted.ratio(self.unit * TIMES)]
        return np.array([[curves.estimate, curves.se] for curves in found])

    def ratios(self):
        found = self.fit.hazard_ratio("x", 1, reference=0, times=self.unit * 2.0)
        return found.to_frame()[["estimate", "lower", "upper"]]

    def residuals(self):
        return self.fit.residuals("martingale").groupby(self.data.id.to_numpy()).sum()

    def frailties(self):
        tables = [own.to_frame()[["effect", "se"]] for own in self.fit.frailties.values()]
        return pd.concat(tables) if tables else None

    def table(self):
        """Keep the columns that are free of the units of time and of weight."""
        table = self.fit if isinstance(self.fit, pd.DataFrame) else self.fit.to_frame()
        if len(table) == len(self.data):  # a value for each row
            return table.set_axis(self.data.id).sort_index()
        free = {"survival", "se", "q", "rate", "lower", "upper", "ratio", "p", "estimate"}
        return table[[name for name in table if name in free]] if free & {*table} else None


METHODS = {
    "coef": lambda a: a.effects(a.fit.coef),
    "summary": lambda a: a.effects(a.fit.summary())[["coef", "se", "p", "lower", "upper"]],
    "tests": lambda a: a.fit.tests,
    "anova": lambda a: a.effects(a.fit.anova()),
    "hazard_ratio": Asked.ratios,
    "report": lambda a: a.fit.report(crude=True).to_frame()["crude_upper"][:1],
    "linear_predictor": lambda a: a.fit.linear_predictor(*a.new),
    "survival": lambda a: a.curves("survival"),
    "cumulative_hazard": lambda a: a.curves("cumulative_hazard"),
    "hazard": lambda a: a.curves("hazard", power=-1),
    "incidence": lambda a: a.curves("incidence", **a.target),
    "probability": lambda a: a.curves("probability", **a.target),
    "count": lambda a: a.curves("count"),
    "quantiles": lambda a: a.fit.quantiles(*a.new, probs=[0.3]) / a.unit,
    "median_survival": lambda a: a.fit.median_survival(*a.new) / a.unit,
    "median_follow_up": lambda a: a.fit.median_follow_up() / a.unit,
    "mean": lambda a: a.means("mean"),
    "restricted_mean": lambda a: a.means("restricted_mean"),
    "time_lost": lambda a: a.means("time_lost", **a.target),
    "time_in_state": lambda a: a.means("time_in_state", **a.target),
    "standardise": Asked.standardised,
    "test_ph": lambda a: a.fit.test_ph().filter(["x", "z", "global"], axis=0),
    "concordance": lambda a: a.fit.concordance()[["estimate", "se"]],
    "residuals": Asked.residuals,
    "frailties": Asked.frailties,
    "statistic": lambda a: [a.fit.statistic, a.fit.df],
    "best": lambda a: a.effects(a.fit.best.se),
    "to_frame": Asked.table,
}


def figures(fit, data, unit=1, names=None, new=None, without=()):
    """Call the methods in `names`, or else all that the result has and allows."""
    if isinstance(fit, pd.DataFrame):
        return {"to_frame": np.array(Asked(fit, data).table(), float)}
    asked, found = Asked(fit, data, unit, new), {}
    for name in (
        [name for name in METHODS if name in {*dir(fit)} - {*without}] if names is None else names
    ):
        with suppress(*([js.DataError] if names is None else [])):
            if (values := METHODS[name](asked)) is not None:
                found[name] = np.array(values, float)
    return found


@cache
def original(name):
    """Give a model's fit to the rows as they are, and its figures."""
    rows = rows_for(MODELS[name])
    fit = MODELS[name].fit(rows)
    return fit, figures(fit, rows)


def assert_same(found, expected, tolerance):
    assert any(np.isfinite(values).any() for values in found.values())
    for method, values in found.items():
        np.testing.assert_allclose(
            values, expected[method], tolerance, tolerance / 10, err_msg=method
        )
