"""The subcommands for several kinds of event."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

import jaxsurv as js
from jaxsurv.cli.arguments import LOOKS
from jaxsurv.cli.commands import (
    Options,
    Result,
    analysed,
    legend_options,
    read_data,
    regression,
    take,
    tested,
)
from jaxsurv.cli.output import Output, with_notes
from jaxsurv.data.outcome.causes import find
from jaxsurv.data.tables.columns import Table
from jaxsurv.errors import DataError
from jaxsurv.results.report import Report


def _estimate(
    model: Callable[..., Any], options: Options, noun: str | None, curves: str, area: str | None
) -> Result:
    """`noun` says what there are several of; `curves` and `area` name the result's methods."""
    at = take(options, "times", "extend")
    tau = options.pop(str(area), None)
    save = options.pop("save", None)
    chosen, looks = take(options, str(noun)), take(options, *LOOKS, "stacked")
    labels = options.pop("label", [])
    if at and tau is not None:
        raise DataError(f"--{str(area).replace('_', '-')} and --times give different tables.")
    fit, notes = analysed(model, options)
    if save is not None:
        save(fit)
    kinds = [None] if noun is None else [*chosen.values()] or getattr(fit, f"{noun}s")
    frames = []
    for kind in kinds:
        own = [] if noun is None else [kind]
        if tau is None:
            frame = getattr(fit, curves)(*own, **at).to_frame().rename(columns={"curve": "group"})
        else:
            frame = getattr(fit, str(area))(*own, tau).rename_axis("group").reset_index()
        if noun is not None:
            frame.insert(1, noun, kind)
        frames.append(frame)
    table = pd.concat(frames, ignore_index=True)
    shown = [] if tau is None else [Report("", [], table.set_index("group"), [], []).text().strip()]
    report = fit._report()
    if chosen:
        wanted = str(fit.causes[find(fit._rows.kinds, chosen["cause"])])
        report = report._replace(table=report.table[report.table["cause"] == wanted])
    text = None if at else "\n\n".join([report.text(), *shown])
    output = Output(table, text, {"n": fit.n, "n_events": fit.n_events}, report.notes)
    looks |= legend_options(labels, fit._rows.groups.name)
    return with_notes(output, notes), lambda: fit.plot(**chosen, **looks)


def incidence(options: Options) -> Result:
    return _estimate(js.cumulative_incidence, options, "cause", "incidence", "time_lost")


def states(options: Options) -> Result:
    # Here --state names a column, so every state is shown.
    column = take(options, "state")

    model = partial(js.state_occupation, **column)
    return _estimate(model, options, "state", "probability", "time_in_state")


def meancount(options: Options) -> Result:
    return _estimate(js.mean_count, options, None, "count", None)


def gray(options: Options) -> Result:
    return tested(js.gray_test, options)


def finegray(options: Options) -> Result:
    return regression(js.fine_gray, options)


def causespecific(options: Options) -> Result:
    if "terms" in options:
        options["terms"] = dict(options["terms"])
    return regression(js.cause_specific, options)


def multistate(options: Options) -> Result:
    if "terms" in options:
        options["terms"] = {tuple(key.split(":")): text for key, text in options["terms"]}
    return regression(js.multistate, options)


def pseudo(options: Options) -> Result:
    if "times" not in options:
        raise DataError("Pass --times: when to take the pseudo-values, such as 365,730.")
    formula, key, area = options.pop("formula"), options.pop("id", None), options.pop("area", False)
    if key is not None and "subject" in options:
        raise DataError("With --subject, the results have its ids already. Leave out --id.")
    data, notes = read_data(options, {key} - {None})
    values = js.pseudo_values(formula, data, restricted_mean=area, **options)
    table = values.rename(columns="pseudo_{:g}".format).rename_axis(options.get("subject", "row"))
    if key is not None:
        table = table.set_axis(pd.Index(Table(data)[key], name=key))
    dropped = int(values.isna().all(axis=1).sum())
    notes += [f"Rows without a value, for missing values: {dropped:,}."] * bool(dropped)
    return Output(table.rename_axis(columns=None).reset_index(), notes=notes), None
