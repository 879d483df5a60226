"""Compile each kernel once: for a process or, through the store, for good."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import fields, is_dataclass
from functools import lru_cache, partial, update_wrapper, wraps
from threading import RLock
from types import FunctionType

import jax
import jax.numpy as jnp
import jaxlib

from jaxsurv.engine import devices
from jaxsurv.engine.linalg import full_precision
from jaxsurv.engine.protocols import PyTree
from jaxsurv.engine.runtime import store
from jaxsurv.engine.runtime.meter import metered
from jaxsurv.engine.runtime.traces import trace_in

# `jax.numpy` wraps each operation in a `jit` of its own, which is slow to differentiate through.
# Tracing without those would also unroll a `scan`, so it suits only code without loops.
inlined = jax.disable_jit
# The kernels around one function of the user's take 3 to 20 MB.
_KEPT_FUNCTIONS = _KEPT_SHAPES = 8
Code = Callable[..., PyTree]


def _options() -> dict[str, str | int | bool]:
    """On a CPU, halve the wait for the compiler, and leave the other cores to the lanes. On a card,
    leave matrix products to cuBLAS, so that none has to be compiled.

    XLA refuses an option that it has dropped, so each goes only to versions known to take it.
    """
    version = tuple(map(int, jaxlib.__version__.split(".")[:2]))
    options: dict[str, str | int | bool] = {}
    if devices.on_accelerator():
        return {"xla_gpu_enable_triton_gemm": False} if version < (0, 13) else options
    if version < (0, 11):  # the last with the older code generator
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
    if version < (0, 13):
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"  # no hand-overs
        options["xla_cpu_prefer_vector_width"] = 512  # where the processor has it

    return options


@lru_cache(_KEPT_FUNCTIONS)
def _code_around(trace: Hashable) -> dict[Hashable, Code]:
    """JAX keeps compiled code for as long as its Python function lives, and so does this."""
    return {}


class Kernel:
    """Do as `jax.jit`, with the first `static` arguments static.

    With `running`, the next argument is a donated total, which the function continues (a maximum,
    if `peak`). `rows` gives the positions of the arguments that run over rows: on several devices,
    each then totals its own share. With `per_row`, the function also returns arrays over rows.
    If its arguments are not `padded` to a few shapes, only the latest code is kept.
    """

    def __init__(
        self,
        function: Code,
        static: int = 1,
        running: bool = False,
        rows: tuple[int, ...] = (),
        per_row: bool = False,
        peak: bool = False,
        padded: bool = True,
    ) -> None:
        self.function, self.static, self._donated = function, static, (0,) * running
        self._sharing = devices.Sharing(tuple(at - static for at in rows), per_row, peak)
        self._code: dict[Hashable, Code] = {}
        self._compiling, self._padded = RLock(), padded
        update_wrapper(self, function)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return metered("kernel", self.code_for(*arguments), *arguments[self.static :])

    def code_for(self, *arguments: PyTree) -> Code:
        """Find or make the code for these arguments. It takes those that are not static."""
        static, dynamic = arguments[: self.static], arguments[self.static :]
        leaves, structure = jax.tree.flatten(dynamic)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return lambda *given: self.function(*static, *jax.tree.map(jnp.asarray, given))
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = (self, static, structure, shapes, jax.enable_x64.value, devices.placement())
        if (code := self._code.get(key)) is not None:
            return code
        trace = trace_in(static)
        known = self._code if trace is None else _code_around(trace.key)
        with self._compiling:
            if key not in known:
                if not self._padded:
                    for old in [own for own in known if own[0] is self][: 1 - _KEPT_SHAPES]:  # type: ignore[index]
                        del known[old]
                known[key] = _in_standard_settings(self._made(static, dynamic))
            return known[key]

    def compiled(self, *arguments: PyTree) -> jax.stages.Compiled:
        code: PyTree = self.code_for(*arguments).__wrapped__  # type: ignore[attr-defined]
        if isinstance(code, store.Stored):
            return code.compiled
        return code.lower(*arguments[self.static :]).compile()

    def jitted(self, *static: PyTree, suffix: str = "") -> "jax.stages.Wrapped":
        def bound(*dynamic: PyTree) -> PyTree:
            with full_precision():
                return self.function(*static, *dynamic)

        spread = devices.several() and self._sharing.rows
        function = devices.on_mesh(bound, self._sharing) if spread else bound
        function.__name__ = self.function.__name__ + suffix
        return jax.jit(function, donate_argnums=self._donated, compiler_options=_options())

    def _made(self, static: tuple, dynamic: tuple) -> Code:
        parts = (self.function, *static, *_nodes(jax.tree.structure(dynamic)))
        if devices.several() or not all(map(_is_ours, parts)):
            return self.jitted(*static)
        shapes = jax.tree.map(_on_device, dynamic)

        def compile_as(suffix: str) -> jax.stages.Compiled:
            with devices.standard_settings():
                return self.jitted(*static, suffix=suffix).lower(*shapes).compile()

        name, *described = map(_by_name, (self.function, *static))
        key = (name, described, jax.tree.flatten(shapes), _options())
        return store.Stored(repr(key), compile_as, bool(self._donated))


def _by_name(value: object) -> object:
    """A function's `repr` has its address, which differs from one process to the next."""
    return (value.__module__, value.__qualname__) if isinstance(value, FunctionType) else value


def kernel(**options: PyTree) -> Callable[[Code], Kernel]:
    return partial(Kernel, **options)


def _in_standard_settings(code: Code) -> Code:
    @wraps(code, updated=())
    def run(*arguments: PyTree) -> PyTree:
        with devices.standard_settings():
            return code(*arguments)

    return run


def _on_device(leaf: PyTree) -> jax.ShapeDtypeStruct:
    """Where 64-bit types are off, a host's arrays arrive narrowed, as they do in `jax.jit`."""
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(leaf.shape, dtype)


def _nodes(structure: "jax.tree_util.PyTreeDef") -> Iterator[object]:
    """Yield the containers of a pytree, and any static data in them."""
    yield from structure.node_data() or ()
    for child in structure.children():
        yield from _nodes(child)


def _is_ours(value: object) -> bool:
    """Say whether the package's source, with the value's `repr`, settles all that it does."""
    if value is None or type(value) in (bool, int, float, str):
        return True
    if type(value) in (tuple, list):
        return all(map(_is_ours, value))  # type: ignore[call-overload]
    if is_dataclass(value) and not isinstance(value, type):
        return _is_ours([type(value), *(getattr(value, part.name) for part in fields(value))])
    ours = getattr(value, "__module__", "").partition(".")[0] in ("jaxsurv", "builtins")
    return ours and "<" not in getattr(value, "__qualname__", "<")
