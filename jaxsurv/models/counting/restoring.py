"""Open the file of an estimate without covariates, in any format."""

from typing import Any

from jaxsurv.models.incidence.cumulative_incidence import CumulativeIncidence
from jaxsurv.models.incidence.histories import Histories
from jaxsurv.models.incidence.mean_count import MeanCount
from jaxsurv.models.incidence.state_occupation import StateOccupation
from jaxsurv.models.intervals.turnbull import Turnbull

_CLASSES = {kind._KIND: kind for kind in (CumulativeIncidence, StateOccupation, MeanCount)}
ESTIMATES = {*_CLASSES, "turnbull"}


def restore_estimate(saved: dict[str, Any]) -> Any:
    """Rebuild what `archive.read` gave, whose ``kind`` is among the `ESTIMATES`."""
    if saved["kind"] == "turnbull":
        return Turnbull._restored(saved)
    parts = {name: part for name, part in saved.items() if name != "kind"}
    return _CLASSES[saved["kind"]](**parts | {"_rows": Histories(**saved["_rows"])})
