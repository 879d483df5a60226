"""Traceable Cox and Fine-Gray fits, and the covariance of a Cox fit."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.binning import rank
from jaxsurv.data.outcome.subjects import late_starts
from jaxsurv.engine import blocks
from jaxsurv.engine.linalg import aliasing_threshold, full_precision, spectrum
from jaxsurv.engine.runtime.traces import Trace
from jaxsurv.errors import DataError, require_choice
from jaxsurv.losses import subdistribution_loss
from jaxsurv.losses.cox.likelihood import POOLED_TIES
from jaxsurv.losses.cox.loss import checked_loss, read_weights, require_ties, static_bound
from jaxsurv.losses.cox.risk_sets import RiskSets, UsersRiskSets, check_arrays, with_spare_rows
from jaxsurv.losses.pairing import common_index
from jaxsurv.losses.precision import skips_integers
from jaxsurv.losses.reduction import nan_unless
from jaxsurv.losses.subdistribution_loss import SubdistributionSets
from jaxsurv.traceable.regression import (
    Model,
    Penalty,
    Rows,
    Whitened,
    fit,
    padded,
    per_row,
    read_design,
    read_rows,
)
from jaxsurv.traceable.solving import Result


@dataclass(frozen=True)
class _Cox(Model):
    ties: str
    bound: int

    def loss(self, eta: Array, own: Array, rows: Rows) -> Array:
        return checked_loss(eta, rows.outcome, rows.weights, self.ties, self.bound)

    def lengthened(self, outcome: RiskSets, rows: int) -> RiskSets:
        return with_spare_rows(outcome, rows)


@dataclass(frozen=True)
class _FineGray(Model):
    def loss(self, eta: Array, own: Array, rows: Rows) -> Array:
        return subdistribution_loss.fine_gray(eta, rows.outcome)

    def lengthened(self, outcome: SubdistributionSets, rows: int) -> SubdistributionSets:
        weights = blocks.widen(np.asarray(outcome.weights), rows)
        return SubdistributionSets(blocks.lengthened(outcome.stays, rows), outcome.shared, weights)


def _read(
    x: ArrayLike,
    sets: RiskSets,
    weights: ArrayLike | None,
    offset: ArrayLike,
    penalty: Penalty,
    ties: str,
) -> tuple[_Cox, Trace | None, Rows]:
    require_ties(ties)
    common_index({"sets": sets, "x": x, "weights": weights, "offset": offset})
    design = read_design(x)
    mass = read_weights(weights, design[:, 0], sets, ties, "x[:, 0]")
    rows = read_rows(design, offset, mass, sets._replace(calendar=None), penalty)
    return _Cox(ties, static_bound(sets, ties, None)), *rows


def cox(
    x: ArrayLike,
    sets: RiskSets,
    weights: ArrayLike | None = None,
    *,
    offset: ArrayLike = 0.0,
    penalty: Penalty = 0.0,
    ties: str = "efron",
    init: ArrayLike | None = None,
    max_iter: int = 100,
) -> Result:
    """Fit Cox coefficients, differentiably in `x`, `weights`, `offset` and `penalty`.

    Args:
        x: ``[n, p]`` covariates, in any units.
        sets, weights, ties: as in `losses.cox`.
        offset: ``[n]`` known parts of the log relative risk.
        penalty: λ for the ridge Σ λβ²/2, as a number or ``[p]``; or a smooth function of β.
        init: ``[p]`` starting coefficients.

    Returns:
        A `Result` whose `params` are the ``[p]`` coefficients.

    Example:
        >>> sets = js.losses.risk_sets(trial.days, trial.event)
        >>> weights = jnp.ones(len(x))
        >>> slopes = jax.grad(lambda w: js.traceable.cox(x, sets, w).params[0])(weights)
        >>> robust_error = jnp.linalg.norm(weights * slopes)

    Reference:
        Verweij and van Houwelingen (1994), Statistics in Medicine 13, 2427-2436.
    """
    return fit(*_read(x, sets, weights, offset, penalty, ties), init, max_iter)


def fine_gray(
    x: ArrayLike,
    sets: SubdistributionSets,
    *,
    offset: ArrayLike = 0.0,
    penalty: Penalty = 0.0,
    init: ArrayLike | None = None,
    max_iter: int = 100,
) -> Result:
    """Fit log subdistribution hazard ratios, differentiably.

    Args:
        sets: the result of `losses.subdistribution_sets`, which takes any weights.
        x, offset, penalty, init: as in `traceable.cox`.

    Example:
        >>> died, transplanted = cohort.died == 1, cohort.outcome == "transplant"
        >>> sets = js.losses.subdistribution_sets(cohort.days, died, transplanted)
        >>> coef = js.traceable.fine_gray(cohort[["age", "albumin"]].to_numpy(), sets).params

    Reference:
        Fine and Gray (1999), JASA 94, 496-509.
    """
    if not isinstance(sets, SubdistributionSets):
        raise TypeError("`sets` must be the result of `losses.subdistribution_sets(...)`.")
    common_index({"sets": sets, "x": x, "offset": offset})
    design = read_design(x)
    if len(design) != len(sets.weights):
        raise DataError(f"`x` has {len(design):,} rows, and `sets` have {len(sets.weights):,}.")
    rows = read_rows(design, offset, sets.weights.astype(design.dtype), sets, penalty)
    return fit(_FineGray(), *rows, init, max_iter)


@partial(jax.jit, static_argnums=(0, 1, 2))
@full_precision()
def _covariance(
    model: _Cox, penalty: Trace | None, robust: bool, rows: Rows, beta: Array, cluster: Array | None
) -> Array:
    data = Whitened.of(rows, ridge=penalty is None)

    def loss(theta: Array, weights: Array) -> Array:
        return data._replace(rows=data.rows._replace(weights=weights)).loss(model, penalty, theta)

    # A score residual is the score's derivative in the row's weight.
    slopes = jax.grad(loss, (0, 1) if robust else (0,))
    hessian, *scores = jax.jacfwd(slopes)(data.to_solver @ beta, rows.weights)
    fixed = jax.lax.stop_gradient(hessian)
    size = jnp.abs(fixed.diagonal())
    invertible = spectrum(jnp, fixed, size)[0][0] > aliasing_threshold(jnp, size)
    bread = nan_unless(invertible, data.to_user @ jnp.linalg.inv(hessian))
    if not robust:
        return bread @ data.to_user.T
    influence = (rows.weights[:, None] * scores[0]) @ bread.T
    present = rows.weights > 0
    if cluster is not None:
        codes = jnp.searchsorted(jnp.sort(cluster), cluster)
        known = ~(jnp.isnan(cluster) | skips_integers(cluster)) | ~present
        influence = nan_unless(known, jnp.zeros_like(influence).at[codes].add(influence))
        present = jnp.zeros_like(present).at[codes].max(present)
    return nan_unless(present.sum() >= _fewest_units(len(beta)), influence.T @ influence)


def _fewest_units(coefficients: int) -> int:
    """The rule of `js.cox`: with fewer independent units, a sandwich can come out tiny."""
    return max(coefficients + 1, 4)


def _require_independent_rows(sets: RiskSets) -> None:
    if not isinstance(sets, UsersRiskSets) or sets.follow_up is None:
        return
    start, stop, event = sets.follow_up
    if late_starts(start, stop, event, np.ones(len(stop))).look_split:
        raise DataError(
            "These (start, stop] rows look like pieces of longer follow-up, which a robust "
            "variance must keep together. Pass each person's id as `cluster`; if every row is a "
            "different person, the row's number will do."
        )


def covariance(
    x: ArrayLike,
    sets: RiskSets,
    params: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    offset: ArrayLike = 0.0,
    penalty: Penalty = 0.0,
    ties: str = "efron",
    robust: bool | None = None,
    cluster: ArrayLike | None = None,
) -> Array:
    """Give the ``[p, p]`` covariance of Cox coefficients, differentiably. NaN if it is singular.

    Args:
        x, sets, weights, offset, penalty, ties: as given to `traceable.cox`.
        params: the ``[p]`` coefficients that it found.
        robust: whether to give the sandwich. As in `js.cox`, the default is to do so if there are
            `weights` or `cluster`; pass False where weights only mask rows.
        cluster: ``[n]`` labels (numbers, if traced) of the independent groups of rows. A sandwich
            needs four, and more than coefficients; with fewer it raises or, if traced, is NaN.

    Example:
        >>> sets = js.losses.risk_sets(trial.days, trial.event)
        >>> coef = js.traceable.cox(x, sets).params
        >>> z = coef / jnp.sqrt(jnp.diag(js.traceable.covariance(x, sets, coef)))

    Reference:
        Lin and Wei (1989), JASA 84, 1074-1078.
    """
    require_choice("robust", robust, (None, True, False))
    if robust is False and cluster is not None:
        raise DataError("`cluster` only affects the robust variance. Drop it, or `robust=False`.")
    robust = bool(robust or (robust is None and not (weights is None and cluster is None)))
    model, function, rows = _read(x, sets, weights, offset, penalty, ties)
    if robust and ties not in POOLED_TIES:
        raise DataError(f'"{ties}" ties have no robust variance. Pass `robust=False`.')
    if isinstance(params, Result):
        raise DataError("`params` is a whole fit. Pass its `.params`.")
    if np.shape(params) != rows.x.shape[1:]:
        raise DataError(f"`params` has shape {np.shape(params)}. Pass one for each column of `x`.")
    common_index({"sets": sets, "x": x, "weights": weights, "offset": offset, "cluster": cluster})
    if robust and cluster is None:
        _require_independent_rows(sets)
    if cluster is not None and not isinstance(cluster, jax.core.Tracer):
        check_arrays({"time": rows.weights, "strata": (cluster := np.asarray(cluster))})
        levels, cluster = rank(cluster)
        if len(levels) < (least := _fewest_units(rows.x.shape[1])):
            raise DataError(
                f"A robust variance of these coefficients needs at least {least:,} clusters, and "
                f"`cluster` has only {len(levels):,}. If they are numbered within strata, give "
                "each its own number. Otherwise fit fewer coefficients, or use strata instead."
            )
    beta = per_row("params", params, rows.x.T)
    rows = padded(model, rows, beta, cluster)
    if cluster is not None and len(cluster) < len(rows.x):
        cluster = blocks.lengthened(cluster, len(rows.x))
    return _covariance(model, function, robust, rows, beta, cluster)
