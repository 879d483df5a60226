"""What fits leave behind in the process: its settings, and compiled code."""

import gc
import multiprocessing
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_info

import jaxsurv as js
from jaxsurv.engine.runtime.blas import one_blas_thread
from tests.support import close, cohort, tiny


def settings():
    return {one["filepath"]: one["num_threads"] for one in threadpool_info()}


def test_a_setting_is_restored_when_the_first_thread_in_is_the_first_out():
    before, step = settings(), threading.Barrier(2, timeout=60)

    def second():
        step.wait()
        with one_blas_thread():
            step.wait()
            step.wait()
            raise js.DataError("failed")

    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(second)
        with one_blas_thread():
            step.wait()
            step.wait()
        step.wait()
        assert isinstance(other.exception(), js.DataError)
    assert settings() == before


def test_overlapping_fits_agree_and_leave_the_settings_alone():
    d = cohort().sample(600, replace=True, random_state=0)
    alone, before = js.cox("Surv(time, event) ~ age", d), settings()

    def fit(number):
        init = [1e308] if number % 3 == 2 else None
        with np.errstate(all="ignore"):
            return js.cox("Surv(time, event) ~ age", d, init=init, max_iter=50).coef

    with ThreadPoolExecutor(4) as pool:
        jobs = [pool.submit(fit, number) for number in range(24)]
    assert settings() == before
    for number, job in enumerate(jobs):
        if number % 3 == 2:
            assert isinstance(job.exception(), js.ConvergenceError)
        else:
            close(job.result(), alone.coef)


def test_a_progress_bar_does_not_choose_how_workers_start(monkeypatch):
    monkeypatch.setattr(multiprocessing.context._default_context, "_actual_context", None)
    js.cox("Surv(t, e) ~ w", tiny()).bootstrap(2, seed=1, progress=True)
    assert multiprocessing.get_start_method(allow_none=True) is None
    assert "tqdm_monitor" not in [thread.name for thread in threading.enumerate()]


def test_only_the_latest_functions_keep_their_code_and_every_fit_still_works(compiles):
    def fit_with(strength):
        def penalty(beta):
            return strength * jnp.sum(beta**2) / 2

        return js.cox("Surv(t, e) ~ x", tiny(), penalty=penalty), weakref.ref(penalty)

    first, dropped = fit_with(0.5)[0], fit_with(0.75)[1]
    for strength in range(1, 10):
        fit_with(strength)
    gc.collect()
    assert dropped() is None
    compiles.clear()
    fit_with(9)
    assert not compiles
    ridge = js.cox("Surv(t, e) ~ x", tiny(), penalty=0.5)
    close(first.profile_intervals(), ridge.profile_intervals(), 1e-7)
