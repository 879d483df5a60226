"""Standardised ratios of deaths or of events that recur, by the two-stage method."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.cohort import Cohort, load
from jaxsurv.data.given import Column
from jaxsurv.data.outcome.subjects import count_subjects
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import Groups
from jaxsurv.engine.devices import Choice
from jaxsurv.errors import DataError, require_choice, require_count
from jaxsurv.fitting import inference
from jaxsurv.fitting.engine_rows import running_for
from jaxsurv.fitting.task import DEFAULT_STEPS
from jaxsurv.losses.cox.likelihood import POOLED_TIES
from jaxsurv.models.cox.assembly import assemble
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.objective import CoxObjective, scanned_parts
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.task import linear_task
from jaxsurv.models.profiling.nulls import variance_from_patients
from jaxsurv.models.profiling.ratios import Rules, StandardisedRatios, suppressed
from jaxsurv.models.profiling.recurrence import by_patient, checked_recurrence, totals_by_patient

_FEW_PATIENTS = 10
_OWN_TRAITS = "The ratios cannot be adjusted for a facility's own traits. A frailty model can be."


def smr(
    formula: object,
    data: object = None,
    *,
    by: Column,
    ties: str = "efron",
    strata: str | None = None,
    offset: Column = None,
    counts: Column = None,
    subject: Column = None,
    null: str = "empirical",
    level: float = 0.95,
    min_expected: float = 0.0,
    min_patients: int = 0,
    max_iter: int = DEFAULT_STEPS,
    merge_times: bool = True,
    device: Choice = None,
) -> StandardisedRatios:
    """Compare each facility's events with those expected of its patients.

    The coefficients come from a Cox fit stratified by facility, so that facilities' effects do not
    confound them. Then one baseline is fitted to all, with xβ as an offset.

    Args:
        formula: a Cox formula of the case mix, or a `Surv`. Both stages keep its strata and offset,
            such as ``offset(log(rate))`` for a population's rates. A patient who moves has a
            (start, stop] row in each facility.
        by: the facilities: a column name, or an ``[n]`` array.
        ties: ``"efron"`` or ``"breslow"``.
        strata: a column of further strata, each with its own baseline.
        subject: each patient's id. Events that recur need it: intervals, tests and flags then
            allow for some patients having more than others.
        null: what flags are judged against. ``"empirical"`` allows for the differences that most
            facilities have; ``"poisson"`` allows only for chance.
        level: that of the intervals and of the flags.
        min_expected, min_patients: suppress the figures of any facility that has less. The totals
            go too, and the next smallest facility if the others would give them away.
        data, offset, counts, max_iter, merge_times, device: as in `cox`, scans included.

    Example:
        >>> funnel = js.smr("Surv(days, died) ~ age + diabetes", cohort, by="facility").plot()

    References:
        He and Schaubel (2015), Lifetime Data Analysis 21, 180-196. Kalbfleisch and Wolfe (2013),
        Statistics in Biosciences 5, 286-302.
    """
    require_choice("ties", ties, POOLED_TIES)
    require_count("max_iter", max_iter)
    rules = Rules(null, level, min_expected, min_patients).checked()
    if by is None or not (strata is None or (isinstance(by, str) and isinstance(strata, str))):
        raise DataError(
            "Pass the facilities as `by`. Unless `by` and `strata` each name one column, write "
            "the strata in the formula."
        )
    per_row = dict(strata=by if strata is None else (strata, by), offset=offset, counts=counts)
    cohort = load(formula, data, per_row | by_patient("smr", formula, subject), merge_times)
    sample, recurrent = checked_recurrence(cohort.sample, cohort.sample.row_strata)
    if sample is not cohort.sample:
        cohort = replace(cohort, sample=sample)
    facilities, outer = _two_levels(sample, by if isinstance(by, str) else "strata")
    unit = "rows" if sample.start is not None and sample.subject is None else "patients"
    if min_patients and unit == "rows":
        raise DataError("`min_patients` needs `subject`, since a patient may have several rows.")
    with running_for(cohort, device):
        task = linear_task(Problem.of(sample, cohort.matrix, ties), cohort.design, None, cohort)
        task = replace(task, takes_penalty=False)
        plain = inference.estimate(task, None, max_iter, robust=recurrent)
        plain._require_converged("A standardised ratio")
        fit = assemble(plain, cohort.design, scan=cohort if sample.scanned else None)
        table = _expected(_SecondStage.of(cohort, fit, facilities, outer), ties, recurrent)
    table = table.rename(columns={"n": unit})
    facts = [f"facilities = {len(table):,}"]
    if not suppressed(table, rules).any():
        facts = [*replace(sample, strata=None, cluster=None).facts(), *facts]
    header = [*filter(None, [sample.formula]), ", ".join(facts)]
    notes = [*sample.notes, _OWN_TRAITS] if fit.aliased else list(sample.notes)
    return StandardisedRatios._of(table, rules, header, notes, fit)


def _two_levels(sample: Sample, by: str) -> tuple[Groups, Groups | None]:
    """Code each of the first stage's strata by its facility, and by the further strata."""
    assert sample.strata is not None
    columns = dict(sample.strata.levels.to_frame(index=False).items())
    if by not in columns:
        raise DataError("`by` must be one column, or one label for each row.")
    facilities = Groups.of({"facility" if by == "strata" else by: columns.pop(by)}).as_codes()
    if len(facilities.levels) < 2:
        raise DataError("`by` has only one facility, so there is nothing to compare it with.")
    patients = sample.n if sample.subject is None else len(sample.subject.levels)
    if len(facilities.levels) > max(0.9 * patients, _FEW_PATIENTS):
        raise DataError(
            "`by` has a value for nearly every patient, as an id does. Name the facility."
        )
    return facilities, Groups.of(columns) if columns else None


@dataclass(frozen=True, kw_only=True)
class _SecondStage(Cohort):
    """The same rows without covariates: their score is an offset, and their facility a cluster."""

    first: Cohort
    fit: CoxFit
    facilities: Groups
    outer: Groups | None

    @classmethod
    def of(
        cls, first: Cohort, fit: CoxFit, facilities: Groups, outer: Groups | None
    ) -> "_SecondStage":
        own: Any = {part.name: getattr(first, part.name) for part in fields(Cohort)}
        stage = cls(**own, first=first, fit=fit, facilities=facilities, outer=outer)
        # A scan's summary has no covariates; there an offset only says that the rows have one.
        sample = stage._rescored(first.sample, None if first.sample.scanned else first.matrix)
        return replace(stage, sample=sample, matrix=np.zeros((len(sample.stop), 0)))

    def _rescored(self, sample: Sample, x: Any) -> Sample:
        assert sample.strata is not None
        score = np.zeros(len(sample.stop)) if sample.offset is None else sample.offset.copy()
        pairs = zip(self.fit._estimates.values, self.fit._reference.centre, strict=True)
        for at, (coefficient, centre) in enumerate(() if x is None else pairs):
            score += coefficient * (x.T[at] - centre)
        codes = sample.strata.codes
        strata, cluster = (
            g and replace(g, codes=g.codes[codes]) for g in (self.outer, self.facilities)
        )
        return replace(sample, offset=score, strata=strata, cluster=cluster, entries=None)

    def parts(self) -> Iterator[tuple[Sample, np.ndarray]]:
        for part, x in self.first.parts():
            yield self._rescored(part, x), np.zeros((len(part.stop), 0))


def _expected(stage: _SecondStage, ties: str, recurrent: bool) -> pd.DataFrame:
    """Total each facility's patients, and their observed and expected events."""
    whole, size = stage.sample, len(stage.facilities.levels)
    problem = Problem.of(whole, stage.matrix[: 1 if whole.scanned else None], ties)
    point = CoxObjective.of(problem, stage)(np.zeros(0))

    def events_by_row(part: Sample, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        """A row's slope in its score is its expected events, less those observed."""
        slopes = rows.map(point.slope_block)
        observed = part.row_counts * part.event
        return observed, np.maximum(observed + slopes, 0)

    def totals() -> Iterator[np.ndarray]:
        parts: Any = scanned_parts(problem, stage) if whole.scanned else [(whole, None, point.rows)]
        for part, _, rows in parts:
            codes = part.cluster.codes
            people = np.bincount(codes, part.row_counts, size)
            if part.subject is not None:
                people = count_subjects(part.subject.codes, part.counts, codes)
            events = (np.bincount(codes, values, size) for values in events_by_row(part, rows))
            yield np.array([people, *events])

    people, observed, expected = stage.combine(totals)
    table = {
        "n": people.astype(np.int64),
        "observed": observed.astype(np.int64),
        "expected": expected,
    }
    if recurrent:
        assert whole.cluster is not None
        by_row = events_by_row(whole, point.rows)
        facility, _, observed, expected = totals_by_patient(whole, whole.cluster.codes, *by_row)
        table["from_patients"] = variance_from_patients(facility, observed, expected, size)
    return pd.DataFrame(table, stage.facilities.levels)
