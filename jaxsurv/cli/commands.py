"""Each subcommand turns its options into library calls."""

import inspect
import time
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.cli.arguments import LOOKS, READING
from jaxsurv.cli.output import Output, with_notes
from jaxsurv.data.derived import rows_where, with_columns
from jaxsurv.data.files.formats import read_table
from jaxsurv.data.files.options import TextOptions
from jaxsurv.data.formula.smooths import in_smooths
from jaxsurv.data.tables.columns import Table
from jaxsurv.data.tables.groups import level_labels
from jaxsurv.errors import DataError, quietly
from jaxsurv.results.ratio_table import Line, RatioTable
from jaxsurv.results.report import Report

Options = dict[str, Any]
# What to print, and how to draw it if asked.
Result = tuple[Output, Callable[[], Any] | None]
_QUANTITIES = ("incidence", "probability", "survival", "cumulative_hazard", "hazard")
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


def take(options: Options, *names: str) -> Options:
    return {name: options.pop(name) for name in names if name in options}


def read_data(options: Options, as_text: Collection[str] = ()) -> tuple[Any, list[str]]:
    """Give the rows, and notes on those that were left out."""
    path, reading = options.pop("file"), take(options, *READING)
    choices = take(options, "sheet", "labels")
    derived, conditions = options.pop("derive", []), options.pop("where", [])
    if options.pop("scan", False):
        if choices:
            raise DataError(
                "--scan reads Parquet and CSV files, which have no sheets or value labels."
            )
        if derived or conditions:
            raise DataError(
                "--where and --derive need the whole table. Leave out --scan, or write the "
                "expression into the formula."
            )
        return js.scan(path, **reading), []
    frame = read_table(path, TextOptions(**reading), as_text=as_text, **choices)
    frame.index = pd.RangeIndex(1, len(frame) + 1)  # messages count rows from 1
    frame, notes = with_columns(frame, derived), []
    for condition in conditions:
        frame, note = rows_where(frame, condition)
        notes.append(note)
    return frame, notes


def analysed(model: Any, options: Options) -> tuple[Any, list[str]]:
    formula, (data, notes) = options.pop("formula"), read_data(options)
    return model(formula, data, **options), notes


def _labels(given: list[tuple[str, str]], names: Collection[str]) -> dict[Any, str]:
    """Read `name=text` and `name:level=text`."""
    return {
        key if key in names or ":" not in key else tuple(key.split(":", 1)): text
        for key, text in given
    }


def regression(model: Any, options: Options) -> Result:
    from jaxsurv.results.testing import critical_value

    level, save = options.pop("level", 0.95), options.pop("save", None)
    reports, transform = options.pop("report", []), options.pop("test_ph", None)
    looks, effects = take(options, "crude", "per", "label"), options.pop("effects", False)
    critical_value(level)
    if effects and (looks or reports or transform):
        raise DataError("--effects gives a table and a plot of its own. Run it alone.")
    if "varying" in options:
        options["varying"] = dict(options["varying"])
    fit, notes = analysed(model, options)
    if save is not None:
        save(fit)
    facts = {name: getattr(fit, name) for name in _FACTS} | {"tests": fit.tests.to_dict("index")}
    if frailties := {name: _frailty_facts(fit, name, level) for name in fit.frailties}:
        facts["frailties"] = frailties
    if len(frailties) == 1:
        (facts["frailty"],) = frailties.values()
    if effects:
        output = Output(_effects_table(fit, level), None, facts, fit._report(level).notes)
        finest = max(fit.frailties.values(), key=lambda own: len(own.effects))
        return with_notes(output, notes), lambda: finest.plot(level=level)
    table, report = fit.summary(level).rename_axis("term").reset_index(), fit._report(level)
    output = Output(table, report.text(), facts, report.notes)
    if transform is not None and (fit.converged or fit.infinite):
        output = _with_test(output, fit.test_ph(transform), fit._estimates)
    output = with_notes(output, notes)
    if looks or reports:
        labels = _labels(looks.get("label", []), fit._reader.columns())
        per = dict(looks.get("per", []))
        manuscript = fit.report(crude="crude" in looks, labels=labels, per=per, level=level)
        for path in reports:
            manuscript.save(path)
        return output, manuscript.plot
    if fit._estimates.effects.any() and fit._ratio is None:
        return output, lambda: fit.report(level=level).plot()
    if fit._estimates.effects.any():
        return output, lambda: _printed_ratios(fit, level).plot()
    return output, lambda: _without_covariates(fit, level).plot()


def _printed_ratios(fit: Any, level: float) -> RatioTable:
    """Take the printout's ratios. Unlike `report`, this needs no rows, so a scan will do."""
    table = fit._marked(fit._coefficients.as_read(level))
    table = table[fit._estimates.effects & ~in_smooths(fit._smooth_columns, len(table))]
    if not len(table):
        raise DataError("This fit has only smooth terms. Add --report to draw their ratios.")
    lines = []
    for name, row in table.iterrows():
        estimate, lower, upper = (row[f"{fit._ratio}{end}"] for end in ("", "_lower", "_upper"))
        status = row.get("status", "ok")
        if status == "ok" and np.isnan(estimate):
            status = "varies with time"
        figures = dict(estimate=estimate, lower=lower, upper=upper, p=row["p"], status=status)
        lines.append(Line(name, name, "", {"": figures}))
    return RatioTable(lines, fit._ratio, level, [], fit._alerts)


def _frailty_facts(fit: Any, name: str, level: float) -> Options:
    frailty = fit.frailties[name]
    facts = {
        own: getattr(frailty, own) for own in ("distribution", "variance", "median_hazard_ratio")
    }
    if frailty._groups.estimated and (fit.converged or fit.infinite):
        facts |= {"p": frailty.test.p, "limits": frailty.interval(level).to_dict("index")}
    return facts


def _effects_table(fit: Any, level: float) -> pd.DataFrame:
    """With several frailties, a first column says whose each group is."""
    if not fit.frailties:
        raise DataError("--effects needs a `frailty(...)` term in the formula.")
    tables = {name: own.to_frame(level) for name, own in fit.frailties.items()}
    tables = {name: own.set_axis(level_labels(own.index)) for name, own in tables.items()}
    whole = pd.concat(tables).rename_axis(["frailty", "group"]).reset_index()
    return whole if len(tables) > 1 else whole.drop(columns="frailty")


def _without_covariates(fit: Any, level: float) -> Any:
    if fit.frailties:
        return fit.survival(frailty="averaged", level=level)
    for name in ("survival", "incidence"):
        if (method := getattr(fit, name, None)) is not None:
            return method(level=level)
    raise DataError("A model without covariates has no ratios to draw. Use `jaxsurv states`.")


def _with_test(output: Output, tests: pd.DataFrame, estimates: Any) -> Output:
    """In a CSV file, each coefficient has its term's test, and the global one has the last row."""
    term = {at: name for name, own in estimates.terms.items() for at in own}
    own = tests.reindex([*map(term.get, output.table.index), "global"]).reset_index(drop=True)
    table = pd.concat([output.table, pd.DataFrame({"term": ["global"]})], ignore_index=True)
    text = Report("Test of proportional hazards", [], tests, [], []).text()
    return output._replace(
        text=f"{output.text}\n\n{text}",
        facts={**output.facts, "test_ph": tests.to_dict("index")},
        for_csv=table.join(own.add_prefix("ph_")),
    )


def cox(options: Options) -> Result:
    return regression(js.cox, options)


def discrete(options: Options) -> Result:
    join = options.pop("join", None)
    if options.get("baseline") == "cubic-linear":
        options["baseline"] = js.CubicLinear(join[0] if join and len(join) == 1 else join)
    elif join is not None:
        raise DataError("--join needs --baseline cubic-linear.")
    return regression(js.discrete_hazard, options)


def smr(options: Options) -> Result:
    paths, save = options.pop("report", []), options.pop("save", None)
    formula = options.pop("formula")
    data, notes = read_data(options, {options["by"]})  # a code keeps its leading zeros
    ratios = js.smr(formula, data, **options)
    for path in paths:
        ratios.save(path)
    if save is not None:
        save(ratios)
    facts = {"null_variance": ratios.null_variance, "variance": ratios.variance}
    table = ratios.to_frame().rename_axis("facility").reset_index()
    output = Output(table, repr(ratios), facts, ratios._report().notes)
    return with_notes(output, notes), ratios.plot


def path(options: Options) -> Result:
    chosen, save = options.pop("at", "best"), options.pop("save", None)
    named = {"best": "best", "1se": "best_1se"}.get(chosen)
    if not (named or 0 < (lam := pd.to_numeric(chosen, errors="coerce")) < np.inf):
        raise DataError(f"--at takes best, 1se or a positive number; got {chosen!r}.")
    if "unpenalised" in options:
        options["penalty_factors"] = dict.fromkeys(options.pop("unpenalised"), 0)
    found, notes = analysed(js.cox_path, options)
    fit = getattr(found, named) if named else found.at(lam)
    if save is not None:
        save(fit)
    steps = found.to_frame().reset_index()
    facts = {"lambda": fit.penalty, "loglik": fit.loglik, "path": steps.to_dict("records")}
    facts["converged"] = fit.converged and steps["converged"].all()
    table = fit.coef.rename_axis("term").reset_index()
    text = f"{found!r}\n\n{fit._report()._replace(title='The chosen fit', header=[]).text()}"
    return with_notes(Output(table, text, facts, found._report().notes), notes), found.plot


def km(options: Options) -> Result:
    at, tau = take(options, "times", "extend"), options.pop("restricted_mean", None)
    looks, labels = take(options, *LOOKS), options.pop("label", [])
    if at and tau is not None:
        raise DataError("--restricted-mean and --times give different tables. Run each alone.")
    save = options.pop("save", None)
    fit, notes = analysed(js.kaplan_meier, options)
    if save is not None:
        save(fit)
    comparable = len(fit._rows.groups) > 1 and not fit.robust and fit.n_events > 0
    output = Output(fit.survival(**at).to_frame()) if at else Output(fit.table(), repr(fit))
    output = output if tau is None else _restricted_means(fit, tau)
    facts = {"n": fit.n, "n_events": fit.n_events}
    output = with_notes(output._replace(facts=facts, notes=fit._report().notes), notes)
    looks |= legend_options(labels, fit._rows.groups.name)
    return output, lambda: fit.plot(logrank=comparable, **looks)


def legend_options(given: list[tuple[str, str]], column: object) -> Options:
    """The label of the groups' own column is the legend's title."""
    labels = _labels(given, [str(column)])
    return {"legend_title": labels.pop(column, None), "labels": labels}


def _restricted_means(fit: Any, tau: float) -> Output:
    means = fit.restricted_mean(tau).drop(columns="tau")
    parts = [means.rename_axis("group").reset_index().assign(quantity="mean")]
    if len(means) > 1:
        with quietly():  # any warning has just been given
            contrasts = fit.compare_restricted_means(tau)
        parts.append(contrasts.rename_axis(["group", "quantity"]).reset_index())
    table = pd.concat(parts, ignore_index=True)
    table.insert(1, "quantity", table.pop("quantity"))
    footer = [f"Differences and ratios are against {means.index[0]}."] * (len(means) > 1)
    report = Report(f"Restricted means up to {tau:g}", [], table.set_index("group"), footer, [])
    return Output(table.assign(tau=tau), f"{fit!r}\n\n{report.text()}")


def lifetable(options: Options) -> Result:
    table, notes = analysed(js.life_table, options)

    def draw() -> Any:
        from jaxsurv.results.plots import plot_life_table

        return plot_life_table(table)

    return Output(table, notes=notes), draw


def logrank(options: Options) -> Result:
    return tested(js.logrank, options)


def tested(model: Any, options: Options) -> Result:
    test, notes = analysed(model, options)
    facts = {"statistic": test.statistic, "df": test.df, "p": test.p}
    table = test.table.rename_axis("group").reset_index().assign(**facts)
    output = Output(table, repr(test), {"test": test.name} | facts, test._report().notes)
    return with_notes(output, notes), None


def predict(options: Options) -> Result:
    from jaxsurv.fitting.fit import Fit
    from jaxsurv.fitting.saving.options import POOLED
    from jaxsurv.models.path.fit import PathFit

    fit, key = js.load(options.pop("model")), options.pop("id", None)
    own = [name for name in _QUANTITIES if isinstance(fit, Fit) and hasattr(fit, name)]
    if isinstance(fit, PathFit):
        own = ["survival", "incidence"] if fit.cause is None else ["incidence"]
    if not own:
        raise DataError("This model has no survival curves to predict. `js.load` opens it.")
    if (quantity := options.pop("quantity", own[0]).replace("-", "_")) not in own:
        raise DataError(f"This model predicts {' or '.join(own)}, not {quantity}.")
    method, encoder = getattr(fit, quantity), fit._reader
    # An id keeps its spelling, unless the model reads it too.
    spelt = {key} - {None, *encoder.columns()}
    data, notes = read_data(options, encoder.text_columns() | spelt)
    ids = None if key is None else Table(data)[key]
    for name in options.keys() - inspect.signature(method).parameters.keys():
        raise DataError(f"--{name} does not apply to this model's {quantity}. Leave it out.")
    curves = method(data, **options)
    table = curves.to_frame().rename(columns={"curve": "row", "estimate": quantity})
    if ids is not None:
        name = f"id_{key}" if key in table else key
        table.insert(0, name, ids.array.repeat(len(curves.time)))
        curves = replace(curves, labels=pd.Index(ids, name=key))
    if blank := np.isnan(curves.estimate).all(axis=1).sum():
        notes.append(
            f"Rows without a prediction, for missing values or times past follow-up: {blank:,}."
        )
    if curves._about.interpolated:
        notes.append(POOLED)
    return Output(table, notes=notes), curves.plot


def benchmark(options: Options) -> Result:
    from jaxsurv.cli.benchmark.command import run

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
        ax = _printed_ratios(fit, 0.95).plot()
        rows = np.arange(len(truth)) + 0.5
        marks = ax.plot(np.exp(truth), rows, "|", color="C3", markersize=12, label="True value")
        ax.legend(handles=marks, loc="upper center", borderaxespad=0, frameon=False, fontsize=9)
        return ax

    return Output(table, "\n\n".join(parts)), draw
