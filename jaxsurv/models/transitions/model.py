"""Fit a Cox model to each of several causes, or to each transition between states."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from jaxsurv.data.formula.smooths import in_smooths
from jaxsurv.data.formula.time_effects import VARYING_FORM, TimeEffects
from jaxsurv.data.given import Column
from jaxsurv.data.tables.groups import Groups
from jaxsurv.engine.devices import Choice, running_on
from jaxsurv.engine.runtime.spill import spilling
from jaxsurv.engine.sandwich import sandwich
from jaxsurv.errors import DataError, quietly, require_choice, suggestion
from jaxsurv.fitting import inference
from jaxsurv.fitting.engine_rows import device_for
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.spec import Spec
from jaxsurv.fitting.task import DEFAULT_STEPS, Task
from jaxsurv.losses.cox.likelihood import POOLED_TIES
from jaxsurv.models.cox.assembly import assemble
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.task import linear_task
from jaxsurv.models.transitions.cause_specific import CauseSpecificFit
from jaxsurv.models.transitions.fit import risk_sets, with_targets
from jaxsurv.models.transitions.graph import Graph
from jaxsurv.models.transitions.hazards import JointAnalysis
from jaxsurv.models.transitions.joint import JointEvaluation, joint_task, label_of, read_sharing
from jaxsurv.models.transitions.multistate import MultistateFit
from jaxsurv.models.transitions.rows import Chosen, Given, Transition, choose_rows
from jaxsurv.models.transitions.shared import sharing_view
from jaxsurv.models.transitions.ties import score_covariance
from jaxsurv.term_names import find_terms

_CORRELATED = "Many events are tied, so `cov` counts the correlation between the fits."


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
    varying: Mapping[str, object] | None = None,
    penalty: PenaltyOption = None,
    robust: bool | None = None,
    max_iter: int = DEFAULT_STEPS,
    merge_times: bool = True,
    device: Choice = None,
) -> CauseSpecificFit:
    """Fit a Cox model to each cause's hazard, and combine them into absolute risks.

    Args:
        formula: ``"Surv(time, cause, censored=0) ~ terms"``, also with a start, or a `Surv`.
        terms: other terms for some causes, as in ``{2: "age + strata(sex)"}``. A row with a
            missing value is dropped only from the fits that read it.
        ties: ``"efron"`` or ``"breslow"``.
        varying: as in `cox`, for every cause that has the term.
        penalty: a ridge as in `cox`, or a function of all the coefficients, named as in `coef`.
        data, strata, offset, cluster, weights, counts, subject, robust, max_iter, merge_times,
            device: as in `cox`.

    Example:
        >>> of_death = js.cause_specific(f"{rivals} ~ age", cohort).fits["death"]

    Reference:
        Benichou and Gail (1990), Biometrics 46, 813-826.
    """
    spec = Spec.read("cause_specific", locals())
    chosen = choose_rows(Given(spec, terms, has_states=False))
    fit, own = _fitted(spec, chosen, ties, varying, shared=None)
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
    varying: Mapping[str, object] | None = None,
    penalty: PenaltyOption = None,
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
        data, ties, strata, offset, cluster, weights, counts, varying, penalty, robust, max_iter,
            merge_times, device: as in `cause_specific`, but without scans.

    Example:
        >>> model = js.multistate(f"{moves} ~ age", stays, subject="id", state="state")

    Reference:
        Putter, Fiocco and Geskus (2007), Statistics in Medicine 26, 2389-2430.
    """
    spec = Spec.read("multistate", locals())
    chosen = choose_rows(Given(spec, terms, has_states=True))
    fit, own = _fitted(spec, chosen, ties, varying, shared)
    source = chosen.sample.sources.get("state", [None])[0]
    column = getattr(state, "name", None) if source is None else source.column_name
    return MultistateFit._from(
        fit,
        **own,
        _title=f"Multi-state Cox model, {ties.capitalize()} ties",
        _starts=chosen.starts,
        _state_column=column if isinstance(column, str) else None,
    )


def _fitted(
    spec: Spec, chosen: Chosen, ties: str, varying: Any, shared: Any
) -> tuple[Fit, dict[str, Any]]:
    """Give the joint fit, and the fields that extend it."""
    require_choice("ties", ties, POOLED_TIES)
    whole, graph, _, transitions = chosen
    robust = whole.wants_sandwich(spec.robust)
    designs = [transition.design for transition in transitions]
    sharing = read_sharing(shared, graph.keys, designs, graph.locate)
    linked = {at for owners in sharing.values() if len(owners) > 1 for at in owners}
    effects = _time_effects(varying, chosen, linked, spec.merge_times)

    first = transitions[0]
    rows = len(whole.stop) if first.scan is None else first.scan.rows_at_once
    with running_on(*device_for(first.x, spec.device, rows)), spilling():
        tasks, with_design = [], dict[int, Problem]()
        for own, in_time in zip(transitions, effects, strict=True):
            problem = Problem.of(own.sample, own.x, ties, twin=with_design.get(id(own.x)))
            with_design[id(own.x)] = problem
            tasks.append(linear_task(problem, own.design, in_time, own.scan))
        tasks = [replace(task, takes_firth=False) for task in tasks]
        at_risk = [transition.rows for transition in transitions]
        task = joint_task(whole, graph.keys, tasks, at_risk, sharing)
        fit = inference.estimate(task, None, spec.max_iter, robust, spec.penalty)
        for key, transition in zip(graph.keys, transitions, strict=True):
            _require_clusters(key, transition)
        point, bread = cast(JointEvaluation, fit._evaluation), fit._estimates.model_cov
        strata = [
            None if own.sample.strata is None else own.sample.strata.levels for own in transitions
        ]
        about = (ties, robust, risk_sets(strata, graph))
        analysis = JointAnalysis(point, task.to_solver(), bread, *about)
        if ties == "efron" and fit.converged and not robust:
            fit = _with_correlated_scores(fit, analysis, graph)
        if whole.scanned:  # its files may change, or go
            fit = replace(fit, _stored=analysis.joint)
        else:
            fit = replace(fit, _fitted=fit._with_rows("A fit").analysed_by(analysis))
        # These penalties tie the transitions together, or depend on all their weights.
        if callable(spec.penalty) or (fit._penalised and whole.weights is not None):
            linked = set(range(len(tasks)))
        fits = [
            _one(fit, at, tasks[at], transitions[at], effects[at], at in linked, spec)
            for at in range(len(tasks))
        ]
    fits = [
        replace(own, _title=f"{own._title}: {label_of(key)}")
        for key, own in zip(graph.keys, with_targets(fits, graph), strict=True)
    ]
    events = [
        f"{label_of(key)}: {own.n_events:,}" for key, own in zip(graph.keys, fits, strict=True)
    ]
    columns = [part.columns for part in point.objective.parts]
    fit = replace(fit, _ratio="hazard_ratio", _notes=(f"Events: {'; '.join(events)}.", *fit._notes))
    return fit, {
        "ties": ties,
        "_turns": ties == "efron",
        "_fits": fits,
        "_columns": columns,
        "_graph": graph,
    }


def _time_effects(
    varying: Any, chosen: Chosen, linked: set[int], merge: bool
) -> list[TimeEffects | None]:
    """Knots lie among a transition's own events, or among all if it shares coefficients."""
    if varying is None:
        return [None] * len(chosen.transitions)
    if not isinstance(varying, Mapping) or not varying:
        raise DataError(VARYING_FORM)
    known = [term for own in chosen.transitions for term in own.design.terms]
    for name in (name for name in varying if not find_terms(name, known)):
        raise DataError(f"`varying` names no term `{name}`. {suggestion(name, known)}")
    effects = []
    for at, own in enumerate(chosen.transitions):
        asked = {name: how for name, how in varying.items() if find_terms(name, own.design.terms)}
        events = chosen.sample if at in linked else own.sample
        effects.append(TimeEffects.at_events(asked or None, own.design, events, merge))
    return effects


def _require_clusters(key: Any, transition: Transition) -> None:
    """Those at risk of one transition may lie in far fewer clusters than all rows do."""
    if (cluster := transition.sample.cluster) is None or not transition.design.names:
        return
    present, codes = np.unique(cluster.codes, return_inverse=True)
    sample = replace(transition.sample, cluster=Groups(codes, cluster.levels[present]))
    try:
        sample.require_units(len(transition.design.names))
    except DataError as error:
        raise DataError(
            f"The rows at risk of {label_of(key)} have too few clusters or subjects for its terms, "
            f"which `terms` can shorten. {error}"
        ) from None


def _with_correlated_scores(fit: Fit, analysis: JointAnalysis, graph: Graph) -> Fit:
    """Allow, in the covariance, for a patient taking only one of the ways out of a state."""
    parts, estimates = cast(JointEvaluation, fit._evaluation).objective.parts, fit._estimates
    between = score_covariance(analysis.analyses, parts, graph.edges[:, 0], len(fit.coef))
    if between is None or not between.any():
        return fit
    cov = estimates.model_cov + sandwich(estimates.model_cov, between)
    free = np.ix_(estimates.ordinary, estimates.ordinary)
    if np.linalg.eigvalsh(cov[free]).min(initial=1) <= 0:  # a handful of rows can overstate it
        return fit
    return replace(fit, _estimates=replace(estimates, cov=cov), _notes=(*fit._notes, _CORRELATED))


def _one(
    joint: Fit,
    at: int,
    task: Task,
    transition: Transition,
    effects: TimeEffects | None,
    linked: bool,
    spec: Spec,
) -> CoxFit:
    """Unless it is `linked` to others, it is an ordinary Cox fit, found from the joint estimate."""
    point = cast(JointEvaluation, joint._evaluation)
    theta, columns = point.own[at].theta, point.objective.parts[at].columns
    assembled = partial(assemble, design=transition.design, effects=effects, scan=transition.scan)
    with quietly():  # the joint fit has warned already
        if linked:
            plain = inference.estimate(replace(task, smooths={}), theta, 0, joint.robust)
            return sharing_view(assembled(plain), joint, columns)
        shrunk = ~in_smooths(task.smooths, len(task.names))
        ridge, start = spec.penalty if shrunk.any() else None, theta if joint.converged else None
        return assembled(inference.estimate(task, start, spec.max_iter, joint.robust, ridge))
