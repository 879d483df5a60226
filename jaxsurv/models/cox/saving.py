"""A Cox model's part of a saved file. Every key here is part of the file format."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv.engine.named_vector import Names
from jaxsurv.errors import DataError, warn
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.formula_format import Saved, Supplied, dump_effects, load_effects
from jaxsurv.fitting.saving import dump_function, load_function
from jaxsurv.models.cox.analysis import Baselines
from jaxsurv.models.cox.baseline import Increments, RiskTable
from jaxsurv.models.cox.predict import Predictions
from jaxsurv.models.cox.risks import Reference, Risks
from jaxsurv.models.cox.robust.covariance import ByCluster, Chained, Factored
from jaxsurv.models.cox.robust.influence import FromOrigin, Influence

# The most numbers that a file spends on the covariances between one baseline's times.
MOST_CELLS = 1 << 20
_BASELINES = ("breslow", "efron", "kalbfleisch_prentice")
_TOO_MANY = (
    "They need the covariances between this robust fit's event times, which were too many to save. "
    "Refit it and predict from that fit, whose `save(path, times=...)` also keeps `given` curves."
)


@dataclass(frozen=True)
class SavedBaselines:
    table: RiskTable
    mean: np.ndarray | None
    held: Saved
    influences: Mapping[str, Influence]

    def _held(self, name: str) -> Any:
        if name not in self.held:
            method = name.replace("_", "-")
            raise DataError(f"This model was fitted to a scan, which gives no {method} baseline.")
        return self.held[name]

    def increments(self, name: str) -> Increments:
        return self._held(name)

    @property
    def kalbfleisch_prentice(self) -> np.ndarray:
        return self._held("kalbfleisch_prentice")

    def influence(self, name: str) -> Influence | None:
        """Format 1 has none."""
        return self.influences.get(name)


def dump(fit: Predictions, names: Collection[str] = _BASELINES) -> Saved:
    reference = fit.reference
    return {
        "kind": "cox",
        "ties": fit.ties,
        "reference": [reference.centre, reference.offset, reference.mean_weight],
        "varying": dump_effects(fit.effects),
        **_dump_baselines(fit.baselines, fit.robust, names),
        **(dump_function(fit.log_risk, fit.estimates, None) if fit.log_risk else {"probe": None}),
    }


def restore(plain: Fit, saved: Saved, supplied: Supplied) -> Risks:
    assert plain._encoder is not None
    design, estimates, log_risk = plain._encoder.design, plain._estimates, None
    if saved["probe"] is not None:
        about = (estimates, plain._layout, Names.of(design.names, design.terms))
        log_risk = load_function("log_risk", saved, supplied, *about)
    reference = Reference(*saved["reference"])
    effects = load_effects(saved["varying"], design, supplied)
    return Risks(estimates, plain._encoder, reference, effects, log_risk, _load_baselines(saved))


def _dump_baselines(source: Baselines, robust: bool, names: Collection[str]) -> Saved:
    baselines: dict[str, object] = {}
    for name in names:
        with suppress(DataError):
            product = name == "kalbfleisch_prentice"
            baselines[name] = (
                source.kalbfleisch_prentice if product else list(source.increments(name))
            )
    influences = {name: influence_to_save(source, name) for name in baselines if robust}
    return {
        "table": vars(source.table),
        "mean": source.mean,
        "baselines": baselines,
        "influences": {
            name: _dump_influence(influence, name == "kalbfleisch_prentice")
            for name, influence in influences.items()
            if influence is not None
        },
    }


def _load_baselines(saved: Saved) -> SavedBaselines:
    baselines = {
        name: Increments(*values) if isinstance(values, list) else values
        for name, values in saved["baselines"].items()
    }
    influences = {
        name: _load_influence(own, baselines[name])
        for name, own in saved.get("influences", {}).items()
    }
    return SavedBaselines(RiskTable(**saved["table"]), saved["mean"], baselines, influences)


def in_other_parameters(source: Baselines, robust: bool, basis: np.ndarray) -> SavedBaselines:
    """Restate the baselines for the coefficients ``basis @ β``. Its columns are orthonormal."""
    saved = dict(_dump_baselines(source, robust, _BASELINES))
    saved["mean"] = basis @ saved["mean"]
    influences = saved["influences"].values()
    for parts in (*saved["baselines"].values(), *(own["increments"] for own in influences)):
        if isinstance(parts, list):
            parts[2] = parts[2] @ basis.T
    for own in influences:
        own["cross"] = None if own["cross"] is None else own["cross"] @ basis.T
    return _load_baselines(saved)


def influence_to_save(source: Baselines, name: str) -> Influence | None:
    """The estimates are worth saving even where their errors cannot be had."""
    try:
        influence = source.influence(name)
    except DataError as error:
        influence = Influence.unknown(source.increments("breslow"), str(error))
    if influence is None or not influence.lack or isinstance(source, SavedBaselines):
        return influence
    warn(f"The fit is saved without the errors of its curves. {influence.lack}")
    return Influence.unknown(influence.increments, "The fit was saved without them. Refit it.")


def _dump_influence(influence: Influence, with_increments: bool) -> Saved:
    covariance = influence.covariance
    if isinstance(covariance, ByCluster):
        covariance = covariance.factored(MOST_CELLS)
    return {
        "increments": list(influence.increments) if with_increments else None,
        "cross": influence.cross,
        "from_origin": influence.from_origin and list(influence.from_origin),
        "chained": list(covariance) if isinstance(covariance, Chained) else None,
        "factored": list(covariance) if isinstance(covariance, Factored) else None,
        "links_strata": influence.links_strata,
        "lack": influence.lack or _TOO_MANY,
    }


def _load_influence(saved: Saved, increments: Increments) -> Influence:
    covariance: Chained | Factored | None = None
    if saved["chained"] is not None:
        covariance = Chained(*saved["chained"])
    elif saved["factored"] is not None:
        covariance = Factored(*saved["factored"])
    return Influence(
        increments if saved["increments"] is None else Increments(*saved["increments"]),
        saved["cross"],
        saved["from_origin"] and FromOrigin(*saved["from_origin"]),
        covariance,
        saved["links_strata"],
        saved["lack"],
    )
