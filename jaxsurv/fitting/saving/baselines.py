"""Baselines in a saved file. Every key here is part of the file format."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace

import numpy as np

from jaxsurv.binning import rank
from jaxsurv.errors import DataError, warn
from jaxsurv.estimators.baseline import Baseline, RiskTable
from jaxsurv.estimators.covariance import (
    Covariance,
    Factored,
    Jackknife,
    ModelBased,
    RowInfluence,
    Unknown,
)
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.prediction.baseline_hazard import BaselineHazard
from jaxsurv.fitting.saving.formulas import Saved
from jaxsurv.fitting.saving.older_formats import Chained, FromOrigin, upgraded_baselines
from jaxsurv.fitting.saving.options import Saving, needs_exact_file
from jaxsurv.fitting.saving.pooled import shareable

_FORMS: dict[str, type] = {
    "model-based": ModelBased,
    "jackknife": Jackknife,
    "factored": Factored,
    "unknown": Unknown,
    "chained": Chained,
    "from origin": FromOrigin,
}


def _fields(value: object) -> dict[str, object]:
    return {part.name: getattr(value, part.name) for part in fields(value)}  # type: ignore[arg-type]


def dump_table(table: RiskTable) -> Saved:
    return _fields(table)


def dump_noise(noise: Covariance) -> Saved:
    parts = _fields(noise)
    if isinstance(noise, Jackknife):  # whose units may be numbered by their rows
        parts["rows"] = list(noise.rows._replace(unit=rank(noise.rows.unit)[1]))
    return {"form": next(name for name, form in _FORMS.items() if type(noise) is form), **parts}


def load_noise(saved: Saved) -> Covariance:
    parts = {name: part for name, part in saved.items() if name != "form"}
    if "rows" in parts:
        parts["rows"] = RowInfluence(*parts["rows"])
    return _FORMS[saved["form"]](**parts)


@dataclass(frozen=True)
class SavedBaselines:
    """What stands for the analysis of a fit's rows, once they are gone."""

    table: RiskTable
    mean: np.ndarray | None  # of the design, less its centre; a file to share has none
    by_method: Mapping[str, Baseline]

    def baseline(self, method: str, errors: bool = True) -> Baseline:
        if method in self.by_method:
            return self.by_method[method]
        if self.table.pooled:
            raise needs_exact_file(f"{method!r} baseline")
        raise DataError(f"This model was fitted to a scan, which gives no {method} baseline.")

    def in_other_parameters(self, basis: np.ndarray) -> "SavedBaselines":
        """Restate the baselines for the coefficients ``basis @ β``. Its columns are orthonormal."""

        def restated(old: Baseline) -> Baseline:
            cross = None if old.cross is None else old.cross @ basis.T
            return replace(old, slopes=old.slopes @ basis.T, cross=cross)

        by_method = {method: restated(old) for method, old in self.by_method.items()}
        return SavedBaselines(self.table, basis @ np.asarray(self.mean), by_method)

    def dump(self) -> Saved:
        hazards = {
            method: _fields(baseline) | {"table": None, "noise": dump_noise(baseline.noise)}
            for method, baseline in self.by_method.items()
        }
        return {"table": dump_table(self.table), "mean": self.mean, "hazards": hazards}

    @classmethod
    def load(cls, saved: Saved) -> "SavedBaselines":
        if "hazards" not in saved:
            return cls(*upgraded_baselines(saved))
        table = RiskTable(**saved["table"])
        by_method = {
            method: Baseline(**parts | {"table": table, "noise": load_noise(parts["noise"])})
            for method, parts in saved["hazards"].items()
        }
        return cls(table, saved["mean"], by_method)


def dump_hazard(
    fit: Fit,
    hazard_by: Callable[[str, bool], BaselineHazard],
    method: str,
    how: Saving,
    all_methods: Sequence[str] = (),
) -> Saved:
    """Give a fit's reference row and baselines.

    `hazard_by` takes a method, and whether to work out the errors.
    A file to share keeps one baseline: two would differ by what a few tied patients add.
    """
    hazard = _with_errors(hazard_by, method)
    if isinstance(hazard.baseline.noise, Unknown) and fit._stored is None:
        warn(f"The fit is saved without the errors of its curves. {hazard.baseline.noise.reason}")
    hazards = {method: hazard}
    for other in set(all_methods) - {method} if how.exact else ():
        with suppress(DataError):  # a scan has only some
            hazards[other] = _with_errors(hazard_by, other)
    aliased = np.zeros(hazard.baseline.slopes.shape[1], bool)
    aliased[: len(fit._estimates.aliased)] = fit._estimates.aliased
    strata = None if fit._encoder is None else fit._encoder.strata
    hazards[method] = hazard = shareable(hazard, how, strata, fit.robust, aliased)
    by_method = {name: _without_reason(hazards[name].baseline, fit) for name in sorted(hazards)}
    mean = fit._analysis.mean if how.exact else None
    stored = SavedBaselines(hazard.baseline.table, mean, by_method)
    return {"reference": list(hazard.reference), **stored.dump()}


def _with_errors(hazard_by: Callable[[str, bool], BaselineHazard], method: str) -> BaselineHazard:
    """The estimates are worth saving even where there is no room for their errors."""
    plain = hazard_by(method, False)
    try:
        return hazard_by(method, True)
    except DataError as error:
        noise = Unknown(plain.baseline.table.stratum, str(error))
        return replace(plain, baseline=replace(plain.baseline, noise=noise))


def _without_reason(baseline: Baseline, fit: Fit) -> Baseline:
    """Why the errors failed may name a user's files."""
    if not isinstance(baseline.noise, Unknown) or fit._stored is not None:
        return baseline
    return replace(
        baseline, noise=replace(baseline.noise, reason="The fit was saved without them. Refit it.")
    )
