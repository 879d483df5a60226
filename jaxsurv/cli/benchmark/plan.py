"""What to time, with the most useful first. Nothing here imports JAX."""

from collections.abc import Sequence
from typing import NamedTuple

REPLICATES, _RESAMPLED_ROWS = 1000, 100_000
PEER = "survivalGPU"
_MODELS = (
    *("cox.clustered", "cox.start_stop", "fine_gray", "weibull", "discrete"),
    *("frailty", "lasso", "standardise", "train"),
)
FITS = ("cox", "bootstrap", *_MODELS, "traceable.cox")


class Case(NamedTuple):
    fit: str
    rows: int
    dtype: str = "float64"
    by_peer: bool = False

    @property
    def name(self) -> str:
        return f"{PEER} {self.fit}" if self.by_peer else self.fit


def cases(sizes: Sequence[int], only: Sequence[str], with_peer: bool) -> list[Case]:
    """A check that anything works, and the two headline figures. Then every model once, at a size
    that is quick; and last, the other sizes.
    """
    least, middle, most = sizes[0], sizes[(len(sizes) - 1) // 2], sizes[-1]
    resampled = max((size for size in sizes if size <= _RESAMPLED_ROWS), default=least)

    def models(rows: int) -> list[Case]:
        return [Case(fit, rows, "float32" if fit == "train" else "float64") for fit in _MODELS]

    def traceable(rows: int) -> list[Case]:
        return [Case("traceable.cox", rows, dtype) for dtype in ("float64", "float32")]

    listed = [Case("cox", least), Case("cox", most), Case("bootstrap", resampled)]
    listed += [Case("cox", middle), *models(middle)]
    listed += [Case("bootstrap", resampled, by_peer=True), Case("cox", middle, by_peer=True)]
    listed += [*traceable(middle), *models(most), Case("cox", most, by_peer=True)]
    for rows in sizes:
        listed += [Case("cox", rows), *traceable(rows), *models(rows)]
    wanted = (case for case in listed if case.fit in only and (with_peer or not case.by_peer))
    return list(dict.fromkeys(wanted))
