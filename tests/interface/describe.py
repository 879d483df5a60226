"""Describe the public interface of whichever jaxsurv is imported, through public calls alone.

After a change to it, write the snapshot again, and describe the change in CHANGELOG.md:

    python -m tests.interface.describe > tests/interface/snapshot.json
"""

import argparse
import inspect
import json
import re
import runpy
import tempfile
import warnings
from contextlib import suppress
from enum import Enum
from functools import partial
from importlib import import_module
from pathlib import Path
from unittest import mock

import pandas as pd

import jaxsurv as js

PROTOCOLS = ("__len__", "__iter__", "__getitem__", "_repr_html_")
ALONE, BY_GROUP = "Surv(weeks, relapse) ~ 1", "Surv(weeks, relapse) ~ group"
BREAKS = [0, 4, 8, 12, 16, 20, 24, 36]


def arguments(function):
    """List the arguments as a `def` would: ``["x", "y=1", "*", "z=None"]``."""
    written, star = [], False
    for p in inspect.signature(function).parameters.values():
        if p.name.startswith("_") and p.default is not p.empty:
            continue
        if p.kind == p.KEYWORD_ONLY and not star:
            written.append("*")
        star |= p.kind in (p.KEYWORD_ONLY, p.VAR_POSITIONAL)
        mark = "/" * (p.kind == p.POSITIONAL_ONLY)
        written.append(mark + str(p.replace(annotation=p.empty)))
    return written


def exported(module, prefix):
    yield prefix, module
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from exported(item, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", item


def describe_names(found):
    found["names"]["js (special)"] = [name for name in ["__version__"] if hasattr(js, name)]
    for name, item in exported(js, "js"):
        if inspect.ismodule(item):
            found["names"][name] = sorted(item.__all__)
        elif inspect.isclass(item) and issubclass(item, Exception):
            bases = [base for base in item.__mro__ if base.__module__ == "builtins"]
            found["names"][f"{name} is a"] = [base.__name__ for base in bases[:-2]]
        elif inspect.isclass(item) and issubclass(item, Enum):
            found["names"][name] = [f"{k}={v.value!r}" for k, v in item.__members__.items()]
        else:
            found["arguments"][name] = arguments(item)
            if hasattr(item, "_fields"):
                found["positions"][name] = list(item._fields)


def describe_classes(found):
    """Add the classes that the reference shows, which calls return but nobody imports."""
    pages = sorted((Path(__file__).parents[2] / "docs" / "reference").glob("*.md"))
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    for home, name in re.findall(r"^::: (jaxsurv\.\S+)\.([A-Z]\w*)$", text, re.M):
        kind = getattr(import_module(home), name)
        members = [member for member in dir(kind) if not member.startswith("_")]
        found["names"][f"class {name}"] = members
        for member in members:
            if inspect.isfunction(method := getattr(kind, member)):
                found["arguments"][f"{name}.{member}"] = arguments(method)[1:]


def results():
    """Make one of everything that has attributes. A scan and `risk_sets` promise none."""
    d = js.datasets.leukemia()
    made = {
        "Surv": js.Surv(d.weeks, d.relapse),
        "Intervals": js.Intervals([0], [1], events=[1], at_risk=[2]),
        "CubicLinear": js.CubicLinear([10]),
        "traceable.Result": js.traceable.Result(0.0, 0.0, 0, 0),
        "KaplanMeier": js.kaplan_meier(BY_GROUP, d),
        "Test": js.logrank(BY_GROUP, d),
        "CoxFit": js.cox(BY_GROUP, d),
        "DiscreteFit": js.discrete_hazard(ALONE, d, breaks=BREAKS, baseline=js.CubicLinear([16])),
        "ContinuousFit": js.parametric(BY_GROUP, d, family="gompertz"),
        "Fit": js.maximum_likelihood(lambda p, y: -((y - p) ** 2), 0.0, d.weeks.to_numpy(float)),
        "TrainedModel": js.train(BY_GROUP, d, model=lambda p, x: p * x[0], init=0.0, validation=d),
    }
    made["Curves"] = made["KaplanMeier"].survival()
    made["Bootstrap"] = made["Fit"].bootstrap(2)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("CoxFit", "DiscreteFit", "ContinuousFit", "Fit"):
            made[name].save(Path(folder, name))
            made[f"loaded {name}"] = js.load(Path(folder, name))
    return made


def describe_members(found, made):
    for label, result in made.items():
        inherited = dir(tuple) if isinstance(result, tuple) else ()
        members = [name for name in PROTOCOLS if hasattr(type(result), name)]
        for name in dir(result):
            if name.startswith("_") or name in inherited or not hasattr(result, name):
                continue
            member = getattr(result, name)
            members.append(name + "()" * callable(member))
            if callable(member) and not label.startswith("loaded"):
                found["arguments"][f"{label}.{name}"] = arguments(member)
        found["names"][label] = members


def tables(made):
    d, row = js.datasets.leukemia(), {"group": ["placebo"]}
    km, cox, curves = made["KaplanMeier"], made["CoxFit"], made["Curves"]
    discrete, continuous, trained = made["DiscreteFit"], made["ContinuousFit"], made["TrainedModel"]
    stratified = js.cox("Surv(weeks, relapse) ~ strata(group)", d)
    with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
        unconverged = js.cox(BY_GROUP, d, max_iter=1)
    return {
        "datasets.leukemia": d,
        "datasets.head_neck": js.datasets.head_neck(),
        "datasets.dialysis_registry": js.datasets.dialysis_registry(50),
        "datasets.dialysis_effects": js.datasets.dialysis_effects(),
        "life_table": js.life_table(ALONE, d, breaks=BREAKS),
        "life_table, by group": js.life_table(BY_GROUP, d, breaks=BREAKS),
        "logrank": made["Test"].table,
        "logrank, weighted, for trend": js.logrank(
            BY_GROUP, d, weighting="peto", trend={"placebo": 0, "6-MP": 1}
        ).table,
        "compare": js.compare(js.cox(ALONE, d), cox).table,
        "metrics.concordance": js.metrics.concordance(made["Surv"], d.weeks),
        "metrics.brier_score": js.metrics.brier_score(
            made["Surv"], cox.survival(d, [5])
        ).to_frame(),
        "Curves.to_frame": curves.to_frame(),
        "Curves.quantiles": curves.quantiles(),
        "KaplanMeier.table": km.table(),
        "KaplanMeier.quantiles": km.quantiles(),
        "KaplanMeier.median_follow_up": km.median_follow_up(),
        "KaplanMeier.restricted_mean": km.restricted_mean(20),
        "KaplanMeier.compare_restricted_means": km.compare_restricted_means(20),
        "Fit.summary": made["Fit"].summary(),
        "CoxFit.summary": cox.summary(),
        "CoxFit.summary, robust": js.cox(BY_GROUP, d, robust=True).summary(),
        "CoxFit.summary, unconverged": unconverged.summary(),
        "CoxFit.coef": cox.coef,
        "CoxFit.cov": cox.cov,
        "CoxFit.tests": cox.tests,
        "CoxFit.tests, rows": cox.tests.T,
        "CoxFit.wald": cox.wald("group").table,
        "CoxFit.delta": cox.delta(lambda coef: coef[0]),
        "CoxFit.profile_intervals": cox.profile_intervals(),
        "CoxFit.residuals": cox.residuals("schoenfeld"),
        "CoxFit.test_ph": cox.test_ph(),
        "CoxFit.test_ph, rows": cox.test_ph().T,
        "CoxFit.concordance": cox.concordance(),
        "CoxFit.baseline": cox.baseline(),
        "CoxFit.baseline, stratified": stratified.baseline(),
        "Bootstrap.summary": made["Bootstrap"].summary(),
        "Bootstrap.replicates": made["Bootstrap"].replicates,
        "DiscreteFit.summary": discrete.summary(),
        "DiscreteFit.coef": discrete.coef,
        "DiscreteFit.goodness_of_fit": discrete.goodness_of_fit().table,
        "DiscreteFit.join_profile": discrete.join_profile([16]),
        "DiscreteFit.surviving_fraction": discrete.surviving_fraction(),
        "ContinuousFit.summary": continuous.summary(),
        "ContinuousFit.coef": continuous.coef,
        "ContinuousFit.quantiles": continuous.quantiles(row),
        "ContinuousFit.mean": continuous.mean(row, 20),
        "ContinuousFit.surviving_fraction": continuous.surviving_fraction(row),
        "TrainedModel.history": trained.history,
        "TrainedModel.baseline": trained.baseline(),
    }


def columns(table):
    """Give the labels of a Series; for a table, its named row levels in brackets, then columns."""
    if isinstance(table, pd.Series):
        return list(table.index)
    return [*(f"[{name}]" for name in table.index.names if name is not None), *table.columns]


def describe_choices(found, made):
    """An option's words are those that it offers, in quotes, when it refuses another."""
    d, km, cox = js.datasets.leukemia(), made["KaplanMeier"], made["CoxFit"]
    on_rows = {
        "cox": ["ties", "precision"],
        "kaplan_meier": ["conf"],
        "logrank": ["weighting"],
        "parametric": ["family"],
        "life_table": ["withdrawals", "conf"],
        "discrete_hazard": ["family", "withdrawals"],
        "train": ["family", "ties"],
    }
    needs = {"life_table": {"breaks": BREAKS}, "discrete_hazard": {"breaks": BREAKS}}
    needs["train"] = {"model": None, "init": 0.0}
    calls = {
        (name, option): partial(getattr(js, name), BY_GROUP, d, **needs.get(name, {}))
        for name, options in on_rows.items()
        for option in options
    } | {
        ("metrics.concordance", "method"): partial(js.metrics.concordance, made["Surv"], d.weeks),
        ("KaplanMeier.hazard", "kernel"): km.hazard,
        ("KaplanMeier.restricted_mean", "convention"): km.restricted_mean,
        ("KaplanMeier.plot", "scale"): km.plot,
        ("CoxFit.residuals", "kind"): cox.residuals,
        ("CoxFit.test_ph", "transform"): cox.test_ph,
        ("CoxFit.baseline", "method"): cox.baseline,
        ("CoxFit.survival", "conf"): partial(cox.survival, d[:1]),
        ("DiscreteFit.join_penalty", "scale"): made["DiscreteFit"].join_penalty,
    }
    for (name, option), call in calls.items():
        try:
            call(**{option: "?"})
        except js.DataError as error:
            found["choices"][f"{name}({option}=)"] = re.findall(r"['\"]([a-z][\w-]*)", str(error))


def command_line_parser():
    """Run ``python -m jaxsurv`` up to the moment at which it would read its arguments."""
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
        ) as parse,
        suppress(SystemExit),
    ):
        runpy.run_module("jaxsurv", run_name="__main__")
    return parse.call_args.args[0]


def describe_command(found, parser, label):
    found["flags"][label], found["positions"][label] = [], []
    for action in parser._actions:
        commands = action.choices if action.nargs == argparse.PARSER else {}
        traits = ["required"] * action.required
        if action.nargs != 0 and not commands:
            traits.append({None: "one value", "?": "optional value"}.get(action.nargs, "values"))
            traits += ["from a list"] * (action.choices is not None)
        traits += ["repeatable"] * isinstance(action, argparse._AppendAction)
        if action.default not in (None, argparse.SUPPRESS):
            traits.append(f"default {action.default!r}")
        for name in action.option_strings or [action.metavar or action.dest]:
            listed = found["flags" if action.option_strings else "positions"][label]
            listed.append(f"{name}: {', '.join(traits)}" if traits else name)
            if action.choices is not None:
                found["choices"][f"{label} {name}"] = list(action.choices)
        for name, command in commands.items():
            describe_command(found, command, f"{label} {name}")


def describe():
    """Give ``{section: {subject: [what it has, ...]}}``."""
    sections = ("names", "arguments", "positions", "columns", "choices", "flags")
    found, made = {section: {} for section in sections}, results()
    describe_names(found)
    describe_members(found, made)
    describe_classes(found)
    found["columns"] = {name: columns(table) for name, table in tables(made).items()}
    describe_choices(found, made)
    describe_command(found, command_line_parser(), "jaxsurv")
    return found


if __name__ == "__main__":
    parts = [
        f' "{section}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(items)}" for key, items in entries.items())
        + "\n }"
        for section, entries in describe().items()
    ]
    print("{\n" + ",\n".join(parts) + "\n}")
