"""The numbers behind `Curves`, which are all that drawing needs."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

LOG_MINUS_LOG = "log(-log survival)"


@dataclass(frozen=True, repr=False, eq=False)
class Bands:
    time: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    labels: pd.Index
    quantity: str
    level: float
    # For a step function evaluated at all its jumps: where each curve begins and ends.
    _span: tuple[np.ndarray, np.ndarray] | None = field(default=None, kw_only=True)
