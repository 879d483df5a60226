"""No direction of a chi-squared test is dropped without a word."""

import numpy as np
import pytest

from jaxsurv.results.testing import quadratic_test
from tests.support import close


@pytest.mark.parametrize(
    "covariance", [[[1, 2], [2, 1]], [[1, 0], [0, -1e-9]], [[1, 1], [1, 0]], [[-1, 0], [0, -1]]]
)
def test_a_negative_eigenvalue_gives_nan_and_the_reason(covariance):
    test = quadratic_test(np.ones(2), np.array(covariance, float), "test")
    close([test.statistic, test.df, test.p], [np.nan, 2, np.nan])
    assert "not positive definite" in repr(test)


def test_a_singular_covariance_gives_its_rank_and_says_so():
    test = quadratic_test(np.array([3.0, 6]), np.array([[1.0, 2], [2, 4]]), "test")
    close([test.statistic, test.df], [9, 1])
    assert "covers only 1 of 2" in repr(test)
