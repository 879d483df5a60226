"""What the fits to several causes, and to several transitions, have in common."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.given import Column, Data, Numbers
from jaxsurv.data.new_rows import Encoder
from jaxsurv.errors import DataError, listing
from jaxsurv.fitting import nesting
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.prediction import asking
from jaxsurv.fitting.prediction.baseline_hazard import BaselineHazard
from jaxsurv.fitting.prediction.estimate import Errors
from jaxsurv.fitting.prediction.front import Prediction
from jaxsurv.fitting.prediction.standardised import Comparison
from jaxsurv.fitting.prediction.stepped import Stepped
from jaxsurv.fitting.ratios.sections import Sections
from jaxsurv.fitting.saving.formulas import Saved, Supplied
from jaxsurv.fitting.saving.options import Saving
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.nesting import require_spanned
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.transitions import saving
from jaxsurv.models.transitions.graph import Graph
from jaxsurv.models.transitions.hazards import JointBaselines, TransitionHazard
from jaxsurv.models.transitions.joint import JointObjective, label_of
from jaxsurv.models.transitions.new_rows import JointEncoder
from jaxsurv.results.curves import About, Curves, Target


def risk_sets(strata: Sequence[pd.Index | None], graph: Graph) -> list[int]:
    """Give one number to the transitions that leave one state, and have the same strata."""
    keys = [
        (origin, None if levels is None else (*levels.names, *levels))
        for origin, levels in zip(graph.edges[:, 0], strata, strict=True)
    ]
    return [keys.index(key) for key in keys]


def with_targets(fits: Sequence[CoxFit], graph: Graph) -> list[CoxFit]:
    """Tell each Cox fit which cause or state it leads to, for its curves to pass on."""
    pairs = zip(fits, graph.edges[:, 1], strict=True)
    return [replace(fit, _target=Target(graph.states[entered])) for fit, entered in pairs]


class _ByKey(Mapping[Any, CoxFit]):
    def __init__(self, graph: Graph, fits: Sequence[CoxFit]) -> None:
        self._graph, self._fits = graph, fits

    def __getitem__(self, key: Any) -> CoxFit:
        if key not in (keys := self._graph.keys):
            raise KeyError(f"{key!r} is not among {keys}")
        return self._fits[keys.index(key)]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._graph.keys)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<Cox fits for {self._graph.keys}>"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TransitionsFit(Fit):
    """Its `coef` and `cov` are those of all the Cox models together, named as in ``"age [death]"``.

    Predictions take `newdata`, `given`, `level`, `extend`, `strata` and `offset` as a Cox fit's do,
    and `conf` as a scale of the probability. By default `times` are up to 256 of the event times,
    and `tau` is the last time to which every row is followed.
    Errors count every model's coefficients and baseline; for a robust fit, by the jackknife.

    Attributes:
        ties: the method used for tied event times.
    """

    ties: str
    _fits: Sequence[CoxFit]
    _columns: Sequence[np.ndarray]
    _graph: Graph
    _turns: bool  # whether predictions take tied events in turns
    _INSTEAD: ClassVar = dict.fromkeys(
        ("test_ph", "residuals", "baseline", "concordance"), "Each Cox fit in `fits` has it."
    )

    @property
    def fits(self) -> Mapping[Any, CoxFit]:
        """Each Cox fit, by its cause or by its pair of states."""
        return _ByKey(self._graph, self._fits)

    @property
    def _noun(self) -> str:
        return "transition" if self._graph.named else "cause"

    def _sections(self) -> Sections:
        names, graph = self._estimates.names, self._graph
        shared = self._estimates.named(
            np.bincount(np.concatenate(self._columns), None, len(names)) > 1
        )
        note = f"Shared by several transitions, and fitted to all their events: {listing(shared)}."
        keys = [label_of(key) if graph.named else key for key in graph.keys]
        return Sections(
            self._noun,
            keys,
            self._fits,
            self._fits,
            self._columns,
            graph.locate,
            [note] if shared else [],
        )

    def _learnt(self) -> dict[str, str]:
        return {
            f"{call} [{label_of(key)}]": state
            for key, fit in zip(self._graph.keys, self._fits, strict=True)
            for call, state in fit._learnt().items()
        }

    def _events_by_coefficient(self) -> np.ndarray:
        events = np.zeros(len(self._estimates.names), int)
        for fit, columns in zip(self._fits, self._columns, strict=True):
            events[columns] += fit.n_events
        return events

    @property
    def _reader(self) -> Encoder:
        """Says which columns a prediction may read."""
        return cast(Encoder, self._reader_for(0, 0, None))

    def _reader_for(
        self, target: int, initial: int, newdata: Data, settings: Any = None
    ) -> JointEncoder:
        return JointEncoder([fit._encoder for fit in self._fits], self._graph, target, initial)

    @property
    def _pooled(self) -> bool:
        return self._fits[0]._pooled

    @property
    def _joint(self) -> JointBaselines:
        return self._analysis.joint if self._stored is None else self._stored

    def _predictor(self) -> Stepped:
        joint = self._joint
        pairs = zip(self._fits, joint.baselines, strict=True)
        coxes = [
            BaselineHazard(baseline, fit._estimates.values, fit._reference, fit._effects)
            for fit, baseline in pairs
        ]
        hazards = TransitionHazard.of_all(coxes, self._turns, self._columns)
        model = Stepped(
            hazards, Errors(self._estimates.cov, joint.noise, joint.cross), edges=self._graph.edges
        )
        return (
            model if self._in_memory is None else replace(model, influence=self._analysis.influence)
        )

    def _prediction(
        self, target: int, initial: int, newdata: Data, per_row: asking.PerRow
    ) -> Prediction:
        reader = cast(Encoder, self._reader_for(target, initial, newdata))
        about = (About(weighted=self._weighted), self._graph.target(target))
        return asking.prediction(self, self._predictor(), reader, newdata, per_row, *about)

    def _along(
        self,
        quantity: str,
        states: tuple[int, int],
        path: Data,
        times: Numbers,
        span: tuple[Column, Column],
        per_row: asking.PerRow,
        conf: str,
        level: float,
    ) -> Curves:
        """`states` are the target and the initial one, and `span` the rows' starts and stops."""
        patient = self._prediction(*states, path, per_row).along(
            self._fits[0]._encoder, path, *span
        )
        return patient.curves(quantity, times, conf, level, state=states[0])

    def _standardised(
        self,
        result: type[Comparison],
        states: tuple[int, int],
        data: Data,
        settings: Any,
        per_row: asking.PerRow,
        level: float,
        extend: bool,
    ) -> Any:
        reader = cast(Encoder, self._reader_for(*states, data, settings)._replace(averages=True))
        # The fitted rows have here only the few columns by which they are recognised.
        fitted = None if self._in_memory is None else Covariates(self._in_memory.task.sample)
        rows = asking.population(self, reader, fitted, data, settings, per_row)
        options = (self._predictor, rows, level, extend, About(weighted=self._weighted))
        target = self._graph.target(states[0])
        return asking.standardised(result, self, *options, _target=target, _state=states[0])

    def _check_nests(self, reduced: Fit) -> None:
        assert isinstance(reduced, TransitionsFit)
        super()._check_nests(reduced)
        if (reduced._graph.keys, reduced.ties) != (self._graph.keys, self.ties):
            raise DataError(f"The fits differ in their `ties` or {self._noun}s. Use the same.")
        parts = (cast(JointObjective, fit._task().objective).parts for fit in (reduced, self))
        for small, large, *pair in zip(reduced._fits, self._fits, *parts, strict=True):
            inner, outer = (cast(CoxObjective, part.objective).problem for part in pair)
            nesting.require_same_rows(inner.sample, outer.sample)
            if not nesting.same_partition(inner.sample, outer.sample):
                raise DataError("The fits differ in their strata. Use the same for both.")
            if not outer.sample.scanned:
                require_spanned((inner, small._effects), (outer, large._effects))

    def _saved(self, how: Saving) -> Saved:
        about = {"columns": list(self._columns), "graph": list(self._graph), "turns": self._turns}
        how = how._replace(with_tail=len(set(self._graph.edges[:, 0])) > 1)
        return {**about, **saving.dump_joint(self._fits, self._joint, how)}

    @classmethod
    def _restored(cls, plain: Fit, saved: Saved, supplied: Supplied) -> Self:
        return cls._from(plain, **cls._restored_fields(saved, supplied))

    @classmethod
    def _restored_fields(cls, saved: Saved, supplied: Supplied) -> dict[str, Any]:
        fits = [CoxFit._load(part, supplied) for part in saved["fits"]]
        graph = Graph(*saved["graph"])
        return {
            "ties": fits[0].ties,
            "_fits": with_targets(fits, graph),
            "_columns": saved["columns"],
            "_graph": graph,
            "_turns": saving.takes_turns(fits, saved),
            "_stored": saving.load_joint(
                fits, saved, risk_sets([fit._encoder.strata for fit in fits], graph)
            ),
        }
