"""Shorten the wait for compilation."""

import ctypes
import sys
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import partial, update_wrapper
from queue import SimpleQueue
from typing import Any

import jax
import jaxlib

from jaxsurv.engine import devices
from jaxsurv.engine.runtime.blas import collector_paused
from jaxsurv.engine.runtime.lanes import side_by_side

_JAXLIB = tuple(map(int, jaxlib.__version__.split(".")[:2]))
# `jax.numpy` wraps each operation in a `jit` of its own, which is slow to differentiate through.
# Tracing without those would also unroll a `scan`, so it suits only code without loops.
inlined = jax.disable_jit
_compiled: set[tuple] = set()


class Effort(Enum):
    """How hard XLA works on a kernel for a CPU."""

    FULL = auto()
    QUICK = auto()  # half the wait, but wide or far-flung scatters run slowly
    IN_ORDER = auto()  # as quick, for steps so short that handing them to other threads only costs
    ONE_CORE = auto()  # as quick, and leaves the other cores to the lanes
    VECTORS = auto()  # the same without library calls, which pay only between two matrices
    LEAST = auto()  # as ONE_CORE, unoptimised: half the wait again, 2 to 5 times slower


# XLA ignores the name of a pass that it does not have.
_ALSO_SKIPPED = {
    Effort.VECTORS: ("gemv-rewriter", "dot-library-rewriter"),  # both lead to its thread pool
    Effort.LEAST: ("tree_reduction_rewriter",),  # makes three kernels of each sum
}


def _compiler_options(effort: Effort) -> dict[str, Any]:
    """XLA refuses an option that it has dropped, so each goes only to versions known to take it."""
    options: dict[str, Any] = {}
    if effort is Effort.FULL or _JAXLIB >= (0, 13):
        return options
    if _JAXLIB < (0, 11):  # the last with the older code generator
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
    if effort is Effort.IN_ORDER:
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    elif effort is not Effort.QUICK:
        skipped = ["cpu-parallel-task-assigner", *_ALSO_SKIPPED.get(effort, ())]
        options["xla_disable_hlo_passes"] = ",".join(skipped)
        options["xla_cpu_prefer_vector_width"] = 512  # where the processor has it
    if effort is Effort.LEAST:
        options["xla_backend_optimization_level"] = 0
    return options


class Kernel:
    """Do as `jax.jit`, with the effort that `effort` chooses from the arguments.

    The first `static` arguments are static; `options` are those of `jax.jit`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        effort: Callable[..., Effort] = lambda *_: Effort.QUICK,
        static: int = 1,
        **options: Any,
    ) -> None:
        jit = partial(jax.jit, function, static_argnums=range(static), **options)
        self.plain, self._effort = jit(), effort
        self._tuned = {
            level: jit(compiler_options=chosen)
            for level in Effort
            if (chosen := _compiler_options(level))
        }
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self._version(arguments)(*arguments)

    def lower(self, *arguments: Any) -> Any:
        return self._version(arguments).lower(*arguments)

    def _version(self, arguments: tuple) -> Any:
        tuned = self._tuned.get(self._effort(*arguments))
        # Only the outermost `jit` may have options.
        if tuned is None or any(isinstance(argument, jax.core.Tracer) for argument in arguments):
            return self.plain
        return self.plain if devices.on_accelerator() else tuned


def like(*shape: int) -> Any:
    """Stand in for an array of floats, among the arguments to compile for."""
    return jax.ShapeDtypeStruct(shape, float)


def compile_once(shapes: tuple, calls: Callable[[], Sequence[tuple]]) -> None:
    """Do `_compile_together` the first time that these `shapes` are seen."""
    if shapes not in _compiled and not devices.chosen():
        _compiled.add(shapes)
        _compile_together(calls())


def _compile_together(calls: Sequence[tuple]) -> None:
    """Compile each ``(kernel, *arguments)`` on another core, while this one traces the next.

    Tracing holds Python's lock and compiling does not. Later calls find the code in JAX's cache.
    """
    ready: SimpleQueue[Any] = SimpleQueue()

    def compile_all() -> None:
        while (lowered := ready.get()) is not None:
            lowered.compile()
        ready.put(None)

    def trace_first() -> None:
        try:
            with collector_paused():
                for kernel, *arguments in calls:
                    ready.put(kernel.lower(*arguments))
        finally:
            ready.put(None)
        compile_all()

    side_by_side(trace_first, *[compile_all] * (len(calls) - 1))
    _release_scratch_memory()


def _release_scratch_memory() -> None:
    """The compiler's threads free some 20 MB, which glibc would otherwise keep for them alone."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)
