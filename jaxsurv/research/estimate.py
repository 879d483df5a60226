"""Any function of case weights, with errors from its derivatives in them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.data.given import Numbers
from jaxsurv.data.sample import LEAST_UNITS
from jaxsurv.data.tables.columns import as_series, numbers, shared_index
from jaxsurv.data.tables.groups import Groups
from jaxsurv.engine import delta
from jaxsurv.engine.implicit import Status, watching_searches
from jaxsurv.engine.linalg import full_precision
from jaxsurv.engine.parameters import Layout, in_written_order
from jaxsurv.engine.runtime.refinement import any_rule_was_traced, finer_rules
from jaxsurv.errors import (
    ConvergenceError,
    DataError,
    quoted,
    refuse_rows,
    require_choice,
    require_count,
    suggestion,
)
from jaxsurv.fitting.finer_rules import MOST_SHIFT, REMEDY
from jaxsurv.fitting.prediction.estimate import totals_by_unit
from jaxsurv.memory import require_memory
from jaxsurv.results import curves
from jaxsurv.results.confidence import CONF
from jaxsurv.results.curves import Curves, Source
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.report import Report, Reported
from jaxsurv.results.testing import wald_table
from jaxsurv.traceable.solving import Result

_AT_ONCE = 8  # estimates that share a reverse pass
_ALONE = "estimate"  # the name of a result that is no dict
_FAILURES = {
    Status.MAX_ITER: "did not settle, so it may have no root or minimum. Raise its `max_iter`, or "
    "start nearer.",
    Status.INFINITE: "has no finite root or minimum. Look for a covariate that separates the "
    "outcomes, or add a penalty.",
    Status.SINGULAR: "has no single root or minimum. Drop any column that others explain, and "
    "check that each parameter enters the equations.",
    Status.NOT_FINITE: "met values that are not finite. Check the data for gaps, and `init`.",
}


@dataclass(frozen=True, repr=False, eq=False)
class Estimated(Reported):
    """What `estimate` returns. Its tables are fresh copies."""

    _estimates: Estimates
    _layout: Layout
    _influence: np.ndarray  # [units, estimates]
    _units: pd.Index
    _facts: str

    @property
    def params(self) -> Any:
        """The estimates, in the form that the function gave them."""
        return _as_given(self._layout, self._estimates.shown)

    @property
    def coef(self) -> pd.Series:
        """The estimates, one after another."""
        return self._estimates.coef()

    @property
    def se(self) -> pd.Series:
        """The robust standard errors."""
        return self._estimates.se(self._estimates.cov)

    @property
    def cov(self) -> pd.DataFrame:
        """The ``[m, m]`` robust covariance."""
        return self._estimates.matrix(self._estimates.cov)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Give a row for each: ``coef``, ``se``, ``z``, ``p``, ``lower`` and ``upper``."""
        return self._estimates.table(level)

    def influence(self) -> pd.DataFrame:
        """Give a row for each cluster, or else each row. Its sums of squares are the variances."""
        return pd.DataFrame(self._influence, self._units, self.coef.index, copy=True)

    def delta(self, fn: Callable[[Any], Any], level: float = 0.95) -> pd.DataFrame:
        """Estimate a smooth function of `params`, as a fit's `delta` does."""
        values, jacobian = delta.linearise(
            lambda theta: fn(_as_given(self._layout, theta)), self._estimates.values
        )
        se = delta.standard_errors(jacobian, self._estimates.cov)
        return wald_table(values, se, level)

    def curves(
        self,
        name: str | None,
        times: Numbers,
        *,
        labels: Sequence[Any] | None = None,
        conf: str | None = None,
        level: float = 0.95,
    ) -> Curves:
        """Give one of the arrays as curves, to tabulate or plot.

        Args:
            name: its key, or None for a lone array. It is ``[times]``, or ``[curves, times]``.
            times: those that its last axis stands for.
            labels: one for each curve.
            conf: for probabilities, the scale on which limits are symmetric, as in `kaplan_meier`.
                By default that is the estimates' own.
        """
        name, terms = name or _ALONE, self._estimates.terms
        if name not in terms:
            raise DataError(f"There is no estimate `{name}`. {suggestion(name, terms)}")
        at, time = np.array(terms[name]), np.asarray(times, float)
        shape = dict(self._layout.leaves)[at[0]]
        if time.ndim != 1 or len(shape) > 2 or shape[-1:] != time.shape:
            raise DataError(
                f"`{name}` has shape {shape}, and `times` {time.shape}. Pass a time for each "
                "place on its last axis."
            )
        if not (np.diff(time) > 0).all():
            raise DataError("`times` must rise. Order them so in the function too.")
        at = at.reshape(-1, len(time))
        if labels is not None and len(labels) != len(at):
            raise DataError(f"`{name}` has {len(at)} curves. Pass one of `labels` for each.")
        index = pd.Index(
            ([name] if len(shape) == 1 else range(len(at))) if labels is None else labels
        )
        parts = (name, time, self._estimates.values[at], self.se.to_numpy()[at], index)
        if conf is None:
            found = curves.normal_curves(*parts, level)
        else:
            require_choice("conf", conf, CONF)
            if np.any(abs(parts[2] - 0.5) > 0.5 + 1e-12):
                raise DataError(
                    f"`conf` is for probabilities, which `{name}` is not. Leave it out."
                )
            found = curves.probability_curves(*parts, conf, level)
        return replace(found, _source=Source(lambda: (self._influence[:, at], self._units)))

    def _report(self) -> Report:
        names = {"se": "robust se", "lower": "95% lower", "upper": "95% upper"}
        table = self.summary().rename(columns=names)
        return Report("Estimates, with errors from their influence", [self._facts], table, [], [])


def _as_given(layout: Layout, theta: Any) -> Any:
    tree = layout.unflatten(theta)
    return tree[_ALONE] if list(tree) == [_ALONE] else tree


def estimate(
    fn: Callable[[Array], Any],
    n: int,
    *,
    weights: Numbers = None,
    cluster: Any = None,
    names: Sequence[str] = (),
) -> Estimated:
    """Give any estimator its robust errors, by differentiating it in the rows' weights.

    This is the infinitesimal jackknife. It runs in float64, and takes a reverse pass for each
    number that `fn` returns.

    Args:
        fn: maps ``[n]`` case weights to a number, an array, or a dict of them, with `jax.numpy`,
            `js.traceable` and `js.losses`. Every stage that reads the rows must use the weights:
            one that does not is taken as known.
        weights: ``[n]`` sampling weights, at which `fn` is evaluated; by default, ones.
        cluster: ``[n]`` labels of the independent groups of rows. A person's (start, stop] rows
            must share one.
        names: labels for the entries of each array that has so many.

    Example:
        >>> sets = js.losses.risk_sets(trial.days, trial.event)
        >>> def by_arm(weights):
        ...     arms = [weights * (x[:, 0] == arm) for arm in (0, 1)]
        ...     a, b = (js.traceable.kaplan_meier(sets, [180, 365], own) for own in arms)
        ...     return {"survival": jnp.stack([a, b]), "difference": b - a}
        >>> table = js.estimate(by_arm, len(trial)).summary()

    Reference:
        Jaeckel (1972), The infinitesimal jackknife. Stefanski and Boos (2002), The American
        Statistician 56, 29-38.
    """
    if not callable(fn):
        raise DataError(f"`fn` must be a function of the case weights; got {fn!r}.")
    require_count("n", n, 1)
    mass, codes, units = _read_units(n, weights, cluster)
    with jax.enable_x64(True), full_precision():
        with watching_searches() as searches:
            found, pull_back = _evaluated(fn, mass)
        _require_finite(found, searches)
        layout, values = Layout.of(found, names)
        if names and not any(shape == (len(names),) for _, shape in layout.leaves):
            raise DataError(f"No array has {len(names)} entries, as `names` has. Correct them.")
        what = f"The influence of {n:,} rows on {len(values):,} estimates"
        require_memory(24.0 * n * len(values), what, "Return fewer numbers from `fn`.")
        influence = _slopes(pull_back, layout) * mass[:, None]
        _require_influence(influence, layout.names)
        influence = _by_unit(influence, mass, codes)
        cov = influence.T @ influence
        if any_rule_was_traced():
            _require_accurate_integrals(fn, mass, values, cov)
    none = np.zeros(len(values), bool)
    estimates = Estimates(layout.names, dict(layout.terms), values, cov, cov, none, none, ~none)
    facts = [f"n = {np.count_nonzero(mass):,}"]
    facts += [] if cluster is None else [f"clusters = {len(units):,}"]
    facts += [] if weights is None else ["sampling weights"]
    return Estimated(estimates, layout, influence, units, ", ".join(facts))


def _read_units(
    n: int, weights: Any, cluster: Any
) -> tuple[np.ndarray, np.ndarray | None, pd.Index]:
    given = {"weights": weights, "cluster": cluster}
    given = {name: values for name, values in given.items() if values is not None}
    for name, values in given.items():
        if np.shape(values) != (n,):
            raise DataError(
                f"`{name}` has shape {np.shape(values)}. Pass one for each of {n:,} rows."
            )
    index = shared_index(given) if given else None
    index = pd.RangeIndex(n) if index is None else index
    mass = (
        np.ones(n) if weights is None else numbers(as_series(weights, "weights"), "weights", index)
    )
    refuse_rows(
        ~(mass >= 0), "`weights` is negative or missing", "Use 0 to leave a row out.", index
    )
    codes, units, used = None, index, np.count_nonzero(mass)
    if cluster is not None:
        labels = as_series(cluster, "cluster")
        refuse_rows(labels.isna().to_numpy(), "`cluster` is missing", "Fill it in.", index)
        groups = Groups.of({"cluster": labels})
        codes, units = groups.codes, groups.levels
        used = np.count_nonzero(np.bincount(codes, mass))
    if used < LEAST_UNITS:
        raise DataError(
            f"Robust errors need at least {LEAST_UNITS} independent rows or clusters with weight, "
            f"and there are {used}. If clusters are numbered within strata, number them across."
        )
    return mass, codes, units


def _named(fn: Callable[[Array], Any], weights: Array) -> dict[str, Any]:
    found = fn(weights)
    leaves = jax.tree.leaves(found, is_leaf=lambda node: isinstance(node, Result))
    if any(isinstance(leaf, Result) for leaf in leaves):
        raise DataError("`fn` returns a whole traceable fit. Return its `.params`.")
    if not leaves or not all(isinstance(leaf, jax.Array | np.ndarray | Real) for leaf in leaves):
        raise DataError(f"`fn` must return a number, an array, or a dict of them; got {found!r}.")
    if not isinstance(found, dict):
        found = {_ALONE: jnp.asarray(found) if isinstance(found, list | tuple) else found}
    return jax.tree.map(partial(jnp.asarray, dtype=float), in_written_order(found))


def _evaluated(fn: Callable[[Array], Any], mass: np.ndarray) -> tuple[Any, Callable[..., Any]]:
    try:
        return jax.vjp(partial(_named, fn), jnp.asarray(mass))
    except jax.errors.JAXTypeError as error:
        raise DataError(
            "JAX cannot differentiate `fn` in its weights. Write it with `jax.numpy` and "
            f"`js.traceable`, and not NumPy or pandas. ({str(error).splitlines()[0]})"
        ) from error


def _require_finite(found: Any, searches: list[Any]) -> None:
    paths = jax.tree_util.tree_leaves_with_path(found)
    if not (bad := [path for path, leaf in paths if not np.isfinite(leaf).all()]):
        return
    names = quoted(jax.tree_util.keystr(path, simple=True, separator=".") for path in bad)
    for number, statuses in enumerate(searches, start=1):
        if len(failed := statuses[statuses != Status.CONVERGED]):
            raise ConvergenceError(
                f"{names} is not finite, because search {number} of the {len(searches)} in `fn` "
                f"{_FAILURES[Status(failed[0])]}"
            )
    raise DataError(
        f"`fn` is not finite in {names}. Look for missing values, a division by zero, or a time "
        "past the end of follow-up."
    )


def _slopes(pull_back: Callable[..., Any], layout: Layout) -> np.ndarray:
    """Give each estimate's derivative in each weight: ``[rows, estimates]``."""
    count = len(layout.names)
    size = min(count, _AT_ONCE)
    directions = np.eye(-(-count // size) * size, count).reshape(-1, size, count)
    pulled = jax.vmap(lambda direction: pull_back(layout.unflatten(direction))[0])
    return np.concatenate([np.asarray(pulled(jnp.asarray(run))) for run in directions])[:count].T


def _require_influence(influence: np.ndarray, names: Sequence[str]) -> None:
    if not (finite := np.isfinite(influence).all(axis=0)).all():
        which = quoted(np.array(names)[~finite].tolist())
        raise DataError(
            f"The derivative of {which} in the weights is not finite. A "
            "branch that `jnp.where` discards must be finite too, as must a root's slope at zero."
        )
    if not influence.any():
        raise DataError(
            "`fn` does not use its weights, or only by steps such as a median, so its errors would "
            "be zero. Multiply every sum over rows by them, and pass them to every fit."
        )


def _by_unit(influence: np.ndarray, mass: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
    """The units are a sample of fixed size, so their influences are centred.

    They add up to zero already if the estimate does not depend on the scale of the weights.
    """
    if codes is not None:
        influence, mass = totals_by_unit(codes, influence), np.bincount(codes, mass)
    present = (mass > 0)[:, None]
    return influence - present * influence.sum(axis=0) / present.sum()


def _require_accurate_integrals(
    fn: Callable[[Array], Any], mass: np.ndarray, values: np.ndarray, cov: np.ndarray
) -> None:
    with finer_rules(True):
        finer = np.concatenate(
            [np.ravel(a) for a in jax.tree.leaves(_named(fn, jnp.asarray(mass)))]
        )
    moved = abs(finer - values) - 1e-12 * abs(values)
    if not np.all(moved <= MOST_SHIFT * np.sqrt(cov.diagonal())):
        raise ConvergenceError(
            f"The integrals in `fn` are not accurate: finer rules move an estimate by more than "
            f"{MOST_SHIFT} of its standard error. {REMEDY}"
        )
