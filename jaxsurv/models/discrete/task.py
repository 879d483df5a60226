"""Scale, start and name the parameters of a discrete-hazard model."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from jaxsurv.data.cohort import Cohort
from jaxsurv.data.formula.smooths import Smooth, together
from jaxsurv.data.formula.time_basis import TimeBasis
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.groups import stratum_names
from jaxsurv.engine import newton
from jaxsurv.engine.design import Standardiser
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.linalg import find_aliased
from jaxsurv.fitting.engine_rows import rows_of
from jaxsurv.fitting.task import CHEAP_HESSIAN, Task
from jaxsurv.memory import require_memory
from jaxsurv.models.discrete import join
from jaxsurv.models.discrete.cells import Spans
from jaxsurv.models.discrete.designs import interval_rows
from jaxsurv.models.discrete.objective import DiscreteObjective
from jaxsurv.models.discrete.structure import Structure

_LINKS = {"logit": special.logit, "cloglog": lambda q: np.log(-np.log1p(-q)), "poisson": np.log}


def _require_room(structure: Structure, cohort: Cohort) -> None:
    sample, rows = cohort.sample, cohort.rows_at_once
    effects, intervals = len(structure.effect_columns), max(map(len, structure.grids))
    layers = 1 + len(np.unique(structure.effect_columns[structure.columns :]))
    # Two points' derivatives of each interval's score, then the rows, then one block's cells.
    slopes = 2 * layers * intervals * (structure.first_effect + len(structure.grids) * effects)
    cells = slopes + rows * (structure.columns + layers + 5) + 128 * intervals
    require_room(structure.size, "Use wider intervals, or fewer strata or effects in time.", cells)
    remedy = "Use wider intervals, a smooth `baseline`, or fewer clusters."
    require_memory(24 * sample.clustering[1] * structure.size, "The robust variance", remedy)


def _baseline_smooths(structure: Structure, names: list[str]) -> dict[str, Smooth]:
    if not isinstance(basis := structure.baseline, TimeBasis):
        return {}
    return basis.smooths_among(names, [*range(-1, len(basis.names))] * len(structure.grids))


def discrete_task(
    structure: Structure,
    cohort: Cohort,
    spans_of: Callable[[Sample], Spans],
    tallies: list[tuple[np.ndarray, np.ndarray]],
) -> Task:
    """`tallies` holds each stratum's events, and its trials or exposure, by interval."""
    sample, design, x = cohort.sample, cohort.design, cohort.matrix
    standardiser, size, first = Standardiser.of(x), structure.size, structure.first_effect
    _require_room(structure, cohort)
    named, prefixes = structure.effects or design, stratum_names(sample.strata)
    names = [
        prefix + name for s, prefix in enumerate(prefixes) for name in structure.baseline_names(s)
    ]
    names += (
        ["join"] if len(structure.joins) == 1 else [f"{p}join" for p in prefixes if structure.joins]
    )
    to_reported, start, boundary = np.eye(size), np.zeros(size), np.zeros(size)
    times = np.concatenate([structure.midpoints(s) for s in range(len(prefixes))])
    back = np.diag(1 / standardiser.scale)
    if structure.effects is not None:
        back = structure.effects.standardise(times, standardiser.scale)[1]
        # A centred column times a function of t would not be the same model.
        standardiser.centre[structure.effect_columns[structure.columns :]] = 0
    to_reported[first:, first:] = back
    shift = -standardiser.centre @ back[: structure.columns]
    level = 0 if sample.offset is None else np.average(sample.offset, weights=sample.mass)

    used = []
    for stratum, (events, trials) in enumerate(tallies):
        own = slice(*structure.starts[stratum : stratum + 2])
        used.append(np.ones(len(events), bool))
        if structure.baseline == "step":
            certain = (events >= trials * (1 - 1e-12)) & (structure.family != "poisson")
            boundary[own] = np.select([trials <= 0, events == 0, certain], [0, -1, 1])
            used[-1] = boundary[own] == 0
            to_reported[own, first:] = shift
            # Without an offset these are the null model's estimates.
            rate = np.divide(
                events, trials, out=np.full(len(events), 0.5), where=used[-1] & (trials > 0)
            )
            start[own] = _LINKS[structure.family](rate) - structure.log_width(stratum) - level
            continue
        if isinstance(structure.baseline, TimeBasis):
            to_reported[own, own] = Standardiser.of(
                structure.baseline(structure.midpoints(stratum))
            ).with_intercept()
        else:
            reach = np.ptp(structure.grids[stratum])
            to_reported[own, own] = np.diag([1, 1 / reach, (4 / reach) ** 2, (4 / reach) ** 3])
        to_reported[own.start, first:] = shift
        exposure = trials * np.exp(structure.log_width(stratum))
        start[own.start] = (
            np.log(max(events.sum(), 1e-3 * sample.mass.mean()) / (exposure.sum() or 1)) - level
        )
    for which, position in enumerate(structure.joins):
        to_reported[position, position] = np.ptp(times) or 1
        start[position] = np.median(join.candidates(structure, which)) / (np.ptp(times) or 1)

    rows = rows_of(
        cohort, lambda part, x: interval_rows(structure, part, spans_of(part), x, standardiser)
    )
    objective = DiscreteObjective.of(structure, rows, standardiser, to_reported, used)
    point, searched = objective(start), np.isin(np.arange(size), structure.joins)
    large = sample.n_rows * max(map(len, used)) > CHEAP_HESSIAN and not structure.joins
    algebra = newton.Scoring() if large else newton.DIRECT
    reference = algebra.curvature(point)
    of_effects = {label: own.moved(np.arange(first, size)) for label, own in named.smooths.items()}
    return Task(
        objective=objective,
        sample=sample,
        names=[*names, *named.names],
        terms={term: tuple(first + at for at in columns) for term, columns in named.terms.items()},
        to_reported=to_reported,
        start=start,
        start_point=point,
        effects=np.arange(size) >= first,
        reference=reference,
        aliased=find_aliased(reference) & (boundary == 0) & ~searched,
        large=large,
        algebra=algebra,
        boundary=boundary,
        smooths=together(_baseline_smooths(structure, names), of_effects),
        searched=searched if structure.joins else None,
        search=partial(join.search, structure) if structure.joins else None,
    )
