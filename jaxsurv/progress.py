"""Progress bars."""

from typing import Any

from jaxsurv.errors import require_choice


def progress_bar(total: int | None, label: str, show: bool | None, **options: Any) -> Any:
    """Write to stderr; with `show` None, only if that is a terminal."""
    from tqdm import tqdm

    require_choice("progress", show, (None, True, False))
    return tqdm(
        total=total, desc=label, disable=None if show is None else not show, leave=False, **options
    )
