"""Make a continuous-time fit from the solver's, and say what is doubtful in it."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.sample import Sample
from jaxsurv.engine.delta import on_grid
from jaxsurv.engine.protocols import Rows
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.errors import ConvergenceWarning, warn
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.frailty.effects import in_title
from jaxsurv.models.continuous import validity
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.models.continuous.hazards import Differentiated, Hazard, Integrated, Subject
from jaxsurv.models.continuous.loss import rows_of_block
from jaxsurv.models.continuous.quantities import InTime, Quantity, shared_grid
from jaxsurv.models.continuous.study import Study

# Cure is in doubt if more of the uncured than this outlast all but the last few patients.
_STILL_TO_FAIL, _LAST_FEW = 0.05, 10
_CURE = (
    "`cure:` coefficients are log odds of never failing; the others are for those who would. "
    "`cured_fraction` gives each row's chance."
)
_EXCESS = (
    "The hazard is that in excess of `background`, which explains roughly {:,.0f} of the events. "
    "Curves are net survival. The log-likelihood leaves out the population's cumulative hazard."
)
_FRAIL = "A frailty multiplies the hazard. The coefficients are those within a group."
_CHANGING = "Where an effect also acts on the shape, `hazard_ratio` gives its ratios over time."


def assemble(
    fit: Fit, study: Study, hazard: Hazard, title: str, basis: InTime = None, **own: Any
) -> ContinuousFit:
    """`hazard` is without wrappers, and takes the reported parameters and the design as it is."""
    sample, design, estimates = study.sample, study.cohort.design, fit._estimates
    excess = sample.background is not None
    alerts = [_impossibility(study, hazard, estimates.values, basis, fit._evaluation.rows)]
    if study.cure and fit.n_iter:
        alerts.append(_short_follow_up(study, hazard, estimates.values, basis))
    # Only the formula's own coefficients can be read as ratios.
    main = np.zeros(len(estimates.names), bool)
    main[[at for term in study.main if fit._layout is None for at in estimates.terms[term]]] = True
    changing = fit._layout is None and any(
        not estimates.names[at].startswith("cure:")
        for at in np.flatnonzero(estimates.effects & ~main)
    )
    notes = [_CURE] * bool(study.cure) + [_CHANGING] * changing
    notes += [_EXCESS.format(sample.expected_events.sum())] if excess else []
    features = ["a cured fraction"] * bool(study.cure) + ["a background hazard"] * excess
    if fit._frailties is not None:
        features.append(in_title(fit._frailties).removeprefix(" with "))
        notes.append(_FRAIL)
    return ContinuousFit._from(
        fit,
        _title=title + f", with {' and '.join(features)}" * bool(features),
        _estimates=estimates if fit._layout else replace(estimates, effects=main),
        _alerts=(*fit._alerts, *filter(None, alerts)),
        _notes=(*fit._notes, *notes),
        _encoder=Encoder.of(design, sample),
        _hazard=study.net(hazard),
        _time_basis=basis,
        _horizon=float(sample.stop.max()),
        _excess=excess,
        _impossible=alerts[0] is not None,
        **own | ({"_ratio": None} if changing else {}),
    )


def _subjects(sample: Sample, x: np.ndarray) -> Subject:
    offset = np.zeros(len(x)) if sample.offset is None else sample.offset
    return Subject(x, offset, sample.row_strata)


def _impossibility(
    study: Study, hazard: Hazard, theta: np.ndarray, basis: InTime, rows: Rows
) -> str | None:
    """Warn if the fitted hazard is none, and give the alert to print."""
    sample, cohort = study.sample, study.cohort
    if not validity.can_fail(hazard):
        return None

    def faults_in(part: Sample, x: Any) -> validity.Faults:
        start = 0 if part.start is None else part.start
        return validity.find_faults(hazard, theta, _subjects(part, x[:]), start, part.stop, basis)

    if sample.scanned:  # whose rows have no labels to give, so that counts will do
        names = list(faults_in(cohort.examples, cohort.x))
        found = (faults_in(*part) for part in cohort.parts())
        counts = cohort.combine(lambda: (np.sum(list(own.values()), axis=1) for own in found))
        faults = dict(zip(names, counts[:, None], strict=True))
    elif isinstance(hazard, Differentiated | Integrated):  # their blocks hold x as it was given
        each = map(rows_of_block, cast(MemoryRows, rows).blocks)
        parts = [validity.Stretches(*row.subject[:2], row.start, row.stop) for row in each]
        faults = validity.search_blocks(hazard, theta, parts, len(sample.stop))
    else:
        faults = faults_in(sample, cohort.x)
    if not any(found.any() for found in faults.values()):
        return None
    # The printout is saved with the fit, and rows' labels may identify patients.
    named, counted = (
        f"{validity.IMPOSSIBLE}: {validity.describe(faults, labels)}. So this is no survival "
        f"model, and its results cannot be trusted. {validity.remedy(hazard)}"
        for labels in (None if sample.scanned else sample.labels, None)
    )
    warn(named, ConvergenceWarning)
    return counted


def _short_follow_up(study: Study, hazard: Hazard, theta: np.ndarray, basis: InTime) -> str | None:
    sample, examples = study.sample, study.cohort.examples
    subjects = _subjects(examples, study.cohort.x)
    every = slice(None, None, len(subjects.x) // 256 + 1)
    late = np.quantile(
        sample.stop,
        [1 - min(_LAST_FEW / sample.n, 0.05)],
        weights=sample.row_counts,
        method="inverted_cdf",
    )
    some = Subject(*(part[every] for part in subjects[:3]))
    given, function = np.zeros(len(some.x)), Quantity(hazard, "survival")
    shared, cov = shared_grid(basis, late, given, theta), np.zeros((len(theta),) * 2)
    left = np.average(
        on_grid(function, theta, cov, (some, given), late, shared)[0][:, 0],
        weights=examples.mass[every],
    )
    if not left > _STILL_TO_FAIL:
        return None
    alert = (
        f"Follow-up is too short to identify a cure: by the fit, {left:.0%} of those not cured "
        "have yet to fail when it runs out. The cured fraction then rests on the family's tail. "
        "Compare families, or fit without `cure`."
    )
    warn(alert, ConvergenceWarning)
    return alert
