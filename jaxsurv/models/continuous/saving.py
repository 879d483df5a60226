"""A continuous-time model's part of a saved file. Every key here is part of the file format."""

import re
from collections.abc import Callable

import numpy as np

from jaxsurv.data.formula.time_basis import TimeBasis
from jaxsurv.engine.parameters import UserFunction
from jaxsurv.errors import DataError
from jaxsurv.fitting.formula_format import Saved, Supplied, dump_basis, load_basis
from jaxsurv.losses.quadrature import Rule
from jaxsurv.models.continuous.hazards import Differentiated, Hazard, Integrated, Parametric
from jaxsurv.models.continuous.log_linear import LogLinear

_LEARNS_FROM_TIMES = re.compile(r"\b(bs|ns|cr|cs|cc)\(")
InTime = tuple[TimeBasis, Rule] | None


def require_shareable(in_time: InTime) -> None:
    if in_time and any(map(_LEARNS_FROM_TIMES.search, in_time[0].names)):
        raise DataError(
            "This fit cannot be saved with `times`, as the knots and bounds of a spline in `t` are "
            "patients' own times. Write the terms out, as in `log(t) + t`, or use `cox`."
        )


def dump_hazard(
    hazard: Hazard, in_time: InTime, probe: Callable[[UserFunction], np.ndarray]
) -> Saved:
    if isinstance(hazard, Parametric):
        return {"form": "parametric", "scales": hazard.strata}
    if in_time is not None:
        basis, rule = in_time
        return {"form": "formula", "basis": dump_basis(basis), "rule": [rule.nodes, rule.knots]}
    if isinstance(hazard, Integrated):
        rule = hazard.rule
        nodes = [rule.nodes, rule.knots]
        return {"form": "log_hazard", "probe": probe(hazard.function), "rule": nodes}
    assert isinstance(hazard, Differentiated)
    return {"form": "cumulative_hazard", "probe": probe(hazard.function)}


def load_hazard(
    saved: Saved, supplied: Supplied, columns: int, function: Callable[[str], UserFunction]
) -> tuple[Hazard, InTime]:
    if (form := saved["form"]) == "parametric":
        return Parametric(saved["family"], columns, saved["scales"]), None
    if form == "formula":
        basis = load_basis(saved["basis"], supplied)
        return LogLinear(len(basis.names)), (basis, Rule(*saved["rule"]))
    if form == "log_hazard":
        return Integrated(function(form), Rule(*saved["rule"])), None
    return Differentiated(function(form)), None
