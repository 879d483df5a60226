import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.engine.runtime import lanes
from tests.support import close, random_frame


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.setattr(lanes, "cores", lambda: 3)


@pytest.mark.parametrize("x64", [True, False])
def test_lanes_run_at_once_in_order_with_the_callers_precision(three_cores, x64):
    together = threading.Barrier(3, timeout=60)

    def work(run):
        together.wait()
        return list(run), jnp.result_type(float) == np.float64

    with jax.enable_x64(x64):
        assert lanes.in_lanes(work, range(7)) == [([0, 1], x64), ([2, 3], x64), ([4, 5, 6], x64)]


def test_an_error_in_any_lane_reaches_the_caller(three_cores):
    with pytest.raises(ZeroDivisionError):
        lanes.in_lanes(lambda run: 1 / run[0], [2, 1, 0])


def test_lanes_work_after_the_main_thread_has_ended():
    script = """if True:
        import threading
        from jaxsurv.engine.runtime import lanes
        lanes.cores = lambda: 2
        def later():
            threading.main_thread().join()
            print(lanes.in_lanes(sum, range(4)))
        threading.Thread(target=later).start()
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[1, 5]\n"


def test_a_fit_does_not_depend_on_the_number_of_cores(monkeypatch):
    data, fits = random_frame(0, 20_000), []
    for cores in (1, 3, 3):
        monkeypatch.setattr(lanes, "cores", lambda cores=cores: cores)
        fits.append(js.cox("Surv(s, t, e) ~ x + z + strata(g)", data, robust=True))
    close(fits[1].coef, fits[0].coef, 1e-10)
    close(fits[1].cov, fits[0].cov, 1e-10)
    close(fits[1].residuals(), fits[0].residuals(), 1e-9, 1e-10)
    assert fits[1].cov.equals(fits[2].cov)
