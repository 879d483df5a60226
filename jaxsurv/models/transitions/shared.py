"""One transition of a fit whose transitions have coefficients in common."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv.estimators.covariance import Unknown
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.saving.baselines import SavedBaselines
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.results.testing import Test

_NOTE = "It shares coefficients or a penalty with other transitions. The joint fit has the tests."
_NO_ERRORS = "This transition is tied to others. Predict from the joint fit, for robust errors."
_NO_REFITS = (
    "is not available for a transition that shares coefficients or a penalty. Refit without "
    "`shared`, or fit it alone with `cox`."
)


def sharing_view(own: CoxFit, joint: Fit, columns: np.ndarray) -> CoxFit:
    """`own` is the transition's likelihood, evaluated at the `joint` estimate."""
    whole, block, source = joint._estimates, np.ix_(columns, columns), own._analysis
    parts: Any = {name: getattr(whole, name)[columns] for name in ("values", "aliased", "infinite")}
    estimates = replace(
        own._estimates, cov=whole.cov[block], model_cov=whole.model_cov[block], **parts
    )
    baseline = source.baseline(own.ties, errors=False)
    if own.robust:
        baseline = replace(baseline, noise=Unknown(source.table.stratum, _NO_ERRORS))
    changed: Any = {
        "converged": joint.converged,
        "n_iter": joint.n_iter,
        "_estimates": estimates,
        "_tests": {test: Test(np.nan, 0) for test in own._tests},
        "_notes": (_NOTE,),
        "_penalised": joint._penalised,
        "_alerts": joint._alerts,
        "_stored": SavedBaselines(source.table, source.mean, {own.ties: baseline}),
        "_no_refits": _NO_REFITS,
    }
    return replace(own, **changed)
