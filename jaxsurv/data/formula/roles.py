"""Sort the arguments of an outcome by their roles, in a formula or in a call."""

from collections.abc import Mapping
from typing import Any

from jaxsurv.errors import DataError

_POSITIONS = {1: ("time",), 2: ("time", "event"), 3: ("start", "time", "event")}
INTERVAL_ROLES = {"start": "start", "end": "time", "events": "event"}
_OPTIONAL = ("at_risk", "withdrawn", "exposure")


def by_role(positional: Any, named: Mapping[str, Any], causes: bool = False) -> dict[str, Any]:
    """Sort the arguments of `Surv` into ``start``, ``time`` and ``event``."""
    others = {"stop": "time"} | ({"cause": "event"} if causes else {})
    parts = {others.get(role, role): value for role, value in named.items()}
    count = len(positional) + len(named)
    open_roles = [role for role in _POSITIONS.get(count, ()) if role not in parts]
    if count not in _POSITIONS or len(open_roles) != len(positional) or (causes and count < 2):
        raise DataError(
            "Write the outcome as `Surv(time, event)` or `Surv(start, stop, event)` or, for "
            "several kinds of event, `Surv(time, cause, censored=0)`. For interval censoring, "
            "write `Between(left, right)`."
        )
    return parts | dict(zip(open_roles, positional, strict=True))


def between_roles(positional: Any, named: Mapping[str, Any]) -> dict[str, Any]:
    given = dict(zip(("left", "right"), positional, strict=False)) | dict(named)
    if len(given) < len(positional) + len(named) or set(given) - {"start"} != {"left", "right"}:
        raise DataError("Write `Between(left, right)` or, with late entry, add `start=entry`.")
    return given


def interval_roles(positional: Any, named: Mapping[str, Any]) -> dict[str, Any]:
    given = dict(zip(("start", "end"), positional, strict=False)) | dict(named)
    complete = (
        set(INTERVAL_ROLES) <= set(given) <= {*INTERVAL_ROLES, *_OPTIONAL} and len(positional) <= 2
    )
    if not complete or not {"at_risk", "exposure"} & set(given):
        raise DataError(
            "Write `Intervals(start, end, events=..., at_risk=...)`, with `exposure=` instead of "
            "or beside `at_risk=`, and optionally `withdrawn=`."
        )
    return {INTERVAL_ROLES.get(key, key): value for key, value in given.items()}
