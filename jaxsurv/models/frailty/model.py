"""Add a shared frailty to a Cox fit."""

from dataclasses import replace

import numpy as np

from jaxsurv.data.formula.frailty_term import FrailtyTerm
from jaxsurv.data.inputs import Inputs
from jaxsurv.data.tables import groups as tables
from jaxsurv.errors import ConvergenceWarning, DataError, warn
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.frailty.effects import Groups
from jaxsurv.models.frailty.fit import FrailtyFit
from jaxsurv.models.frailty.search import LARGEST_VARIANCE
from jaxsurv.models.frailty.solving import solve, with_frailty
from jaxsurv.models.frailty.spectrum import EXACT_DETERMINANT
from jaxsurv.results.testing import Test, quadratic_test

_FEW_IN_STRATUM = 20
_NESTED = (
    "Each stratum holds only a few groups, so a gamma frailty's variance is biased low. A Gaussian "
    "one allows for the strata."
)
_APPROXIMATE = (
    f"With over {EXACT_DETERMINANT:,} groups, a small part of Laplace's determinant is estimated."
)


def read_groups(rows: Inputs) -> tables.Groups:
    if len(rows.extras["frailty"]) > 1:
        raise DataError(
            "A model takes one frailty, for one column. Make the others strata or terms."
        )
    groups = tables.Groups.of(rows.extras["frailty"]).as_codes()
    if len(groups.levels) < 2:
        raise DataError("A frailty needs several groups, and these rows have one. Leave it out.")
    return groups


def _check_nesting(plain: CoxFit, groups: tables.Groups, term: FrailtyTerm) -> list[str]:
    """Refuse groups that the model already tells apart; note those that share small strata."""
    strata = plain._task().sample.row_strata
    design = plain._encoder.design
    count = len(groups.levels)
    pairs, size = len(np.unique(strata.astype(np.int64) * count + groups.codes)), strata.max() + 1
    as_term = groups.levels.name in design.variables and len(design.names) >= count - 1 > 1
    if pairs == size or as_term:
        raise DataError(
            "The strata or terms already give each group its own hazard, which leaves nothing for "
            "a frailty. Remove one or the other."
        )
    few = size > 1 and pairs == count < _FEW_IN_STRATUM * size
    return [_NESTED] * bool(few and term.distribution == "gamma" and term.variance is None)


def add_frailty(plain: CoxFit, rows: Inputs, term: FrailtyTerm, max_iter: int) -> FrailtyFit:
    groups, fitted = read_groups(rows), plain._with_rows("A frailty")
    task, solution = fitted.task, fitted.solution
    nested = _check_nesting(plain, groups, term)
    state = solve(task, solution, groups.codes, term.distribution, term.variance, max_iter)
    peak, estimates, marginal = state.peak, with_frailty(plain._estimates, state), state.marginal
    alerts = plain._alerts
    if not peak.converged and solution.converged:
        cause = "Raise `max_iter`, or fix the `variance`."
        if peak.variance == LARGEST_VARIANCE:
            cause = "The variance grows without limit: the groups set the events apart. Use strata."
        alerts = (f"The frailty fit did not converge. {cause}", *alerts)
        warn(alerts[0], ConvergenceWarning)
    tested, tests = task.free, dict.fromkeys(plain._tests, Test(np.nan, 0))
    if tested.any() and not peak.infinite.any():
        cov = estimates.cov[np.ix_(tested, tested)]
        tests["wald"] = quadratic_test(estimates.values[tested], cov, "Wald test")
    source, estimated = rows.sources["frailty"][0], term.variance is None
    own = Groups(
        term.distribution,
        peak.variance,
        estimated,
        peak.loglik - plain.loglik,
        None if source is None else source.column_name,
        groups.levels,
        peak.theta[len(tested) :],
        marginal.events,
    )
    approximate = term.distribution == "gaussian" and len(groups.levels) > EXACT_DETERMINANT
    changed = replace(
        plain,
        loglik=float(peak.loglik),
        loglik_null=np.nan,
        df=plain.df + estimated,
        n_iter=peak.iterations,
        converged=peak.converged and not peak.infinite.any(),
        _estimates=estimates,
        _tests=tests,
        _alerts=alerts,
        _title=f"Cox model with a {term.distribution} frailty, {plain.ties.capitalize()} ties",
        _header=(*plain._header[:-1], f"{plain._header[-1]}, groups = {len(groups.levels):,}"),
        _notes=(*plain._notes, *nested, *[_APPROXIMATE] * approximate),
    )
    parts = {"_reference": plain._reference, "_groups": own, "_fitted": fitted.analysed_by(state)}
    return FrailtyFit._from(changed, ties=plain.ties, **parts)
