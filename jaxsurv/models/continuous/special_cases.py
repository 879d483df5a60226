"""Which continuous-time models contain which."""

from typing import Any

import numpy as np

from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError
from jaxsurv.fitting.nesting import NOT_NESTED, offset_gap, require_spanned
from jaxsurv.losses.distributions import FAMILIES
from jaxsurv.models.continuous.hazards import Differentiated, Hazard, Integrated, Parametric
from jaxsurv.models.continuous.log_linear import LogLinear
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


def require_special_case(
    reduced: tuple[Hazard, Any], full: tuple[Hazard, Any], times: np.ndarray
) -> None:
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
    if isinstance(small.core, LogLinear) or isinstance(large.core, LogLinear):
        _require_terms_in_time(reduced, full, times)
    if isinstance(small, Cured) and not isinstance(large, Cured):
        raise DataError(f"Only the first model has a cured fraction. {NOT_NESTED}")
    if isinstance(large, Cured) and large.columns and not isinstance(small, Cured):
        raise DataError(
            "Without a cure its terms have no effect, so this test has no known distribution. Test "
            'no cure against `cure="1"`, and then that against the model with terms.'
        )


def _require_terms_in_time(
    reduced: tuple[Hazard, Any], full: tuple[Hazard, Any], times: np.ndarray
) -> None:
    """Where either log hazard is a formula in t, the first must be a sum of the second's terms."""
    (small, few), (large, many) = reduced, full
    if isinstance(small.core, Integrated | Differentiated):
        return
    if isinstance(large.core, Integrated | Differentiated):
        return
    times = np.linspace(times[times > 0].min(), times.max(), 1000)
    terms = {"exponential": 0 * times, "weibull": np.log(times), "gompertz": times}
    inner_kind, outer_kind = _kind(small.core), _kind(large.core)
    if inner_kind == "hazard" and len(few.baseline) == 2:
        inner_kind = "weibull"
    inner = few[0](times) if inner_kind is None else terms.get(inner_kind)
    if outer_kind is None:
        outer = [many[0](times)]
    else:
        outer = [terms[k] for k in (outer_kind, *_CONTAINS.get(outer_kind, ())) if k in terms]
    if inner is None or not outer:
        raise DataError(f"The first model is not a special case of the second. {NOT_NESTED}")
    require_spanned(np.c_[inner], np.column_stack(outer), None)


def require_predictors_within(
    reduced: tuple[Hazard, np.ndarray, Sample], full: tuple[Hazard, np.ndarray, Sample]
) -> None:
    """Each is a hazard, its design and its rows. What acts on a parameter must do so in both."""
    (small, inner, few), (large, outer, many) = reduced, full
    used, available = predictor_columns(small), predictor_columns(large)
    offsets = _unmatched_offsets(small.core, few, large.core, many)
    for name, columns in used.items():
        needed = np.c_[inner[:, columns], offsets] if name == "main" else inner[:, columns]
        if needed.any():
            require_spanned(needed, outer[:, available.get(name, [])], None)
    if few.strata is not None:  # each has its own scale, which an arbitrary number stands for
        scales = np.random.default_rng(0).normal(size=len(few.strata.levels))[few.strata.codes]
        ancillary = [at for name in available.keys() - {"main", "cure"} for at in available[name]]
        require_spanned(scales[:, None], outer[:, ancillary], many.strata_codes)


def _unmatched_offsets(small: Hazard, few: Sample, large: Hazard, many: Sample) -> np.ndarray:
    """An offset adds to log time in an accelerated model, and to the risk in any other."""
    accelerated = [isinstance(h, Parametric) and h.family != "gompertz" for h in (small, large)]
    if accelerated[0] == accelerated[1]:
        return offset_gap(few, many)
    zero = np.zeros(len(few.stop))
    first, second = (zero if sample.offset is None else sample.offset for sample in (few, many))
    return first + second if _kind(small) == "exponential" else np.c_[first, second]
