"""The one Newton step and stopping rule, for the ordinary solver and the traceable one.

`xp` is NumPy or jax.numpy. Parameters should be scaled to about unit size, and `unit` is the
weight of one observation in the loss.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxsurv.engine.linalg import aliasing_threshold, precision
from jaxsurv.engine.protocols import PyTree

MOST_HALVINGS = 60
_LONGEST_STEP = 1e3
# A variance that has grown by this factor while the loss levelled off is on its way to infinity.
_DIVERGED = 1e5
Values = PyTree  # an array of `xp`, or a number


class Verdict(NamedTuple):
    level: Values  # the loss has nothing left to gain, however long the step
    infinite: Values  # [p]: the parameters that run off to infinity, if the loss is level
    done: Values  # every parameter but those has settled


class Step(NamedTuple):
    """Newton's step from `theta`."""

    xp: ModuleType
    theta: Values
    move: Values
    decrement: Values  # twice the gain that it promises
    variance: Values
    unit: Values

    @classmethod
    def at(
        cls, xp: ModuleType, theta: Values, gradient: Values, inverse: Values, unit: Values
    ) -> "Step":
        move = -(inverse @ gradient)
        return cls(xp, theta, move, -move @ gradient, inverse.diagonal(), unit)

    def movement(self) -> Values:
        return abs(self.move) / self.xp.maximum(abs(self.theta), 1)

    def first_length(self) -> Values:
        reach = _LONGEST_STEP * (1 + abs(self.theta).max())
        return self.xp.minimum(1, reach / abs(self.move).max())

    def accepts(self, before: Values, after: Values, gradient: Values) -> Values:
        """Near the optimum the gain is below the loss's own round-off. NaN is never accepted."""
        xp = self.xp
        noise = aliasing_threshold(xp, gradient) * (abs(before) + self.unit / 100)
        return (after <= before + noise) & xp.isfinite(after) & xp.isfinite(gradient).all()

    def settled(self, tolerance: float) -> Values:
        small = self.movement().max(initial=0) <= tolerance
        return small & (self.decrement <= max(tolerance, 1e-8) * self.unit)

    def verdict(
        self,
        settled: Values,
        magnitude: Values,
        previous: Values,
        first_variance: Callable[[], Values],
    ) -> Verdict:
        """Decide whether to stop, given the `previous` decrement and an ordinary variance."""
        xp, theta, move, decrement, variance, unit = self
        share, epsilon = aliasing_threshold(xp, magnitude), precision(xp, magnitude)
        level = decrement <= share * (
            10 * unit + magnitude @ xp.minimum(move**2, 1 + theta**2) / 10
        )
        # On the host, what cannot matter is not computed.
        if xp is np and not (level or settled):
            return Verdict(False, np.zeros(len(theta), bool), False)
        moving = self.movement() > epsilon**0.32
        infinite = moving | (variance * magnitude > 1 / share)
        if xp is not np or infinite.any():
            infinite &= variance > min(_DIVERGED, epsilon**-0.33) * first_variance()
        # Round-off, or a diverging parameter, can keep the step from shrinking any further.
        stalled = (decrement > 0.25 * previous) & ~xp.any(moving & ~infinite)
        return Verdict(level, infinite, settled | (level & stalled))
