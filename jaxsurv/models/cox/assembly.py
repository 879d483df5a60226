"""Extend a plain fit into a Cox fit."""

import numpy as np

from jaxsurv.data.cohort import Cohort
from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.new_rows import Encoder
from jaxsurv.engine.parameters import UserFunction
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.frailty.effects import in_title
from jaxsurv.fitting.prediction.baseline_hazard import Reference
from jaxsurv.losses.cox.loss import EXACT_LOSSES
from jaxsurv.models.cox.analysis import Analysis
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.log_risk import Tangent


def assemble(
    plain: Fit,
    design: DesignSpec,
    effects: TimeEffects | None = None,
    log_risk: UserFunction | None = None,
    scan: Cohort | None = None,
) -> CoxFit:
    assert plain._fitted is not None
    evaluation = plain._evaluation
    if isinstance(evaluation, Tangent):
        from_solver = np.diag(evaluation.scale)
    else:
        from_solver = plain._task().to_solver()
    jackknifed = plain.robust and plain._frailties is None
    analysis = Analysis(evaluation, from_solver, plain._estimates.model_cov, jackknifed, scan=scan)
    problem = analysis.problem
    sample, ties = problem.sample, problem.ties
    kind = "proportional-hazards model" if effects is None else "model with time-varying effects"
    if plain._frailties is not None:
        kind = (
            f"model{in_title(plain._frailties)}{'' if effects is None else ' and varying effects'}"
        )
    return CoxFit._from(
        plain,
        ties=ties,
        _title=f"Cox {kind}, {ties if ties in EXACT_LOSSES else ties.capitalize()} ties",
        _ratio="hazard_ratio" if log_risk is None else None,
        _encoder=Encoder.of(design, sample),
        _reference=Reference(
            analysis.standardiser.centre, problem.offset_centre, sample.mean_weight
        ),
        _effects=effects,
        _log_risk=log_risk,
        _fitted=plain._fitted.analysed_by(analysis),
    )
