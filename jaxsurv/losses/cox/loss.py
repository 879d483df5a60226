"""The Cox loss, for every method of handling ties."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.binning import bucket
from jaxsurv.engine.linalg import full_precision
from jaxsurv.errors import DataError, refuse_rows, require_choice, require_count
from jaxsurv.losses.cox import exact_discrete, exact_marginal
from jaxsurv.losses.cox.likelihood import POOLED_TIES, stable_loss, sum_over_events
from jaxsurv.losses.cox.risk_sets import UNKNOWN, RiskSets, require_risk_sets
from jaxsurv.losses.pairing import common_index
from jaxsurv.losses.recurrences import as_float, working_dtype
from jaxsurv.losses.reduction import reduced, require_reduction, usable

EXACT_LOSSES: dict[str, Callable[..., Array]] = {
    "exact-discrete": exact_discrete.discrete_losses,
    "exact-marginal": exact_marginal.marginal_losses,
}
TIES = (*POOLED_TIES, *EXACT_LOSSES)


def require_ties(ties: str) -> None:
    if isinstance(ties, str) and ties == "exact":
        raise DataError(
            'Packages disagree on "exact" ties. Pass "exact-discrete" for that of R (SAS\'s '
            "DISCRETE, Stata's exactp) or \"exact-marginal\" for that of SAS (Stata's exactm)."
        )
    require_choice("ties", ties, TIES)


def exact_bound(ties: str, rows: int, counts: np.ndarray, late_entry: bool) -> int:
    """Give the static size that an exact loss needs, from the events per time; refuse excess."""
    if ties == "exact-marginal":
        exact_marginal.check_work(int(counts.sum()))
        return bucket(int(counts.sum()), smallest=256) if counts.sum() < 4096 else int(counts.sum())
    most = max(int(counts.max()), 1)
    exact_discrete.check_work(rows, len(counts), most, late_entry)
    return -(-most // 4) * 4 if most > 2 else most


def masked(log_risk: Array, sets: RiskSets, weights: Array) -> tuple[Array, Array]:
    """Make the scores of absent rows harmless. Also mark the rows whose data is sound."""
    padding = (weights == 0) | (sets.last < 0)
    sound = usable(weights) & ((sets.last != UNKNOWN) | (weights == 0))
    return jnp.where(padding & ~jnp.isfinite(log_risk), 0, log_risk), sound


@partial(jax.jit, static_argnames=("ties", "bound", "reduction"))
@full_precision()
def checked_loss(
    log_risk: Array, sets: RiskSets, weights: Array, ties: str, bound: int, reduction: str = "sum"
) -> Array:
    (log_risk, sound), by_row = masked(log_risk, sets, weights), reduction == "none"
    events = sum_over_events(weights, sets)
    if ties in EXACT_LOSSES:
        loss = EXACT_LOSSES[ties](log_risk, weights > 0, sets, bound)
        share = (loss / jnp.maximum(events, 1))[jnp.maximum(sets.last, 0)]
        fails = sets.event & (sets.last >= 0) & (weights > 0)
        loss = jnp.where(fails, share, 0) if by_row else loss.sum()
        sound &= (weights == 0) | (weights == 1)
    else:
        counts = (weights > 0).astype(log_risk.dtype)
        loss = stable_loss(log_risk, weights, counts, sets, ties, by_row)
    return reduced(loss, events.sum(), sound, reduction)


def cox(
    log_risk: ArrayLike,
    sets: RiskSets,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    *,
    max_ties: int | None = None,
    reduction: str = "sum",
) -> Array:
    """Compute Cox's negative log partial likelihood, to train or fit any log relative risk.

    Args:
        log_risk: ``[n]`` log relative risks, in the row order given to `risk_sets`.
        sets: the result of `risk_sets`.
        weights: ``[n]`` non-negative sampling weights. A zero removes its row, so weights also
            serve as a padding mask. With Efron ties, tied events share their mean weight, as in R.
            The exact methods take only 0 and 1; other traced values give NaN.
        ties: ``"efron"``, ``"breslow"``, ``"exact-discrete"`` or ``"exact-marginal"``.
        max_ties: for ``"exact-discrete"`` with traced `sets`, a bound on the events at any one
            time (n by default). The work is proportional to it; the loss is NaN if it is too low.
        reduction: ``"sum"``; ``"mean"``, which divides by the weighted events; or ``"none"``, for
            the ``[n]`` terms of the sum. Those are zero for censored rows, and exact methods
            share each time's term equally among its events.

    Returns:
        A scalar in the dtype of `log_risk`; zero, with zero gradient, if there are no events. It
        is NaN if a traced weight is negative, or a row with weight has a NaN time, or an event
        that is neither 0 nor 1.

    Example:
        >>> sets = js.losses.risk_sets(trial.days, trial.event)
        >>> slope = jax.grad(lambda beta: js.losses.cox(beta * x[:, 0], sets))(0.0)

    References:
        Cox (1972), JRSS B 34, 187-220. Kalbfleisch and Prentice (1973), Biometrika 60, 267-278.
        Breslow (1974), Biometrics 30, 89-99. Efron (1977), JASA 72, 557-565.
    """
    require_ties(ties)
    require_reduction(reduction)
    common_index({"sets": sets, "log_risk": log_risk, "weights": weights})
    scores = as_float(log_risk)
    row_weights = read_weights(weights, scores, sets, ties)
    bound = static_bound(sets, ties, max_ties)
    loss = checked_loss(scores.astype(row_weights.dtype), sets, row_weights, ties, bound, reduction)
    return loss.astype(scores.dtype)


def read_weights(
    weights: ArrayLike | None, scores: Array, sets: RiskSets, ties: str, name: str = "log_risk"
) -> Array:
    """Check that all have the same rows, and give the weights in the dtype to work in."""
    require_risk_sets(sets)
    working = working_dtype(scores)
    if weights is None:
        row_weights = (np if isinstance(scores, np.ndarray) else jnp).ones(scores.shape, working)
    else:
        row_weights = weights if isinstance(weights, np.ndarray) else jnp.asarray(weights)
    for what, values in ((name, scores), ("weights", row_weights)):
        if values.shape != sets.last.shape or values.ndim != 1:
            raise DataError(
                f"`{what}` has shape {values.shape}, but the risk sets have {sets.last.shape}. "
                "Pass one value per row; use `squeeze` on a column and `jax.vmap` for a batch."
            )
    if weights is not None and not isinstance(weights, jax.Array):
        check_weights(np.asarray(weights, float), ties)
    return row_weights.astype(working)


def check_weights(weights: np.ndarray, ties: str) -> None:
    bad = ~(np.isfinite(weights) & (weights >= 0))
    refuse_rows(bad, "`weights` is negative or not finite", "Use 0 to leave a row out.")
    if ties in EXACT_LOSSES and np.any((weights != 0) & (weights != 1)):
        raise DataError(
            f'"{ties}" ties have no agreed meaning with sampling `weights`. Use `ties="efron"`; '
            "or, if the weights count identical subjects, repeat the rows or fit with `counts`."
        )


def static_bound(sets: RiskSets, ties: str, max_ties: int | None) -> int:
    rows, late_entry = len(sets.last), sets.first is not None
    if max_ties is not None:
        require_count("max_ties", max_ties, 1)
        if ties != "exact-discrete":
            raise DataError('`max_ties` applies only to `ties="exact-discrete"`. Leave it out.')
    if ties not in EXACT_LOSSES:
        return 0
    counts = np.zeros(len(sets.continues), int)
    if max_ties is None and not isinstance(sets.last, jax.core.Tracer):
        last = np.asarray(sets.last)
        np.add.at(counts, last[np.asarray(sets.event) & (last >= 0)], 1)
        return exact_bound(ties, rows, counts, late_entry)
    counts[0] = max_ties or rows
    try:
        return exact_bound(ties, rows, counts, late_entry)
    except DataError as error:
        remedy = "close over `sets` instead of passing them" + ", or set `max_ties`" * (
            ties == "exact-discrete"
        )
        raise DataError(f"{error} Traced risk sets hide their ties: {remedy}.") from None
