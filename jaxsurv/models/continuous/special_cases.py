"""Which continuous-time models contain which."""

from typing import Any

import numpy as np

from jaxsurv.errors import DataError, warn
from jaxsurv.fitting.nesting import NOT_NESTED
from jaxsurv.losses.distributions import FAMILIES
from jaxsurv.models.continuous.hazards import Hazard, Parametric
from jaxsurv.models.continuous.royston_parmar import SCALES, RoystonParmar
from jaxsurv.models.continuous.wrappers import Cured

_CONTAINS = {
    "weibull": ("exponential",),
    "gamma": ("exponential",),
    "gompertz": ("exponential",),
    "gengamma": ("exponential", "weibull", "lognormal", "gamma"),
    "hazard": ("exponential", "weibull"),
    "odds": ("loglogistic",),
    "normal": ("lognormal",),
}


def predictor_columns(hazard: Hazard) -> dict[str, list[int]]:
    """Give the design's columns that act on each parameter."""
    core: Any = hazard.core
    found = {
        "main": range(core.columns),
        "cure": hazard.columns if isinstance(hazard, Cured) else (),
    }
    if isinstance(core, Parametric):
        found |= dict(zip(FAMILIES[core.family].extras, core.ancillary, strict=False))
    found |= {"varying": core.varying} if isinstance(core, RoystonParmar) else {}
    return {name: list(columns) for name, columns in found.items()}


def _kind(core: Hazard) -> str | None:
    if isinstance(core, RoystonParmar):
        return core.scale
    return core.family if isinstance(core, Parametric) else None


def _within(few: np.ndarray, many: np.ndarray) -> bool:
    """Say whether one spline's knots are among another's. A straight line needs none."""
    return len(few) == 2 or bool(np.isclose(few[:, None], many).any(axis=1).all())


def require_special_case(reduced: tuple[Hazard, Any], full: tuple[Hazard, Any]) -> None:
    """Each is a hazard, with any knots. A function of the user's is taken on trust."""
    (small, few), (large, many) = reduced, full
    inner, outer = _kind(small.core), _kind(large.core)
    if inner and outer and inner not in (outer, *_CONTAINS.get(outer, ())):
        inner, outer = (f"{own}-scale spline" if own in SCALES else own for own in (inner, outer))
        raise DataError(f"The {inner} family is no special case of the {outer}. {NOT_NESTED}")
    if isinstance(small.core, RoystonParmar) and isinstance(large.core, RoystonParmar):
        varied = (any(_within(own, other) for other in many.varying) for own in few.varying)
        if not (_within(few.baseline, many.baseline) and all(varied)):
            raise DataError(f"The first spline's knots are not among the second's. {NOT_NESTED}")
    if isinstance(small, Cured) > isinstance(large, Cured):
        raise DataError(f"Only the first model has a cured fraction. {NOT_NESTED}")
    if isinstance(small, Cured) < isinstance(large, Cured):
        warn('No cure is a boundary, so this p is approximate: with `cure="1"`, twice too large.')
