"""Coefficients that vary with time: β(t) = β + Σ γ B(t)."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from jaxsurv.data.formula.design_spec import DesignSpec
from jaxsurv.data.formula.smooths import Smooth, together
from jaxsurv.data.formula.time_basis import TimeBasis
from jaxsurv.data.sample import Sample
from jaxsurv.data.tables.round_off import last_equal
from jaxsurv.errors import DataError, quoted, suggestion
from jaxsurv.term_names import find_terms

# A larger bare number is far more likely to be meant as a time.
MOST_VARYING_DF = 10
VARYING_FORM = (
    "`varying` maps terms to a list of cut points, a formula in t, or degrees of freedom: "
    '{"age": [365], "sex": "log(t)", "bmi": 3}.'
)


def is_varying_df(value: object) -> bool:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    return whole and value in range(1, MOST_VARYING_DF + 1)


def _as_basis(name: object, spec: object) -> object:
    """Turn degrees of freedom into a natural spline. Formulas and cut points stay as they are."""
    if is_varying_df(spec):
        return f"ns(t, df={spec})"
    if isinstance(spec, str) or np.iterable(spec):
        return spec
    raise DataError(
        f"A bare number in `varying` is degrees of freedom, a whole number from 1 to "
        f"{MOST_VARYING_DF}; `{name}` has {spec}. For a cut point in time, pass a list: "
        f"`varying={{{name!r}: [{spec}]}}`."
    )


@dataclass(frozen=True)
class TimeEffects:
    """The extra parameters. Each multiplies one design column by one function of time."""

    bases: Mapping[str, TimeBasis]  # by term
    design: DesignSpec

    @classmethod
    def of(
        cls,
        varying: object,
        design: DesignSpec,
        times: np.ndarray,
        counts: np.ndarray | None = None,
        merge: bool = False,
    ) -> "TimeEffects":
        """Knots are placed among `times`. With `merge`, round-off takes no time past a cut."""
        if not isinstance(varying, Mapping) or not varying:
            raise DataError(VARYING_FORM)
        bases = {}
        for name, spec in varying.items():
            if len(found := find_terms(name, design.terms)) != 1:
                advice = (
                    f"Choose from {quoted(found)}." if found else suggestion(name, design.terms)
                )
                raise DataError(f"`varying` names no term `{name}`. {advice}")
            if (term := found[0]) in bases:
                raise DataError(f"`varying` names the term `{term}` twice. Give it one entry.")
            bases[term] = TimeBasis.learn(_as_basis(name, spec), times, counts)
            if not bases[term].names:
                raise DataError(f"The formula for `{term}` in `varying` has no term in t.")
            if merge and (cuts := bases[term].cuts):
                bases[term] = TimeBasis(None, tuple(last_equal(np.array(cuts), times).tolist()))
        return cls(bases, design)

    @classmethod
    def at_events(
        cls, varying: object, design: DesignSpec, sample: Sample, merge: bool
    ) -> "TimeEffects | None":
        """Place any knots among a sample's event times."""
        if varying is None:
            return None
        repeats = None if sample.counts is None else sample.counts[sample.event]
        return cls.of(varying, design, sample.stop[sample.event], repeats, merge)

    def _pairs(self) -> list[tuple[str, int, int]]:
        return [
            (term, column, index)
            for term, basis in self.bases.items()
            for column in self.design.terms[term]
            for index in range(len(basis.names))
        ]

    @property
    def columns(self) -> np.ndarray:
        """The design column of every parameter, the constant ones first."""
        return np.array([*range(len(self.design.names)), *(pair[1] for pair in self._pairs())])

    @property
    def names(self) -> tuple[str, ...]:
        names = self.design.names
        return names + tuple(f"{names[c]}:{self.bases[t].names[i]}" for t, c, i in self._pairs())

    @property
    def terms(self) -> dict[str, tuple[int, ...]]:
        numbered = list(enumerate(self._pairs(), start=len(self.design.names)))
        extra = {f"{t}:t": tuple(at for at, pair in numbered if pair[0] == t) for t in self.bases}
        return dict(self.design.terms) | extra

    @property
    def smooths(self) -> dict[str, Smooth]:
        """Those of the design, and those in time."""
        names, constant = self.names, [-1] * len(self.design.names)
        in_time = [
            basis.smooths_among(
                names, constant + [i if t == term else -1 for t, _, i in self._pairs()]
            )
            for term, basis in self.bases.items()
        ]
        return together(self.design.smooths_among(names, [*self.columns]), *in_time)

    def multipliers(self, times: np.ndarray) -> np.ndarray:
        """Give what each parameter's column is multiplied by: ``[times, parameters]``."""
        values = {term: basis(times) for term, basis in self.bases.items()}
        extra = [values[term][:, index] for term, _, index in self._pairs()]
        return np.column_stack([np.ones((len(times), len(self.design.names))), *extra])

    def standardise(
        self, times: np.ndarray, scale: np.ndarray
    ) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """Centre and scale the multipliers; also give the matrix that converts estimates back."""
        columns, values = self.columns, self.multipliers(times)
        extra = np.arange(len(scale), len(columns))
        centre, reach = np.zeros(len(columns)), np.ones(len(columns))
        # Steps are left as they are, so that an infinite one drags no other parameter along.
        smooth = extra[~np.isin(values[:, extra], (0, 1)).all(axis=0)]
        centre[smooth] = np.sort(values[:, smooth], axis=0)[len(times) // 2]
        reach[extra] = np.abs(values - centre)[:, extra].max(axis=0)
        reach[reach == 0] = 1
        back = np.diag(1 / reach)
        back[columns[extra], extra] = -centre[extra] / reach[extra]
        return (columns, (values - centre) / reach), back / scale[columns][:, None]
