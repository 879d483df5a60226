"""Open the file of an estimate without covariates, in any format."""

from typing import Any

from jaxsurv.models.counting.histories import Histories
from jaxsurv.models.counting.kaplan_meier import KaplanMeier
from jaxsurv.models.counting.pooled import Pooled
from jaxsurv.models.incidence.cumulative_incidence import CumulativeIncidence
from jaxsurv.models.incidence.mean_count import MeanCount
from jaxsurv.models.incidence.state_occupation import StateOccupation, describe_states
from jaxsurv.models.intervals.turnbull import Turnbull

_CLASSES: dict[str, Any] = {
    kind._KIND: kind for kind in (KaplanMeier, CumulativeIncidence, StateOccupation, MeanCount)
}
ESTIMATES = {*_CLASSES, "turnbull"}


def restore_estimate(saved: dict[str, Any]) -> Any:
    """Rebuild what `archive.read` gave, whose ``kind`` is among the `ESTIMATES`."""
    parts = dict(saved)
    if (kind := parts.pop("kind")) == "turnbull":
        return Turnbull._restored(saved)
    rows = parts["_rows"]
    if "curves" in rows:
        parts["_rows"] = Pooled.restored(rows)
    elif "levels" in rows:
        parts["_rows"] = Histories(**rows)
    else:
        parts["_rows"] = _rows_of_format_2(dict(rows))
        if kind == StateOccupation._KIND:
            parts["_targets"] = describe_states(parts["_rows"])
    return _CLASSES[kind](**parts)


def _rows_of_format_2(rows: dict[str, Any]) -> Histories:
    del rows["clock"]
    rows["levels"] = rows.pop("groups")
    return Histories(subject=None if rows["clustered"] else rows["unit"], **rows)
