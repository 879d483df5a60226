import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv.losses import recurrences, reverse_cumlogsumexp
from tests.support import close

pytestmark = pytest.mark.usefixtures("x64")
EXTREME = np.array([-800.0, 800, 3, -np.inf, 799, -800, -801, -np.inf])


def test_equals_numpy_on_extreme_values():
    close(reverse_cumlogsumexp(EXTREME), np.logaddexp.accumulate(EXTREME[::-1])[::-1], 1e-14)


def test_derivatives_are_the_softmax_and_its_covariance():
    def third(x):
        return reverse_cumlogsumexp(x)[2]

    share = np.r_[0, 0, jax.nn.softmax(EXTREME[2:])]
    close(jax.grad(third)(EXTREME), share)
    close(jax.hessian(third)(EXTREME), np.diag(share) - np.outer(share, share))


def test_axis_dtype_and_empty_input():
    x = np.random.default_rng(0).normal(size=(3, 5)).astype(np.float32)
    assert reverse_cumlogsumexp(x).dtype == jnp.float32
    for axis in (0, 1):
        expected = np.flip(np.logaddexp.accumulate(np.flip(x, axis), axis), axis)
        close(reverse_cumlogsumexp(x, axis=axis), expected, 1e-5, 1e-6)
    assert reverse_cumlogsumexp(np.zeros(0)).shape == (0,)


def test_the_accelerator_scan_equals_the_cpu_scan():
    rng = np.random.default_rng(1)
    peaks, values = rng.normal(0, 300, 37), rng.normal(size=(37, 3))
    continues = np.r_[rng.random(36) < 0.8, False]
    (shift, decay), (other_shift, _) = (
        recurrences.running_shift(peaks, continues, p) for p in (0, 1)
    )
    close(shift, other_shift)
    close(
        recurrences.reverse_sum(values, decay, True), recurrences.reverse_sum(values, decay, False)
    )
