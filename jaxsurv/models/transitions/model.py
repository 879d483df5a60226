"""Fit a Cox model to each of several causes, or to each transition between states."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.formula.terms import outcome_text
from jaxsurv.data.given import Column
from jaxsurv.data.inputs import Inputs, gather
from jaxsurv.data.outcome.states import Moves
from jaxsurv.data.sample import Sample, make_design, make_sample
from jaxsurv.engine.devices import Choice, running_on
from jaxsurv.errors import DataError, quietly, require_choice, require_count
from jaxsurv.fitting import inference
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.task import DEFAULT_STEPS, Task
from jaxsurv.losses.cox.likelihood import POOLED_TIES
from jaxsurv.models.cox.assembly import assemble
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.task import linear_task
from jaxsurv.models.transitions.cause_specific import CauseSpecificFit
from jaxsurv.models.transitions.graph import Graph
from jaxsurv.models.transitions.joint import JointEvaluation, joint_task, label_of, read_sharing
from jaxsurv.models.transitions.multistate import MultistateFit
from jaxsurv.models.transitions.shared import sharing_view

_MOST_TRANSITIONS = 100
_RECOGNISED_BY = 4  # covariates, kept so that `standardise` can tell the fitted rows


def cause_specific(
    formula: object,
    data: object = None,
    *,
    terms: Mapping[Any, str] | None = None,
    ties: str = "efron",
    strata: Column = None,
    offset: Column = None,
    cluster: Column = None,
    weights: Column = None,
    counts: Column = None,
    subject: Column = None,
    robust: bool | None = None,
    max_iter: int = DEFAULT_STEPS,
    merge_times: bool = True,
    device: Choice = None,
) -> CauseSpecificFit:
    """Fit a Cox model to each cause's hazard, and combine them into absolute risks.

    Args:
        formula: ``"Surv(time, cause, censored=0) ~ terms"``, also with a start, or a `Surv`.
        terms: other terms for some causes, as in ``{2: "age + strata(sex)"}``. All causes are
            fitted to the same rows.
        ties: ``"efron"`` or ``"breslow"``.
        data, strata, offset, cluster, weights, counts, subject, robust, max_iter, merge_times,
            device: as in `cox`, but without scans.

    Example:
        >>> of_death = js.cause_specific(f"{rivals} ~ age", cohort).fits["death"]

    Reference:
        Benichou and Gail (1990), Biometrics 46, 813-826.
    """
    per_row = dict(strata=strata, offset=offset, cluster=cluster, weights=weights, counts=counts)
    options = _Options(ties, robust, max_iter, merge_times, device)
    given = _Given(formula, data, per_row | {"subject": subject}, terms, None, False)
    fit, own = _fitted(given, options)
    title = f"Cause-specific Cox models, {ties.capitalize()} ties"
    return CauseSpecificFit._from(fit, **own, _title=title)


def multistate(
    formula: object,
    data: object = None,
    *,
    subject: Column = None,
    state: Column = None,
    terms: Mapping[tuple[Any, Any], str] | None = None,
    shared: Any = None,
    ties: str = "efron",
    strata: Column = None,
    offset: Column = None,
    cluster: Column = None,
    weights: Column = None,
    counts: Column = None,
    robust: bool | None = None,
    max_iter: int = DEFAULT_STEPS,
    merge_times: bool = True,
    device: Choice = None,
) -> MultistateFit:
    """Fit a Cox model to each transition that occurs, with time counted from the origin.

    Args:
        formula, subject, state: as in `state_occupation`, with terms after `~`.
        terms: other terms for some transitions, as in ``{("ill", "well"): "age"}``.
        shared: the terms with one coefficient for all transitions: True, or a list. A dict names
            each term's transitions, as in ``{"age": [("well", "dead"), ("ill", "dead")]}``.
        data, ties, strata, offset, cluster, weights, counts, robust, max_iter, merge_times, device:
            as in `cause_specific`.

    Example:
        >>> model = js.multistate(f"{moves} ~ age", stays, subject="id", state="state")

    Reference:
        Putter, Fiocco and Geskus (2007), Statistics in Medicine 26, 2389-2430.
    """
    per_row = dict(strata=strata, offset=offset, cluster=cluster, weights=weights, counts=counts)
    options = _Options(ties, robust, max_iter, merge_times, device)
    given = _Given(formula, data, per_row | dict(subject=subject, state=state), terms, shared, True)
    fit, own = _fitted(given, options)
    return MultistateFit._from(
        fit, **own, _title=f"Multi-state Cox model, {ties.capitalize()} ties"
    )


class _Options(NamedTuple):
    ties: str
    robust: bool | None
    max_iter: int
    merge_times: bool
    device: Choice


class _Given(NamedTuple):
    formula: Any
    data: Any
    keywords: dict[str, Any]
    terms: Any
    shared: Any
    moves: bool

    def read(self) -> dict[Any, Inputs]:
        """Gather the formula, under None, and each other one, on the rows complete in all."""
        if not isinstance(self.terms, Mapping | None):
            raise DataError('`terms` maps causes or transitions to terms, as in {2: "age + sex"}.')
        formulas = {None: self.formula}
        for key, text in (self.terms or {}).items():
            if not (isinstance(self.formula, str) and isinstance(text, str)):
                raise DataError("`terms` needs a formula, and its own terms as text.")
            formulas[key] = f"{outcome_text(self.formula)} ~ {text.strip().removeprefix('~')}"
        read = partial(gather, data=self.data, keywords=self.keywords, several=True)
        found: dict[Any, Inputs] = {}
        for key, text in formulas.items():
            with quietly(key is not None):
                found[key] = read(text)
        among = np.logical_and.reduce([rows.kept for rows in found.values()])
        with quietly():
            return {
                key: rows if np.array_equal(rows.kept, among) else read(formulas[key], among=among)
                for key, rows in found.items()
            }


def _graph(sample: Sample, moves: bool) -> tuple[Graph, Moves]:
    if moves:
        found = Moves.of(sample)
    else:
        kinds, everyone = sample.kinds_of_event, np.ones(len(sample.stop), bool)
        states, target = pd.Index([None, *kinds.levels], object), kinds.codes + (kinds.codes >= 0)
        found = Moves(states, np.zeros(len(target), int), target, everyone, ())
    edges = np.argwhere(found.counts(sample.row_counts))
    if not 0 < len(edges) <= _MOST_TRANSITIONS:
        raise DataError(
            f"The rows make {len(edges):,} kinds of transition, and there must be 1 to "
            f"{_MOST_TRANSITIONS}. Check that the outcome names the state that a row ends in."
        )
    initial = np.bincount(found.origin[found.opening], sample.mass[found.opening]).argmax()
    return Graph(found.states.tolist(), edges, int(initial), moves), found


def _fitted(given: _Given, options: _Options) -> tuple[Fit, dict[str, Any]]:
    """Give the joint fit, and the fields that extend it."""
    require_choice("ties", options.ties, POOLED_TIES)
    require_count("max_iter", options.max_iter)
    inputs, prepared = given.read(), {}
    for key, rows in inputs.items():
        with quietly(key is not None):
            own = make_sample(rows, options.merge_times, given.moves).for_variance(options.robust)
        own.require_events()
        prepared[key] = (own := own.with_covariates(rows), *make_design(rows, own))
    whole, design, matrix = prepared[None]
    (graph, moves), robust = _graph(whole, given.moves), whole.wants_sandwich(options.robust)
    chosen = {graph.locate(key): own for key, own in prepared.items() if key is not None}
    chosen = {at: chosen.get(at, prepared[None]) for at in range(len(graph.edges))}
    designs, at_risk = (
        [own[1] for own in chosen.values()],
        [moves.origin == a for a, _ in graph.edges],
    )
    sharing = read_sharing(given.shared, graph.keys, designs, graph.locate)
    known = _recognisable(whole, design, matrix)
    whole = replace(
        whole, event=moves.target >= 0, notes=whole.notes + moves.notes, covariates=known
    )

    with running_on(options.device):
        tasks = []
        for (sample, own_design, x), rows, (_, to) in zip(
            chosen.values(), at_risk, graph.edges, strict=True
        ):
            sample = replace(sample, event=moves.target == to)
            sample, x = (sample, x) if rows.all() else (sample.take(rows), x[rows])
            task = linear_task(Problem.of(sample, x, options.ties), own_design, None)
            tasks.append(replace(task, takes_penalty=False))
        task = joint_task(whole, graph.keys, tasks, at_risk, sharing)
        fit = inference.estimate(task, None, options.max_iter, robust)
        estimate = partial(inference.estimate, robust=robust)
        fits = _each(fit, graph, tasks, designs, sharing, estimate, options.max_iter)
    events = [
        f"{label_of(key)}: {own.n_events:,}" for key, own in zip(graph.keys, fits, strict=True)
    ]
    columns = [part.columns for part in cast(JointEvaluation, fit._evaluation).objective.parts]
    fit = replace(fit, _ratio="hazard_ratio", _notes=(f"Events: {'; '.join(events)}.", *fit._notes))
    return fit, {"ties": options.ties, "_fits": fits, "_columns": columns, "_graph": graph}


def _recognisable(sample: Sample, design: DesignSpec, matrix: Any) -> dict[str, Any]:
    names = list(design.variables)[:_RECOGNISED_BY]
    kept = sample.covariates
    return {n: kept[n] if n in kept else np.array(matrix.T[design.terms[n][0]]) for n in names}


def _each(
    joint: Fit,
    graph: Graph,
    tasks: Sequence[Task],
    designs: Sequence[DesignSpec],
    sharing: Mapping[str, list[int]],
    estimate: Callable[..., Fit],
    max_iter: int,
) -> list[CoxFit]:
    """A transition that shares nothing is an ordinary Cox fit, found from the joint estimate."""
    point, fits = cast(JointEvaluation, joint._evaluation), []
    linked = {at for owners in sharing.values() if len(owners) > 1 for at in owners}
    for at, (task, design, key) in enumerate(zip(tasks, designs, graph.keys, strict=True)):
        theta = point.own[at].theta
        with quietly():  # the joint fit has warned already
            if at in linked:
                own = assemble(estimate(task, theta, 0), design)
                own = sharing_view(own, joint, point.objective.parts[at].columns)
            else:
                own = assemble(estimate(task, theta if joint.converged else None, max_iter), design)
        fits.append(replace(own, _title=f"{own._title}: {label_of(key)}"))
    return fits
