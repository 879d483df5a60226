"""What `save` was asked for."""

from typing import NamedTuple

import numpy as np

from jaxsurv.errors import DataError, require_choice
from jaxsurv.estimators.round_times import checked_times

POOLED = (
    "From a file to share: the baseline is pooled between round times, and curves are interpolated "
    "between them. At those times, a proportional hazard of one event is exact; others are close."
)


class Saving(NamedTuple):
    exact: bool
    times: np.ndarray | None = None  # between which to pool, unless they are to be chosen
    most_steps: int | None = None  # in each stratum, if several baselines must agree on that
    # Whether to go on when few are left at risk, as one must if other states' baselines do.
    with_tail: bool = False
    # Whether to cut between the `times` too, since the order of events within a step matters.
    finer: bool = False

    @classmethod
    def of(cls, times: object, exact: bool) -> "Saving":
        require_choice("exact", exact, (True, False))
        if exact and times is not None:
            raise DataError(
                "`times` pools events, and `exact` keeps every one. Leave one out. Leave out "
                "`times` only if the file is not to be shared."
            )
        return cls(exact, None if times is None else checked_times(times))


def needs_exact_file(what: str) -> DataError:
    return DataError(
        f"This model was saved to share, so it has no {what}. Use the original fit, or save that "
        "with `exact=True`."
    )
