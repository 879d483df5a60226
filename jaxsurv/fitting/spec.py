"""The options that all regression models share, read and checked in one place."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsurv.data.cohort import Cohort, load
from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.formula.frailty_term import FrailtyOptions, split_keyword
from jaxsurv.data.formula.terms import Formula, Term
from jaxsurv.data.frailties import read_frailties
from jaxsurv.data.inputs import Inputs, gather
from jaxsurv.data.outcome.between import Between
from jaxsurv.data.sample import Sample
from jaxsurv.data.scan.source import Scan
from jaxsurv.engine.devices import Choice
from jaxsurv.engine.parameters import Layout
from jaxsurv.errors import DataError, require_count
from jaxsurv.fitting import capabilities, inference
from jaxsurv.fitting.engine_rows import running_for
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.frailty.setup import with_distributions
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.task import Task
from jaxsurv.fitting.unconverted import left_as_given
from jaxsurv.losses.cox.loss import EXACT_LOSSES

_PER_ROW = ("strata", "offset", "cluster", "weights", "counts", "subject", "state", "background")
_OPTIONAL = ("strata", "cluster", "varying", "log_risk", "ancillary", "background")


@dataclass(frozen=True)
class Spec:
    model: str  # its name in the table of capabilities
    formula: Any
    data: Any
    per_row: Mapping[str, Any]  # column names or arrays
    frailties: Sequence[FrailtyOptions]  # those of the keyword
    features: frozenset[str]  # those that the options ask for; the formula may add others
    penalty: PenaltyOption
    robust: bool | None
    max_iter: int
    merge_times: bool
    device: Choice

    @classmethod
    def read(cls, model: str, arguments: Mapping[str, Any]) -> "Spec":
        """`arguments` are those of the model's call, by name, as `locals()` gives them."""
        require_count("max_iter", arguments["max_iter"])
        groups, frailties = split_keyword(arguments.get("frailty"))
        per_row = {name: arguments[name] for name in _PER_ROW if name in arguments} | groups
        features = _features_of(arguments)
        capabilities.check(model, features)
        return cls(
            model,
            arguments["formula"],
            left_as_given(arguments["data"]),
            per_row,
            frailties,
            features,
            arguments.get("penalty"),
            arguments.get("robust"),
            arguments["max_iter"],
            arguments.get("merge_times", False),
            arguments.get("device"),
        )

    def with_rows_of(self, **per_row: Any) -> "Spec":
        """Add a model's own per-row options."""
        return replace(self, per_row={**self.per_row, **per_row})

    def check(
        self, formula: Formula | None, design: DesignSpec | None = None, weighted: bool = False
    ) -> None:
        """Refuse what the model does not allow, now that more is known of the terms and rows."""
        found = {"smooth": design is not None and bool(design.smooths), "weights": weighted}
        features = {*self.features, *(name for name, present in found.items() if present)}
        if formula is not None:
            features |= {name for name, own in formula.specials.items() if own}
            features |= {"intervals"} if formula.between else set()
            if formula.frailties and self.frailties:
                raise DataError("Give frailties either in the formula or in `frailty`, not both.")
            for group in (own.label for own in formula.smoothed_by):
                if design is not None and design.smooths and group not in design.levels:
                    raise DataError(
                        f"`by={group}` is a number. For a curve for each of its values, write "
                        f"`by=C({group})`. For an effect of `{group}` that changes along x, write "
                        f"`{group} + s(x):{group}`."
                    )
        capabilities.check(self.model, features)

    @property
    def _reading(self) -> dict[str, Any]:
        needs = capabilities.MODELS[self.model]
        kinds = {
            "several": needs.several_events,
            "grouped": needs.grouped,
            "in_time": needs.grouped,
        }
        return {**kinds, "frailty": True, "between": True, "check": self.check}

    def gather(self, formula: Any = None, among: np.ndarray | None = None) -> Inputs:
        """Read the rows alone, for a model that makes its own samples, with any other `formula`."""
        formula = self.formula if formula is None else formula
        return gather(formula, self.data, self.per_row, among=among, **self._reading)

    def load(
        self, also: Sequence[Term] = (), events: Callable[[Sample], Sample] | None = None
    ) -> Cohort:
        """Read the rows and the design. `events` may choose among several kinds."""
        wide = capabilities.MODELS[self.model].wide
        given = (self.formula, self.data, self.per_row, self.merge_times, self.robust, wide, events)
        cohort = load(*given, also=also, **self._reading)
        weights = cohort.sample.weights
        self.check(
            cohort.rows.formula, cohort.design, weights is not None and bool(np.any(weights != 1))
        )
        frailties = read_frailties(cohort.rows, self.frailties, cohort.sample, cohort.design)
        return replace(
            cohort, robust=cohort.sample.wants_sandwich(self.robust), frailties=frailties
        )

    def running(self, cohort: Cohort) -> AbstractContextManager[None]:
        return running_for(cohort, self.device)

    def estimate(
        self,
        task: Task,
        cohort: Cohort,
        start: np.ndarray | None,
        layout: Layout | None = None,
        no_gamma: str | None = None,
    ) -> Fit:
        """`no_gamma` names what, in this model, keeps a gamma frailty from being integrated out."""
        task = replace(task, frailties=with_distributions(cohort.frailties, no_gamma))
        return inference.estimate(task, start, self.max_iter, cohort.robust, self.penalty, layout)


def _features_of(arguments: Mapping[str, Any]) -> frozenset[str]:
    penalty, device, ties = (arguments.get(name) for name in ("penalty", "device", "ties"))
    firth = isinstance(penalty, str) and penalty == "firth"
    asked = {
        **{name: arguments.get(name) is not None for name in (*_OPTIONAL, "frailty")},
        "cure": arguments.get("cure") is not None and arguments["cure"] is not False,
        "penalty": penalty is not None and not firth,
        "firth": firth,
        "exact ties": isinstance(ties, str) and ties in EXACT_LOSSES,
        "intervals": isinstance(arguments["formula"], Between),
        "mixed precision": arguments.get("precision") == "mixed",
        "devices": isinstance(device, list | tuple) and len(device) > 1,
        "scan": isinstance(arguments["data"], Scan),
    }
    return frozenset(name for name, present in asked.items() if present)
