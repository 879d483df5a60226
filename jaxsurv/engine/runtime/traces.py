"""Users' functions, frozen by tracing."""

import hashlib
import pickle
from collections.abc import Callable, Hashable
from dataclasses import is_dataclass
from functools import partial
from typing import Any, NoReturn
from weakref import WeakValueDictionary

import jax
import numpy as np

from jaxsurv.errors import DataError

_alive: "WeakValueDictionary[Hashable, Callable[..., Any]]" = WeakValueDictionary()


class Trace:
    """What a function computed when it was traced, for arguments like the `examples`.

    It compares equal by what it computes. So refits share compiled code, while a function whose
    captured variables have changed is compiled afresh, and an earlier fit is not affected.
    """

    def __init__(
        self, name: str, function: Callable[..., Any], *examples: Any, source: object = None
    ) -> None:
        self.name, self.function, self.x64 = name, function, jax.enable_x64.value
        self.examples = jax.tree.map(_placeholder, examples)
        run, self.result, self.digest = self._traced()
        self.key = (self.digest, _code_of(source or function))
        self._run = _alive.setdefault(self.key, run)

    def _traced(self) -> tuple[Callable[..., Any], Any, bytes]:
        with jax.enable_x64(self.x64):
            # A new lambda each time, or JAX would give back an earlier trace.
            trace = jax.make_jaxpr(lambda *given: self.function(*given), return_shape=True)
            jaxpr, result = trace(*self.examples)
            from jax.extend.core import jaxpr_as_fun  # slow to import, and seldom needed

            run = jaxpr_as_fun(jaxpr)
            # Without its unused arguments, the text would not show which ones it reads.
            whole = jax.jit(lambda *leaves: run(*leaves), keep_unused=True)
            lowered = whole.lower(*jax.tree.leaves(self.examples))
        digest = hashlib.sha256(lowered.as_text().encode())
        for constant in jaxpr.consts:  # the text need not spell them out
            if not jax.dtypes.issubdtype(constant.dtype, jax.dtypes.extended):
                digest.update(np.asarray(constant).tobytes())
        return run, result, digest.digest()

    def __call__(self, *arguments: Any) -> Any:
        leaves = self._run(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.result), leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __deepcopy__(self, memo: object) -> "Trace":
        return self

    def __getstate__(self) -> dict[str, object]:
        try:
            pickle.dumps(self.function)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise DataError(
                f"This model cannot be pickled, because its `{self.name}` cannot: pickle finds a "
                "function by its name, which a lambda or a nested function lacks. Define it with "
                "`def` at the top level of a module, bind any constants with `functools.partial`, "
                f"and refit. ({error})"
            ) from None
        return vars(self) | {"_run": None, "key": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        """Trace again. A failure waits for the first call: one here would hang a process pool."""
        vars(self).update(state)
        self.key = (self.digest, _code_of(self.function))
        if (known := _alive.get(self.key)) is not None:
            self._run = known
            return
        try:
            run, _, digest = self._traced()
        except Exception as error:
            self._run = partial(_refuse, self.name, f"now fails ({error!r})")
            return
        changed = partial(_refuse, self.name, "no longer computes what it did in the fit")
        self._run = _alive.setdefault(self.key, run) if digest == self.digest else changed


def lifted(name: str, function: Callable[..., Any], *examples: Any) -> tuple[Trace, list[Any]]:
    """Trace a function apart from the arrays that it captures, which may be traced themselves.

    The trace takes those first. It is the same for new values of them, and holds none.
    """
    trace = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)
    closed, result = trace(*jax.tree.map(_placeholder, examples))
    run = partial(_evaluated, closed.jaxpr, jax.tree.structure(result))
    return Trace(name, run, closed.consts, *examples, source=function), list(closed.consts)


def _evaluated(jaxpr: Any, result: Any, captured: list[Any], *arguments: Any) -> Any:
    return result.unflatten(jax.core.eval_jaxpr(jaxpr, captured, *jax.tree.leaves(arguments)))


def _placeholder(example: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(example)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _code_of(function: object) -> Hashable:
    """Tell apart functions with equal values, whose derivative rules may still differ."""
    if isinstance(function, partial):
        return tuple(_code_of(part) for part in (function.func, *function.args) if callable(part))
    return getattr(function, "__code__", None)


def _refuse(name: str, problem: str, *_: object) -> NoReturn:
    raise DataError(
        f"This model was unpickled, and its `{name}` {problem}. The function, a global variable "
        "that it reads, or JAX's version has changed. Restore that and unpickle again, or refit."
    )


def trace_in(static: object) -> Trace | None:
    """Find the user's function among a kernel's static arguments."""
    if isinstance(static, Trace):
        return static
    parts = vars(static).values() if is_dataclass(static) else ()
    return next(filter(None, map(trace_in, static if type(static) is tuple else parts)), None)
