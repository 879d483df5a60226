"""The rules of a Newton step, shared by the ordinary solver and the traceable one.

`xp` is NumPy or jax.numpy. Parameters should be scaled to about unit size.
"""

from functools import cache
from typing import Any

MOST_HALVINGS = 60
_LONGEST_STEP = 1e3
# A variance that has grown by this factor while the loss levelled off is on its way to infinity.
_DIVERGED = 1e5


@cache
def _limits(xp: Any, dtype: Any) -> tuple[float, float]:
    return float(xp.finfo(dtype).eps), float(xp.finfo(dtype).tiny)


def _precision(xp: Any, like: Any) -> float:
    return _limits(xp, like.dtype)[0]


def aliasing_threshold(xp: Any, like: Any) -> float:
    """Curvature below this share of its gross size is taken for none: 1e-11 in float64."""
    return _precision(xp, like) ** 0.703


def spectrum(xp: Any, hessian: Any, gross: Any) -> tuple[Any, Any]:
    """Give the eigenvalues, relative to the gross curvature, and their directions."""
    tiny = _limits(xp, gross.dtype)[1] ** (1 / 3)
    # A diagonal of zero, as at a saddle, gives no scale.
    scale = xp.sqrt(xp.where(gross > tiny, gross, gross.max(initial=0) + tiny))
    values, vectors = xp.linalg.eigh(hessian / (scale[:, None] * scale[None]))
    return values, vectors / scale[:, None]


def positive_inverse(xp: Any, hessian: Any, gross: Any) -> Any:
    """Invert with the eigenvalues made positive, so that a step always leads downhill."""
    values, directions = spectrum(xp, hessian, gross)
    return (
        directions / xp.maximum(xp.abs(values), 45 * _precision(xp, gross))[None]
    ) @ directions.T


def first_length(xp: Any, theta: Any, step: Any) -> Any:
    return xp.minimum(1, _LONGEST_STEP * (1 + abs(theta).max()) / abs(step).max())


def acceptable(xp: Any, before: Any, after: Any, gradient: Any, unit: Any) -> Any:
    """Near the optimum the gain is smaller than the loss's own round-off. NaN is never accepted."""
    noise = aliasing_threshold(xp, gradient) * (abs(before) + unit / 100)
    return (after <= before + noise) & xp.isfinite(after) & xp.isfinite(gradient).all()


def movement(xp: Any, theta: Any, step: Any) -> Any:
    return xp.abs(step) / xp.maximum(xp.abs(theta), 1)


def settled(xp: Any, theta: Any, step: Any, decrement: Any, unit: Any, tolerance: float) -> Any:
    small = movement(xp, theta, step).max(initial=0) <= tolerance
    return small & (decrement <= max(tolerance, 1e-8) * unit)


def levelled_off(xp: Any, theta: Any, step: Any, decrement: Any, gross: Any, unit: Any) -> Any:
    """Say whether the loss has nothing left to gain, however long the step."""
    share = aliasing_threshold(xp, gross)
    return decrement <= share * (10 * unit + gross @ xp.minimum(step**2, 1 + theta**2) / 10)


def still_moving(xp: Any, theta: Any, step: Any) -> Any:
    return movement(xp, theta, step) > _precision(xp, step) ** 0.32


def diverging(
    xp: Any, theta: Any, step: Any, variance: Any, gross: Any, first_variance: Any
) -> Any:
    """Mark the parameters that run off to infinity, once the loss has levelled off."""
    flat = variance * gross > 1 / aliasing_threshold(xp, gross)
    grown = variance > min(_DIVERGED, _precision(xp, gross) ** -0.33) * first_variance
    return (still_moving(xp, theta, step) | flat) & grown


def stalled(xp: Any, theta: Any, step: Any, decrement: Any, previous: Any, infinite: Any) -> Any:
    """Round-off, or a diverging parameter, can keep the step from shrinking any further."""
    return (decrement > 0.25 * previous) & ~xp.any(still_moving(xp, theta, step) & ~infinite)
