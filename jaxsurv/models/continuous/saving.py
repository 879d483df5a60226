"""A continuous-time model's part of a saved file. Every key here is part of the file format."""

from collections.abc import Callable
from dataclasses import astuple
from typing import Any, cast

from jaxsurv.engine.parameters import UserFunction
from jaxsurv.fitting.saving.formulas import Saved, Supplied, dump_basis, load_basis
from jaxsurv.losses.quadrature import Rule
from jaxsurv.models.continuous.hazards import Differentiated, Hazard, Integrated, Parametric
from jaxsurv.models.continuous.log_linear import LogLinear
from jaxsurv.models.continuous.quantities import InTime
from jaxsurv.models.continuous.royston_parmar import Knots, RoystonParmar
from jaxsurv.models.continuous.wrappers import Cured


def dump_hazard(hazard: Hazard, in_time: InTime, probe: Callable[[UserFunction], Saved]) -> Saved:
    own: dict[str, Any]
    if isinstance(hazard, Cured):
        return {**dump_hazard(hazard.inner, in_time, probe), "cure": hazard.columns}
    if isinstance(hazard, Parametric):
        own = {"scales": hazard.strata, "ancillary": hazard.ancillary}
        return {"form": "parametric", "columns": hazard.columns, **own}
    if isinstance(hazard, RoystonParmar):
        own = {"scale": hazard.scale, "varying": hazard.varying, "knots": list(in_time or ())}
        return {"form": "spline", "columns": hazard.columns, **own}
    if isinstance(hazard, LogLinear):
        basis, rule = cast(tuple, in_time)
        own = {"basis": dump_basis(basis), "rule": list(astuple(rule))}
        return {"form": "formula", "columns": hazard.columns, **own}
    assert isinstance(hazard, Integrated | Differentiated)
    own = {"columns": hazard.columns, **probe(hazard.function)}
    if isinstance(hazard, Integrated):
        return {"form": "log_hazard", "rule": list(astuple(hazard.rule)), **own}
    return {"form": "cumulative_hazard", **own}


def load_hazard(
    saved: Saved, supplied: Supplied, columns: int, function: Callable[[str], UserFunction]
) -> tuple[Hazard, InTime]:
    if "cure" in saved:
        bare = {key: value for key, value in saved.items() if key != "cure"}
        inner, in_time = load_hazard(bare, supplied, columns, function)
        return Cured(inner, saved["cure"]), in_time
    if (form := saved["form"]) == "parametric":
        return Parametric(
            saved["family"], columns, saved["scales"], 1.0, saved.get("ancillary", ())
        ), None
    if form == "spline":
        return RoystonParmar(saved["scale"], columns, saved["varying"]), Knots(*saved["knots"])
    if form == "formula":
        basis = load_basis(saved["basis"], supplied)
        return LogLinear(len(basis.names), columns), (basis, Rule(*saved["rule"]))
    if form == "log_hazard":
        return Integrated(function(form), Rule(*saved["rule"]), adaptive=True), None
    return Differentiated(function(form)), None
