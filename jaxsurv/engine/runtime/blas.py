"""Settings of the whole process, borrowed for speed and always given back."""

import gc
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, wraps
from threading import Lock

from threadpoolctl import ThreadpoolController

Setting = Callable[[], AbstractContextManager[object]]


def _one_thread_at_a_time(setting: Setting) -> Setting:
    """While one thread has changed a setting, let others carry on without touching it.

    They would take the changed value for the original. Nor could the last to finish restore it,
    since some libraries keep a value for each thread, or obey only the thread that set it.
    """
    borrowed = Lock()

    @wraps(setting)
    @contextmanager
    def borrow() -> Iterator[None]:
        if not borrowed.acquire(blocking=False):
            yield
            return
        try:
            with setting():
                yield
        finally:
            borrowed.release()

    return borrow


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@_one_thread_at_a_time
def one_blas_thread() -> AbstractContextManager[object]:
    """BLAS threads spin after each small solve, and take the cores that XLA needs next."""
    return _blas().limit(limits=1)


@_one_thread_at_a_time
@contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing's many small objects would set off a full collection, which takes 0.1 s."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
