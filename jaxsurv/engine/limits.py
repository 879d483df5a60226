"""Refuse a model that Newton's method could not finish."""

from jaxsurv.errors import DataError
from jaxsurv.memory import require_memory

# Each step decomposes the Hessian, which at this size takes minutes.
_MOST_PARAMETERS = 10_000
# Hessians, their inverses and eigenvectors, and the conversion to the user's units.
_SQUARE_MATRICES = 14


def require_room(
    parameters: int, remedy: str, cells: float = 0, squares: int = _SQUARE_MATRICES
) -> None:
    """`cells` counts the numbers that the model needs beside the solver's own matrices."""
    needed = 8 * (squares * parameters**2 + cells)
    require_memory(needed, f"A model with {parameters:,} parameters", remedy)
    if parameters > _MOST_PARAMETERS:
        raise DataError(
            f"A model with {parameters:,} parameters would take hours; the limit is "
            f"{_MOST_PARAMETERS:,}. {remedy}"
        )
