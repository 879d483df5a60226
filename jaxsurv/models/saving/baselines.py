"""Save and load a Cox fit's baselines. Every key here is part of the file format."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from jaxsurv.errors import DataError, warn
from jaxsurv.models.cox.baseline import Increments, RiskTable
from jaxsurv.models.cox.covariance import ByCluster, Chained, Factored
from jaxsurv.models.cox.influence import FromOrigin, Influence

# The most numbers that a file spends on the covariances between one baseline's times.
MOST_CELLS = 1 << 20
_RISK_TABLE = (
    "time",
    "edges",
    "at_risk",
    "events",
    "event_weight",
    "log_effective",
    "begin",
    "end",
)
_BASELINES = ("breslow", "efron", "kalbfleisch_prentice")
_TOO_MANY = (
    "They need the covariances between this robust fit's event times, which were too many to save. "
    "Refit it and predict from that fit, whose `save(path, times=...)` also keeps `given` curves."
)


class SavedBaselines:
    def __init__(
        self,
        table: RiskTable,
        mean: np.ndarray | None,
        baselines: Mapping[str, Any],
        influences: Mapping[str, Influence],
    ) -> None:
        self.table, self.mean, self._influences = table, mean, influences
        vars(self).update(baselines)

    def __getattr__(self, name: str) -> Any:
        if name not in _BASELINES:
            raise AttributeError(name)
        raise DataError(
            f"This model was fitted to a scan, which gives no {name.replace('_', '-')} baseline."
        )

    def influence(self, name: str) -> Influence | None:
        """Format 1 has none."""
        return self._influences.get(name)


def dump_baselines(source: Any, robust: bool) -> dict[str, Any]:
    baselines = {}
    for name in _BASELINES:
        with suppress(DataError):
            values = getattr(source, name)
            baselines[name] = list(values) if isinstance(values, Increments) else values
    influences = {name: influence_to_save(source, name) for name in baselines if robust}
    return {
        "table": {name: getattr(source.table, name) for name in _RISK_TABLE},
        "mean": source.mean,
        "baselines": baselines,
        "influences": {
            name: _dump_influence(influence, name == "kalbfleisch_prentice")
            for name, influence in influences.items()
            if influence is not None
        },
    }


def load_baselines(saved: Mapping[str, Any]) -> SavedBaselines:
    baselines = {
        name: Increments(*values) if isinstance(values, list) else values
        for name, values in saved["baselines"].items()
    }
    influences = {
        name: _load_influence(own, baselines[name])
        for name, own in saved.get("influences", {}).items()
    }
    return SavedBaselines(RiskTable(**saved["table"]), saved["mean"], baselines, influences)


def influence_to_save(source: Any, name: str) -> Influence | None:
    """The estimates are worth saving even where their errors cannot be had."""
    try:
        influence = source.influence(name)
    except DataError as error:
        influence = Influence.unknown(source.breslow, str(error))
    if influence is None or not influence.lack or isinstance(source, SavedBaselines):
        return influence
    warn(f"The fit is saved without the errors of its curves. {influence.lack}")
    return Influence.unknown(influence.increments, "The fit was saved without them. Refit it.")


def _dump_influence(influence: Influence, with_increments: bool) -> dict[str, Any]:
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


def _load_influence(saved: Mapping[str, Any], increments: Any) -> Influence:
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
