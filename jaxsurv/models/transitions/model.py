"""Fit a Cox model to each of several causes, or to each transition between states."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.given import Column
from jaxsurv.data.tables.groups import Groups
from jaxsurv.engine.devices import Choice, running_on
from jaxsurv.engine.sandwich import sandwich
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
from jaxsurv.models.transitions.fit import risk_sets, with_targets
from jaxsurv.models.transitions.graph import Graph
from jaxsurv.models.transitions.hazards import JointAnalysis
from jaxsurv.models.transitions.joint import JointEvaluation, joint_task, label_of, read_sharing
from jaxsurv.models.transitions.multistate import MultistateFit
from jaxsurv.models.transitions.rows import Chosen, Given, Transition, choose_rows
from jaxsurv.models.transitions.shared import sharing_view
from jaxsurv.models.transitions.ties import score_covariance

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
        data, strata, offset, cluster, weights, counts, subject, robust, max_iter, merge_times,
            device: as in `cox`, but without scans.

    Example:
        >>> of_death = js.cause_specific(f"{rivals} ~ age", cohort).fits["death"]

    Reference:
        Benichou and Gail (1990), Biometrics 46, 813-826.
    """
    per_row = dict(strata=strata, offset=offset, cluster=cluster, weights=weights, counts=counts)
    per_row["subject"] = subject
    chosen = choose_rows(
        Given(formula, data, per_row, terms, merge_times, robust, has_states=False)
    )
    fit, own = _fitted(chosen, _Options(None, ties, robust, max_iter, device))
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
    per_row |= {"subject": subject, "state": state}
    chosen = choose_rows(Given(formula, data, per_row, terms, merge_times, robust, has_states=True))
    fit, own = _fitted(chosen, _Options(shared, ties, robust, max_iter, device))
    source = chosen.sample.sources.get("state", [None])[0]
    column = getattr(state, "name", None) if source is None else source.column_name
    return MultistateFit._from(
        fit,
        **own,
        _title=f"Multi-state Cox model, {ties.capitalize()} ties",
        _starts=chosen.starts,
        _state_column=column if isinstance(column, str) else None,
    )


class _Options(NamedTuple):
    shared: Any
    ties: str
    robust: bool | None
    max_iter: int
    device: Choice


def _fitted(chosen: Chosen, options: _Options) -> tuple[Fit, dict[str, Any]]:
    """Give the joint fit, and the fields that extend it."""
    require_choice("ties", options.ties, POOLED_TIES)
    require_count("max_iter", options.max_iter)
    whole, graph, _, transitions = chosen
    robust = whole.wants_sandwich(options.robust)
    designs = [transition.design for transition in transitions]
    sharing = read_sharing(options.shared, graph.keys, designs, graph.locate)

    with running_on(options.device):
        tasks = []
        for sample, design, x, _ in transitions:
            task = linear_task(Problem.of(sample, x, options.ties), design, None)
            tasks.append(replace(task, takes_penalty=False))
        at_risk = [transition.rows for transition in transitions]
        task = joint_task(whole, graph.keys, tasks, at_risk, sharing)
        fit = inference.estimate(task, None, options.max_iter, robust)
        for key, transition in zip(graph.keys, transitions, strict=True):
            _require_clusters(key, transition)
        point, bread = cast(JointEvaluation, fit._evaluation), fit._estimates.model_cov
        strata = [
            None if own.sample.strata is None else own.sample.strata.levels for own in transitions
        ]
        about = (options.ties, robust, risk_sets(strata, graph))
        analysis = JointAnalysis(point, task.to_reported.diagonal(), bread, *about)
        fit = replace(fit, _fitted=fit._with_rows("A fit").analysed_by(analysis))
        if options.ties == "efron" and fit.converged and not robust:
            fit = _with_correlated_scores(fit, graph)
        estimate = partial(inference.estimate, robust=robust)
        fits = _each(fit, graph, tasks, designs, sharing, estimate, options.max_iter)
    events = [
        f"{label_of(key)}: {own.n_events:,}" for key, own in zip(graph.keys, fits, strict=True)
    ]
    columns = [part.columns for part in point.objective.parts]
    fit = replace(fit, _ratio="hazard_ratio", _notes=(f"Events: {'; '.join(events)}.", *fit._notes))
    ties = {"ties": options.ties, "_turns": options.ties == "efron"}
    return fit, {**ties, "_fits": fits, "_columns": columns, "_graph": graph}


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


def _with_correlated_scores(fit: Fit, graph: Graph) -> Fit:
    """Allow, in the covariance, for a patient taking only one of the ways out of a state."""
    parts, estimates = cast(JointEvaluation, fit._evaluation).objective.parts, fit._estimates
    between = score_covariance(fit._analysis.analyses, parts, graph.edges[:, 0], len(fit.coef))
    if between is None or not between.any():
        return fit
    cov = estimates.model_cov + sandwich(estimates.model_cov, between)
    free = np.ix_(estimates.ordinary, estimates.ordinary)
    if np.linalg.eigvalsh(cov[free]).min(initial=1) <= 0:  # a handful of rows can overstate it
        return fit
    return replace(fit, _estimates=replace(estimates, cov=cov), _notes=(*fit._notes, _CORRELATED))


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
    return with_targets(fits, graph)
