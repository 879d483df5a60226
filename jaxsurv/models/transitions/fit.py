"""What the fits to several causes, and to several transitions, have in common."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.given import Data, Numbers
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.population import Population
from jaxsurv.errors import DataError, listing, require_choice
from jaxsurv.fitting import nesting
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.formula_format import Saved, Supplied
from jaxsurv.fitting.meaning.hazard_ratio import HazardRatios, stack_ratios
from jaxsurv.fitting.restoring import plain_fit
from jaxsurv.models.cox.baseline import Increments
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.objective import CoxObjective
from jaxsurv.models.transitions.chains import Request
from jaxsurv.models.transitions.graph import Graph
from jaxsurv.models.transitions.joint import JointObjective, label_of
from jaxsurv.models.transitions.predict import Combined, JointEncoder
from jaxsurv.models.transitions.ties import analyses_of, is_coarse
from jaxsurv.results.confidence import CONF
from jaxsurv.results.curves import Curves, Target, probability_curves, read_times
from jaxsurv.results.means import mean_table
from jaxsurv.results.ratio_table import RatioTable
from jaxsurv.results.testing import critical_value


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

    Predictions take `newdata`, `level`, `extend`, `strata` and `offset` as a Cox fit's do, and
    `conf` as a scale of the probability. By default `times` are up to 256 of the event times.
    Errors count every model's coefficients and baseline; for a robust fit, by the jackknife.

    Attributes:
        ties: the method used for tied event times.
    """

    ties: str
    _fits: Sequence[CoxFit]
    _columns: Sequence[np.ndarray]
    _graph: Graph
    _saved_increments: Sequence[Increments] | None = None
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

    def _chosen(self, key: Any, variable: str | None = None) -> list[tuple[Any, CoxFit]]:
        """Give one fit or else all that have the `variable`, each with the key to show."""
        keys = [label_of(own) if self._graph.named else own for own in self._graph.keys]
        pairs = list(zip(keys, self._fits, strict=True))
        if key is not None:
            return [pairs[self._graph.locate(key)]]
        pairs = [pair for pair in pairs if pair[1]._encoder.design.names] or pairs
        return [pair for pair in pairs if variable is None or pair[1]._knows(variable)] or pairs

    def _ratios(self, key: Any, variable: str, *values: Any, **options: Any) -> HazardRatios:
        chosen = self._chosen(key, variable)
        found = {own: fit.hazard_ratio(variable, *values, **options) for own, fit in chosen}
        return self._with_sharing(stack_ratios(found, self._noun))

    def _tables(
        self, key: Any, make: Callable[[CoxFit], RatioTable], variable: str | None = None
    ) -> RatioTable:
        tables = {own: make(fit) for own, fit in self._chosen(key, variable)}
        return self._with_sharing(RatioTable._stacked(tables, self._noun))

    def _with_sharing(self, table: Any) -> Any:
        names = self._estimates.names
        shared = self._estimates.named(
            np.bincount(np.concatenate(self._columns), None, len(names)) > 1
        )
        note = f"Shared by several transitions, and fitted to all their events: {listing(shared)}."
        return replace(table, _notes=[*table._notes, note]) if shared else table

    def _report_table(self, key: Any, labels: Any, per: Any, **options: Any) -> RatioTable:
        def make(fit: CoxFit) -> RatioTable:
            def own(given: Any) -> Any:
                """Leave out what belongs to other models' terms alone."""
                if not isinstance(given, Mapping):
                    return given
                names = {k: k[0] if isinstance(k, tuple) else k for k in given}
                elsewhere = {k for k in given if any(f._knows(names[k]) for f in self._fits)}
                return {
                    k: v for k, v in given.items() if k not in elsewhere or fit._knows(names[k])
                }

            return fit.report(labels=own(labels), per=own(per), **options)

        return self._tables(key, make)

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
        return cast(Encoder, self._reader_for(Request(np.zeros(0), 0, False, 0, None), None))

    def _reader_for(self, request: Request, newdata: Data, settings: Any = None) -> JointEncoder:
        return JointEncoder([fit._encoder for fit in self._fits], self._graph, request)

    @cached_property
    def _increments(self) -> Sequence[Increments] | None:
        """Give those of `TurnsAnalysis`, or None where each increment is a probability as it is.

        A file without them keeps the figures that it gave, unless its ties bias those. Efron's own
        increments then stand in.
        """
        if self.ties != "efron":
            return None
        if self._fitting is not None:
            return [analysis.increments("efron") for analysis in analyses_of(self._fitting)]
        if self._saved_increments is not None:
            return self._saved_increments
        baselines = [fit._baselines for fit in self._fits]
        if any(is_coarse(own.table.events, own.table.at_risk) for own in baselines):
            return [own.increments("efron") for own in baselines]
        return None

    def _combined(self, request: Request) -> Combined:
        parts = ([fit._risks for fit in self._fits], self._columns, self._graph, request)
        cov, bread = self._estimates.cov, self._estimates.model_cov
        return Combined(cov, self._in_memory, *parts, bread, self._increments)

    def _predicted(
        self, request: Request, newdata: Data, times: Numbers, extend: bool, arrays: tuple
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, pd.Index, Any]:
        """Give the times, the estimates, their errors, the rows' labels, and any span."""
        require_choice("extend", extend, (True, False))
        self._warn_if_unusual()
        rows, model, begin = (
            self._reader_for(request, newdata).encode_lazily(newdata, *arrays),
            self._combined(request),
            None,
        )
        if times is None:
            times, begin = model.default_times(rows)
            times = times if begin is None or not self._graph.named else np.r_[begin, times]
        grid, end = read_times(times, len(rows.offset)), model.ends(rows)
        if request.area and not (len(grid) == 1 and model.begin < grid[0] < np.inf):
            raise DataError(f"`tau` must be one finite time after the start; got {times!r}.")
        model = replace(model, request=request._replace(times=grid))
        if self.robust:
            model.warn_if_without_rows()
        value, se = model.each(rows, model.jackknife if self.robust else None)
        if not extend:
            value[grid > end[:, None]] = se[grid > end[:, None]] = np.nan
        span = None if begin is None else (np.full(len(end), begin), end)
        return grid, value, se, rows.labels, span

    def _curves(
        self, quantity: str, conf: str, level: float, request: Request, *given: Any
    ) -> Curves:
        require_choice("conf", conf, CONF)
        critical_value(level)
        times, value, se, labels, span = self._predicted(request, *given)
        curves = probability_curves(quantity, times, value, se, labels, conf, level, span)
        return replace(curves, _target=self._graph.target(request.target))

    def _means(
        self, level: float, request: Request, newdata: Data, tau: Any, *rest: Any
    ) -> pd.DataFrame:
        critical_value(level)
        if tau is None:
            raise DataError("Pass `tau`: the time up to which the mean is taken.")
        tau, value, se, labels, _ = self._predicted(request, newdata, [tau], *rest)
        return mean_table(value[:, 0], se[:, 0], tau[0], labels, level)

    def _standardised(
        self,
        request: Request,
        data: Data,
        settings: Any,
        weights: Any,
        level: float,
        extend: bool,
        arrays: Any,
    ) -> Any:
        critical_value(level)
        require_choice("extend", extend, (True, False))
        self._warn_if_unusual()
        reader: Any = self._reader_for(request, data, settings)._replace(averages=True)
        population = Population.of(reader, self._covariates(), data, settings, weights, arrays)
        make = partial(self._combined, request)
        return self._STANDARDISED(make, population, level, extend, self._alerts, self._devices)

    def _covariates(self) -> Covariates | None:
        """These have only the few columns by which the fitted rows are recognised."""
        return None if self._in_memory is None else Covariates(self._in_memory.task.sample)

    def _with_design(self, what: str) -> Encoder:
        raise DataError(
            f"{what} belongs to one {self._noun}'s model. Take that from `fits`, before any `pool`."
        )

    def _check_nests(self, reduced: Fit) -> None:
        assert isinstance(reduced, TransitionsFit)
        super()._check_nests(reduced)
        if (reduced._graph.keys, reduced.ties) != (self._graph.keys, self.ties):
            raise DataError(f"The fits differ in their `ties` or {self._noun}s. Use the same.")
        parts = (cast(JointObjective, fit._task().objective).parts for fit in (reduced, self))
        for pair in zip(*parts, strict=True):
            inner, outer = (cast(CoxObjective, part.objective).problem for part in pair)
            nesting.require_same_rows(inner.sample, outer.sample)
            if not nesting.same_partition(inner.sample, outer.sample):
                raise DataError("The fits differ in their strata. Use the same for both.")
            gap = nesting.offset_gap(inner.sample, outer.sample)
            nesting.require_spanned(np.c_[inner.x(), gap], outer.x(), outer.sample.strata_codes)

    def _saved(self, times: np.ndarray | None) -> Saved:
        if times is not None:
            raise DataError("This fit has no file to share. Share its predictions instead.")
        return {
            "kind": "multistate" if self._graph.named else "cause-specific",
            "fits": [fit._contents(None) for fit in self._fits],
            "columns": list(self._columns),
            "graph": list(self._graph),
            "increments": [list(own) for own in self._increments or []],
        }

    @classmethod
    def _restored(cls, plain: Fit, saved: Saved, supplied: Supplied) -> Self:
        return cls._from(plain, **cls._restored_fields(saved, supplied))

    @classmethod
    def _restored_fields(cls, saved: Saved, supplied: Supplied) -> dict[str, Any]:
        fits = [CoxFit._restored(plain_fit(own, supplied), own, supplied) for own in saved["fits"]]
        graph = Graph(*saved["graph"])
        return {
            "ties": fits[0].ties,
            "_fits": with_targets(fits, graph),
            "_columns": saved["columns"],
            "_graph": graph,
            "_saved_increments": [Increments(*own) for own in saved.get("increments", [])] or None,
        }
