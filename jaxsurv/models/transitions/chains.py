"""From patients' increments of hazard to their probabilities, with the derivatives in each.

Increments are ``[transitions, patients, event times]``. The probabilities are the product
integral's. Where those out of a state add to more than 1, they are scaled down to add to 1.
"""

from typing import NamedTuple

import numpy as np

_ROUND_OFF = 1e-11


class Request(NamedTuple):
    """The chance of being in a state at m times or, with `area`, the time spent there up to one."""

    times: np.ndarray
    target: int
    area: bool
    initial: int  # or -1, where each row names its own
    given: float | None  # the time at which the patient is in the initial state


class Chain:
    """For any graph. One pass goes forward in time, and one back for the derivatives."""

    def __init__(
        self,
        hazards: np.ndarray,
        time: np.ndarray,
        edges: np.ndarray,
        request: Request,
        begin: float,
    ) -> None:
        size, (_, patients, count) = (
            max(edges.max(), request.target, request.initial) + 1,
            hazards.shape,
        )
        steps = np.zeros((count, patients, size, size))
        steps[:, :, edges[:, 0], edges[:, 1]] = hazards.T
        self._excess = np.maximum(steps.sum(axis=3), 1)
        steps /= self._excess[..., None]
        steps[:, :, range(size), range(size)] = 1 - steps.sum(axis=3)
        if request.area:
            source = np.diff(np.r_[begin, np.maximum(time, begin), request.times])[:, None]
        else:
            source = np.arange(count + 1)[:, None] == np.searchsorted(time, request.times, "right")
        chance = np.zeros((count + 1, patients, 1, size))
        chance[0, ..., request.initial] = 1
        # What being in each state just after each event time is worth.
        worth = np.zeros((count + 1, patients, size, len(request.times)))
        worth[:, :, request.target] = source[:, None]
        for at, step in enumerate(steps):
            np.matmul(chance[at], step, out=chance[at + 1])
        for at in range(count)[::-1]:
            worth[at] += steps[at] @ worth[at + 1]
        self.value = worth[0, :, request.initial]
        self._edges, self._chance, self._worth = edges, chance[:-1, :, 0], worth[1:]
        self._steps = steps

    def slopes(self, transition: int) -> np.ndarray:
        """Give the derivatives in one transition's increments: ``[patients, m, event times]``."""
        left, entered = self._edges[transition]
        gain = self._worth[:, :, entered] - self._worth[:, :, left]
        if (full := np.nonzero(self._excess[..., left] > 1))[0].size:  # more only shifts the shares
            mean = np.einsum("ns,nsm->nm", self._steps[full][:, left], self._worth[full])
            gain[full] = (self._worth[full][:, entered] - mean) / self._excess[full][:, [left]]
        return np.moveaxis(self._chance[:, :, left, None] * gain, 0, 2)

    def totals(
        self,
        transition: int,
        by_time: np.ndarray,
        by_patient: np.ndarray,
        factor: np.ndarray | None,
    ) -> tuple:
        """Total the `slopes` over event times, as ``[patients, m]``; and over patients.

        They are first multiplied by any ``[patients, event times]`` `factor`.
        """
        slopes = self.slopes(transition)
        if factor is not None:
            slopes = slopes * factor[:, None]
        return slopes @ by_time, np.tensordot(by_patient, slopes, 1)


class CompetingChain(Chain):
    """From one state that none returns to, it is Σ S(s−) dH(s), and needs no loop over time."""

    def __init__(
        self,
        hazards: np.ndarray,
        time: np.ndarray,
        edges: np.ndarray,
        request: Request,
        begin: float,
    ) -> None:
        total = hazards.sum(axis=0)
        staying, free = np.maximum(1 - total, 0), request.target == request.initial
        self._own = np.full(len(edges), True) if free else edges[:, 1] == request.target
        self._direct = np.ones_like(total)
        np.cumprod(staying[:, :-1], axis=1, out=self._direct[:, 1:])
        if request.area:
            self._direct *= request.times[0] - np.maximum(time, begin)
        gains = total if free else hazards[self._own.argmax()]
        so_far = np.cumsum(self._direct * gains / np.maximum(total, 1), axis=1)
        self._passed = 1.0 * (time <= request.times[:, None])
        self._reached = np.c_[np.zeros(len(total)), so_far][:, self._passed.sum(axis=1).astype(int)]
        some_stay = staying > _ROUND_OFF
        self._per_survivor = np.divide(1, staying, out=np.zeros_like(total), where=some_stay)
        self._lost, self._sign = so_far * self._per_survivor, -1 if free else 1
        if (full := np.nonzero(total > 1))[0].size:  # more only shifts the shares
            self._direct[full] /= total[full]
            self._lost[full] -= self._direct[full] * gains[full] / total[full]
        whole = request.times - begin if request.area else 1
        self.value = whole - self._reached if free else self._reached

    def _first(self, transition: int) -> np.ndarray:
        return self._lost + self._direct if self._own[transition] else self._lost

    def slopes(self, transition: int) -> np.ndarray:
        later = self._reached[..., None] * self._per_survivor[:, None]
        return (self._first(transition)[:, None] - later) * (self._sign * self._passed)

    def totals(
        self,
        transition: int,
        by_time: np.ndarray,
        by_patient: np.ndarray,
        factor: np.ndarray | None,
    ) -> tuple:
        first, passed, reached = self._first(transition), self._sign * self._passed, self._reached
        weights, per_survivor = (passed * by_time).T, self._per_survivor
        if factor is not None:
            first, per_survivor = first * factor, per_survivor * factor
        along = first @ weights - reached * (per_survivor @ weights)
        return along, passed * (by_patient @ first - (reached.T * by_patient) @ per_survivor)
