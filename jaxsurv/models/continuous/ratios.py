"""Hazard ratios of a model in which they change with time and with the other covariates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.data.formula.terms import term_label
from jaxsurv.data.formula.variables import Variable
from jaxsurv.data.usual_patient import UsualPatient
from jaxsurv.engine import blocks
from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.errors import DataError
from jaxsurv.fitting.ratios.contrasts import Contrasts, Grid, Moment, Pair, combinations, spelt
from jaxsurv.memory import require_memory
from jaxsurv.models.continuous.hazards import Hazard, Subject
from jaxsurv.models.continuous.quantities import InTime, shared_grid
from jaxsurv.models.continuous.royston_parmar import RoystonParmar
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.evidence import Evidence
from jaxsurv.results.testing import Test

_AT_ONCE = 64


@kernel()
def _log_ratios(hazard: Hazard, theta: Array, cells: Array, shared: PyTree) -> tuple[Array, Array]:
    def one(theta: Array, cell: Array) -> Array:
        pair = (Subject(row[:-1], row[-1], 0) for row in jnp.split(cell[1:], 2))
        return jnp.subtract(*(hazard.log_hazard(theta, own, cell[0], shared) for own in pair))

    return jax.jacfwd(lambda t: (jax.vmap(one, (None, -1))(t, cells),) * 2, has_aux=True)(theta)


@dataclass(frozen=True)
class CurvedContrasts(Contrasts):
    """Here a contrast is a time and two design rows with their offsets. Errors are by delta."""

    hazard: Hazard
    basis: InTime
    patient: UsualPatient

    @property
    def notes(self) -> tuple[str, ...]:
        held = [f"{name} = {spelt(value)}" for name, value in self.patient.values.items()]
        if self.patient.offset:
            held.append(f"an offset of {spelt(self.patient.offset)}")
        return (f"But for the values compared, ratios are for a patient with {', '.join(held)}.",)

    def _usual(self, rows: int) -> dict[Variable, list[Any]]:
        column = self.variables.column
        return {column(name): [value] * rows for name, value in self.patient.values.items()}

    def is_linear(self, variable: Variable, grid: Grid) -> bool:
        return variable.is_factor and variable.source.label in self.variables.design.terms

    def origin(self, variable: Variable, remedy: str) -> float:
        if variable.name in self.patient.flags:
            return 0.0
        return float(self.variables.evaluate(variable.source, self._usual(1))[0])

    def moments(self, variable: Variable, smooth: Callable[[], np.ndarray]) -> list[Moment]:
        hazard, design = self.hazard, self.variables.design
        own = {
            at
            for term in self.variables.terms_of(variable)
            for at in design.terms[term_label(term)]
        }
        if (
            isinstance(hazard, RoystonParmar)
            and hazard.scale == "hazard"
            and own.isdisjoint(hazard.varying)
        ):
            return [Moment()]
        times = smooth()
        rounded = np.unique([float(f"{time:.2g}") for time in times]) if len(times) <= 3 else times
        return [Moment(float(time)) for time in rounded]

    def parameters_of(self, terms: Sequence[str]) -> np.ndarray:
        estimates = self.evidence.first
        marked = np.zeros(len(estimates.names), bool)
        if not set(self.variables.design.terms) <= {
            n.split(":", 1)[-1] for n in estimates.terms
        } | set(estimates.terms):
            raise DataError("Your own function has no terms to leave out. Refit it without them.")
        for name, own in estimates.terms.items():
            prefix, _, rest = name.partition(":")
            inner = rest if prefix in ("cure", "log(scale)", "log(shape)", "slope", "Q") else name
            marked[list(own)] = name in terms or inner.removesuffix(":t") in terms
        return marked

    def matrix(
        self, variable: Variable, pairs: Sequence[Pair], grid: Grid, moments: Sequence[Moment]
    ) -> np.ndarray:
        cells = np.prod([2.0 * len(pairs), len(moments), *map(len, grid.values())])
        require_memory(
            cells * (48 * len(self.evidence.first.names) + 500),
            "These ratios",
            "Pass fewer values.",
        )
        groups, sides = list(combinations(grid)), [side for pair in pairs for side in pair]
        settings = {m: [group[m] for group in groups for _ in sides] for m in grid}
        settings[variable] = sides * len(groups)
        everything = self._usual(len(settings[variable])) | settings
        variables = self.variables
        if variable.source.column_name is None and variables.offsets_of(variable):
            raise DataError(f"The offset reads a column of `{variable.name}`. Name that column.")
        offset = self.patient.offset + variables.offset(variables.offsets, everything)
        x = np.c_[variables.encode_terms(variables.terms, everything), offset]
        usual = np.median(self.event_times)
        times = np.array([usual if at.time is None else at.time for at in moments], float)
        if not (times > 0).all():
            raise DataError("A hazard ratio needs positive `times`.")
        found = np.empty((len(groups), len(times), len(pairs), 1 + 2 * x.shape[1]))
        found[..., 0], found[..., 1:] = times[:, None], x.reshape(len(groups), 1, len(pairs), -1)
        return found

    def _linearised(self, cells: np.ndarray, fit: Estimates) -> tuple[np.ndarray, np.ndarray]:
        shared = shared_grid(self.basis, cells[:, 0], np.zeros(1))
        with jax.enable_x64(True):
            parts = [
                _log_ratios(self.hazard, fit.values, part, shared)
                for part in blocks.cut(cells, _AT_ONCE, cells[0])
            ]
        slopes, values = (np.concatenate(own)[: len(cells)] for own in zip(*parts, strict=True))
        return values, slopes

    def ratios(
        self, contrast: np.ndarray, level: float, evidence: Evidence | None = None
    ) -> pd.DataFrame:
        evidence = evidence or self.evidence
        cells = contrast.reshape(-1, contrast.shape[-1])
        tables = []
        for begin in range(0, len(cells), 8 * _AT_ONCE):
            fits = []
            for fit in evidence.fits:
                values, slopes = self._linearised(cells[begin : begin + 8 * _AT_ONCE], fit)
                lacking, slopes = ~np.isfinite(values), np.nan_to_num(slopes)
                cov, none = slopes @ fit.cov @ slopes.T, np.zeros(len(values), bool)
                lacking |= (
                    (slopes != 0) @ (fit.aliased & (fit.values == 0))
                    & (values == 0)
                    & slopes.any(axis=1)
                )
                fits.append(Estimates((), {}, np.nan_to_num(values), cov, cov, lacking, none, none))
            settled = evidence.converged and not evidence.infinite.any()
            own = Evidence(fits, settled, float(np.min(evidence.df_complete)))
            tables.append(super().ratios(np.eye(len(values), len(values) + 1), level, own))
        return pd.concat(tables, ignore_index=True)

    def interaction(
        self,
        variable: Variable,
        pairs: Sequence[Pair],
        grid: Grid,
        tested: Sequence[Variable],
        moments: Sequence[Moment],
        evidence: Evidence | None = None,
    ) -> Test:
        """Test the coefficients of the terms that join them."""
        factors = {factor for modifier in tested for factor in modifier.factors}
        joint = [term_label(t) for t in self.variables.terms_of(variable) if set(t) & factors]
        name = f"Interaction of {variable.name} with {', '.join(m.name for m in tested)}"
        try:
            chosen = self.parameters_of(joint)
        except DataError:
            return Test(np.nan, 0, name)
        return (evidence or self.evidence).test(np.eye(len(chosen))[chosen], name)
