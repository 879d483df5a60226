"""Progress bars."""

from functools import cache
from typing import Any

from jaxsurv.errors import require_choice


@cache
def _bar_type() -> Any:
    """tqdm's own would leave a thread running, and fix how `multiprocessing` starts workers."""
    from tqdm.std import TqdmDefaultWriteLock, tqdm

    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(TqdmDefaultWriteLock.th_lock)
    return Bar


def progress_bar(total: int | None, label: str, show: bool | None, **options: object) -> Any:
    """Write to stderr; with `show` None, only if that is a terminal."""
    require_choice("progress", show, (None, True, False))
    return _bar_type()(
        total=total, desc=label, disable=None if show is None else not show, leave=False, **options
    )
