"""The quick ways to rank many times, against NumPy's own."""

import numpy as np
import pytest

from jaxsurv.binning import rank, sort_with_order

rng, N = np.random.default_rng(0), 40_000
VALUES = {
    "days": rng.integers(-50, 2000, N).astype(float),
    "days, one of them fractional": np.r_[rng.integers(0, 2000, N), 0.5],
    "fractions with ties": rng.normal(size=N).round(3),
    "closer than the keys resolve": np.r_[0, 1e13 + rng.random(N)],
    "all magnitudes": rng.choice([-1, 1], N) * 10.0 ** rng.uniform(-300, 30, N),
    "beyond float32": 10.0 ** rng.uniform(-300, 300, N),
    "signed zeros": rng.choice([-0.0, 0.0, 0.25], N),
    "nanoseconds": 2**62 + rng.integers(0, 5000, N),
    "all of int64": rng.integers(-(2**63), 2**63, N),
    "one more value than int8 holds": rng.integers(5, 134, N),
    "int8": rng.integers(-128, 128, N).astype(np.int8),
}


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("name", VALUES)
def test_ranks_equal_numpy_unique(name, compact):
    expected = np.unique(VALUES[name], return_inverse=True)
    for ours, theirs in zip(rank(VALUES[name], compact), expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("name", [name for name in VALUES if VALUES[name].dtype == float])
def test_the_order_equals_a_stable_argsort(name):
    order, ordered = sort_with_order(VALUES[name])
    np.testing.assert_array_equal(order, np.argsort(VALUES[name], kind="stable"))
    np.testing.assert_array_equal(ordered, np.sort(VALUES[name]))
