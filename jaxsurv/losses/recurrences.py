"""Reverse cumulative operations that restart at segment ends."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.engine.assembly import align
from jaxsurv.engine.linalg import full_precision

# fold(own value, link to the next position, result at the next position)
Fold = Callable[[Array, Array, Array], Array]
_RUN = 128


def _add(value: Array, decay: Array, later: Array) -> Array:
    return value + decay * later


def _max(value: Array, continues: Array, later: Array) -> Array:
    return jnp.where(continues, jnp.maximum(value, later), value)


def _sequential(fold: Fold, values: Array, links: Array) -> Array:
    """One step per position: the fastest form on a CPU. The last link must be zero."""
    if fold is _add and len(values) > 16 * _RUN and values.dtype != jnp.float64:
        return _in_runs(fold, values, links)

    def step(later: Array, here: tuple[Array, Array]) -> tuple[Array, Array]:
        result = fold(*here, later)
        return result, result

    with jax.named_scope("one_by_one"):  # so that lowered code shows which form it has
        return lax.scan(step, jnp.zeros_like(values[0]), (values, links), reverse=True)[1]


def _in_runs(fold: Fold, values: Array, links: Array) -> Array:
    """Scan short runs side by side, then join them, so that round-off cannot pile up."""
    runs = -(-len(values) // _RUN)

    def stack(array: Array) -> Array:
        padded = jnp.pad(array, [(0, runs * _RUN - len(array))] + [(0, 0)] * (array.ndim - 1))
        return jnp.swapaxes(padded.reshape(runs, _RUN, *array.shape[1:]), 0, 1)

    within = _sequential(fold, stack(values), stack(links))
    reach = lax.cumprod(stack(links), reverse=True)
    heads = _sequential(fold, within[0], reach[0])
    whole = fold(within, reach, jnp.roll(heads, -1, axis=0)[None])
    return jnp.swapaxes(whole, 0, 1).reshape(-1, *values.shape[1:])[: len(values)]


def _parallel(fold: Fold, values: Array, links: Array) -> Array:
    """Double each position's reach at every step (Hillis and Steele 1986), for accelerators.

    `lax.associative_scan` does less arithmetic, but is unrolled, and takes ten times as long to
    compile.
    """

    def double(so_far: tuple[Array, Array], reach: Array) -> tuple[tuple[Array, Array], None]:
        values, links = so_far
        inside = align(jnp.arange(len(values)) + reach < len(values), values)
        later, onwards = (jnp.roll(part, -reach, axis=0) for part in so_far)
        return (jnp.where(inside, fold(values, links, later), values), links * onwards), None

    reaches = 1 << jnp.arange((len(values) - 1).bit_length())
    return lax.scan(double, (values, links), reaches)[0][0]


@partial(jax.jit, static_argnums=(0, 3))
def _scan(fold: Fold, values: Array, links: Array, parallel: bool | None) -> Array:
    """With `parallel` None the platform decides, at the cost of tracing both forms."""
    links = align(links, values)
    if parallel is not None:
        return (_parallel if parallel else _sequential)(fold, values, links)
    return lax.platform_dependent(
        values, links, cpu=partial(_sequential, fold), default=partial(_parallel, fold)
    )


def reverse_sum(values: Array, decay: Array, parallel: bool | None = None) -> Array:
    """Solve s[k] = values[k] + decay[k] * s[k + 1] along the first axis."""
    return _scan(_add, values, decay, parallel)


def running_shift(
    peaks: Array, continues: Array, parallel: bool | None = None
) -> tuple[Array, Array]:
    """Return the reverse running maximum of finite `peaks`, and the decay between its steps.

    Numbers scaled by exp(-shift) then add up by `reverse_sum` without overflow. Results do
    not depend on the shift, so it carries no derivative.
    """
    shift = _scan(_max, lax.stop_gradient(peaks), continues, parallel)
    drop = jnp.where(align(continues, shift), jnp.roll(shift, -1, axis=0) - shift, -jnp.inf)
    return shift, jnp.exp(drop)


def lowest(dtype: jnp.dtype) -> float:
    """Stand in for log 0 with a number whose sums and differences stay finite."""
    return float(jnp.finfo(dtype).min) / 8


def as_float(values: ArrayLike) -> Array:
    """Keep a floating dtype; give anything else JAX's default one."""
    array = jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def working_dtype(values: Array) -> jnp.dtype:
    """Half-precision sums cannot even count the rows."""
    return values.dtype if values.dtype.itemsize >= 4 else jnp.dtype(jnp.float32)


def forward_sum(values: Array, continues: Array) -> Array:
    """Add up along the first axis, restarting after each place where `continues` is false."""
    return reverse_sum(values[::-1], jnp.roll(continues, 1)[::-1].astype(values.dtype))[::-1]


def segment_cumlogsumexp(x: Array, continues: Array) -> Array:
    """Reverse cumulative log-sum-exp of finite `x`, restarting where `continues` is false."""
    shift, decay = running_shift(x, continues)
    return shift + jnp.log(reverse_sum(jnp.exp(x - shift), decay))


@partial(jax.jit, static_argnames="axis")
@full_precision()
def reverse_cumlogsumexp(x: ArrayLike, *, axis: int = -1) -> Array:
    """Compute ``out[k] = log(sum(exp(x[k:])))`` in linear time.

    Values and derivatives stay finite whatever the spread of `x`. Entries of ``-inf`` add
    nothing and have zero derivative.

    Args:
        x: array ``[..., n]``.
        axis: the axis to accumulate along.

    Returns:
        An array of the same shape and floating dtype.

    Example:
        >>> log_at_risk = js.losses.reverse_cumlogsumexp(jnp.array([0.0, 800.0, -2.0]))

    Reference:
        Blelloch (1990), Prefix sums and their applications, on first-order recurrences.
    """
    values = jnp.moveaxis(as_float(x), axis, 0)
    if values.size == 0:
        return as_float(x)
    floor = lowest(values.dtype)
    continues = jnp.arange(len(values)) < len(values) - 1
    result = segment_cumlogsumexp(jnp.where(jnp.isneginf(values), floor, values), continues)
    return jnp.moveaxis(jnp.where(result <= floor, -jnp.inf, result), 0, axis)
