"""The input of a continuous-time model, and the features that any of them can take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsurv.data.cohort import Cohort
from jaxsurv.data.formula.design_spec import build_design
from jaxsurv.data.formula.terms import Term, is_frailty, parse_terms, special_kind, term_label
from jaxsurv.data.sample import Sample
from jaxsurv.engine.design import Standardiser
from jaxsurv.engine.linalg import find_aliased
from jaxsurv.engine.parameters import Layout
from jaxsurv.engine.protocols import Curvature
from jaxsurv.errors import DataError, warn
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.spec import Spec
from jaxsurv.fitting.task import Task
from jaxsurv.models.continuous.hazards import Hazard
from jaxsurv.models.continuous.starts import Held, NestedTask
from jaxsurv.models.continuous.wrappers import Cured, Excess, Frail

_LOG_ODDS_OF_CURE = (-1.0, -3.0, 1.0)  # to start from
_LOG_ODDS_OF_NO_CURE = -25.0


class Predictor(NamedTuple):
    """A linear predictor: its intercepts, then a coefficient for each of some design columns."""

    intercepts: Sequence[str]
    prefix: str = ""
    terms: Mapping[str, tuple[int, ...]] = {}  # with their columns

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(at for own in self.terms.values() for at in own)


class Parameters(NamedTuple):
    """What a `Task`'s parameters are."""

    names: list[str]
    terms: dict[str, tuple[int, ...]]
    to_reported: np.ndarray
    effects: np.ndarray
    aliased: np.ndarray
    columns: np.ndarray  # of the design, that each multiplies; -1 for none


@dataclass(frozen=True)
class Study:
    """Its design has the formula's columns first, then those that only other predictors use."""

    spec: Spec
    cohort: Cohort
    main: Mapping[str, tuple[int, ...]]  # the formula's own terms
    others: Mapping[str, Mapping[str, tuple[int, ...]]]  # by the parameter that they act on

    @classmethod
    def read(cls, spec: Spec, cure: object, ancillary: Mapping[str, str] | None = None) -> "Study":
        cure = "1" if cure is True else None if cure is False else cure
        written = dict(ancillary or {}) | ({} if cure is None else {"cure": cure})
        wanted = {name: _terms(name, text) for name, text in written.items()}
        cohort = spec.load(also=[term for own in wanted.values() for term in own])
        rows, design = cohort.rows, cohort.design
        _check_background(cohort.sample)
        if not wanted:
            return cls(spec, cohort, design.terms, {})
        known = {frozenset(term): term_label(term) for term in rows.terms}

        def columns(terms: Sequence[Term]) -> dict[str, tuple[int, ...]]:
            found = {known[frozenset(t)]: design.terms[known[frozenset(t)]] for t in terms}
            if any(len(term) > 1 for term in terms):
                whole = (design.levels, cohort.sample.n) if cohort.sample.scanned else None
                alone, _ = build_design(
                    terms, rows.cells, rows.context, rows.counts, rows.finite, whole=whole
                )
                if len(alone.names) != sum(map(len, found.values())):
                    raise DataError(
                        "With several formulas, write interactions as `a * b`, not `a:b`."
                    )
            return found

        main = columns(rows.terms[: rows.own_terms]) if rows.matrix is None else design.terms
        return cls(spec, cohort, main, {name: columns(terms) for name, terms in wanted.items()})

    @property
    def sample(self) -> Sample:
        return self.cohort.sample

    @property
    def columns(self) -> int:
        return sum(map(len, self.main.values()))

    @property
    def cure(self) -> list[Predictor]:
        terms = self.others.get("cure")
        return [] if terms is None else [Predictor(["cure:Intercept"], "cure:", terms)]

    def net(self, hazard: Hazard) -> Hazard:
        """Give the hazard that predictions use."""
        return Cured(hazard, self.cure[0].columns) if self.cure else hazard

    def observed(self, hazard: Hazard) -> Hazard:
        """Give the hazard whose likelihood is maximised."""
        hazard = Frail(hazard) if self.cohort.frailties else self.net(hazard)
        return hazard if self.sample.background is None else Excess(hazard)

    def estimate(self, task: Task, start: np.ndarray | None, layout: Layout | None = None) -> Fit:
        exact_times = self.sample.left is None and self.sample.background is None
        no_gamma = None if exact_times else "A likelihood with `Between` or `background`"
        return self.spec.estimate(task, self.cohort, start, layout, no_gamma)

    def parameters(
        self,
        predictors: Sequence[Predictor],
        scaling: Standardiser | None,
        by_columns: bool = False,
    ) -> Parameters:
        """Lay out the `predictors` and any for cure. The solver's columns have this `scaling`.

        Aliasing is judged `by_columns`, or else in a plain model left to the Hessian.
        """
        predictors, x = [*predictors, *self.cure], self.cohort.matrix
        names: list[str] = []
        size = sum(len(own.intercepts) + len(own.columns) for own in predictors)
        terms, back, (effects, aliased) = {}, np.eye(size), np.zeros((2, size), bool)
        multiplied = np.full(size, -1)
        gram = (
            None
            if self.is_plain and not by_columns
            else _gram(self.cohort, scaling or Standardiser.of(x))
        )
        for own in predictors:
            first, columns = len(names), list(own.columns)
            names += own.intercepts
            levels, slopes = slice(first, len(names)), np.arange(len(columns)) + len(names)
            for term, positions in own.terms.items():
                terms[own.prefix + term] = tuple(range(len(names), len(names) + len(positions)))
                names += [own.prefix + self.cohort.design.names[at] for at in positions]
            effects[slopes], multiplied[slopes] = True, columns
            if scaling is not None:
                back[slopes, slopes] = 1 / scaling.scale[columns]
                back[levels, slopes] = -(scaling.centre / scaling.scale)[columns]
            if gram is not None:
                block = gram[np.ix_(*[[-1, *columns]] * 2)]
                aliased[slopes] = find_aliased(Curvature.of(block))[1:]
        return Parameters(names, terms, back, effects, aliased, multiplied)

    @property
    def is_plain(self) -> bool:
        sample = self.sample
        return not self.others and sample.left is None and sample.background is None

    @property
    def may_have_several_peaks(self) -> bool:
        """Otherwise a log-concave family with linear predictors has a concave log-likelihood."""
        sample = self.sample
        return bool(self.others) or sample.start is not None or sample.background is not None

    def with_starts(
        self,
        task: Task,
        special_cases: Sequence[Held] = (),
        tried: Mapping[int, Sequence[float]] | None = None,
    ) -> Task:
        """Let the solver start from the model's `special_cases`, and from each value `tried`."""
        choices, without_cure = dict(tried or {}), {}
        if self.cure:
            intercept = len(task.names) - 1 - len(self.cure[0].columns)
            choices[intercept] = _LOG_ODDS_OF_CURE
            without_cure = dict.fromkeys(range(intercept, len(task.names)), 0.0)
            without_cure[intercept] = _LOG_ODDS_OF_NO_CURE
        task = replace(task, tried=choices)
        cases = [case for case in special_cases if case]
        return NestedTask.of(task, cases, without_cure) if cases or without_cure else task


def _check_background(sample: Sample) -> None:
    if sample.background is None:
        return
    remedy = "It is the population's death rate, in the unit of the times."
    expected = sample.expected_events.sum()
    message = (
        f"`background` would explain some {expected:,.0f} deaths, and there are only "
        f"{sample.n_events:,}. {remedy} For times in days, divide yearly rates by 365.25."
    )
    # Over a lifetime, the rate at the end is some seven times the mean, so less may be sound.
    if expected > 10 * (sample.n_events + 1):
        raise DataError(message)
    if expected > 3 * sample.n_events:
        warn(message)


def _gram(cohort: Cohort, scaling: Standardiser) -> np.ndarray:
    """With a constant as the last column."""

    def of_part(x: np.ndarray) -> np.ndarray:
        z = scaling.apply(x)
        sums = z.sum(axis=0)
        return np.block([[z.T @ z, sums[:, None]], [sums, len(z)]])

    return cohort.combine(lambda: (of_part(x[:]) for _, x in cohort.parts()))


def _terms(name: str, text: object) -> list[Term]:
    if not isinstance(text, str) or not text.strip(" ~"):
        raise DataError(f'The terms for {name} are text, such as "age + sex" or "1"; got {text!r}.')
    terms, intercept = parse_terms(text.strip().removeprefix("~"))
    if not intercept or any(
        special_kind(factor) or is_frailty(factor) for term in terms for factor in term
    ):
        raise DataError(f"The terms for {name} take no `- 1`, strata, offset, cluster or frailty.")
    return terms
