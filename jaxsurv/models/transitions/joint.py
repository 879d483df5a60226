"""The sum of several transitions' Cox likelihoods, which may have coefficients in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np

from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.sample import Sample
from jaxsurv.engine.linalg import find_aliased
from jaxsurv.engine.protocols import Curvature, Evaluation, Objective
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.errors import DataError, quoted, suggestion
from jaxsurv.fitting.task import Task
from jaxsurv.term_names import find_terms


class Part(NamedTuple):
    objective: Objective
    rows: np.ndarray  # [all rows] bool: those at risk of this transition
    columns: np.ndarray  # its parameters among all
    to_own: np.ndarray  # the matrix that converts them to its own scale


@dataclass(frozen=True, eq=False)
class JointObjective(Objective):
    parts: Sequence[Part]
    sample: Sample

    def __call__(self, theta: np.ndarray) -> "JointEvaluation":
        own = [part.objective(part.to_own @ theta[part.columns]) for part in self.parts]
        return JointEvaluation(self, theta, own)

    def recounted(self, counts: np.ndarray) -> Self:
        parts = [p._replace(objective=p.objective.recounted(counts[p.rows])) for p in self.parts]
        return replace(self, parts=parts, sample=replace(self.sample, counts=counts))


class JointEvaluation(Evaluation):
    objective: JointObjective

    def __init__(self, objective: JointObjective, theta: np.ndarray, own: list[Evaluation]) -> None:
        self.objective, self.theta, self.own = objective, theta, own
        self.rows = own[0].rows  # where the work is done; each transition has its own blocks
        self.loss, self.gradient = sum(point.loss for point in own), np.zeros(len(theta))
        for part, point in zip(objective.parts, own, strict=True):
            self.gradient[part.columns] += point.gradient @ part.to_own

    @cached_property
    def curvature(self) -> Curvature:
        hessian, magnitude = np.zeros(self.theta.shape * 2), np.zeros(len(self.theta))
        for (_, _, columns, to_own), point in zip(self.objective.parts, self.own, strict=True):
            hessian[np.ix_(columns, columns)] += to_own.T @ point.curvature.hessian @ to_own
            magnitude[columns] += point.curvature.magnitude @ to_own**2
        return Curvature(hessian, magnitude)

    def score_block(self, block: Any) -> Any:
        raise NotImplementedError("Each transition has its own blocks.")

    def row_scores(self, times: np.ndarray) -> np.ndarray:
        """A row is at risk of several transitions, so their scores add before they are squared."""
        scores = np.zeros((len(self.objective.sample.stop), times.shape[1]))
        for (_, rows, columns, to_own), point in zip(self.objective.parts, self.own, strict=True):
            scores[rows] += point.row_scores(to_own @ times[columns])
        return scores

    @cached_property
    def score_totals(self) -> np.ndarray:
        sample = self.objective.sample
        if sample.cluster is None and sample.scanned:
            return self._squares_of_scan()
        if sample.cluster is None:
            scores = self.row_scores(np.eye(len(self.theta)))
            return (scores.T * (sample.mass * sample.row_weights)) @ scores
        scores = np.zeros((sample.clustering[1], len(self.theta)))
        for (_, _, columns, to_own), point in zip(self.objective.parts, self.own, strict=True):
            scores[:, columns] += point.score_totals[: len(scores), : len(to_own)] @ to_own
        return scores

    def _squares_of_scan(self) -> np.ndarray:
        """Read the causes' rows side by side."""
        parts, identity, own = self.objective.parts, np.eye(len(self.theta)), cast(Any, self.own)
        for point in own:
            point.prepare_scores()

        def squares(*of_causes: MemoryRows) -> np.ndarray:
            scores = sum(
                rows.map(point.score_block, part.to_own @ identity[part.columns])
                for rows, point, part in zip(of_causes, own, parts, strict=True)
            )
            weight = of_causes[0].units.mass(power=2)
            return (np.transpose(scores) * (1 if weight is None else weight)) @ scores

        return own[0].rows.combine(lambda: map(squares, *(point.rows.read() for point in own)))


def label_of(key: Any) -> str:
    return " → ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def read_sharing(
    shared: Any, keys: Sequence[Any], designs: Sequence[DesignSpec], locate: Any
) -> dict[str, list[int]]:
    """Give the transitions that have each term in common. `locate` finds one by its key."""
    known = list(dict.fromkeys(term for design in designs for term in design.terms))
    if shared is None or isinstance(shared, bool):
        shared = known if shared else []
    names = [shared] if isinstance(shared, str) else shared
    if not np.iterable(names):
        raise DataError("`shared` is True, a list of terms, or a dict of each term's transitions.")
    groups = {}
    for name in names:
        if not (terms := find_terms(name, known)):
            raise DataError(f"`shared` names no term `{name}`. {suggestion(name, known)}")
        for term in terms:
            having = [at for at, design in enumerate(designs) if term in design.terms]
            chosen = [*map(locate, shared[name])] if isinstance(shared, Mapping) else having
            if lacking := [label_of(keys[at]) for at in chosen if at not in having]:
                raise DataError(f"{quoted(lacking)} has no term `{term}` to share. Add it.")
            spelt = {tuple(designs[at].names[c] for c in designs[at].terms[term]) for at in chosen}
            if len(spelt) > 1:
                raise DataError(
                    f"`{term}` is coded differently in these transitions. Match their terms."
                )
            groups[term] = sorted(set(chosen))
    return groups


def joint_task(
    sample: Sample,
    keys: Sequence[Any],
    tasks: Sequence[Task],
    rows: Sequence[np.ndarray],
    sharing: Mapping[str, list[int]],
) -> Task:
    place: dict[str, int] = {}
    terms: dict[str, tuple[int, ...]] = {}
    placed, smooths = [], {}
    for at, task in enumerate(tasks):
        columns, suffixes = np.zeros(len(task.names), int), np.empty(len(task.names), object)
        for term, positions in task.terms.items():
            owners = sharing.get(term if term in sharing else term.removesuffix(":t"), [])
            owners = owners if at in owners else [at]
            suffix = f" [{', '.join(label_of(keys[owner]) for owner in owners)}]"
            suffix = " [all]" if len(owners) == len(keys) > 1 else suffix
            for position in positions:
                columns[position] = place.setdefault(task.names[position] + suffix, len(place))
                suffixes[position] = suffix
            terms[term + suffix] = tuple(columns[list(positions)].tolist())
        placed.append(columns)
        for label, smooth in task.smooths.items():
            smooths[label + suffixes[smooth.columns[0]]] = smooth.moved(columns)
    # A parameter is on the scale of the first transition to have it.
    to_reported = np.zeros((len(place),) * 2)
    for task, columns in reversed(list(zip(tasks, placed, strict=True))):
        to_reported[np.ix_(columns, columns)] = task.to_reported
    parts = [
        Part(task.objective, own, columns, task.to_solver() @ to_reported[np.ix_(columns, columns)])
        for task, own, columns in zip(tasks, rows, placed, strict=True)
    ]
    objective, start = JointObjective(parts, sample), np.zeros(len(place))
    null = JointEvaluation(objective, start, [cast(Evaluation, task.start_point) for task in tasks])
    return Task(
        objective=objective,
        sample=sample,
        names=list(place),
        terms=terms,
        to_reported=to_reported,
        start=start,
        start_point=null,
        effects=np.ones(len(start), bool),
        reference=null.curvature,
        aliased=find_aliased(null.curvature),
        large=any(task.large for task in tasks),
        smooths=smooths,
    )
