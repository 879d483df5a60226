"""The number of BLAS threads, borrowed for speed and always given back."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock

from threadpoolctl import ThreadpoolController

_borrowed = Lock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads spin after each small solve, and take the cores that XLA needs next.

    While one thread has the limit, others carry on without touching it. They would take it for
    the original value; nor could the last to finish restore that, since some libraries keep a
    value for each thread, or obey only the thread that set it.
    """
    if not _borrowed.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _borrowed.release()
