"""Lin and Ying's additive hazards, dΛ(t) + xβ dt, written on the package's shared parts alone."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from jaxsurv.binning import bin_rows
from jaxsurv.data.cohort import load
from jaxsurv.data.new_rows import Encoder
from jaxsurv.engine import delta, design, devices, linalg, pooled, protocols, rows
from jaxsurv.estimators.baseline import Baseline, RiskTable
from jaxsurv.estimators.covariance import Jackknife, RowInfluence
from jaxsurv.estimators.totals import RiskSets
from jaxsurv.fitting import engine_rows, inference, task
from jaxsurv.fitting.prediction.baseline_hazard import BaselineHazard, Reference
from jaxsurv.fitting.prediction.proportional import predictor_for
from jaxsurv.fitting.regression import SurvivalFit
from jaxsurv.fitting.saving.baselines import SavedBaselines, dump_hazard


@dataclass(frozen=True)
class LeastSquares(protocols.Likelihood):
    """Its score is Lin and Ying's equation. `shared` holds the lengths of the steps of time."""

    def own(self, eta, outcome, shared):
        return eta**2 * outcome["time"] / 2 - eta * outcome["event"]

    def table_size(self, shared):
        return 3 * len(shared)

    def cells(self, outcome, shared):
        return [outcome["last"] + part * len(shared) for part in range(3)]

    def risks(self, eta, outcome, shared):
        return [jnp.ones_like(eta), eta, outcome["event"] + 0 * eta]

    def pool(self, table, shared):
        leaving, scores, events = jnp.split(table, 3)
        return [[*(jnp.cumsum(part[::-1], axis=0)[::-1] for part in (leaving, scores)), events]]

    def head(self, sums, shared):
        [[at_risk, scores, events]] = sums
        return (events - scores * shared / 2) * scores / at_risk

    def event_time(self, outcome):
        return jnp.full(outcome["last"].shape, -1)


def baseline_increment(sums, known):
    at_risk, scores, events = sums
    return (events - scores * known[0]) / at_risk


def increment(scores, levels, known):
    return levels[0] * jnp.exp(-known[0]) + scores[0] * known[1]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AdditiveFit(SurvivalFit):
    _KIND = "additive"
    _has_likelihood = False

    def _hazard(self, method="usual", errors=True):
        baseline, beta = self._analysis.baseline(method), self._estimates.values
        lengths, origin = baseline.table.time - baseline.table.previous, np.zeros(len(beta))
        return BaselineHazard(
            baseline, beta, Reference(origin, 0.0, 1.0), None, increment, [lengths]
        )

    def _predictor(self):
        return predictor_for(self._hazard(), self._estimates.cov, self._influence_if_known)

    def _influence(self):
        return replace(super()._influence(), on_increments=self._hazard().baseline.noise)

    def _fitted_design(self):
        return self._task().objective.rows.map(lambda block: block.design.x.T)

    def _saved(self, how):
        return dump_hazard(self, self._hazard, "usual", how)

    @classmethod
    def _restored(cls, plain, saved, supplied):
        return cls._from(plain, _stored=SavedBaselines.load(saved))


def baseline_of(fit, x, bins, lengths):
    sample, sets = fit._task().sample, RiskSets(bins.first, bins.last, bins.stratum)
    weight, score = sample.mass, x @ fit._estimates.values
    events = np.bincount(bins.last, weight * sample.event)
    sums = [sets.total(weight), sets.total(weight * score), events]
    value, slopes = delta.elementwise(baseline_increment, [sums], [lengths])
    by_coefficient = np.column_stack([slopes[1] * sets.total(weight * column) for column in x.T])

    unit = np.arange(len(x)) if sample.cluster is None else sample.cluster.codes
    jump, at_risk = weight * sample.event * slopes[2][bins.last], np.c_[weight, weight * score]
    moves = RowInfluence.joined([RowInfluence(unit, bins.first, bins.last, jump, at_risk)])
    noise = Jackknife(bins.stratum, moves, -np.c_[slopes[0], slopes[1]])
    cross = noise.covariance_with(fit.influence().to_numpy()[noise.units])
    edges, counts = np.array([0, len(lengths)]), np.bincount(bins.last, sample.event)
    span = np.zeros(1), bins.time[-1:]
    table = RiskTable(bins.time, edges, sums[0], counts, events, 0 * lengths, *span)
    baseline = Baseline(table, value, by_coefficient, noise, cross)
    return SavedBaselines(table, None, {"usual": baseline})


def additive(formula, data, **options):
    """Fit right-censored rows, with any `weights` and `cluster`."""
    cohort = load(formula, data, options, merge_times=False)
    sample, names, x = cohort.sample, cohort.design.names, cohort.x[:]
    bins = bin_rows(sample.stop, np.ones(len(x), bool))
    lengths = np.diff(bins.time, prepend=0.0)
    outcome = {"time": sample.stop, "event": 1.0 * sample.event, "last": bins.last}
    as_they_are = design.Standardiser(np.zeros(len(names)), np.ones(len(names)))
    units = engine_rows.units_of(sample)
    with devices.running_on():
        blocks = design.split_design(cohort.x, 512, as_they_are)
        held = rows.MemoryRows.of(list(map(design.Dense, blocks)), outcome, units, 512, None)
        objective = pooled.Pooled(LeastSquares(), held, len(blocks[0]), lengths, 1 + 0 * lengths)
        null = objective(np.zeros(len(names)))
        problem = task.Task(
            objective=objective,
            sample=sample,
            names=names,
            terms=cohort.design.terms,
            to_reported=np.eye(len(names)),
            start=null.theta,
            effects=np.ones(len(names), bool),
            reference=null.curvature,
            aliased=linalg.find_aliased(null.curvature),
        )
        plain = inference.estimate(problem, init=None, max_iter=20, robust=True)
    return AdditiveFit._from(
        plain,
        _title="Additive hazards",
        _ratio="hazard_difference",
        _encoder=Encoder.of(cohort.design, sample),
        _fitted=plain._fitted.analysed_by(baseline_of(plain, x, bins, lengths)),
    )
