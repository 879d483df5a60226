"""Each subcommand turns its options into library calls."""

import inspect
import time
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.cli.arguments import READING
from jaxsurv.cli.output import Output
from jaxsurv.data.files.formats import read_table
from jaxsurv.data.files.options import TextOptions
from jaxsurv.errors import DataError

Options = dict[str, Any]
# What to print, and how to draw it if asked.
Result = tuple[Output, Callable[[], Any] | None]
_FACTS = (
    "n",
    "n_events",
    "n_dropped",
    "df",
    "loglik",
    "loglik_null",
    "aic",
    "bic",
    "converged",
    "robust",
)


def _take(options: Options, *names: str) -> Options:
    return {name: options.pop(name) for name in names if name in options}


def _data(options: Options, as_text: Collection[str] = ()) -> Any:
    path, reading = options.pop("file"), _take(options, *READING)
    choices = _take(options, "sheet", "labels")
    if not options.pop("scan", False):
        frame = read_table(path, TextOptions(**reading), as_text=as_text, **choices)
        frame.index = pd.RangeIndex(1, len(frame) + 1)  # messages count rows from 1
        return frame
    if choices:
        raise DataError("--scan reads Parquet and CSV files, which have no sheets or value labels.")
    return js.scan(path, **reading)


def _regression(model: Any, options: Options) -> Result:
    from jaxsurv.results.testing import critical_value

    level, save = options.pop("level", 0.95), options.pop("save", None)
    critical_value(level)
    if "varying" in options:
        options["varying"] = dict(options["varying"])
    fit = model(options.pop("formula"), _data(options), **options)
    if save is not None:
        fit.save(save)
    facts = {name: getattr(fit, name) for name in _FACTS} | {"tests": fit.tests.to_dict("index")}
    table, report = fit.summary(level).rename_axis("term").reset_index(), fit._report(level)
    output = Output(table, report.text(), facts, report.notes)
    if fit._estimates.effects.any():
        return output, lambda: fit.plot_forest(level=level)
    return output, lambda: fit.survival(level=level).plot()


def cox(options: Options) -> Result:
    return _regression(js.cox, options)


def parametric(options: Options) -> Result:
    return _regression(js.parametric, options)


def discrete(options: Options) -> Result:
    join = options.pop("join", None)
    if options.get("baseline") == "cubic-linear":
        options["baseline"] = js.CubicLinear(join[0] if join and len(join) == 1 else join)
    elif join is not None:
        raise DataError("--join needs --baseline cubic-linear.")
    return _regression(js.discrete_hazard, options)


def km(options: Options) -> Result:
    at = _take(options, "times", "extend")
    fit = js.kaplan_meier(options.pop("formula"), _data(options), **options)
    comparable = len(fit._groups.levels) > 1 and not fit.robust and fit.n_events > 0
    output = Output(fit.survival(**at).to_frame()) if at else Output(fit.table(), repr(fit))
    output = output._replace(
        facts={"n": fit.n, "n_events": fit.n_events}, notes=fit._report().notes
    )
    return output, lambda: fit.plot(logrank=comparable)


def lifetable(options: Options) -> Result:
    table = js.life_table(options.pop("formula"), _data(options), **options)

    def draw() -> Any:
        from jaxsurv.results.plots import plot_life_table

        return plot_life_table(table)

    return Output(table), draw


def logrank(options: Options) -> Result:
    test = js.logrank(options.pop("formula"), _data(options), **options)
    facts = {"statistic": test.statistic, "df": test.df, "p": test.p}
    table = test.table.rename_axis("group").reset_index().assign(**facts)  # type: ignore[union-attr]
    return Output(table, repr(test), {"test": test.name} | facts, test._report().notes), None


def predict(options: Options) -> Result:
    fit, quantity = js.load(options.pop("model")), options.pop("quantity", "survival")
    method = getattr(fit, quantity.replace("-", "_"), None)
    if method is None:
        raise DataError("This model has no survival curves to predict.")
    data = _data(options, fit._encoder.text_columns())  # type: ignore[union-attr]
    for name in options.keys() - inspect.signature(method).parameters.keys():
        raise DataError(f"--{name} does not apply to this model's {quantity}. Leave it out.")
    curves = method(data, **options)
    table = curves.to_frame().rename(
        columns={"curve": "row", "estimate": quantity.replace("-", "_")}
    )
    blank = int(np.isnan(curves.estimate).all(axis=1).sum())
    note = f"Rows without a prediction, for missing values or times past follow-up: {blank:,}."
    return Output(table, notes=[note] * bool(blank)), curves.plot


def benchmark(options: Options) -> Result:
    from jaxsurv.cli.benchmark import run

    return run(**options), None


def demo(options: Options) -> Result:
    cohort = js.datasets.dialysis_registry(options.get("patients", 200_000))
    truth = js.datasets.dialysis_effects()
    terms = "age + sex + diabetes + heart_failure + albumin + bmi + access + strata(network)"
    formula = f"Surv(days, died) ~ {terms}"
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        fit = js.cox(formula, cohort, cluster="facility")
        seconds.append(time.perf_counter() - began)
    table = pd.concat([truth, fit.summary()[["coef", "lower", "upper"]]], axis=1).rename(
        columns={"coef": "estimated"}
    )
    parts = [
        f"A simulated dialysis registry of {len(cohort):,} patients (not real data)",
        repr(fit),
        f"First fit, with imports and compilation: {seconds[0]:.2f} s. Warm: "
        f"{min(seconds[1:]):.2f} s.",
        f"True and estimated log hazard ratios, with 95% limits\n{table.round(4)}",
    ]

    def draw() -> Any:
        ax = fit.plot_forest()
        ax.plot(
            np.exp(truth), range(len(truth)), "|", color="C3", markersize=12, label="True value"
        )
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
        return ax

    return Output(table, "\n\n".join(parts)), draw
