"""Write api.md from the public signatures and docstrings."""

import inspect
from functools import cached_property
from pathlib import Path

import jaxsurv as js
from jaxsurv.fitting.bootstrap import Bootstrap
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.meaning.comparison import Comparison
from jaxsurv.fitting.meaning.fitted import Explained
from jaxsurv.fitting.meaning.hazard_ratio import HazardRatios
from jaxsurv.fitting.meaning.methods import Interpreted
from jaxsurv.fitting.meaning.standardised import (
    Standardised,
    StandardisedIncidence,
    StandardisedState,
)
from jaxsurv.fitting.pooling import PooledFit
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.models.counting.baseline_table import BaselineTable
from jaxsurv.models.counting.kaplan_meier import KaplanMeier
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.discrete.fit import DiscreteFit
from jaxsurv.models.fine_gray.fit import FineGrayFit
from jaxsurv.models.frailty.effects import Frailty
from jaxsurv.models.frailty.fit import FrailtyFit
from jaxsurv.models.incidence.cumulative_incidence import CumulativeIncidence
from jaxsurv.models.incidence.estimate import GroupEstimate
from jaxsurv.models.incidence.mean_count import MeanCount
from jaxsurv.models.incidence.state_occupation import StateOccupation
from jaxsurv.models.neural.fit import TrainedModel
from jaxsurv.models.path.fit import PathFit
from jaxsurv.models.path.path import CoxPath
from jaxsurv.models.profiling.ratios import StandardisedRatios
from jaxsurv.models.transitions.cause_specific import CauseSpecificFit
from jaxsurv.models.transitions.multistate import MultistateFit
from jaxsurv.results.ratio_table import RatioTable

RESULTS = (
    Fit,
    CoxFit,
    DiscreteFit,
    ContinuousFit,
    FrailtyFit,
    Frailty,
    StandardisedRatios,
    CoxPath,
    PathFit,
    FineGrayFit,
    CauseSpecificFit,
    MultistateFit,
    PooledFit,
    HazardRatios,
    RatioTable,
    Standardised,
    StandardisedIncidence,
    StandardisedState,
    KaplanMeier,
    CumulativeIncidence,
    StateOccupation,
    MeanCount,
    BaselineTable,
    TrainedModel,
    Bootstrap,
    js.Curves,
    js.Test,
)
# Private classes that derive from these lend their docs and methods to the public ones.
SHARED = (Fit, Comparison, GroupEstimate)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def entry(heading, call, doc):
    return f"{heading}\n\n```text\n{call}{doc.replace('``', '`')}\n```\n"


def functions(module, prefix=""):
    for name in sorted(module.__all__, key=str.lower):
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from functions(item, f"{name}.")
        elif item not in RESULTS:
            made = inspect.isfunction(item) or name in ("Surv", "Intervals", "CubicLinear")
            call = f"js.{prefix}{name}{signature(item)}\n\n" if made else ""
            members = (
                "".join(f"\n    {m.name} = {m.value}" for m in item) if name == "Status" else ""
            )
            yield entry(f"### {prefix}{name}", call, inspect.getdoc(item) + members)


def result(cls):
    owners = [c for c in cls.__mro__ if c is cls or (issubclass(c, SHARED) and c is not Fit)]
    yield entry(f"### {cls.__name__}", "", "\n\n".join(inspect.getdoc(owner) for owner in owners))
    owners += [Interpreted, Explained] * (cls is Fit)
    for name, item in (
        pair for owner in owners for pair in vars(owner).items() if pair[0][0] != "_"
    ):
        if inspect.isfunction(item) or isinstance(item, property | cached_property):
            call = f"{name}{signature(item)}\n\n" if inspect.isfunction(item) else ""
            yield entry(f"#### {cls.__name__}.{name}", call, inspect.getdoc(item))


def page():
    return "\n".join([
        "# API reference\n\nGenerated from the docstrings by `make_api.py`. "
        "Shapes are in brackets.\n",
        "## Functions and inputs\n",
        *functions(js),
        "## Results\n\nThese are returned, not constructed. "
        "Every regression fit has all that `Fit` has.\n",
        *(text for cls in RESULTS for text in result(cls)),
    ])  # fmt: skip


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
