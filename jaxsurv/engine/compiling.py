"""Shorten the wait for compilation."""

import ctypes
import gc
import sys
from collections.abc import Callable, Sequence
from functools import update_wrapper
from queue import SimpleQueue
from typing import Any

import jax
import jaxlib

from jaxsurv.engine import devices
from jaxsurv.engine.lanes import side_by_side

# XLA's older CPU code generator takes a third less time. Its scatters are slower, so kernels over
# long blocks do without it. Later versions have dropped it, and refuse the option.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}


class QuickKernel:
    """Do as `jax.jit`, for code that is long on formulas and short on rows.

    The first `static` arguments are static.
    """

    def __init__(self, function: Callable[..., Any], static: int = 1) -> None:
        self.plain = jax.jit(function, static_argnums=range(static))
        self._quick = jax.jit(function, static_argnums=range(static), compiler_options=_OPTIONS)
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self._version(arguments)(*arguments)

    def lower(self, *arguments: Any) -> Any:
        return self._version(arguments).lower(*arguments)

    def _version(self, arguments: tuple) -> Any:
        # Only the outermost `jit` may have options.
        inner = any(isinstance(argument, jax.core.Tracer) for argument in arguments)
        return self.plain if inner or devices.on_accelerator() else self._quick


def compile_together(calls: Sequence[tuple]) -> None:
    """Compile each ``(kernel, *arguments)`` on another core, while this one traces the next.

    Tracing holds Python's lock and compiling does not. Later calls find the code in JAX's cache.
    """
    ready: SimpleQueue[Any] = SimpleQueue()

    def compile_all() -> None:
        while (lowered := ready.get()) is not None:
            lowered.compile()
        ready.put(None)

    def trace_first() -> None:
        # Tracing's many small objects would set off a full collection, which takes 0.1 s.
        collecting = gc.isenabled()
        gc.disable()
        try:
            for kernel, *arguments in calls:
                ready.put(kernel.lower(*arguments))
        finally:
            ready.put(None)
            if collecting:
                gc.enable()
        compile_all()

    side_by_side(trace_first, *[compile_all] * (len(calls) - 1))
    _release_scratch_memory()


def _release_scratch_memory() -> None:
    """The compiler's threads free some 20 MB, which glibc would otherwise keep for them alone."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)
