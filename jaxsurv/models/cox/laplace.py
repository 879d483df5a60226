"""Sums of exp(-risk × hazard), for many risks and many hazards."""

from functools import reduce
from typing import Any

import numpy as np

from jaxsurv.binning import slices

_GRID_STEP = 1 / 512


def _on_grid(points: np.ndarray) -> tuple[np.ndarray, Any] | None:
    """Give a grid, if shorter, and the ``[grid, points]`` weights that interpolate from it."""
    with np.errstate(all="ignore"):
        place = np.log(points) / _GRID_STEP
        lowest = np.floor(place.min()) - 1
        nodes = np.floor(place.max()) - lowest + 3
    if not nodes < len(points) / 2:
        return None
    from scipy import sparse

    cell, u = np.divmod(place, 1)
    a, b, c = u + 1, u - 1, u - 2
    shares = np.c_[-u * b * c / 6, a * b * c / 2, -a * u * c / 2, a * u * b / 6].ravel()
    where = np.add.outer((cell - lowest).astype(np.int64), [-1, 0, 1, 2]).ravel()
    edges = np.arange(0, len(where) + 1, 4)
    weights = sparse.csc_array((shares, where, edges), (int(nodes), len(points)))
    return np.exp((lowest + np.arange(nodes)) * _GRID_STEP), weights


def laplace_sums(risk: np.ndarray, values: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    """Total ``[rows, m]`` values times exp(-risk × hazard), as ``[times, m]``.

    Many risks, or hazards, are first put on a grid, by cubic interpolation in the logarithm.
    That changes no exponential by more than 10⁻¹², and takes far fewer of them.
    """
    if not (len(risk) and len(hazard)):
        return np.zeros((len(hazard), values.shape[1]))
    if len(hazard) > 8 and (found := _on_grid(risk)):
        risk, values = found[0], found[1] @ values
    found = _on_grid(hazard) if len(risk) > 8 else None
    hazard = hazard if found is None else found[0]
    parts = slices(len(risk), len(hazard))
    sums = reduce(np.add, (np.exp(-np.outer(hazard, risk[at])) @ values[at] for at in parts))
    return sums if found is None else found[1].T @ sums
