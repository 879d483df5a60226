"""Choose the rows of each transition's fit: those in its state that have what its terms read."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.data.clusters import require_replication
from jaxsurv.data.cohort import Cohort
from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.formula.missing import complete_rows
from jaxsurv.data.formula.terms import outcome_text
from jaxsurv.data.inputs import Inputs
from jaxsurv.data.outcome.states import Moves, first_events, one_course_each, read_history
from jaxsurv.data.sample import Sample, dropped_notes, make_design, make_sample
from jaxsurv.errors import DataError, listing, quietly, quoted
from jaxsurv.fitting.spec import Spec
from jaxsurv.models.transitions.graph import Graph
from jaxsurv.models.transitions.joint import label_of

_MOST_TRANSITIONS = 100
_RECOGNISED_BY = 4  # covariates, kept so that `standardise` can tell the fitted rows


class Given(NamedTuple):
    """The caller's arguments."""

    spec: Spec
    terms: Any
    has_states: bool  # False for competing risks

    def read(self) -> dict[Any, Inputs]:
        """Gather the formula, under None, and each of the `terms`, on its own complete rows."""
        if not isinstance(self.terms, Mapping | None):
            raise DataError('`terms` maps causes or transitions to terms, as in {2: "age + sex"}.')
        found = {None: self.spec.gather()}
        for key, text in (self.terms or {}).items():
            if not (isinstance(self.spec.formula, str) and isinstance(text, str)):
                raise DataError("`terms` needs a formula, and its own terms as text.")
            with quietly():
                found[key] = self.with_terms(text.strip().removeprefix("~"), found[None])
            if len(found[key].sources.get("cluster", ())) > len(
                found[None].sources.get("cluster", ())
            ):
                raise DataError("Clusters are common to all fits. Pass them as `cluster`.")
        return found

    def with_terms(self, terms: str, main: Inputs, among: np.ndarray | None = None) -> Inputs:
        """Gather the `main` formula's outcome and clusters, with other terms."""
        assert main.formula is not None
        clusters = [f"cluster({source.text})" for source in main.formula.specials["cluster"]]
        text = f"{outcome_text(self.spec.formula)} ~ {' + '.join([terms, *clusters])}"
        return self.spec.gather(text, among)


class Transition(NamedTuple):
    """The input of one Cox fit."""

    sample: Sample
    design: DesignSpec
    x: Any
    rows: np.ndarray  # [rows of the joint fit] bool
    scan: Cohort | None = None


class Chosen(NamedTuple):
    sample: Sample  # the rows that some transition's terms can be read in
    graph: Graph
    starts: list[int]  # the states that subjects start in
    transitions: list[Transition]


def choose_rows(given: Given) -> Chosen:
    if "scan" in given.spec.features:
        return _of_scan(given)
    spec, inputs = given.spec, given.read()
    main = inputs[None]
    sample = make_sample(main, given.spec.merge_times, moves=True)
    # Transitions and states come from every row, whatever covariates it lacks.
    history = read_history(spec.formula, spec.data, {**spec.per_row}, sample, spec.merge_times)
    history.require_events()
    moves = Moves.of(history) if given.has_states else Moves.competing(history)
    weighted = main.kept | ~complete_rows(main.gaps, len(main.kept))
    graph, starts = _graph(moves.take(weighted[history.kept]), given.has_states)
    by_place = {graph.locate(key): rows for key, rows in inputs.items() if key is not None}
    read = [by_place.get(at, main) for at in range(len(graph.edges))]

    in_state = np.zeros((len(read), len(main.kept)), bool)
    in_state[:, history.kept] = moves.origin == graph.edges[:, :1]
    used = in_state & [rows.kept for rows in read]
    whole = _joint_sample(given, main, read, _complete(used, in_state, main), sample)
    moves = moves.take(whole.kept[history.kept])
    notes = [*whole.notes, *moves.notes]
    # A formula is encoded once, on all its complete rows, so that shared terms are coded alike.
    encoded = {id(rows): _encoded(rows) for rows in {id(rows): rows for rows in read}.values()}
    transitions, designs = [], dict[tuple, np.ndarray]()
    for at, (key, rows) in enumerate(zip(graph.keys, read, strict=True)):
        lacking = {name: gap & in_state[at] for name, gap in rows.gaps.items()}
        lacking = {name: gap for name, gap in lacking.items() if gap.any()}
        own = used[at, whole.kept]
        event = moves.target == graph.edges[at, 1]
        if not event[own].any():
            raise DataError(
                f"Every row that ends in {label_of(key)} has a missing value ({quoted(lacking)}), "
                "so that hazard cannot be fitted, and all risks depend on it. Fill the gaps, or "
                f"give it other terms, as in `terms={{{key!r}: '1'}}`."
            )
        if left_out := np.count_nonzero(in_state[at, whole.kept] & ~own):
            notes.append(
                f"Rows dropped from the fit of {label_of(key)} alone, for missing values: "
                f"{left_out:,} ({listing(lacking)})."
            )
        sample, design, x = encoded[id(rows)]
        sample = _part_of(replace(whole, event=event), sample, used[at], lacking)
        if not np.array_equal(used[at], rows.kept):  # the ways out of one state share their rows
            if (same := (id(rows), used[at].tobytes())) not in designs:
                designs[same] = x[used[at, rows.kept]]
            x = designs[same]
        require_replication(sample, design.names, x)
        transitions.append(Transition(sample, design, x, own))
    whole = replace(whole, event=moves.target >= 0, notes=tuple(notes))
    return Chosen(whole, graph, starts, transitions)


def _of_scan(given: Given) -> Chosen:
    """All causes have the same rows, which the scan's summary stands for."""
    if given.terms is not None:
        raise DataError("A scan takes the same terms for every cause. Leave out `terms`.")
    cohort = given.spec.load()
    whole, everyone = cohort.sample, np.ones(len(cohort.sample.stop), bool)
    graph, starts = _graph(Moves.competing(whole), has_states=False)
    transitions = []
    for code in range(len(graph.edges)):
        own = replace(cohort, sample=whole.of_cause(code))
        transitions.append(Transition(own.sample, own.design, own.x, everyone, own))
    return Chosen(whole, graph, starts, transitions)


def _graph(moves: Moves, has_states: bool) -> tuple[Graph, list[int]]:
    edges = np.argwhere(moves.counts(np.ones(len(moves.origin))))
    if not 0 < len(edges) <= _MOST_TRANSITIONS:
        raise DataError(
            f"The rows make {len(edges):,} kinds of transition, and there must be 1 to "
            f"{_MOST_TRANSITIONS}. Check that the outcome names the state that a row ends in."
        )
    starts = np.unique(moves.origin[moves.opening]).tolist() or np.unique(moves.origin).tolist()
    return Graph(moves.states.tolist(), edges, starts[0], has_states), starts


def _complete(used: np.ndarray, in_state: np.ndarray, main: Inputs) -> np.ndarray:
    """Mark the rows that some fit uses, and any complete ones in a state that nobody leaves."""
    return used.any(axis=0) | (main.kept & ~in_state.any(axis=0))


def _joint_sample(
    given: Given, main: Inputs, read: list[Inputs], kept: np.ndarray, sample: Sample
) -> Sample:
    """Describe the `kept` rows. They are often just those of the `main` formula's `sample`."""
    if not np.array_equal(kept, main.kept):
        with quietly():
            rows = given.with_terms("1", main, among=kept)
        gaps = {name: gap & ~kept for own in read for name, gap in own.gaps.items()}
        gaps = {name: gap for name, gap in gaps.items() if gap.any()}
        incomplete = np.count_nonzero(~complete_rows(gaps, len(kept)))
        rows = replace(rows, gaps=gaps, n_incomplete=int(incomplete), formula=main.formula)
        sample = make_sample(rows, given.spec.merge_times, moves=True)
    names = main.context.columns_of(factor for term in main.terms for factor in term)
    known = {name: main.all_cells.array(name)[kept] for name in names[:_RECOGNISED_BY]}
    if main.matrix is not None:
        columns = range(min(main.matrix.shape[1], _RECOGNISED_BY))
        known = {f"x{at}": np.array(main.matrix.T[at]) for at in columns}
    if not given.has_states and sample.cluster is None:
        sample = first_events(sample)
    elif not given.has_states:  # within clusters, events may recur
        sample = one_course_each(sample, np.zeros_like(sample.event), "")
    return replace(sample.for_variance(given.spec.robust), covariates=known)


def _encoded(rows: Inputs) -> tuple[Sample, DesignSpec, Any]:
    sample = make_sample(rows, merge_times=False, moves=True).with_covariates(rows)
    return sample, *make_design(rows, sample)


def _part_of(
    whole: Sample, sample: Sample, used: np.ndarray, lacking: dict[str, np.ndarray]
) -> Sample:
    """Keep the `used` input rows of a formula's `sample`, with the joint times and units."""
    if not np.array_equal(used, sample.kept):
        sample = sample.take(used[sample.kept])
    if not np.array_equal(used, whole.kept):
        whole = whole.take(used[whole.kept])
    dropped = int(np.count_nonzero(~complete_rows(lacking, len(used))))
    counts = {name: int(gap.sum()) for name, gap in lacking.items()}
    labelled = [note for note in sample.notes if " dropped for " not in note]
    return replace(
        sample,
        start=whole.start,
        stop=whole.stop,
        event=whole.event,
        cluster=whole.cluster,
        subject=whole.subject,
        n_dropped=dropped,
        notes=(*dropped_notes(dropped, counts, 0), *labelled),
    )
