"""Choose the times at which a file that anyone may read keeps the chances of states.

The chances of any set of states can be added up, and that sum changes only with the moves into and
out of the set. So in each step, such moves must be many patients' or nobody's. That holds if any
two states between which a few patients move are also linked by moves that many patients make.
"""

import numpy as np

from jaxsurv.estimators.round_times import FEWEST_EVENTS
from jaxsurv.models.counting.group_curve import GroupCurve
from jaxsurv.models.counting.pooling import GroupToPool
from jaxsurv.models.incidence.occupation import at_the_start


def saved_times_of_states(group: GroupToPool, curve: GroupCurve) -> list[np.ndarray]:
    """Give each state's times. They are the same for all, but a rare state has none."""
    rows, size = group.rows, len(group.rows.kinds)
    assert rows.origin is not None
    origin, moved = rows.origin, rows.ending >= 0

    def rare_links(chosen: np.ndarray, merged: np.ndarray) -> np.ndarray:
        """Mark the pairs of sets of states that only a few of the `chosen` rows' patients link."""
        pair = merged[origin[chosen]] * size + merged[rows.ending[chosen]]
        people = np.zeros((size, size))
        for code in np.unique(pair):
            people[divmod(code, size)] = group.people(chosen[pair == code])
        return (people > 0) & ~_connected(people >= FEWEST_EVENTS)

    # States that only a few patients tell apart are merged, and none of them is kept.
    links = rare_links(np.flatnonzero(moved), np.arange(size))
    present = at_the_start(rows)
    starters = np.bincount(origin[present], rows.copies[present], size)
    if np.count_nonzero(starters) > 1:
        links[starters.argmax()] |= (starters > 0) & (starters < FEWEST_EVENTS)
    together = _connected(links)
    merged, kept = together.argmax(axis=1), together.sum(axis=1) == 1

    crossing = moved & (merged[origin] != merged[rows.ending])
    times = group.times(crossing, curve, enough=lambda rows: not rare_links(rows, merged).any())
    if len(times):
        for state in rows.kinds[~kept]:
            group.saved.leave_out(f"state {state} in {group.name}")
    return [times if keep else times[:0] for keep in kept]


def _connected(links: np.ndarray) -> np.ndarray:
    """Mark the pairs of states that some chain of `links` joins, in either direction."""
    reach = links | links.T | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reach = reach @ reach
    return reach
