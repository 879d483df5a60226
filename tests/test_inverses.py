"""The short cut gives what the eigenvalues give, or steps aside."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsurv.engine import linalg
from jaxsurv.inverses import plain_inverse
from jaxsurv.results.testing import quadratic_form


def gram(seed, size, gap):
    """The last column is within `gap` of the first, and the units differ widely."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(4 * size, size))
    x[:, -1] = x[:, 0] + gap * x[:, -1]
    x *= 10 ** rng.uniform(-8, 8, size)
    return x.T @ x, x.sum(axis=0)


@given(st.integers(0, 1000), st.integers(2, 32), st.floats(-9, 0))
def test_ranks_and_inverses_are_the_same_without_it(seed, size, log_gap):
    matrix, vector = gram(seed, size, 10**log_gap)
    curvature, scale = linalg.Curvature(matrix, matrix.diagonal()), np.sqrt(matrix.diagonal())

    def answers():
        inverse = linalg.invert(curvature, np.ones(size, bool)) * np.outer(scale, scale)
        return linalg.find_aliased(curvature), inverse, quadratic_form(vector, matrix)

    aliased, inverse, form = answers()
    with patch("jaxsurv.inverses._LARGEST", 0):
        expected = answers()
    assert (aliased == expected[0]).all()
    largest = np.abs(inverse).max()
    round_off = 1e-14 * min(largest * size, 1e8)
    assert np.abs(inverse - expected[1]).max() <= round_off * largest
    assert form == pytest.approx(expected[2], rel=round_off)


def test_it_takes_a_well_conditioned_matrix_in_any_units():
    matrix = np.array([[2e10, 1.0], [1.0, 1e-10]])
    for _ in range(2):  # the identity that it solves for is reused
        inverse = plain_inverse(matrix, matrix.diagonal())
        np.testing.assert_allclose(inverse, [[1e-10, -1], [-1, 2e10]], rtol=1e-14)


@pytest.mark.parametrize(
    ("matrix", "scale"),
    [
        ([[1, 2], [2, 1]], [1, 1]),
        ([[1, 1], [1, 1 + 1e-12]], [1, 1]),
        ([[1, 0], [0, 1e-12]], [1, 1]),  # what is left after cancellation
        ([[1, 0], [0, 1e-200]], [1, 1e-200]),
        ([[1, 0], [0, 1]], [1, 0]),
        ([[1, np.nan], [np.nan, 1]], [1, 1]),
        ([[np.inf, 0], [0, 1]], [np.inf, 1]),
    ],
)
def test_it_refuses_a_doubtful_matrix(matrix, scale):
    assert plain_inverse(np.array(matrix, float), np.array(scale, float)) is None
