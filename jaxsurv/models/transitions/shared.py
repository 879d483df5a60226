"""One transition of a fit whose transitions have coefficients in common."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from jaxsurv.data.covariates import Covariates
from jaxsurv.errors import DataError
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.task import Task
from jaxsurv.models.cox.baseline import baseline_name
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.robust.influence import Influence
from jaxsurv.models.cox.saving import SavedBaselines
from jaxsurv.results.testing import Test

_NOTE = "Some coefficients are shared with other transitions. The joint fit has the tests."
_NO_ERRORS = "This transition shares coefficients. Predict from the joint fit, for robust errors."


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SharedTransition(CoxFit):
    """Its estimates are not those of its own likelihood, so nothing may be refitted from them."""

    _rows: Covariates | None

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_rows": None}

    def _covariates(self) -> Covariates | None:
        return self._rows

    def _task(self, what: str = "A comparison") -> Task:
        raise DataError(
            f"{what} is not available for a transition that shares coefficients. Refit without "
            "`shared`."
        )


def sharing_view(own: CoxFit, joint: Fit, columns: np.ndarray) -> CoxFit:
    """`own` is the transition's likelihood, evaluated at the `joint` estimate."""
    whole, block, source = joint._estimates, np.ix_(columns, columns), own._baselines
    parts: Any = {name: getattr(whole, name)[columns] for name in ("values", "aliased", "infinite")}
    estimates = replace(
        own._estimates, cov=whole.cov[block], model_cov=whole.model_cov[block], **parts
    )
    increments = source.increments(name := baseline_name(None, own.ties))
    influences = {name: Influence.unknown(increments, _NO_ERRORS)}
    changed: Any = {
        "converged": joint.converged,
        "n_iter": joint.n_iter,
        "_estimates": estimates,
        "_tests": {test: Test(np.nan, 0) for test in own._tests},
        "_notes": (_NOTE,),
        "_alerts": joint._alerts,
        "_fitting": None,
        "_baselines": SavedBaselines(source.table, source.mean, {name: increments}, influences),
        "_rows": own._covariates(),
    }
    return SharedTransition(**{f.name: getattr(own, f.name) for f in fields(CoxFit)} | changed)
